"""The transport dual, its optimiser and the correction of the grid's bias. Internal."""
