"""What a plan costs to operate: one term for each priced quantity of the power flow."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.engine.solver import Linearisation, Solved
from capalloc_cli.engine.solvers import solver_for
from capalloc_cli.model.arrays import Complexes, Floats, Ints
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.study import Study


@dataclass(frozen=True, eq=False)
class CostTerm:
    """A quantity has one row for the whole network, or one for each source."""

    name: str
    price: Floats  # per operating point, the present value of one kW, kvar or kVA
    quantity: Callable[[Solved], Floats]  # per row and case
    # Per row and bus, for one kvar of a bank's rating. It is given the sources' kVA in that case.
    gradient: Callable[[Linearisation, Complexes], Floats]
    per_source: bool = False
    only_above_zero: bool = False  # a row that is negative earns nothing
    base: Callable[[], Floats] | None = None  # per operating point, what is not paid for

    def cost(self, solved: Solved, point: Ints) -> Floats:
        """Per case, each at its own operating point."""
        rows = self.quantity(solved)
        total: Floats = (np.maximum(rows, 0) if self.only_above_zero else rows).sum(axis=0)
        return (total - self.base()[point] if self.base else total) * self.price[point]

    def slope(self, solved: Solved, point: int, at: Linearisation) -> Floats:
        """Of the cost, per bus, for one kvar. `solved` has a case for each operating point."""
        rows = self.gradient(at, solved.source_kva[:, point])
        if self.only_above_zero:
            rows = rows[self.quantity(solved)[:, point] > 0]
        slope: Floats = self.price[point] * rows.sum(axis=0)
        return slope


def cost_terms(study: Study) -> list[CostTerm]:
    """Those that have a price. The evaluator and the search's surrogate read no other list."""
    points, costs = study.points, study.costs

    def beyond_free(source_kva: Complexes) -> Complexes:
        """The w for which Re(conj(w)·S) is the kvar less the free share of the kW bought."""
        return 1j - costs.reactive_free_share * (source_kva.real > 0)

    terms = [
        CostTerm(
            "losses",
            points.price_per_kw,
            lambda solved: solved.loss_kw[None],
            lambda at, _: at.loss_gradient()[None],
        ),
        CostTerm(
            "capacity",
            points.price(0, costs.capacity_per_kva),
            lambda solved: np.abs(solved.source_kva),
            lambda at, kva: at.source_gradients(np.sign(kva)),
            per_source=True,
        ),
        CostTerm(
            "consumption",
            points.price(costs.consumption_per_kwh, costs.consumption_per_kw),
            lambda solved: solved.load_kw[None],
            lambda at, kva: at.source_gradients(1 + 0 * kva).sum(0)[None] - at.loss_gradient(),
            base=cache(partial(_base_load_kw, study)),
        ),
        CostTerm(
            "reactive",
            points.price(costs.reactive_per_kvarh, 0),
            lambda solved: (beyond_free(solved.source_kva).conj() * solved.source_kva).real,
            lambda at, kva: at.source_gradients(beyond_free(kva)),
            per_source=True,
            only_above_zero=True,
        ),
    ]
    return [term for term in terms if term.price.any()]


def _base_load_kw(study: Study) -> Floats:
    """Per operating point, with no new banks and the existing ones as the user has them."""
    levels = tuple(replace(level, banks_off=()) for level in study.levels)
    base = replace(study, network=study.unchanged or study.network, levels=levels, unchanged=None)
    load_kw = np.zeros(len(study.points))
    for solved in solver_for(base).solve(PlanBatch.of(base, Plan()), thorough=True):
        load_kw[solved.point] = np.where(solved.converged, solved.load_kw, 0)
    return load_kw
