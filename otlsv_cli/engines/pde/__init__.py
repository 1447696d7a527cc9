"""Prices and Greeks by finite differences. Internal."""
