"""A table's cells as numbers, in the case format's units."""
