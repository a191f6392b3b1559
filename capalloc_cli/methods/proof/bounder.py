"""The steps that raise a node's bound and shrink its windows. The proof rests on these alone."""

import numpy as np

from capalloc_cli.methods.proof import settings
from capalloc_cli.methods.proof.branch_flow import BranchFlow
from capalloc_cli.methods.proof.cost_ceiling import affordable, least_cost, within_cost
from capalloc_cli.methods.proof.diagram import Builder, Costed, NoPlan, Options, TooLarge
from capalloc_cli.methods.proof.enclosure import tighten
from capalloc_cli.methods.proof.goal import Goal
from capalloc_cli.methods.proof.node import Node
from capalloc_cli.methods.proof.relaxation import Relaxation, relax
from capalloc_cli.methods.proof.voltage_sweep import Sweep
from capalloc_cli.methods.search.problem import Multipliers, Reference
from capalloc_cli.methods.search.settings import NUMERICAL_MARGIN


class Bounder:
    def __init__(self, flow: BranchFlow, goal: Goal) -> None:
        self._flow, self._goal = flow, goal

    def enclose(self, node: Node, least_passes: int = settings.ENCLOSURE_PASSES) -> bool:
        """Tighten the ranges of the flows. False if they show that the node has no plan."""
        node.windows = [part.within_parents(self._flow.tree) for part in node.windows]
        for done in range(1, settings.MOST_ENCLOSURE_PASSES + 1):
            empty = any(part.empty for part in node.windows)
            known = None if empty else tighten(self._flow, node.known, node.windows)
            if known is None:
                node.bound = np.inf
                return False
            before, node.known = node.known.voltage2.width.sum(axis=0), known
            settled = (known.voltage2.width.sum(axis=0) >= settings.WIDTH_LEFT_SHARE * before).all()
            if done >= least_passes and (settled or node.bound == -np.inf):
                break
        if self._goal.cost_weight:
            least = least_cost(self._flow, node.known)
            node.bound = max(node.bound, least - NUMERICAL_MARGIN * abs(least))
        return True

    def cut_by_cost(self, node: Node) -> bool:
        """Rule out flows and ratings that would alone pass the ceiling, and enclose again."""
        node.known = within_cost(self._flow, node.known, self._goal.ceiling)
        node.windows = affordable(self._flow, node.known, node.windows, self._goal.ceiling)
        return self.enclose(node)

    def relax(
        self, node: Node, reference: Reference, multipliers: Multipliers
    ) -> Relaxation | None:
        self._goal.count_relaxation()
        weight = self._goal.cost_weight
        return relax(self._flow, reference, node.known, node.windows, multipliers, weight)

    def bound(self, node: Node, reference: Reference) -> Relaxation | None:
        """Each period alone. Returns the relaxation if its tables were worked out."""
        goal, relaxation = self._goal, self.relax(node, reference, node.multipliers)
        if relaxation is not None:
            node.bound = max(node.bound, relaxation.plain_bound)
            most = settings.FEW_STATES if goal.is_met_by(node.bound) else settings.MAX_STATES
            if node.state_count > most:
                relaxation = None
            else:
                node.bound = max(node.bound, relaxation.bound)
        goal.record(node.bound)
        return relaxation

    def narrow(self, node: Node, relaxation: Relaxation) -> None:
        """Drop the states whose every plan is above the ceiling."""
        node.windows = relaxation.windows_within(self._goal.ceiling)
        if any(part.empty for part in node.windows):
            node.bound = np.inf

    def join_periods(self, node: Node, relaxation: Relaxation, options: Options) -> bool:
        """Give the node a diagram of the plans that the relaxation leaves, if they are few."""
        return self._take(node, Builder(options, relaxation, self._goal.ceiling))

    def keep_to_voltage(self, node: Node, point: int, relaxations: list[Relaxation]) -> bool:
        """Drop plans whose voltage is too low at this point, if the diagram is small enough."""
        assert node.diagram is not None
        costings = [Costed(node.diagram, relaxation) for relaxation in relaxations]
        return self._take(node, Sweep(self._flow, node.known, point, costings, self._goal.ceiling))

    def bound_jointly(self, node: Node, relaxation: Relaxation) -> Costed:
        assert node.diagram is not None
        costed = Costed(node.diagram, relaxation)
        node.bound = max(node.bound, costed.bound)
        self._goal.record(node.bound)
        self._spend(node.diagram.edge_count // settings.EDGES_PER_PAIR)
        return costed

    def prune(self, node: Node, costed: Costed) -> None:
        """Drop the edges whose every plan is above the ceiling."""
        diagram = costed.within(self._goal.ceiling)
        if diagram is None:
            node.bound = np.inf
        else:
            node.diagram, node.windows = diagram, diagram.windows()

    def _take(self, node: Node, maker: Builder | Sweep) -> bool:
        try:
            node.diagram = maker.diagram()
        except NoPlan:
            node.bound = np.inf
        except TooLarge:  # which should leave work for other ways
            self._spend(settings.MAX_PAIRS // self._flow.settings.diagram_work_factor)
            return False
        self._spend(maker.pairs)
        return True

    def _spend(self, pairs: int) -> None:
        steps = settings.WORK_PER_BUS * (self._flow.tree.size + settings.OVERHEAD_BUSES)
        self._goal.spend(steps + pairs // settings.PAIRS_PER_WORK)
