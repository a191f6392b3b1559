"""Which solver a study gets."""

from capalloc_cli.engine.balanced.solver import BalancedSolver
from capalloc_cli.engine.solver import Solver
from capalloc_cli.model.circuit import Circuit
from capalloc_cli.model.study import Study


def solver_for(study: Study) -> Solver:
    if isinstance(study.network, Circuit):
        from capalloc_cli.engine.opendss.solver import CircuitSolver

        return CircuitSolver(study)
    return BalancedSolver(study)
