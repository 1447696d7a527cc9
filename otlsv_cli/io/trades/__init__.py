"""Reading trades. Internal."""
