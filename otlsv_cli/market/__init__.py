"""Curves, quotes and Black's formula. Internal."""
