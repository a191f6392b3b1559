"""Walking a circuit from its sources: what is energised, at which voltage, and how grounded."""

import heapq
import math
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from capalloc_cli.readers.formats.opendss.survey import Branch, Survey, Terminal

PHASES = (1, 2, 3)
_LEAST_LIVE_PU = 0.1  # a dead phase picks up a little from its neighbours
_BASE_TOLERANCE = 1.12  # a voltage base further than this from the rated voltage is another level's
_SAME_LEVEL = 1.15  # windings this close in voltage regulate


class Reached(NamedTuple):
    rated_kv: float  # line to line, by the source or the transformer that feeds it
    is_grounded: bool
    distance_km: float


@dataclass(frozen=True)
class Topology:
    """The energised buses, in the engine's order."""

    buses: dict[str, Reached]
    base_kv: dict[str, float]
    phases: dict[str, list[int]]  # those that are live
    rebased: list[str]  # buses whose voltage base was missing or wrong

    def live_share(self, terminal: Terminal) -> float:
        """Of the phases that a load or a bank is connected to."""
        connected = [node for node in terminal.nodes if node in PHASES]
        live = self.phases.get(terminal.bus, [])
        return sum(node in live for node in connected) / max(len(connected), 1)


def trace(survey: Survey) -> Topology:
    reached = _walk(survey)
    node_kv: dict[str, dict[int, float]] = defaultdict(dict)
    for name, kv in zip(survey.node_names, survey.node_kv.tolist(), strict=True):
        bus, _, node = name.rpartition(".")
        if bus in reached and int(node) in PHASES:
            node_kv[bus][int(node)] = kv * math.sqrt(3)
    buses, base_kv, phases, rebased = {}, {}, {}, []
    for bus, voltages in node_kv.items():
        rated, given = reached[bus].rated_kv, survey.base_kv[bus]
        if live := sorted(node for node, kv in voltages.items() if kv > _LEAST_LIVE_PU * rated):
            buses[bus], phases[bus], base_kv[bus] = reached[bus], live, given
            solved = max(voltages[node] for node in live)
            is_off = _ratio(given, rated) > _BASE_TOLERANCE
            if is_off and _ratio(solved, rated) < _ratio(solved, given):
                base_kv[bus] = rated
                rebased.append(bus)
    return Topology(buses, base_kv, phases, rebased)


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
    waiting = [(0, 0.0, s.bus, Reached(s.base_kv, s.is_grounded, 0.0)) for s in survey.sources]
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
                there = Reached(here.rated_kv, here.is_grounded, distance)
                if branch.windings:
                    kv = _kv_beyond(branch, near, far, here.rated_kv)
                    there = Reached(kv, _grounds(branch, near, far, here, at_bus), distance)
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
