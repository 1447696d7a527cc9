"""Many calibrations, on this machine or on a cluster. Internal."""
