"""A book's totals, and its sensitivities to the quotes. Internal."""
