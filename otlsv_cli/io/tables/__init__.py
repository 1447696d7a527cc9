"""From a file of any format, or a table in Python, to rows of text."""
