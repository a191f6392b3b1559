"""The bounding of branch and bound: its goal, a subproblem, and the steps that raise its bound.

The proof rests on the methods of `Subproblem` alone. `rounds.py` only chooses among them.
"""

from dataclasses import dataclass, replace

import numpy as np

from capalloc_cli.methods.proof.branch_flow import BranchFlow
from capalloc_cli.methods.proof.diagram import (
    EDGES_PER_PAIR,
    MAX_PAIRS,
    BusOptions,
    CostedDiagram,
    Diagram,
    DiagramBuilder,
    NoPlan,
    TooLarge,
)
from capalloc_cli.methods.proof.enclosure import (
    Enclosure,
    affordable,
    least_cost,
    range_ends,
    tighten,
    within_cost,
)
from capalloc_cli.methods.proof.relaxation import Relaxation, relax
from capalloc_cli.methods.proof.voltage_sweep import VoltageSweep
from capalloc_cli.methods.search.dynamic_programme import KvarRanges
from capalloc_cli.methods.search.problem import NUMERICAL_MARGIN, Multipliers, Reference
from capalloc_cli.methods.search.search import FAIR_GAP, SMALLEST_GAP, Search
from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.settings import DEFAULT_GAP

# A relaxation's work is the number of buses plus an overhead, times the number of periods. Each
# further operating point counts as a share of a period.
OVERHEAD_BUSES = 100
WORK_PER_POINT = 0.05
FEW_POINTS = 2  # the first so many of them cost WORK_PER_FIRST_POINT more
WORK_PER_FIRST_POINT = 0.45
LARGE_NETWORK_WORK = 40_000  # in place of Settings.proof_work
HOPEFUL_GAP = 0.15  # a decision diagram earns more work only once the gap is under this


@dataclass(frozen=True)
class ProofRequest:
    gap: float = DEFAULT_GAP
    work_share: float = 1.0  # of the usual amount
    only_if_easy: bool = False  # give up where it would take branching, or a decision diagram


class Goal:
    """To show that no feasible plan beats the best by more than the gap, within the work allowed.

    With no feasible plan known, it is to show that there is none: the costs get a weight of 0, so
    that a Lagrangian bound above 0 means that some limit is always broken.
    """

    def __init__(self, search: Search, request: ProofRequest, cost_weight: float = 1.0) -> None:
        self._search, self._settings = search, search.problem.study.settings
        self.request, self.cost_weight = request, cost_weight
        self._began_at = self._renewed_at = search.proof_work
        self._enough = np.inf  # a bound this high will do, whatever the gap
        self.uses_diagram = False
        self.effort = 1  # the diagram's factor on the work, while the gap is over FAIR_GAP
        self.limits_bind = search.coupled  # also set when a relaxation's plan breaks a limit
        self.proved = -np.inf  # the bound on all plans under the ceiling
        self.elsewhere = np.inf  # the least bound of the subproblems but the one in hand

    def renew(self, enough: float) -> None:
        """Begin another allowance of work."""
        self._renewed_at, self._enough = self._search.proof_work, enough

    @property
    def ceiling(self) -> float:
        """The cost above which plans are of no interest."""
        return self._search.ceiling if self.cost_weight else 0.0

    def is_met_by(self, bound: float) -> bool:
        """Where a limit binds, many plans lie within the gap and branching is the surest way to
        the cheapest. So it first tries for that, unless a looser gap than usual was asked for."""
        if not self.cost_weight:
            return bound > 0
        problem, gap = self._search.problem, max(self.request.gap, SMALLEST_GAP)
        early = self._settings.cheapest_plan_work * self.request.work_share
        if self.uses_diagram and not problem.switched:
            early *= self._settings.diagram_work_factor
        is_early = self._search.proof_work - self._began_at < early and gap <= DEFAULT_GAP
        if self.limits_bind and is_early and not problem.is_large:
            gap = SMALLEST_GAP
        return bound >= self._enough or self._search.is_settled_by(bound, gap)

    @property
    def is_refuted(self) -> bool:
        """Whether a feasible plan has turned up, where it set out to show that there is none."""
        return not self.cost_weight and self._search.ceiling < np.inf

    @property
    def is_spent(self) -> bool:
        return self._spent > self._allowed

    @property
    def may_go_on(self) -> bool:
        """Rounds, unlike branching, go on past the allowance while the bound is poor."""
        return not self.is_spent or self._is_unfair or self.proved <= 0 < self.ceiling

    def record(self, bound: float) -> None:
        """Take in the bound of the subproblem in hand."""
        self.proved = max(self.proved, min(bound, self.elsewhere))

    def count_relaxation(self) -> None:
        problem = self._search.problem
        further = len(problem.study.points) - problem.period_count
        cases = problem.period_count + WORK_PER_POINT * further
        cases += WORK_PER_FIRST_POINT * min(further, FEW_POINTS)
        self.spend(int((problem.bus_count + OVERHEAD_BUSES) * cases))

    def spend(self, work: int) -> None:
        budget = self._search.budget
        self._search.proof_work += work
        total = None if budget.has_time_limit else self._allowed
        budget.progress("Proving", min(self._spent, total or self._spent), total)
        budget.seconds_left()  # raises once the time is up

    @property
    def _allowed(self) -> int:
        whole = LARGE_NETWORK_WORK if self._search.problem.is_large else self._settings.proof_work
        hopeful = self._search.below_ceiling(HOPEFUL_GAP) if self.cost_weight else 0.0
        if self.uses_diagram and self.proved > hopeful:
            whole *= self._settings.diagram_work_factor * (self.effort if self._is_unfair else 1)
        return int(whole * self.request.work_share)

    @property
    def _is_unfair(self) -> bool:
        is_fair = self._search.is_settled_by(self.proved, FAIR_GAP)
        return self.request.work_share >= 1 and not is_fair

    @property
    def _spent(self) -> int:
        return self._search.proof_work - self._renewed_at


ENCLOSURE_PASSES = 2  # in each round, at least
MOST_ENCLOSURE_PASSES = 20
WIDTH_LEFT_SHARE = 0.95  # a pass that leaves less of the voltages' intervals earns another
FEW_STATES = 2_000_000  # a dynamic programme this small is solved even if the goal is met already
MAX_STATES = 60_000_000  # a larger one is never solved
WORK_PER_BUS = 3  # of one pass over a decision diagram
PAIRS_PER_WORK = 100  # pairs of states that a diagram joins for one unit of work


@dataclass(eq=False)
class Subproblem:
    """The plans within the kvar ranges that meet the limits and could beat the best one."""

    flow: BranchFlow
    goal: Goal
    ranges: list[KvarRanges]  # one for each period
    known: Enclosure
    reference: Reference  # the point of expansion
    multipliers: Multipliers
    bound: float = -np.inf
    diagram: Diagram | None = None  # once there is one, the subproblem has its plans only
    # The rest only steer, like the reference and the multipliers: any values give a true bound.
    kept_curvature: Floats | None = None  # set while the point of expansion lies between plans
    fractional: Floats | None = None  # the units below each bus that the linear programme chose
    # The diagram's plans of least under-estimate so far: their units below, and their Lagrangian.
    rivals: tuple[tuple[Floats, float], ...] = ()
    lost_share: float = 0.0  # of the curvature, as the last rival showed
    branching_gain: Floats | None = None  # per bus and period, what a split there would gain

    @property
    def state_count(self) -> int:
        return sum(part.state_count for part in self.ranges)

    @property
    def size(self) -> int:
        return self.diagram.edge_count if self.diagram else self.state_count

    @property
    def meets_goal(self) -> bool:
        return self.goal.is_met_by(self.bound)

    def holds(self, units_below: Floats) -> bool:
        low, high = range_ends(self.ranges)
        return bool(((low - 0.5 < units_below) & (units_below < high + 0.5)).all())

    def halves(self, bus: int, period: int, last_of_lower: int) -> list["Subproblem"]:
        before, after = self.ranges[:period], self.ranges[period + 1 :]
        return [
            replace(self, ranges=[*before, half, *after], fractional=None, branching_gain=None)
            for half in self.ranges[period].split(bus, last_of_lower)
        ]

    def enclose(self, least_passes: int = ENCLOSURE_PASSES) -> bool:
        """Tighten the intervals of the flows. False if they show that there is no plan."""
        self.ranges = [part.within_parents(self.flow.tree) for part in self.ranges]
        for done in range(1, MOST_ENCLOSURE_PASSES + 1):
            empty = any(part.empty for part in self.ranges)
            known = None if empty else tighten(self.flow, self.known, self.ranges)
            if known is None:
                self.bound = np.inf
                return False
            before, self.known = self.known.voltage2.width.sum(axis=0), known
            settled = (known.voltage2.width.sum(axis=0) >= WIDTH_LEFT_SHARE * before).all()
            if done >= least_passes and (settled or self.bound == -np.inf):
                break
        if self.goal.cost_weight:
            least = least_cost(self.flow, self.known)
            self.bound = max(self.bound, least - NUMERICAL_MARGIN * abs(least))
        return True

    def cut_by_cost(self) -> bool:
        """Rule out flows and ratings that would alone pass the ceiling, and enclose again."""
        self.known = within_cost(self.flow, self.known, self.goal.ceiling)
        self.ranges = affordable(self.flow, self.known, self.ranges, self.goal.ceiling)
        return self.enclose()

    def relax(self, reference: Reference, multipliers: Multipliers) -> Relaxation | None:
        self.goal.count_relaxation()
        weight = self.goal.cost_weight
        return relax(self.flow, reference, self.known, self.ranges, multipliers, weight)

    def bound_by_period(self, reference: Reference) -> Relaxation | None:
        """Returns the relaxation if its dynamic programmes, one for each period, were solved."""
        relaxation = self.relax(reference, self.multipliers)
        if relaxation is not None:
            self.bound = max(self.bound, relaxation.plain_bound)
            if self.state_count > (FEW_STATES if self.meets_goal else MAX_STATES):
                relaxation = None
            else:
                self.bound = max(self.bound, relaxation.bound)
        self.goal.record(self.bound)
        return relaxation

    def narrow(self, relaxation: Relaxation) -> None:
        """Drop the states whose every plan is above the ceiling."""
        self.ranges = relaxation.ranges_within(self.goal.ceiling)
        if any(part.empty for part in self.ranges):
            self.bound = np.inf

    def build_diagram(self, relaxation: Relaxation, options: BusOptions) -> bool:
        """Put the plans that the relaxation leaves into a diagram. False if they are too many."""
        return self._take(DiagramBuilder(options, relaxation, self.goal.ceiling))

    def keep_to_voltage(self, point: int, relaxations: list[Relaxation]) -> bool:
        """Drop plans whose voltage is too low at this point. False if the diagram is too large."""
        assert self.diagram is not None
        costings = [CostedDiagram(self.diagram, relaxation) for relaxation in relaxations]
        return self._take(VoltageSweep(self.flow, self.known, point, costings, self.goal.ceiling))

    def bound_by_diagram(self, relaxation: Relaxation) -> CostedDiagram:
        assert self.diagram is not None
        costed = CostedDiagram(self.diagram, relaxation)
        self.bound = max(self.bound, costed.bound)
        self.goal.record(self.bound)
        self._spend(self.diagram.edge_count // EDGES_PER_PAIR)
        return costed

    def prune(self, costed: CostedDiagram) -> None:
        """Drop the edges whose every plan is above the ceiling."""
        diagram = costed.within(self.goal.ceiling)
        if diagram is None:
            self.bound = np.inf
        else:
            self.diagram, self.ranges = diagram, diagram.ranges()

    def _take(self, maker: DiagramBuilder | VoltageSweep) -> bool:
        try:
            self.diagram = maker.diagram()
        except NoPlan:
            self.bound = np.inf
        except TooLarge:  # only a part of the work is counted, to leave some for other bounds
            self._spend(MAX_PAIRS // self.flow.settings.diagram_work_factor)
            return False
        self._spend(maker.pairs)
        return True

    def _spend(self, pairs: int) -> None:
        on_buses = WORK_PER_BUS * (self.flow.tree.size + OVERHEAD_BUSES)
        self.goal.spend(on_buses + pairs // PAIRS_PER_WORK)
