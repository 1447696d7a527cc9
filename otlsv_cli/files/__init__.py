"""Reading and writing configs, quotes and results. Internal."""
