"""The solver of balanced networks."""
