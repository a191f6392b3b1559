"""The steps that raise a node's bound and shrink its windows. The proof rests on these alone."""

import numpy as np

from capalloc_cli.methods.best.proof.branch_flow import BranchFlow
from capalloc_cli.methods.best.proof.enclosure import tighten
from capalloc_cli.methods.best.proof.goal import Goal
from capalloc_cli.methods.best.proof.node import Node
from capalloc_cli.methods.best.proof.relaxation import Relaxation, relax
from capalloc_cli.methods.best.search.problem import Reference
from capalloc_cli.methods.best.tuning import proof as tuning


class Bounder:
    def __init__(self, flow: BranchFlow, goal: Goal) -> None:
        self._flow, self._goal = flow, goal

    def enclose(self, node: Node) -> bool:
        """Tighten the ranges of the flows. False if they show that the node has no plan."""
        node.windows = [part.within_parents(self._flow.tree) for part in node.windows]
        for _ in range(tuning.ENCLOSURE_PASSES):
            empty = any(part.empty for part in node.windows)
            known = None if empty else tighten(self._flow, node.known, node.windows)
            if known is None:
                node.bound = np.inf
                return False
            node.known = known
        return True

    def bound(self, node: Node, reference: Reference) -> Relaxation | None:
        """Expand at the reference. Returns the relaxation if its tables were worked out."""
        goal = self._goal
        relaxation = relax(
            self._flow, reference, node.known, node.windows, node.multipliers, goal.cost_weight
        )
        if relaxation is not None:
            node.bound = max(node.bound, relaxation.plain_bound)
            most = tuning.FEW_STATES if goal.is_met_by(node.bound) else tuning.MAX_STATES
            if node.state_count > most:
                relaxation = None
            else:
                node.bound = max(node.bound, relaxation.bound)
        goal.record(node.bound)
        goal.count_relaxation()
        return relaxation

    def narrow(self, node: Node, relaxation: Relaxation) -> None:
        """Drop the states whose every plan is above the ceiling."""
        node.windows = relaxation.windows_within(self._goal.ceiling)
        if any(part.empty for part in node.windows):
            node.bound = np.inf
