"""Branch and bound over the windows, until the gap is met or the effort is spent."""

import heapq
import itertools

import numpy as np

from capalloc_cli.engine.balanced.solver import BalancedSolver
from capalloc_cli.methods.best.proof.branch_flow import OPERABLE_PU, BranchFlow
from capalloc_cli.methods.best.proof.enclosure import affordable, tighten, widest
from capalloc_cli.methods.best.proof.node import Bounder, Node
from capalloc_cli.methods.best.proof.relaxation import NUMERICAL_MARGIN
from capalloc_cli.methods.best.proof.splitting import split
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.search.problem import Reference
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.model.defaults import DEFAULT_GAP
from capalloc_cli.model.progress import Progress
from capalloc_cli.model.proof import Proof, StopReason

SMALLEST_GAP = 1e-6
_ROOT_ROUNDS = 10
_NODE_ROUNDS = 3
# Effort is counted in buses: for each relaxation, those of the network and a fixed overhead, times
# the mean of its columns and operating points.
_OVERHEAD = 100
_EFFORT = 100_000
_LARGE_NETWORK_EFFORT = 40_000
_CHEAPEST_PLAN_EFFORT = 50_000
# With the effort spent, the root's own rounds still go on down to this gap.
_FAIR_GAP = 0.005


class Prover:
    def __init__(self, search: Search, gap: float, progress: Progress) -> None:
        self._search, self._progress = search, progress
        self._target_gap = max(gap, SMALLEST_GAP)
        self.obstacle = _obstacle(search)
        self._lower = -np.inf  # no plan within the limits costs less than both this and the best
        self._infeasible = False
        self._allowed_effort = _LARGE_NETWORK_EFFORT if search.problem.is_large else _EFFORT
        self._coupled, self._spent_before = False, 0
        self._bounder: Bounder | None = None

    @property
    def coupled(self) -> bool:
        """As the search's flag, or if the relaxations have shown that a limit binds."""
        return self._bounder.coupled if self._bounder else self._coupled

    @property
    def _effort(self) -> int:
        return self._search.budget.spent - self._spent_before

    @property
    def gap(self) -> float:
        best = self._search.best
        if not best.feasible:
            return 0.0 if self._infeasible else np.inf
        return (best.cost - self._lower) / best.cost if best.cost > 0 else 0.0

    def accept_enumeration(self) -> None:
        """Every plan has been priced."""
        self._infeasible = not self._search.best.feasible
        self._lower = self._search.best.cost * (1 - NUMERICAL_MARGIN)

    def proof(self, stopped: StopReason) -> Proof:
        best = self._search.best
        if stopped == "effort" and self.gap <= self._target_gap:
            stopped = "done"
        if self.obstacle:
            return Proof(reason=self.obstacle, stopped=stopped)
        if not best.feasible and self._infeasible:
            return Proof(infeasible=True, stopped=stopped)
        if not best.feasible:
            return Proof(
                reason="it was not settled whether any plan meets the limits", stopped=stopped
            )
        if self._lower <= 0 < best.cost:
            return Proof(reason="the search ended before a bound was found", stopped=stopped)
        lower = min(self._lower, best.cost * (1 - NUMERICAL_MARGIN))
        return Proof(lower_bound=max(lower, 0.0), stopped=stopped)

    def run(self, multipliers: Multipliers, free: Reference, *, coupled: bool) -> StopReason:
        """`free` is the best plan found with no regard to the limits."""
        if self.obstacle:
            return "done"
        flow = BranchFlow(self._search.problem)
        self._coupled, self._spent_before = coupled, self._search.budget.spent
        if not self._search.best.feasible:
            stopped = self._branch_and_bound(flow, multipliers, free, of_cost=False)
            if not self._search.best.feasible:
                return stopped
            multipliers = Multipliers()
        return self._branch_and_bound(flow, multipliers, free, of_cost=True)

    def _branch_and_bound(
        self, flow: BranchFlow, multipliers: Multipliers, free: Reference, *, of_cost: bool
    ) -> StopReason:
        search, order = self._search, itertools.count()
        root = self._root(flow, multipliers, search.best.cost if of_cost else np.inf)
        if root is None:
            return "done"
        waiting = [(root.bound, next(order), root)]
        settled = np.inf  # the least bound among the nodes that are done with

        def record(current_bound: float) -> None:
            bound = min(current_bound, settled, waiting[0][0] if waiting else np.inf)
            if of_cost:
                self._lower = max(self._lower, bound)
            else:
                self._infeasible = bound > 0

        def on_bound(node: Node) -> None:
            record(node.bound)
            self._spend_effort()

        self._bounder = bounder = Bounder(
            flow,
            search,
            coupled=self.coupled,
            of_cost=of_cost,
            gap=self._present_aim,
            on_bound=on_bound,
            may_go_on=self._may_go_on,
        )
        while waiting and (of_cost or not search.best.feasible):
            node = heapq.heappop(waiting)[2]
            if node is not root and self._is_spent() and not bounder.is_closed(node):
                return "effort"
            self._raise_bound(bounder, node, _ROOT_ROUNDS if node is root else _NODE_ROUNDS)
            if node is root and of_cost:
                self._try_without_prices(bounder, root, free)
            children = [] if bounder.is_closed(node) else split(flow, node)
            if not children and not bounder.is_closed(node):
                bounder.settle(node)
            for child in children:
                heapq.heappush(waiting, (child.bound, next(order), child))
            if not children:
                settled = min(settled, node.bound)
            record(np.inf)
        return "done"

    def _root(self, flow: BranchFlow, multipliers: Multipliers, ceiling: float) -> Node | None:
        search = self._search
        reference = search.incumbent.offer_as_reference(search.best.counts)
        assert reference is not None
        magnitude, (lowest, highest) = np.abs(reference.solved.voltage_pu), OPERABLE_PU
        if magnitude.min() < lowest or magnitude.max() > highest:
            self.obstacle = (
                f"voltages leave {lowest} to {highest} pu, the range that the proof covers"
            )
            return None
        windows = [search.problem.full_windows(ceiling)] * search.problem.column_count
        known = widest(flow, ceiling)
        if ceiling < np.inf:
            known = tighten(flow, known, windows) or known
            windows = affordable(flow, known, windows, ceiling)
        return Node(windows, known, reference, multipliers)

    def _raise_bound(self, bounder: Bounder, node: Node, rounds: int) -> None:
        """Repeat rounds for as long as they shrink the windows or raise the bound by much."""
        for _ in range(rounds):
            if bounder.is_closed(node) or not self._may_go_on():
                return
            bound, state_count = node.bound, node.state_count
            bounder.round(node)
            if node.state_count > 0.85 * state_count and not node.bound - bound > 0.2 * (
                bounder.ceiling - node.bound
            ):
                return

    def _try_without_prices(self, bounder: Bounder, root: Node, free: Reference) -> None:
        """Prices magnify a loose enclosure, and can leave the bound below the cost with no limits.
        Bounding that cost shrinks the windows, so the prices then do better too."""
        if free.feasible or self._search.problem.switched or root.bound >= free.total_cost:
            return
        node = Node(root.windows, root.known, free, Multipliers(), root.bound, priced=False)
        self._raise_bound(bounder, node, _ROOT_ROUNDS)
        root.windows, root.known, root.bound = node.windows, node.known, node.bound
        self._raise_bound(bounder, root, _ROOT_ROUNDS)

    def _spend_effort(self) -> None:
        search, problem = self._search, self._search.problem
        search.budget.spent += (
            (problem.bus_count + _OVERHEAD)
            * (problem.column_count + len(problem.study.points))
            // 2
        )
        if search.budget.has_time_limit:
            self._progress("Proving", self._effort, None)
        else:
            self._progress("Proving", min(self._effort, self._allowed_effort), self._allowed_effort)

    def _present_aim(self) -> float:
        """Where a limit binds, many plans lie within the gap and branching is the surest way to
        the cheapest. So it first tries for that, unless a looser gap than usual was asked for."""
        problem = self._search.problem
        aims_at_cheapest = self.coupled and not (
            problem.switched or problem.is_large or self._target_gap > DEFAULT_GAP
        )
        return (
            SMALLEST_GAP
            if aims_at_cheapest and self._effort < _CHEAPEST_PLAN_EFFORT
            else self._target_gap
        )

    def _may_go_on(self) -> bool:
        return not self._is_spent() or self.gap > _FAIR_GAP

    def _is_spent(self) -> bool:
        return self._effort > self._allowed_effort and not self._search.budget.has_time_limit


def _obstacle(search: Search) -> str:
    solver = search.problem.pricer.solver
    if not isinstance(solver, BalancedSolver):
        return "the network is unbalanced, and the proof needs a balanced one"
    if solver.power_flow.radial is None:
        return "the network has a loop or joins two sources, and the proof needs a radial one"
    if len(search.problem.study.balanced.held_buses):
        return "a generator holds its voltage, which the proof does not cover"
    return ""
