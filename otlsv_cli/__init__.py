"""Calibrate a local-stochastic volatility model by optimal transport."""
