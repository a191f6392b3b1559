"""Dynamic programming along a tree, which the search and the proof share."""
