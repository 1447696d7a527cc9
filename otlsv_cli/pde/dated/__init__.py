"""Claims with step conditions on dates: their grids, the conditions on nodes, and the sweeps."""
