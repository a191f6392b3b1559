"""Multipliers from real plans, for catalogues that fractions of banks describe badly.

Each plan's cost plus its priced excesses lies above the bound at those prices. The prices that
make the least of these planes highest are tried next (Kelley's method).
"""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.engine.solver import EXCESS_TOLERANCE
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.search.problem import PlacementProblem, Reference
from capalloc_cli.model.arrays import Floats

_GROWTH = 3.0  # of a price in one step, so that a few planes do not send it far off


@dataclass(frozen=True, eq=False)
class Plane:
    units_below: Floats
    cost: float
    excess: Floats  # per limit row and point, flat
    over_budget: float
    over_count: float

    @classmethod
    def of(cls, problem: PlacementProblem, plan: Reference) -> "Plane":
        rules, investment = problem.study.banks, float(plan.batch.investment[0])
        return cls(
            units_below=problem.units_below(plan.rating_pu),
            cost=plan.total_cost,
            excess=problem.excess(plan).ravel(),
            over_budget=-1 if rules.budget is None else investment - rules.budget,
            over_count=-1
            if rules.max_total is None
            else plan.batch.bank_count[0] - rules.max_total,
        )


@dataclass(frozen=True, eq=False)
class Estimate:
    multipliers: Multipliers
    highest_bound: float  # that prices this near the last can give; inf if one is at its cap
    units_below: Floats  # of the mix of plans that gives it


def next_multipliers(
    problem: PlacementProblem, planes: list[Plane], last: Multipliers
) -> Estimate | None:
    from scipy.optimize import linprog  # slow to import, and most studies never need it

    worst = [plane.excess.argmax() for plane in planes if plane.excess.max() > EXCESS_TOLERANCE]
    rows = np.union1d(last.rows, worst).astype(np.int64)
    slopes = np.array(
        [[*plane.excess[rows], plane.over_budget, plane.over_count] for plane in planes]
    )
    costs = np.array([plane.cost for plane in planes])
    # Each price is measured by what it adds to the steepest plane.
    units = np.maximum(np.abs(slopes).max(axis=0), 1e-12)
    previous = np.append(last.prices_for(rows), [last.budget_price, last.count_price]) * units
    caps = _GROWTH * previous + 0.01 * costs.max()
    caps[-2:] *= [problem.study.banks.budget is not None, problem.study.banks.max_total is not None]
    result = linprog(
        np.append(np.zeros(len(units)), -1),
        np.column_stack([-slopes / units, np.ones(len(planes))]),
        costs,
        bounds=[*((0, cap) for cap in caps), (None, None)],
        method="highs-ds",
    )
    if result.status != 0:
        return None
    scaled = np.maximum(result.x[:-1], 0)
    prices = scaled / units
    priced = prices[:-2] > 0
    mix = np.tensordot(-result.ineqlin.marginals, [plane.units_below for plane in planes], 1)
    return Estimate(
        Multipliers(rows[priced], prices[:-2][priced], float(prices[-2]), float(prices[-1])),
        np.inf if ((scaled >= caps) & (caps > 0)).any() else -result.fun,
        mix,
    )
