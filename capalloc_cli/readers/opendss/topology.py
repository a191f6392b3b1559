"""Walking a circuit from its sources: what is live, its voltage and grounding, where banks fit."""

import cmath
import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations, pairwise
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from capalloc_cli.model.arrays import Bools
from capalloc_cli.model.grid import Grid
from capalloc_cli.readers.opendss.survey import Branch, CircuitSurvey, Terminal

PHASES = (1, 2, 3)
_LEAST_LIVE_PU = 0.1
_MOST_NEUTRAL_PU = 0.5  # a node past the third with more than this is a phase
_BASE_TOLERANCE = 1.12  # a voltage base further than this from the rated voltage is another level's
_SAME_LEVEL = 1.15  # windings this close in voltage regulate
# Seen from the ground, phases are 120 or 180 degrees apart. A high leg is 90 degrees from the other
# two, and the live phases of a corner-grounded delta are 60 degrees apart.
_CORNER_DEGREES = (45, 75)
_HIGH_LEG_DEGREES = (75, 100)
_DELTA_TO_GROUND = (0.5, math.sqrt(3) / 2, 1.0)  # of its voltage: a leg, the high leg, a corner
_SECONDARY_KV = 1.0
PRIMARY_KV = (1.0, 40.0)

Grounding = Literal["ungrounded", "high-leg", "corner-grounded"]
_AtBus = dict[str, list[tuple[Branch, int]]]
_Node = tuple[str, int]
_T = TypeVar("_T")


class Reached(NamedTuple):
    """What the path from its source gives a bus."""

    rated_kv: float  # line to line, by the source or the transformer that feeds it
    is_grounded: bool
    distance_km: float
    winding_kv: float  # across the whole of the winding that feeds it
    fed_from: str = ""
    by_winding: bool = False


@dataclass(frozen=True)
class CircuitTopology:
    """The energised buses, in the engine's order."""

    buses: dict[str, Reached]
    base_kv: dict[str, float]
    live: dict[str, set[int]]  # the nodes, neutrals apart
    rebased: list[str]  # buses whose voltage base was missing or wrong
    line_to_line: dict[str, Grounding]  # buses whose voltages count between phases, and why
    measured: dict[str, dict[int, int]]  # by bus and phase, the phase it is measured to, or 0

    def live_share(self, terminal: Terminal) -> float:
        """The share of the phases that a load or a bank is connected to that are live."""
        live = self.live.get(terminal.bus, set())
        connected = [node for node in terminal.nodes if node in PHASES or node in live]
        return sum(node in live for node in connected) / max(len(connected), 1)


def trace(survey: CircuitSurvey) -> CircuitTopology:
    reached, wired = _walk(survey), _wired_nodes(survey)
    live_kv: dict[str, dict[int, complex]] = {}  # to ground, times the root of 3
    for name, kv in zip(survey.node_names, (survey.node_kv * math.sqrt(3)).tolist(), strict=True):
        bus, _, number = name.rpartition(".")
        node = int(number)
        least_pu = _LEAST_LIVE_PU if node in PHASES else _MOST_NEUTRAL_PU
        if bus in reached and (bus, node) in wired and abs(kv) > least_pu * reached[bus].rated_kv:
            live_kv.setdefault(bus, {})[node] = kv
    for bus in list(live_kv):  # a short circuit on the way must not cut the grid in two
        while (bus := reached[bus].fed_from) and bus not in live_kv:
            live_kv[bus] = {}
    groundings = _groundings(survey, reached, live_kv)
    buses, base_kv, rebased, line_to_line, measured = {}, {}, [], {}, {}
    for bus in filter(live_kv.__contains__, survey.base_kv):
        here, given, grounding = reached[bus], survey.base_kv[bus], groundings.get(bus)
        rated, solved = here.rated_kv, max(map(abs, live_kv[bus].values()), default=0.0)
        phases = [phase for phase in PHASES if phase in live_kv[bus]]
        if grounding == "corner-grounded":  # that phase is live, though it has no voltage to ground
            live_kv[bus] = {phase: 0j for phase in PHASES if (bus, phase) in wired} | live_kv[bus]
            phases = [phase for phase in PHASES if phase in live_kv[bus] or len(phases) > 1]
        phases_kv = [live_kv[bus].get(phase, 0) for phase in phases]
        measured[bus] = dict.fromkeys(phases, 0)
        is_grounded_delta = grounding not in (None, "ungrounded")
        if grounding and len(phases) > 1:
            measured[bus] = dict(zip(phases, phases[1:] + phases[:1], strict=True))
            line_to_line[bus] = grounding
            solved = max(abs(a - b) for a, b in combinations(phases_kv, 2)) / math.sqrt(3)
            if is_grounded_delta:
                rated, here = here.winding_kv, here._replace(is_grounded=False)
        elif is_grounded_delta:
            nominal = (share * here.winding_kv * math.sqrt(3) for share in _DELTA_TO_GROUND)
            rated = min(nominal, key=partial(_ratio, solved))
        buses[bus], base_kv[bus] = here, given
        is_off = _ratio(given, rated) > _BASE_TOLERANCE
        # A service's voltage may sag to halfway between 240 and 208 V.
        is_nearer = is_grounded_delta or _ratio(solved, rated) < _ratio(solved, given)
        if not given or (is_off and is_nearer):
            base_kv[bus] = rated
            rebased.append(bus)
    live = {bus: set(nodes) for bus, nodes in live_kv.items()}
    return CircuitTopology(buses, base_kv, live, rebased, line_to_line, measured)


def _groundings(
    survey: CircuitSurvey, reached: dict[str, Reached], live_kv: dict[str, dict[int, complex]]
) -> dict[str, Grounding]:
    """The grounding of each bus that is not on a system with a grounded neutral."""
    grounded, found = _with_grounded_neutral(survey, reached), dict[str, Grounding]()
    for bus, here in reached.items():  # each comes after the one that feeds it
        phases_kv = [kv for node, kv in live_kv.get(bus, {}).items() if node in PHASES]
        above = None if here.by_winding else found.get(here.fed_from)
        if bus not in grounded:
            found[bus] = "ungrounded"
        if above and above != "ungrounded":
            found[bus] = above
        elif bus not in grounded or here.rated_kv <= _SECONDARY_KV:
            apart = (abs(math.degrees(cmath.phase(a / b))) for a, b in combinations(phases_kv, 2))
            least = min(apart, default=0)
            if _CORNER_DEGREES[0] < least <= _CORNER_DEGREES[1] and len(phases_kv) == 2:
                found[bus] = "corner-grounded"
            elif _HIGH_LEG_DEGREES[0] < least < _HIGH_LEG_DEGREES[1] and bus in grounded:
                found[bus] = "high-leg"
    return found


def _with_grounded_neutral(survey: CircuitSurvey, reached: dict[str, Reached]) -> set[str]:
    """The buses grounded by what feeds them, or by a grounding transformer on their lines."""
    at_bus = survey.branches_at
    grounded = [bus for bus, here in reached.items() if here.is_grounded]
    for branch in survey.branches:
        if branch.phase_count == 3 and any(winding.is_delta for winding in branch.windings):
            ends = branch.terminals.items()
            grounded += [end.bus for at, end in ends if _is_grounded_wye(branch, at, at_bus)]

    def sharing_its_neutral(bus: str) -> Iterator[str]:
        for branch, near in at_bus[bus]:
            for far, end in branch.terminals.items():
                if not branch.windings or (
                    _is_regulating(branch) and _grounds(branch, near, far, True, at_bus)
                ):
                    yield end.bus

    return _reachable(grounded, sharing_its_neutral)


def _wired_nodes(survey: CircuitSurvey) -> set[_Node]:
    """The nodes with a path to a source. An open phase has none, whatever voltage it picks up."""
    joined: dict[_Node, list[_Node]] = defaultdict(list)
    for branch in survey.branches:
        ends = [[(bus, node) for node in nodes] for bus, nodes in branch.terminals.values()]
        if branch.windings:
            groups = [[node for end in ends for node in end]]
        elif branch.name.startswith("line.") or len({end[0][0] for end in ends}) > 1:
            groups = list(map(list, zip(*ends, strict=True)))
        else:
            continue  # a shunt
        for group in groups:
            for first, second in pairwise(node for node in group if node[1] > 0):
                joined[first].append(second)
                joined[second].append(first)
    fed = [(s.terminal.bus, node) for s in survey.sources for node in s.terminal.nodes]
    return _reachable(fed, joined.__getitem__)


def _ratio(first: float, second: float) -> float:
    return max(first / second, second / first) if first > 0 and second > 0 else math.inf


def _reachable(starts: Iterable[_T], neighbours: Callable[[_T], Iterable[_T]]) -> set[_T]:
    found, waiting = set(), list(starts)
    while waiting:
        if (here := waiting.pop()) not in found:
            found.add(here)
            waiting += neighbours(here)
    return found


def _walk(survey: CircuitSurvey) -> dict[str, Reached]:
    """Each bus as it is reached by the shortest path through the fewest transformers."""
    at_bus = survey.branches_at
    waiting = [
        (0, 0.0, s.terminal.bus, Reached(s.base_kv, s.is_grounded, 0.0, s.base_kv))
        for s in survey.sources
    ]
    heapq.heapify(waiting)
    reached: dict[str, Reached] = {}
    while waiting:
        crossings, _, bus, here = heapq.heappop(waiting)
        if bus in reached:
            continue
        reached[bus] = here
        for branch, near in at_bus[bus]:
            for far, terminal in branch.terminals.items():
                if terminal.bus in reached or not any(terminal.nodes):
                    continue
                distance = here.distance_km + (branch.length_km if branch.length_km > 0 else 0)
                there = here._replace(distance_km=distance, fed_from=bus, by_winding=False)
                if branch.windings:
                    kv = _kv_beyond(branch, near, far, here.rated_kv)
                    grounds = _grounds(branch, near, far, here.is_grounded, at_bus)
                    ends = branch.terminals.items()
                    whole = sum(branch.windings[at].kv for at, t in ends if t.bus == terminal.bus)
                    there = Reached(kv, grounds, distance, whole, bus, by_winding=True)
                entry = crossings + bool(branch.windings), distance, terminal.bus, there
                heapq.heappush(waiting, entry)
    return reached


def _is_across_phases(branch: Branch, index: int) -> bool:
    nodes = branch.terminals[index].nodes[:2]
    return branch.phase_count > 1 or all(node in PHASES for node in nodes)


def _is_regulating(branch: Branch) -> bool:
    """Whether a transformer stays on one voltage level."""
    kvs = [winding.kv for winding in branch.windings]
    return bool(kvs) and _ratio(min(kvs), max(kvs)) < _SAME_LEVEL


def _kv_beyond(branch: Branch, near: int, far: int, near_kv: float) -> float:
    near_rated, far_rated = (
        branch.windings[index].kv * (1 if _is_across_phases(branch, index) else math.sqrt(3))
        for index in (near, far)
    )
    return near_kv if _ratio(near_rated, far_rated) < 1.01 else far_rated


def _grounds(branch: Branch, near: int, far: int, is_grounded: bool, at_bus: _AtBus) -> bool:
    """Whether a transformer gives the far side a path for zero-sequence current."""
    has_delta = any(winding.is_delta for winding in branch.windings)
    has_delta |= branch.phase_count == 1 and _is_across_phases(branch, near)
    passes_it_on = is_grounded and _is_grounded_wye(branch, near, at_bus)
    return _is_grounded_wye(branch, far, at_bus) and (has_delta or passes_it_on)


def _is_grounded_wye(branch: Branch, index: int, at_bus: _AtBus) -> bool:
    winding, terminal = branch.windings[index], branch.terminals[index]
    if branch.phase_count == 1:
        return not _is_across_phases(branch, index)
    neutral = terminal.nodes[-1]
    is_wired = any(
        other is not branch and other.can_ground and neutral in other.terminals[end].nodes
        for other, end in at_bus[terminal.bus]
    )
    return not winding.is_delta and (neutral == 0 or winding.grounds_its_neutral or is_wired)


def default_sites(grid: Grid, survey: CircuitSurvey) -> Bools:
    """Primary buses outside regulators and the substation."""
    regulator_ends = {
        terminal.bus
        for branch in survey.branches
        if branch.name in survey.regulators or _is_regulating(branch)
        for terminal in branch.terminals.values()
    }
    inside = (regulator_ends | _substation(grid, survey)) - {
        load.terminal.bus for load in survey.loads
    }
    lowest_kv, highest_kv = PRIMARY_KV
    allowed: Bools = (grid.base_kv > lowest_kv) & (grid.base_kv <= highest_kv)
    allowed &= [label not in inside for label in grid.bus_labels]
    allowed[grid.source_bus] = False
    return allowed


def _substation(grid: Grid, survey: CircuitSurvey) -> set[str]:
    """All that a source or a substation transformer reaches without a line of any length."""
    high = {grid.bus_labels[bus] for bus in np.flatnonzero(grid.base_kv > PRIMARY_KV[1])}
    starts = [*high, *(source.terminal.bus for source in survey.sources)]
    starts += [t.bus for b in survey.branches if b.is_substation for t in b.terminals.values()]
    at_bus = survey.branches_at
    return _reachable(
        starts,
        lambda bus: (t.bus for b, _ in at_bus[bus] if b.is_tie for t in b.terminals.values()),
    )
