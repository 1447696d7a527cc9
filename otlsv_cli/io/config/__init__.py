"""The config. Internal."""
