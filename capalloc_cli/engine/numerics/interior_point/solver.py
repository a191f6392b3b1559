"""The solver's entry point, and its search for a feasible point when the iteration fails."""

from dataclasses import replace

import numpy as np

from capalloc_cli.engine.numerics.interior_point.iteration import Iteration
from capalloc_cli.engine.numerics.interior_point.kkt import KktSystem
from capalloc_cli.engine.numerics.interior_point.program import Bounds, Functions, Solution, Start
from capalloc_cli.engine.numerics.interior_point.standard_form import StandardForm
from capalloc_cli.model.arrays import Bools, Floats

# In the search for a feasible point, rows that may be violated count for next to nothing.
SOFT_ROW_SHARE = 1e-6


class InteriorPoint:
    """Solves any number of programs that share their sparsity."""

    def __init__(
        self, functions: Functions, *, tolerance: float = 1e-8, max_iterations: int = 150
    ) -> None:
        self._functions = functions
        self._kkt = KktSystem(functions)
        self._tolerance = tolerance
        self._max_iterations = max_iterations

    def minimise(self, bounds: Bounds, start: Start) -> Solution:
        if np.any(bounds.lower > bounds.upper):
            raise ValueError("a variable's lower bound is above its upper bound")
        first = self._iterate(bounds, start)
        if first.status == "optimal":
            return first
        price = np.where(self._hard_rows(bounds), 1.0, SOFT_ROW_SHARE)
        least_violation = replace(bounds, violation_price=price)
        nearest = self._iterate(least_violation, Start(start.x), objective_weight=0.0)
        spent = first.iterations + nearest.iterations
        if nearest.status != "optimal":
            return replace(first, iterations=spent)
        if self._breaks_hard_rows(bounds, nearest.x):
            return replace(nearest, status="infeasible", iterations=spent)
        second = self._iterate(bounds, Start(nearest.x))
        return replace(second, iterations=spent + second.iterations)

    def _iterate(self, bounds: Bounds, start: Start, objective_weight: float = 1.0) -> Solution:
        form = StandardForm(self._functions, bounds, objective_weight)
        # Trial points may overflow or leave a function's domain: the line search turns them down.
        with np.errstate(all="ignore"):
            iteration = Iteration(form, self._kkt, start, self._tolerance)
            status = iteration.run(self._max_iterations)
            x = form.split(iteration.point.w)[0]
            if status == "optimal" and self._breaks_hard_rows(bounds, x):
                status = "infeasible"  # a row's bounds are crossed
            return Solution(
                status=status,
                x=x,
                objective=self._functions.values(x)[0],
                multipliers=iteration.point.y,
                bound_multipliers=form.split(form.gap_forces(iteration.point.z))[0],
                violation=float(self._violations(bounds, x).max(initial=0.0)),
                iterations=iteration.count,
            )

    def _violations(self, bounds: Bounds, x: Floats) -> Floats:
        rows = self._functions.values(x)[1]
        return np.maximum(bounds.row_lower - rows, rows - bounds.row_upper)

    def _breaks_hard_rows(self, bounds: Bounds, x: Floats) -> bool:
        broken = self._violations(bounds, x) > 100 * self._tolerance
        return bool(np.any(broken & self._hard_rows(bounds)))

    def _hard_rows(self, bounds: Bounds) -> Bools:
        if bounds.violation_price is None:
            return np.ones(self._functions.row_count, bool)
        return np.isinf(bounds.violation_price)
