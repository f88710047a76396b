"""Tests that keep a broken or reused source from becoming keys."""
