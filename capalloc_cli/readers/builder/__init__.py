"""From a validated case to the per-unit model."""
