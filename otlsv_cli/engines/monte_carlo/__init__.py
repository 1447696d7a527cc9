"""Prices and Greeks by simulation. Internal."""
