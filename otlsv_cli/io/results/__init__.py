"""Writing results, and reading surfaces. Internal."""
