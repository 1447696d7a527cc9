"""What is priced: the terms of trades, and each product's rules for the engines. Internal."""
