"""Reading quotes by strike. Internal."""
