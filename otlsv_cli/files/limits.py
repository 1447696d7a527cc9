"""The largest inputs accepted: far above real use, and checked before memory is taken."""

MEGABYTE = 2**20

LARGEST_CONFIG = 1 * MEGABYTE
DEEPEST_YAML = 20
MOST_YAML_ALIASES = 100
MOST_YAML_VALUES = 100_000  # with every alias written out

LARGEST_TABLE = 100 * MEGABYTE
LARGEST_UNPACKED_WORKBOOK = 300 * MEGABYTE
MOST_ROWS = 500_000
MOST_CELLS = 20_000_000

MOST_SLICE_NODES = 500_000  # x_nodes * v_nodes
MOST_GRID_NODES = 100_000_000  # times the steps; 800 MB for each array of that shape
LARGEST_UNPACKED_SURFACE = 2048 * MEGABYTE
