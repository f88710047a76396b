"""The health tests keep a broken or reused source from becoming keys."""
