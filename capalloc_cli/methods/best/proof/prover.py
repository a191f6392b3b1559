"""Branch and bound over the windows, until the gap is met or the work is spent."""

import heapq
import itertools

import numpy as np

from capalloc_cli.engine.balanced.solver import BalancedSolver
from capalloc_cli.methods.best.proof.branch_flow import OPERABLE_PU, BranchFlow
from capalloc_cli.methods.best.proof.cost_ceiling import first_enclosure
from capalloc_cli.methods.best.proof.goal import Goal, Infeasibility, Request
from capalloc_cli.methods.best.proof.node import Node
from capalloc_cli.methods.best.proof.relaxation import NUMERICAL_MARGIN
from capalloc_cli.methods.best.proof.rounds import Rounds
from capalloc_cli.methods.best.proof.splitting import split
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.methods.best.tuning import proof as tuning
from capalloc_cli.model.proof import Proof, StopReason


class Prover:
    def __init__(self, search: Search, request: Request) -> None:
        self._search, self._request = search, request
        self.obstacle = obstacle(search)
        self.goal = Goal(search, self._request)  # the last one pursued

    @property
    def is_exact(self) -> bool:
        """Whether no better plan than the best is left to look for."""
        best, goal = self._search.best, self.goal
        if not best.feasible:
            return goal.proved > 0 and self._request.of_interest_below < np.inf
        least = min(best.cost * (1 - tuning.SMALLEST_GAP), self._request.of_interest_below)
        return goal.proved >= least

    def accept_enumeration(self) -> None:
        """Every plan has been priced, which proves the best on any network."""
        self.obstacle = ""
        self.goal.record(np.inf)

    def proof(self, stopped: StopReason) -> Proof:
        best, goal = self._search.best, self.goal
        if self.obstacle:
            return Proof(reason=self.obstacle, stopped=stopped)
        if not best.feasible and goal.proved > 0:
            return Proof(infeasible=True, stopped="done" if stopped == "effort" else stopped)
        if not best.feasible:
            reason = "it was not settled whether any plan meets the limits"
            return Proof(reason=reason, stopped=stopped)
        lower = min(
            goal.proved if goal.cost_weight else -np.inf, best.cost * (1 - NUMERICAL_MARGIN)
        )
        if lower < 0 < best.cost:
            return Proof(reason="the search ended before a bound was found", stopped=stopped)
        if stopped == "effort" and lower >= best.cost * (1 - goal.gap):
            stopped = "done"
        return Proof(lower_bound=max(0.0, lower), stopped=stopped)

    def run(self, search: Search, multipliers: Multipliers) -> StopReason:
        if self.obstacle:
            return "done"
        flow = BranchFlow(search.problem)
        if not search.best.feasible:
            self.goal = Infeasibility(search, self._request)
            stopped = self._branch_and_bound(flow, multipliers)
            if not search.best.feasible:
                return stopped
            multipliers = Multipliers()
        self.goal = Goal(search, self._request)
        return self._branch_and_bound(flow, multipliers)

    def _branch_and_bound(self, flow: BranchFlow, multipliers: Multipliers) -> StopReason:
        goal, order = self.goal, itertools.count()
        rounds, root = Rounds(flow, self._search, goal), self._root(flow, multipliers)
        waiting = [] if root is None else [(root.bound, next(order), root)]
        turns, settled = 0, np.inf  # the least bound among the nodes that are done with
        while waiting and not goal.is_moot:
            node = heapq.heappop(waiting)[2]
            goal.elsewhere = min(settled, waiting[0][0] if waiting else np.inf)
            goal.record(node.bound)
            is_spent = not goal.may_go_on if node is root else goal.is_spent
            if turns and is_spent and not goal.is_met_by(node.bound):
                return "effort"
            again = rounds.raise_bound(node, tuning.NODE_ROUNDS if turns else tuning.ROOT_ROUNDS)
            turns += 1
            if self._request.only_if_easy and not goal.is_met_by(node.bound):
                return "effort"
            parts = [] if goal.is_met_by(node.bound) else [node] if again else split(flow, node)
            if not parts and not goal.is_met_by(node.bound):
                rounds.settle(node)
            for part in parts:
                heapq.heappush(waiting, (part.bound, next(order), part))
            if not parts:
                settled = min(settled, node.bound)
            goal.record(node.bound)
        return "done"

    def _root(self, flow: BranchFlow, multipliers: Multipliers) -> Node | None:
        best = self._search.best
        reference = self._search.incumbent.offer_as_reference(best.counts)
        assert reference is not None
        magnitude, (lowest, highest) = np.abs(reference.solved.voltage_pu), OPERABLE_PU
        if magnitude.min() < lowest or magnitude.max() > highest:
            self.obstacle = (
                f"voltages leave {lowest} to {highest} pu, the range that the proof covers"
            )
            return None
        known, windows = first_enclosure(flow, best.cost if best.feasible else np.inf)
        return Node(windows, known, reference, multipliers)


def obstacle(search: Search) -> str:
    """Why only pricing every plan can give a bound, if so."""
    solver = search.problem.pricer.solver
    if not isinstance(solver, BalancedSolver):
        return "the network is unbalanced, and the proof needs a balanced one"
    if solver.power_flow.radial is None:
        return "the network has a loop or joins two sources, and the proof needs a radial one"
    if len(search.problem.study.balanced.held_buses):
        return "a generator holds its voltage, which the proof does not cover"
    return ""
