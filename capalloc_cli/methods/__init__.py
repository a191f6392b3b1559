"""Ways to choose a plan."""
