"""Grids, stencils, ADI kernels, accurate European prices, and how kernels compile. Internal."""
