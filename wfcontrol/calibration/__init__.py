"""The mathematics of calibration: from frames to the properties of devices."""
