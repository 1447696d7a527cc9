"""The calibration: `solve` fits a surface to target vols, and `market` does so from market data."""
