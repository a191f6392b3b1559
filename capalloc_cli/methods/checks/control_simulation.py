"""A plan's switched banks under their controllers, simulated in time order on real power flows."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from capalloc_cli.engine.evaluation.constraints import (
    ResonanceLimit,
    bank_state,
    network_violations,
    total_violation,
)
from capalloc_cli.engine.evaluation.cost_terms import cost_terms
from capalloc_cli.engine.harmonics import BankState
from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.engine.solver import Solved, Solver
from capalloc_cli.engine.solvers import solver_for
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.checks import BASE_VOLTS
from capalloc_cli.model.errors import NoSolutionError
from capalloc_cli.model.evaluation import ControlState, Violation
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.study import OperatingPoints, Study

_MOST_STEPS_A_DAY = 96  # of a sample
OnOff = tuple[bool, ...]


@dataclass(frozen=True, eq=False)
class LoadSequence:
    """The operating points in order of time. Each cycle, a year or a day, ends where it began."""

    point: Ints  # per cycle and step
    weight: Floats  # of each step's point, in the cost
    day: Ints  # per step
    in_time_order: bool

    @classmethod
    def of(cls, study: Study) -> "LoadSequence":
        """A cycle for each year whose load differs, on a study of the full profile. Where the rows
        have no order in time, a day climbs through them by load and comes down again."""
        points, profile = study.points, study.profile
        by_year = np.arange(len(points)).reshape(points.year.max(), -1)
        if profile is not None and profile.step_hours is not None:
            start_hour = np.cumsum(profile.step_hours) - profile.step_hours
            day = (start_hour / 24 + 1e-9).astype(np.int64)
            return cls(by_year, np.ones(by_year.shape), day, in_time_order=True)
        first = by_year[0]
        up = np.lexsort(
            (-points.generation_scale[first], points.scale[first], points.reactive_scale[first])
        )
        rows = np.append(up, up[-2:0:-1])
        weight = np.tile(1 / np.bincount(rows)[rows], (len(by_year), 1))
        return cls(by_year[:, rows], weight, np.zeros(len(rows), np.int64), in_time_order=False)

    def sample(self, study: Study, most_steps: int, also: Collection[int]) -> "LoadSequence":
        """Weighted days that stand for all, with those of the extreme loads and of `also`."""
        points, step_count = study.points, len(self.day)
        length = int(np.bincount(self.day).max())
        starts = np.minimum(np.arange(0, step_count, length), step_count - length)
        steps = starts[:, None] + np.arange(length)
        point = self.point[:, steps].reshape(-1, length)
        weight = self.weight[:, steps].reshape(-1, length)
        load = points.scale + points.reactive_scale - points.generation_scale
        price = weight * np.maximum(points.price_per_kw[point], 1e-12)
        extremes = [int(load.argmin()), int(load.argmax()), *also]
        share = np.zeros(len(point))
        chosen = {int(np.argmax((point == each).any(axis=1))) for each in extremes}
        room = max(most_steps // min(length, _MOST_STEPS_A_DAY) - len(chosen), 2)
        # The day of each year's peak also bears the demand charge, so it stands only for such days.
        peak = points.scale[self.point].max(axis=1).repeat(len(starts))
        has_peak = points.scale[point].max(axis=1) == peak
        order = np.argsort(load[point].mean(axis=1))
        for days in (order[has_peak[order]], order[~has_peak[order]]):
            count = min(max(room * len(days) // len(point), 2), len(days))
            for alike in np.array_split(days, count) if count else ():
                middle = int(alike[len(alike) // 2])
                share[middle] = price[alike].sum() / price[middle].sum()
                chosen.add(middle)
        days = np.array(sorted(chosen))
        is_regular = np.arange(length) % math.ceil(length / _MOST_STEPS_A_DAY) == 0
        kept = np.flatnonzero(is_regular | np.isin(point[days], extremes).any(axis=0))
        # A step that is kept takes the price of those up to the next.
        kept_price = np.add.reduceat(price[days], kept, axis=1) * share[days, None]
        point = point[days][:, kept]
        weight = kept_price / np.maximum(points.price_per_kw[point], 1e-12)
        return LoadSequence(point, weight, np.zeros(len(kept), np.int64), self.in_time_order)


@dataclass(frozen=True, eq=False)
class Visits:
    """States of the banks at operating points, in the order in which they occur."""

    point: Ints
    cycle: Ints
    is_on: Bools  # per visit and bank
    lasts: Bools  # false for a state that a controller leaves after its delay


@dataclass(eq=False)
class SolvedVisits:
    """What the power flows of some visits gave. Arrays are per visit."""

    signal: Floats  # per visit and bank: its kvar or minus its volts, so that more asks for banks
    loss_kw: Floats
    cost: Floats
    violation: Floats
    excess: Floats | None = None  # per visit and row of the enforced limits
    # The worst violation of each limit at each level, with its excess, in the visits that last.
    worst: dict[tuple[object, ...], tuple[float, Violation]] = field(default_factory=dict)
    # The taps first met, for each level, state of the switched banks and state of existing ones.
    states: dict[tuple[int, OnOff, OnOff], ControlState] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class _Visited(Study):
    """A study whose operating points are given, and not derived from its levels."""

    visited: OperatingPoints | None = None

    @cached_property
    def points(self) -> OperatingPoints:
        assert self.visited is not None
        return self.visited


class SwitchedBanks:
    """A plan's switched banks, one by one. They are in the order of their delays: from the far end
    towards the source, since a bank changes the kvar that those above it read."""

    def __init__(self, study: Study, plan: Plan) -> None:
        """The study is on its full profile, with the plan's changes made."""
        self.study, self._plan = study, plan
        self.solver = solver_for(study)
        self.limits = ResonanceLimit(study, self.solver)
        bus_index, banks = study.grid.bus_index, plan.rows(study.grid)
        depth = self.solver.tree.path_sum(np.ones(study.grid.bus_count))
        rows = sorted(
            (row for row, bank in enumerate(banks) if bank.switched),
            key=lambda row: (-depth[bus_index[banks[row].bus]], -len(banks[row].on_levels or ())),
        )
        self.row = np.repeat(rows, [banks[row].count for row in rows])
        self.bus = np.array([bus_index[banks[row].bus] for row in self.row])
        self.kvar = np.array([banks[row].kvar for row in self.row], float)
        self._on_levels = [banks[row].on_levels or () for row in self.row]
        # By name, each retuned bank's place among them all.
        self._retuned = {
            change.name: self.row.tolist().index(row)
            for row, change in enumerate(plan.retunes, len(plan.banks))
        }
        self.by_kvar = study.banks.control == "kvar"
        most = study.limits.max_operations_per_day if study.limits.enforce else None
        self.most_operations = np.inf if most is None else most  # a day, for each bank
        self._cost_terms = cost_terms(study)

    def __len__(self) -> int:
        return len(self.row)

    def scheduled(self, point: Ints) -> Bools:
        """Per point and bank, whether the plan's schedule has it on."""
        by_level = [[at.name in names for names in self._on_levels] for at in self.study.levels]
        return np.array(by_level, bool)[self.study.points.level[point]]

    def rated_step(self) -> Floats:
        """By how much each bank moves its own signal, before any regulator answers."""
        if self.by_kvar:
            return self.kvar
        reactance = np.abs(self.solver.short_circuit_pu(self.bus).imag)
        step: Floats = BASE_VOLTS * reactance * self.kvar / BASE_KVA
        return step

    def loss_curvature_kw(self) -> Floats:
        """H such that switching banks by d, each -1, 0 or 1, adds dᵀ·H·d to the linear term."""
        points = self.study.points
        point = np.array([np.argmax(points.scale * (points.year == 1))])
        visit = Visits(point, np.zeros(1, np.int64), self.scheduled(point), np.ones(1, bool))
        solver, batch, _ = self._solver(visit)
        buses, which = np.unique(self.bus, return_inverse=True)
        curvature = solver.solve_plan(batch).linearise(0).loss_curvature(buses)
        scaled: Floats = curvature[np.ix_(which, which)] * np.outer(self.kvar, self.kvar) / BASE_KVA
        return scaled

    def _batch(self, is_on: Bools) -> PlanBatch:
        """The new banks in service, with a column for each of these states."""
        banks, bus_index = self._plan.banks, self.study.grid.bus_index
        sites = np.unique([bus_index[bank.bus] for bank in banks]).astype(np.int64)
        kvar = np.zeros((len(sites), len(is_on)))
        for bank in banks:
            kvar[sites == bus_index[bank.bus]] += 0 if bank.switched else bank.count * bank.kvar
        new = self.row < len(banks)
        np.add.at(kvar, np.searchsorted(sites, self.bus[new]), (is_on * self.kvar).T[new])
        return PlanBatch(sites, kvar[None], np.zeros(1), np.zeros(1, np.int64))

    def bank_state(self, is_on: Bools, controls: ControlState) -> BankState:
        retuned = {name: bool(is_on[place]) for name, place in self._retuned.items()}
        existing_on = tuple(map(retuned.get, self.solver.step_names, controls.existing_on))
        return bank_state(self._batch(is_on[None]), 0, replace(controls, existing_on=existing_on))

    def solve(self, visits: Visits, *, with_excess: bool = False) -> SolvedVisits:
        solver, batch, study = self._solver(visits)
        count = len(visits.point)
        readings = SolvedVisits(np.zeros((count, len(self))), *np.zeros((3, count)))
        for solved in solver.solve(batch, thorough=True):
            if not solved.converged.all():
                level = study.points.level[solved.point[np.argmin(solved.converged)]]
                name = self.study.levels[int(study.levels[level].name.split()[0])].name
                raise NoSolutionError(f"some state of the banks has no solution at level {name!r}")
            at = solved.point
            readings.signal[at], readings.loss_kw[at] = self._signal(solved).T, solved.loss_kw
            readings.cost[at] = sum(
                term.cost(solved, visits.point[at]) for term in self._cost_terms
            )
            if solver.limits.any:
                excess = solver.limits.excess(solved)
                readings.violation[at] = total_violation(excess) * visits.lasts[at]
                if with_excess:
                    if readings.excess is None:
                        readings.excess = np.zeros((count, len(excess)), np.float32)
                    readings.excess[at] = np.maximum(excess.T, -1)
            self._keep_states(readings, visits, solved)
            if not with_excess:
                self._keep_violations(readings, solver, study, solved)
        return readings

    def _signal(self, solved: Solved) -> Floats:
        if self.by_kvar:
            return solved.inflow_kvar(self.bus)
        own = self.bus[:, None] == self.study.grid.node_bus
        nodes = own.any(axis=0)
        mean = own[:, nodes] / own.sum(axis=1)[:, None]
        return np.asarray(-BASE_VOLTS * mean @ np.abs(solved.voltage_pu[nodes]))

    def _keep_states(self, readings: SolvedVisits, visits: Visits, solved: Solved) -> None:
        at = solved.point
        levels = self.study.points.level[visits.point[at]].tolist()
        new, old = visits.is_on[at].tolist(), solved.existing_on.T.tolist()
        for case in np.flatnonzero(visits.lasts[at]).tolist():
            key = levels[case], tuple(new[case]), tuple(old[case])
            if key not in readings.states:
                taps = tuple(solved.taps[:, case].tolist())
                readings.states[key] = ControlState(levels[case], key[2], taps)

    def _keep_violations(
        self, readings: SolvedVisits, solver: Solver, study: Study, solved: Solved
    ) -> None:
        for enforced, table in ((True, solver.limits), (False, solver.reported_limits)):
            found = network_violations(study, table, solved, enforced=enforced) if table.any else ()
            for excess, violation in found:
                level, lasts = map(int, str(violation.level).split()[:2])
                key = (violation.kind, violation.element, violation.phase, level)
                held = readings.worst.get(key)
                if lasts and (held is None or (enforced, excess) > (held[1].enforced, held[0])):
                    name = self.study.levels[level].name
                    readings.worst[key] = excess, replace(violation, level=name)

    def _solver(self, visits: Visits) -> tuple[Solver, PlanBatch, Study]:
        """A solver whose operating points are the visits. It has a level for each level and state
        among them, named by the level's index, 1 if the state lasts, and a count."""
        study, points = self.study, self.study.points
        rows = np.column_stack([points.level[visits.point], visits.lasts, visits.is_on])
        place: dict[tuple[int, ...], int] = {}
        level = np.array([place.setdefault(tuple(row), len(place)) for row in rows.tolist()])
        own = {each.name: getattr(points, each.name)[visits.point] for each in fields(points)}
        own |= {"level": level, "year": visits.cycle + 1}
        levels = tuple(
            replace(
                study.levels[key[0]],
                name=f"{key[0]} {key[1]} {index}",
                banks_off=tuple(name for name, at in self._retuned.items() if not key[2 + at]),
            )
            for index, key in enumerate(place)
        )
        keys: dict[str, Any] = {each.name: getattr(study, each.name) for each in fields(Study)}
        keys["levels"] = levels
        visited = _Visited(**keys, visited=OperatingPoints(**own))
        return solver_for(visited), self._batch(np.array(list(place))[:, 2:] > 0), visited


@dataclass(frozen=True, eq=False)
class Setpoints:
    """Per bank, in its signal's unit: it switches on above `on`, and off below `off`."""

    on: Floats
    off: Floats
    step: Floats  # by which its own switching moves its signal


@dataclass(frozen=True, eq=False)
class Run:
    """What the controllers do on the whole study."""

    setpoints: Setpoints
    visits: Visits
    readings: SolvedVisits
    is_on: Bools  # per cycle, step and bank
    operations: Ints  # per cycle, day and bank
    too_many: Floats  # per cycle and day, the operations beyond an enforced limit
    cost: float  # of the cost terms, without the banks


_MOST_PASSES = 40
Visit = tuple[int, OnOff]  # a step's place in the sequence, counted through all cycles; and a state


class ClosedLoop:
    """Guessed readings give a path of states. The path is solved and the controllers run again on
    what it read, until they take the very path that was solved. So every reading comes from a power
    flow, yet those are solved many at a time."""

    def __init__(self, banks: SwitchedBanks, sequence: LoadSequence, gain: Floats) -> None:
        """`gain` is about how much each bank moves each signal. It serves for the guesses."""
        self._banks, self._sequence, self._gain = banks, sequence, gain
        # A circuit's taps and its own banks carry over, so a reading depends on the path before it.
        self._has_memory = banks.study.grid.is_unbalanced and bool(banks.study.profile)
        self._read: list[dict[OnOff, list[float]]] = [{} for _ in range(sequence.point.size)]
        scheduled = banks.scheduled(sequence.point.ravel()).tolist()
        self._solve([(place, tuple(state)) for place, state in enumerate(scheduled)])

    def run(self, setpoints: Setpoints) -> Run:
        limits = list(zip(setpoints.on.tolist(), setpoints.off.tolist(), strict=True))
        path = self._path(limits)
        for _ in range(_MOST_PASSES):
            unread = [(place, state) for place, state in path if state not in self._read[place]]
            is_whole = self._has_memory or not unread
            visits, readings = self._solve(path if is_whole else unread)
            solved, path = path, self._path(limits)
            if is_whole and path == solved:
                return self._summary(setpoints, path, visits, readings)
        raise NoSolutionError("the controllers and the circuit's own controls never settle")

    def _path(self, limits: list[tuple[float, float]]) -> list[Visit]:
        """Each cycle starts where it would end, had all banks been off before it."""
        cycles, steps = self._sequence.point.shape
        path: list[Visit] = []
        for cycle in range(cycles):
            places = range(cycle * steps, (cycle + 1) * steps)
            first_lap = self._lap(places, (False,) * len(limits), limits, [])
            path += self._lap(places, first_lap[-1][1], limits, first_lap)
        return path

    def _lap(
        self, places: range, state: OnOff, limits: list[tuple[float, float]], earlier: list[Visit]
    ) -> list[Visit]:
        """The path through one cycle. Once it meets the `earlier` lap, the rest is the same."""
        path: list[Visit] = []
        met = {visit: index for index, visit in enumerate(earlier)}
        for place in places:
            if (place, state) in met:
                return path + earlier[met[place, state] :]
            start = len(path)
            while (place, state) not in path[start:]:
                path.append((place, state))
                signal = self._read[place].get(state) or self._guess(place, state)
                for bank, (on, off) in enumerate(limits):  # the shortest delay runs out first
                    if signal[bank] < off if state[bank] else signal[bank] > on:
                        state = (*state[:bank], not state[bank], *state[bank + 1 :])
                        break
            if state != path[-1][1]:
                raise NoSolutionError("with the best settings found, the banks hunt")
        return path

    def _guess(self, place: int, state: OnOff) -> list[float]:
        known, signal = next(reversed(self._read[place].items()))
        guess: list[float] = (signal + np.subtract(state, known, dtype=float) @ self._gain).tolist()
        return guess

    def _solve(self, path: list[Visit]) -> tuple[Visits, SolvedVisits]:
        places, states = (np.array(each) for each in zip(*path, strict=True))
        lasts = np.append(places[1:] != places[:-1], True)
        point, cycle = self._sequence.point.ravel()[places], places // len(self._sequence.day)
        visits = Visits(point, cycle, states, lasts)
        readings = self._banks.solve(visits)
        for (place, state), signal in zip(path, readings.signal.tolist(), strict=True):
            self._read[place][state] = signal
        return visits, readings

    def _summary(
        self, setpoints: Setpoints, path: list[Visit], visits: Visits, readings: SolvedVisits
    ) -> Run:
        sequence, count = self._sequence, len(self._banks)
        is_on = visits.is_on[visits.lasts].reshape(*sequence.point.shape, count)
        operations = np.zeros((len(is_on), sequence.day.max() + 1, count), np.int64)
        moved = (visits.is_on[1:] != visits.is_on[:-1]) & ~visits.lasts[:-1, None]
        day = sequence.day[[place % len(sequence.day) for place, _ in path]]
        np.add.at(operations, (visits.cycle[1:], day[1:]), moved)
        too_many = np.maximum(operations - self._banks.most_operations, 0.0).sum(axis=2)
        cost = float(readings.cost[visits.lasts] @ sequence.weight.ravel())
        return Run(setpoints, visits, readings, is_on, operations, too_many, cost)
