"""Grids, operators and ADI kernels. Internal."""
