"""From market data to a calibrated model, judged against its quotes. Internal."""
