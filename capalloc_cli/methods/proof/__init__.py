"""A lower bound on the cost of every plan on a radial network. See docs/theory/proof.md."""
