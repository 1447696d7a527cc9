"""The command line, batches and the report. Internal."""
