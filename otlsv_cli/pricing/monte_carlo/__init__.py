"""The Monte Carlo engine. It shares the model with the PDE engine, and no numerics."""
