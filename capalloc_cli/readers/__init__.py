"""Input formats, each ending in the same validated model."""
