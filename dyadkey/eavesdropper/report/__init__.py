"""This package holds what an audit found, and shows it in a terminal or a browser."""
