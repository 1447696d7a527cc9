"""A surface file as one self-contained HTML page. Internal."""
