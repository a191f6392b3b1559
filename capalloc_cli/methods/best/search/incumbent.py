"""The best plan so far. Every plan that is priced passes through here."""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.engine.pricing.plan_space import PlanBatch
from capalloc_cli.engine.pricing.pricer import Prices
from capalloc_cli.engine.pricing.violations import rule_excess
from capalloc_cli.methods.best.search.problem import PlacementProblem, Reference
from capalloc_cli.methods.best.tuning import search as tuning
from capalloc_cli.model.arrays import Ints


@dataclass(frozen=True, eq=False)
class PricedPlan:
    counts: Ints  # per bus, size and period
    cost: float
    violation: float

    @property
    def feasible(self) -> bool:
        return self.violation == 0

    def is_beaten_by(self, cost: float, violation: float) -> bool:
        cheaper = violation <= self.violation and cost < self.cost * (1 - tuning.COST_NOISE)
        return cheaper or violation < self.violation * (1 - tuning.VIOLATION_NOISE)


class Incumbent:
    def __init__(self, problem: PlacementProblem) -> None:
        self._problem = problem
        self.best = PricedPlan(np.zeros(problem.plan_shape, np.int64), np.inf, np.inf)
        self.priced: list[PricedPlan] = []  # every plan, where solves are dear
        self._solved: dict[bytes, Reference | None] = {}  # the last plan, and the best

    def offer(self, counts: Ints) -> Prices:
        """Price counts[plan, bus, size, period], and keep the best plan if it is the best yet."""
        batch = self._problem.space.batch(counts)
        prices = self._problem.pricer.price(batch)
        self._keep_best(counts, batch, prices)
        return prices

    def offer_as_reference(self, counts: Ints) -> Reference | None:
        """Offer one plan, keeping its flows. None if it has no power-flow solution."""
        key = counts.tobytes()
        if key not in self._solved:
            batch = self._problem.space.batch(counts[None])
            prices, reference = self._problem.solve(batch)
            self._keep_best(counts[None], batch, prices)
            best = self.best.counts.tobytes()
            self._solved = {best: self._solved[best]} if best in self._solved else {}
            self._solved[key] = reference
        return self._solved[key]

    def _keep_best(self, counts: Ints, batch: PlanBatch, prices: Prices) -> None:
        """Even a least violating plan keeps to the rules on banks."""
        # Schedules put together a period at a time can ask for too many banks on one bus.
        rules, per_bus = self._problem.study.banks, counts.max(axis=3).sum(axis=2)
        fits = (per_bus <= self._problem.allowed * rules.max_per_bus).all(axis=1)
        fits &= rule_excess(rules, batch.investment, batch.bank_count, batch.site_count) == 0
        violation = np.where(fits, prices.violation, np.inf)
        if self._problem.solves_are_dear:
            self.priced += map(PricedPlan, counts.copy(), prices.total_cost, violation)
        plan = np.lexsort((prices.total_cost, violation))[0]
        cost, least = float(prices.total_cost[plan]), float(violation[plan])
        if least < np.inf and self.best.is_beaten_by(cost, least):
            self.best = PricedPlan(counts[plan].copy(), cost, least)
