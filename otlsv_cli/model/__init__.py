"""The Heston reference and the calibrated surface. Internal."""
