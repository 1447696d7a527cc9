"""The two pricing engines, and the book that is shared between them. Internal."""
