"""Correcting a device's noise, from calibration circuits and from the state's known symmetries."""
