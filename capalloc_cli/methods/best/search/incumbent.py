"""The best plan so far. Every plan that is priced passes through here."""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.engine.pricing.plan_space import PlanBatch
from capalloc_cli.engine.pricing.pricer import Prices
from capalloc_cli.engine.pricing.violations import rule_excess
from capalloc_cli.methods.best.search.problem import PlacementProblem, Reference
from capalloc_cli.model.arrays import Ints

# Differences below these shares are the power flow's rounding, not an improvement.
_COST_NOISE = 1e-9
_VIOLATION_NOISE = 1e-7


@dataclass(frozen=True, eq=False)
class PricedPlan:
    counts: Ints  # per bus, size and column
    cost: float
    violation: float

    @property
    def feasible(self) -> bool:
        return self.violation == 0

    def is_beaten_by(self, cost: float, violation: float) -> bool:
        if violation < self.violation * (1 - _VIOLATION_NOISE):
            return True
        return violation <= self.violation and cost < self.cost * (1 - _COST_NOISE)


class Incumbent:
    def __init__(self, problem: PlacementProblem) -> None:
        self._problem = problem
        self.best = PricedPlan(np.zeros(problem.plan_shape, np.int64), np.inf, np.inf)
        self._last_reference: Reference | None = None

    def offer(self, counts: Ints) -> Prices:
        """Price counts[plan, bus, size, column], and keep the best plan if it is the best yet."""
        batch = self._problem.space.batch(counts)
        prices = self._problem.pricer.price(batch)
        self._keep_best(counts, batch, prices)
        return prices

    def offer_as_reference(self, counts: Ints) -> Reference | None:
        """Offer one plan, keeping its flows. None if it has no power-flow solution."""
        batch = self._problem.space.batch(counts[None])
        known = self._last_reference
        if known is not None and _same_plan(known.batch, batch):
            return known
        prices, self._last_reference = self._problem.solve(batch)
        self._keep_best(counts[None], batch, prices)
        return self._last_reference

    def _keep_best(self, counts: Ints, batch: PlanBatch, prices: Prices) -> None:
        """Even a least violating plan keeps to the rules on banks."""
        # Schedules put together a column at a time can ask for too many banks on one bus.
        per_bus = counts.max(axis=3).sum(axis=2)
        fits = (per_bus <= self._problem.allowed * self._problem.study.banks.max_per_bus).all(
            axis=1
        )
        within_rules = fits & (
            rule_excess(self._problem.study.banks, batch.investment, batch.bank_count) == 0
        )
        violation = np.where(within_rules, prices.violation, np.inf)
        plan = np.lexsort((prices.total_cost, violation))[0]
        cost = float(prices.total_cost[plan])
        if violation[plan] < np.inf and self.best.is_beaten_by(cost, violation[plan]):
            self.best = PricedPlan(counts[plan].copy(), cost, float(violation[plan]))


def _same_plan(first: PlanBatch, second: PlanBatch) -> bool:
    return (
        np.array_equal(first.kvar, second.kvar)
        and first.investment[0] == second.investment[0]
        and first.bank_count[0] == second.bank_count[0]
    )
