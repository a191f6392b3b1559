"""The paper's methods: screening, the sigmoid heuristic and the genetic algorithm."""
