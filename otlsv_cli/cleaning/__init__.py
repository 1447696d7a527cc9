"""From quotes as given to forwards and arbitrage-free targets. `prepare.py` runs the steps."""
