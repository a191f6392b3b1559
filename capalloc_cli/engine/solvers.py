"""Which solver a study gets."""

from capalloc_cli.engine.balanced.solver import BalancedSolver
from capalloc_cli.engine.solver import Solver
from capalloc_cli.model.study import Study


def solver_for(study: Study) -> Solver:
    return BalancedSolver(study)
