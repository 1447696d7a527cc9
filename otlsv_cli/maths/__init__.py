"""What most runs need of SciPy, without importing its packages. Internal.

Those take longer to import than a calibration takes to solve, and their compiled parts a few
milliseconds. Each module here falls back on the public package if a release moves the part.
"""
