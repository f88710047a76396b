"""These checks examine the keys that were taken out of a pair in a test run."""
