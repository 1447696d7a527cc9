"""Grids, stencils, ADI kernels and accurate European prices. Internal."""
