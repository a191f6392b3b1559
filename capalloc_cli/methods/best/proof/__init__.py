"""A lower bound on the cost of every plan on a radial network. docs/proof.md has the argument."""
