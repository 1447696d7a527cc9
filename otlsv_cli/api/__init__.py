"""The public functions, which read files and tables and call the core. Internal."""
