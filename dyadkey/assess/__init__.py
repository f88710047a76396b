"""This package chooses a plan from calibration recordings, and forecasts its key rate."""
