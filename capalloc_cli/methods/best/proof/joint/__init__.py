"""Dynamic programming over all periods at once, with the lowest voltage kept to and not priced."""
