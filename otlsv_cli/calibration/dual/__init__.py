"""The dual problem on one grid, and its optimiser."""
