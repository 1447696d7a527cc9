"""Matching touches and barriers by a smooth shift of the cost's centre. Internal."""
