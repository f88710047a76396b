"""From calibration recordings to a plan and a forecast."""
