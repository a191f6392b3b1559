"""What every stage of the search shares: the problem, the best plan so far, and the clock."""

import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capalloc_cli.engine.pricing.plan_space import PlanBatch, PlanSpace
from capalloc_cli.engine.pricing.pricer import Pricer, Prices
from capalloc_cli.engine.pricing.violations import BUDGET_TOLERANCE, rule_excess
from capalloc_cli.engine.solver import Solved
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.tree.menu import Menu
from capalloc_cli.methods.best.tree.programme import TreeProgramme
from capalloc_cli.methods.best.tree.quota import Quota
from capalloc_cli.methods.best.tree.windows import Windows
from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.progress import OutOfTime
from capalloc_cli.model.study import Study

# Differences below these shares are the power flow's rounding, not an improvement.
_COST_NOISE = 1e-9
_VIOLATION_NOISE = 1e-7
# Above this size, the last few parts in a million are not worth their time.
_LARGE_BUS_COUNT = 2000


@dataclass(frozen=True, eq=False)
class Incumbent:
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


@dataclass(frozen=True, eq=False)
class Reference:
    """Solved power flows to expand around. The ratings need not be those of a real plan."""

    rating_pu: Floats  # in service, per bus and column
    batch: PlanBatch
    solved: Solved  # a case for each operating point
    loss_cost: float
    total_cost: float
    feasible: bool


class Search:
    def __init__(self, study: Study, time_limit_s: float | None = None) -> None:
        self._deadline = None if time_limit_s is None else time.monotonic() + time_limit_s
        self.study = study
        self.pricer = Pricer(study)
        self.tree, self.limits = self.pricer.solver.tree, self.pricer.solver.limits
        self.bus_count = study.grid.bus_count
        self.is_large = self.bus_count > _LARGE_BUS_COUNT
        self.space = PlanSpace(study, np.arange(self.bus_count))
        self.menu = Menu.of(self.space)
        rules = study.banks
        self.switched = rules.switched_extra_cost is not None and len(study.levels) > 1
        self.column_count = len(study.levels) if self.switched else 1
        self.column_of_point = study.points.level * self.switched
        self.loss_price = study.points.price_per_kw * BASE_KVA  # per point, for 1 pu of losses
        self.allowed = np.zeros(self.bus_count, bool)
        self.allowed[rules.candidates] = True
        shape = (self.bus_count, len(rules.sizes), self.column_count)
        self.best = Incumbent(np.zeros(shape, np.int64), np.inf, np.inf)
        # Whether limits or schedules tie the buses together in ways that the tree does not show.
        self.coupled = self.switched
        self.effort = 0  # a repeatable measure of the work done, in buses worked through
        self._last_reference: Reference | None = None

    @property
    def has_time_limit(self) -> bool:
        return self._deadline is not None

    def seconds_left(self) -> float:
        """Raises OutOfTime when there are none."""
        left = np.inf if self._deadline is None else self._deadline - time.monotonic()
        if left <= 0:
            raise OutOfTime
        return left

    def offer(self, counts: Ints) -> Prices:
        """Price counts[plan, bus, size, column], and keep the best plan if it is the best yet."""
        batch = self.space.batch(counts)
        prices = self.pricer.price(batch)
        self._keep_best(counts, batch, prices)
        return prices

    def offer_as_reference(self, counts: Ints) -> Reference | None:
        """Offer one plan, keeping its flows. None if it has no power-flow solution."""
        batch = self.space.batch(counts[None])
        known = self._last_reference
        if known is not None and _same_plan(known.batch, batch):
            return known
        prices, self._last_reference = self._solve(batch)
        self._keep_best(counts[None], batch, prices)
        return self._last_reference

    def reference(self, rating_pu: Floats) -> Reference | None:
        kvar = rating_pu[None] * BASE_KVA
        return self._solve(PlanBatch(self.space.sites, kvar, np.zeros(1), np.zeros(1, np.int64)))[1]

    def excess(self, reference: Reference) -> Floats:
        """Per limit row and operating point."""
        return self.limits.excess(reference.solved)

    def units_below(self, rating_pu: Floats) -> Floats:
        return self.tree.subtree_sum(rating_pu) / self.menu.unit_pu

    def by_column(self, per_point: Floats) -> Floats:
        """Sum the last axis over the operating points of each column."""
        total: Floats = per_point @ np.eye(self.column_count)[self.column_of_point]
        return total

    @cached_property
    def lowest_price_per_pu(self) -> float:
        return min(size.cost_per_kvar for size in self.study.banks.sizes) * BASE_KVA

    @cached_property
    def bank_price_scale(self) -> float:
        """About the dearest bank's price, and positive even if banks are free."""
        return float(self.space.size_price.max()) + 1

    @cached_property
    def quota(self) -> Quota | None:
        return None if self.switched else Quota.of(self.study.banks, self.menu, self.most_units())

    def price_per_bank(self, multipliers: Multipliers) -> float:
        """None is needed where the tree programme counts the banks itself."""
        return 0.0 if self.quota and self.quota.counts_banks else multipliers.count_price

    def most_units(self, investment: float = np.inf) -> int:
        """The most that can be installed in all, within the rules and for this investment."""
        rules, menu = self.study.banks, self.menu
        most = float(menu.units.max() * len(rules.candidates))
        if rules.budget is not None:
            investment = min(investment, rules.budget + BUDGET_TOLERANCE)
        if most and menu.investment[1:].min() > 0:
            most = min(
                most, investment * (menu.units[1:] / menu.investment[1:]).max() * (1 + 1e-12)
            )
        if most and rules.max_total is not None:
            most = min(most, rules.max_total * menu.units[menu.bank_count == 1].max())
        return int(most)

    def full_windows(self, investment: float = np.inf) -> Windows:
        capacity = np.rint(self.tree.subtree_sum(self.allowed * float(self.menu.units.max())))
        high = np.minimum(capacity.astype(np.int64), self.most_units(investment))
        return Windows(np.zeros_like(high), high)

    def programme(
        self, windows: Windows, option_cost: Floats, branch_cost: Floats
    ) -> TreeProgramme:
        self.seconds_left()
        option_cost[~self.allowed, 1:] = np.inf
        return TreeProgramme(
            self.tree,
            self.menu,
            windows,
            option_cost=option_cost,
            branch_cost=branch_cost,
            total_units=self.most_units(),
            quota=self.quota,
        )

    def _solve(self, batch: PlanBatch) -> tuple[Prices, Reference | None]:
        prices, solved = self.pricer.price_solved(batch)
        if not solved.converged.all():
            return prices, None
        return prices, Reference(
            rating_pu=batch.kvar[0] / BASE_KVA,
            batch=batch,
            solved=solved,
            loss_cost=float(prices.loss_cost[0]),
            total_cost=float(prices.total_cost[0]),
            feasible=bool(prices.feasible[0]),
        )

    def _keep_best(self, counts: Ints, batch: PlanBatch, prices: Prices) -> None:
        """Even a least violating plan keeps to the rules on banks."""
        # Schedules put together a column at a time can ask for too many banks on one bus.
        per_bus = counts.max(axis=3).sum(axis=2)
        fits = (per_bus <= self.allowed * self.study.banks.max_per_bus).all(axis=1)
        within_rules = fits & (
            rule_excess(self.study.banks, batch.investment, batch.bank_count) == 0
        )
        violation = np.where(within_rules, prices.violation, np.inf)
        plan = np.lexsort((prices.total_cost, violation))[0]
        cost = float(prices.total_cost[plan])
        if violation[plan] < np.inf and self.best.is_beaten_by(cost, violation[plan]):
            self.best = Incumbent(counts[plan].copy(), cost, float(violation[plan]))


def _same_plan(first: PlanBatch, second: PlanBatch) -> bool:
    return (
        np.array_equal(first.kvar, second.kvar)
        and first.investment[0] == second.investment[0]
        and first.bank_count[0] == second.bank_count[0]
    )
