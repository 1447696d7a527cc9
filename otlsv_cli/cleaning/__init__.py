"""From quotes as given to forwards and arbitrage-free targets. Internal."""
