"""Prices from a saved surface. Internal."""
