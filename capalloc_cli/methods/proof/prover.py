"""Branch and bound over the windows, until the gap is met or the work is spent."""

import heapq
import itertools

import numpy as np

from capalloc_cli.engine.balanced.solver import BalancedSolver
from capalloc_cli.methods.proof import settings
from capalloc_cli.methods.proof.branch_flow import OPERABLE_PU, BranchFlow
from capalloc_cli.methods.proof.cost_ceiling import first_enclosure
from capalloc_cli.methods.proof.goal import Goal, Infeasibility, Request
from capalloc_cli.methods.proof.node import Node, split
from capalloc_cli.methods.proof.rounds import Rounds
from capalloc_cli.methods.search.problem import Multipliers
from capalloc_cli.methods.search.search import Search
from capalloc_cli.methods.search.settings import NUMERICAL_MARGIN
from capalloc_cli.model.words import counted


class Prover:
    def __init__(self, search: Search, request: Request) -> None:
        self._search, self._request, self.reason = search, request, ""
        self.goal = Goal(search, request)  # the one being pursued
        self._rounds: Rounds | None = None
        self._waiting: list[tuple[float, int, Node]] = []
        self._order, self._turns = itertools.count(), 0
        self._settled = np.inf  # the least bound among the nodes that are done with

    @property
    def lower(self) -> float:
        """No plan within the limits costs less. It is inf if there is no such plan."""
        goal, ceiling = self.goal, self._search.ceiling
        if not goal.cost_weight:
            return np.inf if goal.proved > 0 else -np.inf
        return min(goal.proved, ceiling - NUMERICAL_MARGIN * abs(ceiling))

    def advance(self, enough: float) -> bool:
        """For one allowance of work. Returns whether more could raise the bound."""
        search = self._search
        if self._request.only_if_easy and search.ceiling == np.inf:
            return False
        if self._rounds is None or self.goal.is_overtaken:
            self._plant()
        is_open = self._branch_and_bound(enough)
        return self.advance(enough) if self.goal.is_overtaken else is_open

    def _plant(self) -> None:
        """With no plan to bound, it sets out to show that there is none."""
        search, multipliers = (
            self._search,
            Multipliers() if self._rounds else self._search.multipliers,
        )
        self.goal = (Goal if search.ceiling < np.inf else Infeasibility)(search, self._request)
        self._flow = BranchFlow(search.problem)
        self._rounds, root = Rounds(self._flow, search, self.goal), self._root(multipliers)
        self._waiting = [] if root is None else [(root.bound, next(self._order), root)]
        self._turns, self._settled = 0, np.inf

    def _branch_and_bound(self, enough: float) -> bool:
        goal, waiting, rounds = self.goal, self._waiting, self._rounds
        assert rounds is not None
        goal.renew(enough)
        while waiting and not goal.is_overtaken and not goal.is_met_by(waiting[0][0]):
            node = heapq.heappop(waiting)[2]
            goal.elsewhere = min(self._settled, waiting[0][0] if waiting else np.inf)
            goal.record(node.bound)
            is_root = goal.elsewhere == np.inf
            again = rounds.raise_bound(
                node, settings.NODE_ROUNDS if self._turns else self._flow.settings.root_rounds
            )
            self._turns += 1
            stops = self._request.only_if_easy or (not goal.may_go_on if is_root else goal.is_spent)
            parts = (
                [node] if again or stops or goal.is_met_by(node.bound) else split(self._flow, node)
            )
            if not parts:
                rounds.settle(node)
            if not parts or node.bound > goal.ceiling:
                parts, self._settled = [], min(self._settled, node.bound)
            for part in parts:
                heapq.heappush(waiting, (part.bound, next(self._order), part))
            goal.record(node.bound)
            if stops:
                break
        goal.elsewhere = self._settled
        goal.record(waiting[0][0] if waiting else np.inf if self._turns else -np.inf)
        return bool(waiting) and not self._request.only_if_easy

    def _root(self, multipliers: Multipliers) -> Node | None:
        reference = self._search.solve(self._search.best.counts)
        assert reference is not None
        magnitude, (lowest, highest) = np.abs(reference.solved.voltage_pu), OPERABLE_PU
        if magnitude.min() < lowest or magnitude.max() > highest:
            self.reason = (
                f"voltages leave {lowest} to {highest} pu, the range that the proof covers"
            )
            return None
        known, windows = first_enclosure(self._flow, self._search.ceiling)
        return Node(windows, known, reference, multipliers)


def why_no_proof(search: Search) -> str:
    """Why only pricing every plan can give a bound, if so."""
    solver = search.problem.evaluator.solver
    if not isinstance(solver, BalancedSolver):
        buses = counted(len(search.problem.study.banks.candidates), "candidate bus")
        plans = counted(search.budget.plan_count, "plan")
        priced = f"OpenDSS priced {plans}"
        if search.problem.study.on_equivalent:
            priced = f"a reduced equivalent priced {plans}, OpenDSS priced the best again"
        return (
            "on an unbalanced circuit, the only proof is to price every plan. A linear model "
            f"ranked the {buses}, {priced}, and this is the best of them"
        )
    if solver.power_flow.radial is None:
        return "the network has a loop or joins two sources, and the proof needs a radial one"
    if len(search.problem.study.balanced.held_buses):
        return "a generator holds its voltage, which the proof does not cover"
    return ""
