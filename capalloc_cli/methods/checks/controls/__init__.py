"""Settings for the controllers of a plan's switched banks, and what they then reach."""
