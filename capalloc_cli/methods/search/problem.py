"""A study as the search and the proof see it. Nothing here changes while they run.

A *period* has the same banks in service throughout: a level if any may be switched, else all time.
"""

import itertools
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from capalloc_cli.engine.evaluation.constraints import (
    BUDGET_TOLERANCE,
    ResonanceLimit,
    SumLimit,
    VoltageStep,
)
from capalloc_cli.engine.evaluation.evaluator import Evaluator, PlanCosts
from capalloc_cli.engine.plan_space import PlanBatch, PlanSpace
from capalloc_cli.engine.solver import LimitTable, Solved, Solver
from capalloc_cli.methods.search.dynamic_programme import (
    NO_LIMIT,
    ROUNDING,
    BusChoices,
    CardinalityLimit,
    DynamicProgramme,
    KvarRanges,
    Skeleton,
    limit_on_banks,
)
from capalloc_cli.methods.search.existing import ExistingBanks
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.plan import Changes, Plan
from capalloc_cli.model.study import Study

LARGE_BUS_COUNT = 2000  # above it, the last few parts in a million are not worth their time
SMALL_BUS_COUNT = 300  # up to which the proof's own plans are the surest way to the best
FEW_CANDIDATES = 10  # with no more, every plan is tried even where the gap is met
SLOW_SOLVE = 10  # a power flow is slow if it takes this many times a balanced one's work
MAX_JOINT_STATES = 6000  # in one table, for it to count the sites as well as the banks
NUMERICAL_MARGIN = 2e-8  # the share taken off each bound, for the power flow's error
SAVING_BY_SCALE = 1.5  # a bank's saving at a level goes about as the load to this power


@dataclass(frozen=True, eq=False)
class Design:
    """A plan, as arrays."""

    counts: Ints  # new banks in service, per bus, size and period
    changes: Changes

    @cached_property
    def key(self) -> tuple[bytes, bytes, Changes]:
        used = np.flatnonzero(self.counts)
        return used.tobytes(), self.counts.flat[used].tobytes(), self.changes


@dataclass(frozen=True, eq=False)
class Reference:
    """Solved power flows to expand around. The ratings need not be those of a real plan."""

    rating_pu: Floats  # of the new banks in service, per bus and period
    batch: PlanBatch
    solved: Solved  # a case for each operating point
    limits: LimitTable
    costs: PlanCosts

    @property
    def changes(self) -> Changes:
        return self.batch.changes

    @property
    def loss_cost(self) -> float:
        return float(self.costs.loss_cost[0])

    @property
    def total_cost(self) -> float:
        return float(self.costs.total_cost[0])

    @property
    def feasible(self) -> bool:
        return bool(self.costs.feasible[0])


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Lagrange multipliers on the constraints that tie the buses together. Any that are not
    negative give a bound."""

    rows: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # limit row·points + point
    on_rows: Floats = field(default_factory=lambda: np.zeros(0))
    on_budget: float = 0.0
    on_count: float = 0.0
    # Switched banks only, of either sign: what each period pays a bus for 1 pu in service.
    on_rating: Floats | None = None
    on_sites: float = 0.0
    # Of a price that is paid only above zero, per source and operating point: from 0 to 1.
    paid_share: Floats | None = None

    def for_rows(self, rows: Ints) -> Floats:
        """The multiplier of each of these ascending rows, which must include `self.rows`."""
        values = np.zeros(len(rows))
        values[np.searchsorted(rows, self.rows)] = self.on_rows
        return values


class PlacementProblem:
    def __init__(self, study: Study, solver: Solver | None = None) -> None:
        self.study, self.settings, rules = study, study.settings, study.banks
        self.evaluator = Evaluator(study, solver)
        self.tree, self.limits = self.evaluator.solver.tree, self.evaluator.solver.limits
        self.bus_count = study.grid.bus_count
        self.is_large = self.bus_count > LARGE_BUS_COUNT
        self.has_few_candidates = len(rules.candidates) <= FEW_CANDIDATES
        self.space = PlanSpace(study, np.arange(self.bus_count))
        step_kvar = np.full(self.bus_count, np.inf)
        self.avoids_harmonics = self.has_sum_limit = False
        for constraint in self.evaluator.constraints:
            self.has_sum_limit |= isinstance(constraint, SumLimit)
            self.avoids_harmonics |= isinstance(constraint, ResonanceLimit) and study.limits.enforce
            if isinstance(constraint, VoltageStep) and study.limits.enforce:
                step_kvar = constraint.largest_kvar
        self.largest_kvar = np.zeros(self.bus_count)  # per bus, of a new or moved bank
        self.largest_kvar[rules.candidates] = step_kvar[rules.candidates]
        self.size_fits = self.space.size_kvar <= self.largest_kvar[:, None]
        self.allowed = self.size_fits[:, 0]
        self.choices = BusChoices.of(self.space, self.size_fits.sum(axis=1))
        self.switched = rules.switched_extra_cost is not None and len(study.levels) > 1
        self.existing = ExistingBanks(self.evaluator, self.largest_kvar, step_kvar)
        self.period_count = len(study.levels) if self.switched or self.existing.may_retune else 1
        self.period_of_point = study.points.level * (self.period_count > 1)
        self.loss_price = study.points.price_per_kw * BASE_KVA  # per point, for 1 pu of losses
        self.plan_work = self.evaluator.solver.case_work * len(study.points)  # of solving one plan
        self.batches_are_cheap = study.on_equivalent  # a batch takes little longer than one plan
        is_slow = self.evaluator.solver.case_work > SLOW_SOLVE * self.bus_count
        self.solves_are_slow = is_slow or self.batches_are_cheap
        # Of an array of the banks in service: per bus, size and period.
        self.plan_shape = (self.bus_count, len(rules.sizes), self.period_count)

    def design(self, plan: Plan) -> Design:
        return Design(np.zeros(self.plan_shape, np.int64) + self.space.counts(plan), plan.changes)

    def plan(self, design: Design) -> Plan:
        return self.space.plan(design.counts, design.changes)

    def fitting(self, counts: Ints) -> Bools:
        """Per bus and option of counts[option, size, period], whether its banks may go there."""
        return self.space.largest_kvar(counts) <= self.largest_kvar[:, None]

    @cached_property
    def barred(self) -> Floats:
        """Per bus and choice: inf where its banks may not go there, and otherwise 0."""
        return np.where(self.fitting(self.choices.counts[:, :, None]), 0, np.inf)

    def reference(self, rating_pu: Floats, changes: Changes = ()) -> Reference | None:
        used = np.flatnonzero(rating_pu.any(axis=1))
        batch = PlanBatch(used, rating_pu[None, used] * BASE_KVA, np.zeros(1), np.zeros(1, int))
        return self.solve(batch.with_changes(self.study, changes))[1]

    def excess(self, reference: Reference) -> Floats:
        """Over the network's limits, per row and operating point."""
        return reference.limits.excess(reference.solved)

    @cached_property
    def source_of_bus(self) -> Ints:
        """Per bus, the place among the sources of the one that the tree hangs it from."""
        place, sources = np.zeros(self.bus_count), self.study.grid.source_bus
        place[sources] = np.arange(len(sources))
        return np.rint(self.tree.path_sum(place)).astype(np.int64)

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
    def counted(self) -> CardinalityLimit:
        """The rules that the dynamic programme counts itself, in each period. The others have
        multipliers."""
        return self.counted_beside(np.zeros(1, bool), 0.0)

    def counted_beside(
        self, in_use: Bools, invested: float, *, any_sites: bool = False
    ) -> CardinalityLimit:
        """Likewise, with these buses of the skeleton already sites and so much already spent.

        It counts the sites and the banks if there is room; else the sites, or else the banks.
        """
        rules, units = self.study.banks, self.most_units()
        rules = replace(rules, budget=rules.budget and max(rules.budget - invested, 0))
        on_banks = NO_LIMIT if self.switched else limit_on_banks(rules, self.choices, units)
        if rules.max_sites is None or (
            rules.max_sites > self.settings.most_counted_sites and not any_sites
        ):
            return on_banks
        most, opens_site = max(rules.max_sites - int(in_use.sum()), 0), self.choices.units > 0
        if in_use.any():
            opens_site = np.outer(~in_use, opens_site)
        both, alone = (each.and_sites(most, opens_site) for each in (on_banks, NO_LIMIT))
        if len(both.over) * units <= MAX_JOINT_STATES:
            alone = both
        states = len(alone.over) * units * len(self.skeleton.buses)
        return alone if states <= self.settings.most_counted_states else on_banks

    def multiplier_on_banks(self, multipliers: Multipliers) -> float:
        """None is needed where the dynamic programme counts the banks itself."""
        return 0.0 if self.counted.counts_banks else multipliers.on_count

    def multiplier_on_sites(self, multipliers: Multipliers) -> float:
        return multipliers.on_sites if self.counted.sites is None else 0.0

    def bank_cost(self, investment: Floats, bank_count: Ints, multipliers: Multipliers) -> Floats:
        """That of what one bus holds, with the multipliers on the rules on banks."""
        cost = investment * (self.study.costs.ownership_factor + multipliers.on_budget)
        cost += bank_count * self.multiplier_on_banks(multipliers)
        return cost + (bank_count > 0) * self.multiplier_on_sites(multipliers)

    def bus_schedules(self, periods: int, most: float) -> Ints | None:
        """All that a bus can hold, as counts[option, size, period]; None if more than `most`."""
        rules = self.study.banks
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

    def full_ranges(self, investment: float = np.inf) -> KvarRanges:
        capacity = np.rint(self.tree.subtree_sum(self.allowed * float(self.choices.units.max())))
        high = np.minimum(capacity.astype(np.int64), self.most_units(investment))
        return KvarRanges(np.zeros_like(high), high)

    def programme(
        self, ranges: KvarRanges, option_cost: Floats, branch_cost: Floats
    ) -> DynamicProgramme:
        return DynamicProgramme(
            self.tree,
            self.choices,
            ranges,
            option_cost=option_cost,
            branch_cost=branch_cost,
            total_units=self.most_units(),
            counted=self.counted,
        )

    def solve(self, batch: PlanBatch) -> tuple[PlanCosts, Reference | None]:
        costs, solved = self.evaluator.costs_and_flows(batch)
        if not solved.converged.all():
            return costs, None
        rating_pu = np.zeros((self.bus_count, self.period_count))
        rating_pu[batch.sites] = batch.kvar[0] / BASE_KVA
        limits = self.evaluator.after(batch.changes).solver.limits
        return costs, Reference(rating_pu, batch, solved, limits, costs)
