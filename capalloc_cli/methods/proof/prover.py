"""Branch and bound over the kvar ranges, until the gap is met or the work is spent."""

import heapq
import itertools

import numpy as np

from capalloc_cli.engine.balanced.solver import BalancedSolver
from capalloc_cli.methods.proof.bounding import Goal, ProofRequest, Subproblem
from capalloc_cli.methods.proof.branch_flow import OPERABLE_PU, BranchFlow
from capalloc_cli.methods.proof.enclosure import first_enclosure, range_ends
from capalloc_cli.methods.proof.rounds import Rounds
from capalloc_cli.methods.search.problem import NUMERICAL_MARGIN, Multipliers
from capalloc_cli.methods.search.search import Search
from capalloc_cli.model.words import counted

LATER_ROUNDS = 3  # the most in one turn of a subproblem, after the root's first
WHOLE_UNIT_TOLERANCE = 1e-3  # a relaxed total this near to a whole unit is not branched on
COLLAPSED_PU = 0.6  # where the enclosure's voltages reach below this, its width is cut first


class Prover:
    """Best-first branch and bound, which can be resumed with a further allowance of work."""

    def __init__(self, search: Search, request: ProofRequest) -> None:
        self._search, self.reason = search, ""  # why there is no bound, if so
        self.goal = Goal(search, request)
        self._rounds: Rounds | None = None
        self._waiting: list[tuple[float, int, Subproblem]] = []  # a heap, by bound
        self._order = itertools.count()

    @property
    def lower(self) -> float:
        """No plan within the limits costs less. It is inf if there is no such plan."""
        goal, ceiling = self.goal, self._search.ceiling
        if not goal.cost_weight:
            return np.inf if goal.proved > 0 else -np.inf
        return min(goal.proved, ceiling - NUMERICAL_MARGIN * abs(ceiling))

    def advance(self, enough: float) -> bool:
        """Spend one allowance of work. Returns whether more could raise the bound."""
        if self.goal.request.only_if_easy and self._search.ceiling == np.inf:
            return False
        if self._rounds is None or self.goal.is_refuted:
            self._start()
        is_open = self._branch_and_bound(enough)
        return self.advance(enough) if self.goal.is_refuted else is_open

    def _start(self) -> None:
        search, flow = self._search, BranchFlow(self._search.problem)
        multipliers = Multipliers() if self._rounds else search.multipliers
        self.goal = Goal(search, self.goal.request, cost_weight=float(search.ceiling < np.inf))
        self._rounds, self._waiting, self._turns = Rounds(flow, search, self.goal), [], 0
        self._settled = np.inf  # the least bound among the subproblems that are done with
        reference = search.solve(search.best.counts)
        assert reference is not None
        magnitude, (low, high) = np.abs(reference.solved.voltage_pu), OPERABLE_PU
        if magnitude.min() < low or magnitude.max() > high:
            self.reason = f"voltages leave {low} to {high} pu, the range that the proof covers"
            return
        known, ranges = first_enclosure(flow, search.ceiling)
        root = Subproblem(flow, self.goal, ranges, known, reference, multipliers)
        self._waiting.append((root.bound, next(self._order), root))

    def _branch_and_bound(self, enough: float) -> bool:
        goal, waiting, rounds = self.goal, self._waiting, self._rounds
        assert rounds is not None
        goal.renew(enough)
        while waiting and not goal.is_refuted and not goal.is_met_by(waiting[0][0]):
            subproblem = heapq.heappop(waiting)[2]
            goal.elsewhere = min(self._settled, waiting[0][0] if waiting else np.inf)
            goal.record(subproblem.bound)
            is_root = goal.elsewhere == np.inf
            most_rounds = LATER_ROUNDS if self._turns else subproblem.flow.settings.root_rounds
            again = rounds.raise_bound(subproblem, most_rounds)
            self._turns += 1
            stops = goal.request.only_if_easy or (not goal.may_go_on if is_root else goal.is_spent)
            parts = [subproblem] if again or stops or subproblem.meets_goal else _branch(subproblem)
            if not parts:
                rounds.settle(subproblem)
            if not parts or subproblem.bound > goal.ceiling:
                parts, self._settled = [], min(self._settled, subproblem.bound)
            for part in parts:
                heapq.heappush(waiting, (part.bound, next(self._order), part))
            goal.record(subproblem.bound)
            if stops:
                break
        goal.elsewhere = self._settled
        goal.record(waiting[0][0] if waiting else np.inf if self._turns else -np.inf)
        return bool(waiting) and not goal.request.only_if_easy


def _branch(subproblem: Subproblem) -> list[Subproblem]:
    """Two subproblems that share out this one's plans, or none if its ranges have no width left.

    In a diagram it splits where that best parts the rival plans. Otherwise it splits where the
    relaxed optimum has a fraction of a bank, in a feeder's total if it can, or at the widest range.
    """
    flow, (low, high) = subproblem.flow, range_ends(subproblem.ranges)
    if not (low < high).any():
        return []
    weight = np.abs(flow.z) + np.finfo(float).eps
    expanded_at = flow.problem.units_below(subproblem.reference.rating_pu)
    # Each rule is a score and a place to split, per bus and period. The last that scores is used.
    rules = [((high - low) * weight, (low + high) / 2)]
    if (fractional := subproblem.fractional) is not None:
        fraction = np.abs(fractional - np.rint(fractional))
        fraction *= fraction > WHOLE_UNIT_TOLERANCE
        rules.append((fraction * weight, fractional))
        rules.append((fraction * (flow.tree.parent < 0)[:, None], fractional))
    if subproblem.branching_gain is not None:
        rules.append((subproblem.branching_gain, expanded_at))
    # Where voltages may have collapsed for all that is known, the far ends of the ranges are why.
    collapsed = (subproblem.known.voltage2.low * flow.ratio2 < COLLAPSED_PU**2).any(axis=0)
    if collapsed.any() and flow.impedance_banks:
        centre = np.clip(expanded_at, low, high)
        reach = flow.tree.path_sum(weight) * (high - centre) ** 2
        in_period = flow.problem.by_period(np.asarray(collapsed, float)) > 0
        rules.append((reach * in_period, (centre + high) / 2))
    score, place = next(rule for rule in reversed(rules) if rule[0][low < high].max() > 0)
    bus, period = np.unravel_index(np.argmax(np.where(low < high, score, -1)), low.shape)
    last = np.clip(np.floor(place[bus, period]), low[bus, period], high[bus, period] - 1)
    return subproblem.halves(int(bus), int(period), int(last))


def why_no_proof(search: Search) -> str:
    """Why only evaluating every plan can give a bound. Empty where the proof applies."""
    solver = search.problem.evaluator.solver
    if not isinstance(solver, BalancedSolver):
        buses = counted(len(search.problem.study.banks.candidates), "candidate bus")
        plans = counted(search.budget.plan_count, "plan")
        solved = f"OpenDSS solved {plans}"
        if search.problem.study.on_equivalent:
            solved = f"a reduced equivalent solved {plans}, OpenDSS solved the best again"
        return (
            "on an unbalanced circuit, the only proof is to solve every plan. A linear model "
            f"ranked the {buses}, {solved}, and this is the best of them"
        )
    if solver.power_flow.radial is None:
        return "the network has a loop or joins two sources, and the proof needs a radial one"
    if len(search.problem.study.balanced.held_buses):
        return "a generator holds its voltage, which the proof does not cover"
    return ""
