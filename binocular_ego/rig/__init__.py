"""Camera models, kinematics and the calibration."""
