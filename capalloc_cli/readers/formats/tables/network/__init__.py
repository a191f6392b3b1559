"""Tables as the rows of a network."""
