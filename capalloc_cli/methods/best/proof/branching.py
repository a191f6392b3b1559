"""Branch and bound over the windows, until the gap is met or the effort is spent."""

import heapq
import itertools
from dataclasses import dataclass, replace

import numpy as np

from capalloc_cli.engine.limits import EXCESS_TOLERANCE
from capalloc_cli.methods.best.linear_programme import solve_fractional
from capalloc_cli.methods.best.local_model import LocalModel, Multipliers
from capalloc_cli.methods.best.proof.branch_flow import OPERABLE_PU, BranchFlow
from capalloc_cli.methods.best.proof.enclosure import Enclosure, affordable, tighten, widest
from capalloc_cli.methods.best.proof.relaxation import relax
from capalloc_cli.methods.best.search import Reference, Search
from capalloc_cli.methods.best.windows import Windows
from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.progress import Progress
from capalloc_cli.model.proof import Proof, StopReason

SMALLEST_GAP = 1e-6
_ROOT_ROUNDS = 8
_NODE_ROUNDS = 3
# Effort is counted in buses: those of the network and a fixed overhead, for each round.
_ROUND_OVERHEAD = 150
_EFFORT = 80_000


@dataclass(eq=False)
class _Node:
    """The plans within some windows that could beat the best one, none cheaper than `bound`."""

    windows: list[Windows]
    known: Enclosure
    reference: Reference
    multipliers: Multipliers
    bound: float = -np.inf
    # Where the last relaxations were least, in units per bus and column: hints for splitting.
    fractional: Floats | None = None
    least: Floats | None = None


class Prover:
    def __init__(self, search: Search, gap: float, progress: Progress) -> None:
        self._search, self._progress = search, progress
        self._target_gap = max(gap, SMALLEST_GAP)
        self.obstacle = _obstacle(search)
        self._lower = -np.inf  # no plan within the limits costs less than this and than the best
        self._infeasible = False
        self._effort = 0

    @property
    def gap(self) -> float:
        best = self._search.best
        if not best.feasible:
            return 0.0 if self._infeasible else np.inf
        return (best.cost - self._lower) / best.cost if best.cost > 0 else 0.0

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
        if self._lower == -np.inf:
            return Proof(reason="the search ended before a bound was found", stopped=stopped)
        return Proof(lower_bound=max(min(self._lower, best.cost), 0.0), stopped=stopped)

    def run(self, multipliers: Multipliers, *, coupled: bool) -> StopReason:
        """`coupled`: limits or switched banks tie the buses together, so prices are worth finding."""
        radial = self._search.pricer.power_flow.radial
        if self.obstacle or radial is None:
            return "done"
        self._flow = BranchFlow(self._search, radial)
        self._coupled = coupled
        if not self._search.best.feasible:
            self._proving_infeasible = True
            stopped = self._branch_and_bound(multipliers)
            if not self._search.best.feasible:
                return stopped
        self._proving_infeasible = False
        return self._branch_and_bound(
            Multipliers(multipliers.rows, 0 * multipliers.row_prices)
            if self._effort
            else multipliers
        )

    def _branch_and_bound(self, multipliers: Multipliers) -> StopReason:
        root = self._root(multipliers)
        if root is None:
            return "done"
        order = itertools.count()
        waiting = [(root.bound, next(order), root)]
        settled = np.inf  # the least bound among the nodes that are closed
        while waiting and not (self._proving_infeasible and self._search.best.feasible):
            if (
                self._effort > _EFFORT
                and not self._search.has_time_limit
                and waiting[0][2] is not root
            ):
                return "effort"
            node = heapq.heappop(waiting)[2]
            elsewhere = min(settled, waiting[0][0] if waiting else np.inf)
            self._raise_bound(node, _ROOT_ROUNDS if node is root else _NODE_ROUNDS, elsewhere)
            children = [] if self._is_closed(node) else self._split(node)
            for child in children:
                heapq.heappush(waiting, (child.bound, next(order), child))
            if not children:
                settled = min(settled, node.bound)
            self._record(min(settled, waiting[0][0] if waiting else np.inf))
        return "done"

    def _record(self, bound: float) -> None:
        if self._proving_infeasible:
            self._infeasible = bound > 0
        else:
            self._lower = max(self._lower, bound)

    def _root(self, multipliers: Multipliers) -> _Node | None:
        search, flow = self._search, self._flow
        reference = search.offer_as_reference(search.best.counts)
        assert reference is not None
        magnitude = np.abs(reference.flow.voltage_pu)
        if magnitude.min() < OPERABLE_PU[0] or magnitude.max() > OPERABLE_PU[1]:
            self.obstacle = (
                "voltages lie outside {} to {} pu, the range that the proof covers".format(
                    *OPERABLE_PU
                )
            )
            return None
        ceiling = np.inf if self._proving_infeasible else search.best.cost
        windows = [search.full_windows(ceiling)] * search.column_count
        known = widest(flow, ceiling)
        if ceiling < np.inf:
            known = tighten(flow, known, windows) or known
            windows = affordable(flow, known, windows, ceiling)
        return _Node(windows, known, reference, multipliers)

    def _is_closed(self, node: _Node) -> bool:
        if self._proving_infeasible:
            return node.bound > 0
        return node.bound >= self._search.best.cost * (1 - self._target_gap)

    def _raise_bound(self, node: _Node, rounds: int, elsewhere: float) -> None:
        """Bound, shrink the windows by what that rules out, and repeat while it pays."""
        search = self._search
        for round_number in range(rounds):
            if self._is_closed(node):
                return
            self._effort += search.bus_count * search.column_count + _ROUND_OVERHEAD * (
                1 + self._coupled
            )
            self._progress(
                "Proving", min(self._effort, _EFFORT), None if search.has_time_limit else _EFFORT
            )
            before, states = node.bound, sum(len(part.states) for part in node.windows)
            self._round(node, elsewhere, reprice=round_number == 0 or node.fractional is None)
            remaining = (0 if self._proving_infeasible else search.best.cost) - node.bound
            shrunk = (
                node.bound < np.inf
                and sum(part.widths.sum() for part in node.windows) < 0.8 * states
            )
            if not shrunk and not node.bound - before > 0.5 * remaining:
                return

    def _round(self, node: _Node, elsewhere: float, *, reprice: bool) -> None:
        search = self._search
        known = self._enclose(node)
        if known is None:
            node.bound = np.inf
            return
        node.known = known
        if self._coupled and reprice:
            self._reprice(node)
        cost_weight = 0.0 if self._proving_infeasible else 1.0
        relaxation = relax(
            self._flow, node.reference, known, node.windows, node.multipliers, cost_weight
        )
        if relaxation is None or np.isnan(relaxation.bound):
            return
        node.bound = max(node.bound, relaxation.bound)
        self._record(min(elsewhere, node.bound))
        if self._is_closed(node):
            return
        counts = relaxation.plan()
        node.least = self._units_below(search.space.kvar(counts) / BASE_KVA)
        least = search.offer_as_reference(counts)
        self._coupled |= (
            least is not None and not search.offer(counts[None]).feasible[0]
            if search.pricer.limits.any
            else False
        )
        node.windows = relaxation.windows_within(
            0.0 if self._proving_infeasible else search.best.cost
        )
        if least is not None and (
            search.best.counts is counts
            or np.array_equal(search.best.counts, counts)
            or not self._holds(node.windows, node.reference)
        ):
            node.reference = least

    def _enclose(self, node: _Node) -> Enclosure | None:
        node.windows = [part.within_parents(self._search.tree) for part in node.windows]
        if any(part.empty for part in node.windows):
            return None
        known = tighten(self._flow, node.known, node.windows)
        return known and tighten(self._flow, known, node.windows)

    def _reprice(self, node: _Node) -> None:
        model = LocalModel(self._search, node.reference)
        fractional = solve_fractional(model, node.windows, node.multipliers.rows)
        if fractional is not None:
            node.multipliers = fractional.multipliers
            node.fractional = self._units_below(fractional.rating_pu)

    def _units_below(self, rating_pu: Floats) -> Floats:
        return self._search.tree.subtree_sum(rating_pu) / self._search.menu.unit_pu

    def _holds(self, windows: list[Windows], reference: Reference) -> bool:
        units = self._units_below(reference.rating_pu).T
        return all(
            ((part.low - 0.5 < own) & (own < part.high + 0.5)).all()
            for part, own in zip(windows, units, strict=True)
        )

    def _split(self, node: _Node) -> list[_Node]:
        """Two nodes that share out this one's plans, or none if it has only one left."""
        search = self._search
        low, high = (
            np.column_stack([getattr(part, end) for part in node.windows])
            for end in ("low", "high")
        )
        if (low > high).any():
            node.bound = np.inf
            return []
        if (low == high).all():
            self._settle_single_plan(node, low)
            return []
        centre = self._units_below(node.reference.rating_pu)
        importance = np.abs(self._flow.z) + 1e-12
        doubt, at = (high - low) * 1e-6, (low + high) / 2
        if node.least is not None:
            apart = np.abs(node.least - centre) > 0.5
            doubt, at = (
                np.where(apart, 1e-3 * np.abs(node.least - centre), doubt),
                np.where(apart, (node.least + centre) / 2, at),
            )
        if node.fractional is not None:
            fraction = np.abs(node.fractional - np.rint(node.fractional))
            doubt, at = (
                np.where(fraction > 1e-3, fraction, doubt),
                np.where(fraction > 1e-3, node.fractional, at),
            )
        bus, column = np.unravel_index(
            np.argmax(np.where(low < high, doubt * importance, -1)), low.shape
        )
        last = int(np.clip(np.floor(at[bus, column]), low[bus, column], high[bus, column] - 1))
        children = []
        for half in node.windows[column].split(int(bus), last):
            windows = [half if index == column else part for index, part in enumerate(node.windows)]
            children.append(replace(node, windows=windows, fractional=None, least=None))
        return children

    def _settle_single_plan(self, node: _Node, units_below: Ints) -> None:
        """On an exact grid the ratings are now known: expand there, where nothing is estimated."""
        search = self._search
        units = units_below - np.rint(search.tree.children_sum(units_below.astype(float)))
        reference = search.reference(np.maximum(units, 0) * search.menu.unit_pu)
        if reference is None or search.menu.unit_error_pu:
            return
        node.reference = reference
        model = LocalModel(search, reference)
        rows = model.worst_rows(model.excess, above=EXCESS_TOLERANCE, most=1)
        node.multipliers = Multipliers(rows, np.full(len(rows), 1e6 * (search.best.cost + 1)))
        self._round(node, -np.inf, reprice=False)


def _obstacle(search: Search) -> str:
    if search.pricer.power_flow.radial is None:
        return "the network has a loop or joins two sources, and the proof needs a radial one"
    if len(search.study.network.held_buses):
        return "a generator holds its voltage, which the proof does not cover"
    return ""
