"""A study as the search and the proof see it. Nothing here changes while they run.

A *period* has the same banks in service throughout: a level if they are switched, else all time.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capalloc_cli.engine.pricing.plan_space import PlanBatch, PlanSpace
from capalloc_cli.engine.pricing.pricer import Pricer, Prices
from capalloc_cli.engine.pricing.violations import BUDGET_TOLERANCE
from capalloc_cli.engine.solver import Solved, Solver
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.tree.bus_choices import ROUNDING, BusChoices
from capalloc_cli.methods.best.tree.programme import TreeProgramme
from capalloc_cli.methods.best.tree.quota import NO_QUOTA, Quota, quota_on_banks
from capalloc_cli.methods.best.tree.skeleton import Skeleton
from capalloc_cli.methods.best.tree.windows import Windows
from capalloc_cli.methods.best.tuning import search as tuning
from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.study import Study


@dataclass(frozen=True, eq=False)
class Reference:
    """Solved power flows to expand around. The ratings need not be those of a real plan."""

    rating_pu: Floats  # in service, per bus and period
    batch: PlanBatch
    solved: Solved  # a case for each operating point
    loss_cost: float
    total_cost: float
    feasible: bool


class PlacementProblem:
    def __init__(self, study: Study, solver: Solver | None = None) -> None:
        self.study = study
        self.pricer = Pricer(study, solver)
        self.tree, self.limits = self.pricer.solver.tree, self.pricer.solver.limits
        self.bus_count = study.grid.bus_count
        self.is_large = self.bus_count > tuning.LARGE_BUS_COUNT
        self.space = PlanSpace(study, np.arange(self.bus_count))
        self.choices = BusChoices.of(self.space)
        rules = study.banks
        self.switched = rules.switched_extra_cost is not None and len(study.levels) > 1
        self.period_count = len(study.levels) if self.switched else 1
        self.period_of_point = study.points.level * self.switched
        self.loss_price = study.points.price_per_kw * BASE_KVA  # per point, for 1 pu of losses
        self.allowed = np.zeros(self.bus_count, bool)
        self.allowed[rules.candidates] = True
        self.plan_work = self.pricer.solver.case_work * len(study.points)  # of pricing one plan
        self.solves_are_dear = self.pricer.solver.case_work > tuning.DEAR_SOLVE * self.bus_count
        self.moves_whole_sites = rules.max_sites is not None or self.solves_are_dear
        self.plan_shape = (self.bus_count, len(rules.sizes), self.period_count)

    def reference(self, rating_pu: Floats) -> Reference | None:
        kvar = rating_pu[None] * BASE_KVA
        return self.solve(PlanBatch(self.space.sites, kvar, np.zeros(1), np.zeros(1, np.int64)))[1]

    def excess(self, reference: Reference) -> Floats:
        """Per limit row and operating point."""
        return self.limits.excess(reference.solved)

    def units_below(self, rating_pu: Floats) -> Floats:
        return self.tree.subtree_sum(rating_pu) / self.choices.unit_pu

    def by_period(self, per_point: Floats) -> Floats:
        """Sum the last axis over the operating points of each period."""
        total: Floats = per_point @ np.eye(self.period_count)[self.period_of_point]
        return total

    @cached_property
    def lowest_price_per_pu(self) -> float:
        return min(size.cost_per_kvar for size in self.study.banks.sizes) * BASE_KVA

    @cached_property
    def bank_price_scale(self) -> float:
        """About the dearest bank's price, and positive even if banks are free."""
        return float(self.space.size_price.max()) + 1

    @cached_property
    def skeleton(self) -> Skeleton:
        return Skeleton(self.tree, self.allowed)

    @cached_property
    def quota(self) -> Quota:
        """It holds for each period's banks in service. What it leaves out has a multiplier."""
        most = self.study.banks.max_sites
        if most is not None and most <= tuning.MAX_QUOTA_SITES:
            return self.quota_with_sites(most)
        rules = self.study.banks
        return NO_QUOTA if self.switched else quota_on_banks(rules, self.choices, self.most_units())

    def quota_with_sites(self, most: int) -> Quota:
        """The sites and the banks if there is room for both; else the sites, or else the banks."""
        rules, units = self.study.banks, self.most_units()
        on_banks = NO_QUOTA if self.switched else quota_on_banks(rules, self.choices, units)
        both, alone = (
            each.and_sites(most, self.choices.units > 0) for each in (on_banks, NO_QUOTA)
        )
        if len(both.over) * units <= tuning.MAX_JOINT_STATES:
            alone = both
        states = len(alone.over) * units * len(self.skeleton.buses)
        return alone if states <= tuning.MAX_QUOTA_STATES else on_banks

    def price_per_bank(self, multipliers: Multipliers) -> float:
        """None is needed where the tree programme counts the banks itself."""
        return 0.0 if self.quota.counts_banks else multipliers.count_price

    def price_per_site(self, multipliers: Multipliers) -> float:
        return multipliers.site_price if self.quota.sites is None else 0.0

    def bank_cost(self, investment: Floats, bank_count: Ints, multipliers: Multipliers) -> Floats:
        """Of what one bus holds, with the prices on the rules."""
        cost = investment * (self.study.costs.ownership_factor + multipliers.budget_price)
        cost += bank_count * self.price_per_bank(multipliers)
        return cost + (bank_count > 0) * self.price_per_site(multipliers)

    def bus_schedules(self, most: float) -> Ints | None:
        """All that a bus can hold, as counts[option, size, period]; None if more than `most`."""
        rules, periods = self.study.banks, self.period_count
        if (rules.max_per_bus + 1) ** periods > most:
            return None
        one_size = np.array(list(itertools.product(range(rules.max_per_bus + 1), repeat=periods)))
        counts = np.zeros((1, 0, periods), np.int64)
        for _ in rules.sizes:
            held = counts.max(axis=2).sum(axis=1)
            old, new = np.nonzero(held[:, None] + one_size.max(axis=1) <= rules.max_per_bus)
            if len(old) > most:
                return None
            counts = np.concatenate([counts[old], one_size[new, None]], axis=1)
        return counts

    def most_units(self, investment: float = np.inf) -> int:
        """The most that can be installed in all, within the rules and for this investment."""
        rules, choices = self.study.banks, self.choices
        most = float(choices.units.max() * len(rules.candidates))
        if rules.budget is not None:
            investment = min(investment, rules.budget + BUDGET_TOLERANCE)
        if most and choices.investment[1:].min() > 0:
            units_per_invested = (choices.units[1:] / choices.investment[1:]).max()
            most = min(most, investment * units_per_invested * (1 + ROUNDING))
        if most and rules.max_total is not None:
            most = min(most, rules.max_total * choices.units[choices.bank_count == 1].max())
        if rules.max_sites is not None:
            most = min(most, rules.max_sites * int(choices.units.max()))
        return int(most)

    def full_windows(self, investment: float = np.inf) -> Windows:
        capacity = np.rint(self.tree.subtree_sum(self.allowed * float(self.choices.units.max())))
        high = np.minimum(capacity.astype(np.int64), self.most_units(investment))
        return Windows(np.zeros_like(high), high)

    def programme(
        self, windows: Windows, option_cost: Floats, branch_cost: Floats
    ) -> TreeProgramme:
        option_cost[~self.allowed, 1:] = np.inf
        return TreeProgramme(
            self.tree,
            self.choices,
            windows,
            option_cost=option_cost,
            branch_cost=branch_cost,
            total_units=self.most_units(),
            quota=self.quota,
        )

    def solve(self, batch: PlanBatch) -> tuple[Prices, Reference | None]:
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
