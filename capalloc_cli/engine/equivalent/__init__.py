"""A reduced equivalent of a circuit, on which a search evaluates its plans."""
