"""Defaults that the command line and the Python API share."""

DEFAULT_GAP = 1e-3
DEFAULT_TOLERANCE = 1e-6  # of --check
MAX_FRONTIER_ROWS = 1000
