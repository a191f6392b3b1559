"""Walking a circuit from its sources: what is energised, at which voltage, and how grounded."""

import heapq
import math
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from capalloc_cli.readers.formats.opendss.survey import Branch, Survey, Terminal

PHASES = (1, 2, 3)
_LEAST_LIVE_PU = 0.1
_MOST_NEUTRAL_PU = 0.5  # a node past the third with more than this is a phase
_BASE_TOLERANCE = 1.12  # a voltage base further than this from the rated voltage is another level's
_SAME_LEVEL = 1.15  # windings this close in voltage regulate

_Node = tuple[str, int]


class Reached(NamedTuple):
    rated_kv: float  # line to line, by the source or the transformer that feeds it
    is_grounded: bool
    distance_km: float
    fed_from: str = ""


@dataclass(frozen=True)
class Topology:
    """The energised buses, in the engine's order."""

    buses: dict[str, Reached]
    base_kv: dict[str, float]
    live: dict[str, set[int]]  # the nodes, neutrals apart
    rebased: list[str]  # buses whose voltage base was missing or wrong

    def live_share(self, terminal: Terminal) -> float:
        """Of the phases that a load or a bank is connected to."""
        live = self.live.get(terminal.bus, set())
        connected = [node for node in terminal.nodes if node in PHASES or node in live]
        return sum(node in live for node in connected) / max(len(connected), 1)


def trace(survey: Survey) -> Topology:
    reached, wired = _walk(survey), _wired_nodes(survey)
    live: dict[str, set[int]] = {}
    solved_kv: dict[str, float] = defaultdict(float)
    for name, kv in zip(survey.node_names, (survey.node_kv * math.sqrt(3)).tolist(), strict=True):
        bus, _, number = name.rpartition(".")
        node = int(number)
        least_pu = _LEAST_LIVE_PU if node in PHASES else _MOST_NEUTRAL_PU
        if bus in reached and (bus, node) in wired and kv > least_pu * reached[bus].rated_kv:
            live.setdefault(bus, set()).add(node)
            solved_kv[bus] = max(solved_kv[bus], kv)
    for bus in list(live):  # a short circuit on the way must not cut the grid in two
        while (bus := reached[bus].fed_from) and bus not in live:
            live[bus] = set()
    buses, base_kv, rebased = {}, {}, []
    for bus, given in survey.base_kv.items():
        if bus in live:
            buses[bus], base_kv[bus] = reached[bus], given
            rated, solved = reached[bus].rated_kv, solved_kv[bus]
            is_off = _ratio(given, rated) > _BASE_TOLERANCE
            if not given or (is_off and _ratio(solved, rated) < _ratio(solved, given)):
                base_kv[bus] = rated
                rebased.append(bus)
    return Topology(buses, base_kv, live, rebased)


def _wired_nodes(survey: Survey) -> set[_Node]:
    """Those with a way to a source. An open phase has none, whatever voltage it picks up."""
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
    waiting = [(s.terminal.bus, node) for s in survey.sources for node in s.terminal.nodes]
    wired = set(waiting)
    while waiting:
        fresh = [node for node in joined[waiting.pop()] if node not in wired]
        wired.update(fresh)
        waiting += fresh
    return wired


def _ratio(first: float, second: float) -> float:
    return max(first / second, second / first) if first > 0 and second > 0 else math.inf


def branches_by_bus(survey: Survey) -> dict[str, list[tuple[Branch, int]]]:
    """Each with the index of its terminal there."""
    at_bus = defaultdict(list)
    for branch in survey.branches:
        for index, terminal in branch.terminals.items():
            if any(terminal.nodes):
                at_bus[terminal.bus].append((branch, index))
    return at_bus


def _walk(survey: Survey) -> dict[str, Reached]:
    """By the shortest way, through as few transformers as possible."""
    at_bus = branches_by_bus(survey)
    waiting = [
        (0, 0.0, s.terminal.bus, Reached(s.base_kv, s.is_grounded, 0.0)) for s in survey.sources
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
                there = Reached(here.rated_kv, here.is_grounded, distance, bus)
                if branch.windings:
                    kv = _kv_beyond(branch, near, far, here.rated_kv)
                    there = Reached(kv, _grounds(branch, near, far, here, at_bus), distance, bus)
                entry = crossings + bool(branch.windings), distance, terminal.bus, there
                heapq.heappush(waiting, entry)
    return reached


def _is_across_phases(branch: Branch, index: int) -> bool:
    nodes = branch.terminals[index].nodes[:2]
    return branch.phase_count > 1 or all(node in PHASES for node in nodes)


def is_regulating(branch: Branch) -> bool:
    """Whether a transformer stays on one voltage level."""
    kvs = [winding.kv for winding in branch.windings]
    return bool(kvs) and _ratio(min(kvs), max(kvs)) < _SAME_LEVEL


def _kv_beyond(branch: Branch, near: int, far: int, near_kv: float) -> float:
    near_rated, far_rated = (
        branch.windings[index].kv * (1 if _is_across_phases(branch, index) else math.sqrt(3))
        for index in (near, far)
    )
    return near_kv if _ratio(near_rated, far_rated) < 1.01 else far_rated


def _grounds(
    branch: Branch, near: int, far: int, here: Reached, at_bus: dict[str, list[tuple[Branch, int]]]
) -> bool:
    """Whether a transformer gives the far side a path for zero-sequence current."""

    def is_grounded_wye(index: int) -> bool:
        winding, terminal = branch.windings[index], branch.terminals[index]
        if branch.phase_count == 1:
            return not _is_across_phases(branch, index)
        neutral = terminal.nodes[-1]
        is_wired = any(
            other is not branch and neutral in other.terminals[end].nodes
            for other, end in at_bus[terminal.bus]
        )
        return not winding.is_delta and (neutral == 0 or winding.has_neutral_impedance or is_wired)

    has_delta = any(winding.is_delta for winding in branch.windings)
    has_delta |= branch.phase_count == 1 and _is_across_phases(branch, near)
    return is_grounded_wye(far) and (has_delta or (here.is_grounded and is_grounded_wye(near)))
