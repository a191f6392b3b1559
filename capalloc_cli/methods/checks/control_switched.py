"""A plan's switched banks, solved in any states, and the order in which they meet the load."""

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
from capalloc_cli.engine.evaluation.cost_terms import CostTerm, cost_terms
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
State = tuple[bool, ...]


@dataclass(frozen=True, eq=False)
class Course:
    """Cycles of steps. Each cycle, a year or a day, ends where it began."""

    point: Ints  # per cycle and step
    weight: Floats  # of each step's point, in the cost
    day: Ints  # per step
    in_time_order: bool

    @classmethod
    def of(cls, study: Study) -> "Course":
        """A cycle for each year whose load differs, on a study of the full profile."""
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

    def sample(self, study: Study, most_steps: int, also: Collection[int]) -> "Course":
        """Days that stand for all, with those of the extremes and of the points in `also`."""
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
        kept = _thinned(np.isin(point[days], extremes).sum(axis=0) > 0)
        # A step that is kept takes the price of those up to the next.
        kept_price = np.add.reduceat(price[days], kept, axis=1) * share[days, None]
        point = point[days][:, kept]
        weight = kept_price / np.maximum(points.price_per_kw[point], 1e-12)
        return Course(point, weight, np.zeros(len(kept), np.int64), self.in_time_order)


def _thinned(is_needed: Bools) -> Ints:
    stride = -(-len(is_needed) // _MOST_STEPS_A_DAY)
    return np.flatnonzero(is_needed | (np.arange(len(is_needed)) % stride == 0))


@dataclass(frozen=True, eq=False)
class Visits:
    """States of the banks at operating points, in the order in which they occur."""

    point: Ints
    cycle: Ints
    is_on: Bools  # per visit and bank
    lasts: Bools  # false for a state that a controller leaves after its delay


@dataclass(eq=False)
class Flows:
    """Per visit."""

    signal: Floats  # and bank: its kvar, or minus its volts, so that more always asks for banks
    loss_kw: Floats
    cost: Floats
    violation: Floats
    excess: Floats | None = None  # and row of the enforced limits
    # Of the visits that last.
    worst: dict[tuple[object, ...], tuple[float, Violation]] = field(default_factory=dict)
    # By level, and the states of the new banks and the existing ones; with the first taps met.
    states: dict[tuple[int, State, State], ControlState] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class _Visited(Study):
    """A study whose points are visits. It has a level for each level and state among them."""

    visited: OperatingPoints | None = None

    @cached_property
    def points(self) -> OperatingPoints:
        assert self.visited is not None
        return self.visited


class SwitchedBanks:
    """One by one, in the order of their delays: from the far end towards the source, since a bank
    changes the kvar that those above it read."""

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

    def __len__(self) -> int:
        return len(self.row)

    def scheduled(self, point: Ints) -> Bools:
        """Per point and bank."""
        by_level = [[at.name in names for names in self._on_levels] for at in self.study.levels]
        return np.array(by_level, bool)[self.study.points.level[point]]

    def rated_step(self) -> Floats:
        """Of each bank's own signal, before any regulator answers."""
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

    def batch(self, is_on: Bools) -> PlanBatch:
        """Of the new banks, with a column for each of these states."""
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
        return bank_state(self.batch(is_on[None]), 0, replace(controls, existing_on=existing_on))

    @cached_property
    def _cost_terms(self) -> list[CostTerm]:
        return cost_terms(self.study)

    def solve(self, visits: Visits, *, with_excess: bool = False) -> Flows:
        solver, batch, study = self._solver(visits)
        count = len(visits.point)
        flows = Flows(np.zeros((count, len(self))), *np.zeros((3, count)))
        for solved in solver.solve(batch, thorough=True):
            if not solved.converged.all():
                level = study.points.level[solved.point[np.argmin(solved.converged)]]
                name = self.study.levels[int(study.levels[level].name.split()[0])].name
                raise NoSolutionError(f"some state of the banks has no solution at level {name!r}")
            at = solved.point
            flows.signal[at], flows.loss_kw[at] = self._signal(solved).T, solved.loss_kw
            flows.cost[at] = sum(term.cost(solved, visits.point[at]) for term in self._cost_terms)
            if solver.limits.any:
                excess = solver.limits.excess(solved)
                flows.violation[at] = total_violation(excess) * visits.lasts[at]
                if with_excess:
                    if flows.excess is None:
                        flows.excess = np.zeros((count, len(excess)), np.float32)
                    flows.excess[at] = np.maximum(excess.T, -1)
            self._keep_states(flows, visits, solved)
            if not with_excess:
                self._keep_violations(flows, solver, study, solved)
        return flows

    def _signal(self, solved: Solved) -> Floats:
        if self.by_kvar:
            return solved.inflow_kvar(self.bus)
        own = self.bus[:, None] == self.study.grid.node_bus
        nodes = own.any(axis=0)
        mean = own[:, nodes] / own.sum(axis=1)[:, None]
        return np.asarray(-BASE_VOLTS * mean @ np.abs(solved.voltage_pu[nodes]))

    def _keep_states(self, flows: Flows, visits: Visits, solved: Solved) -> None:
        at = solved.point
        levels = self.study.points.level[visits.point[at]].tolist()
        new, old = visits.is_on[at].tolist(), solved.existing_on.T.tolist()
        for case in np.flatnonzero(visits.lasts[at]).tolist():
            key = levels[case], tuple(new[case]), tuple(old[case])
            if key not in flows.states:
                taps = tuple(solved.taps[:, case].tolist())
                flows.states[key] = ControlState(levels[case], key[2], taps)

    def _keep_violations(self, flows: Flows, solver: Solver, study: Study, solved: Solved) -> None:
        for enforced, table in ((True, solver.limits), (False, solver.reported_limits)):
            found = network_violations(study, table, solved, enforced=enforced) if table.any else ()
            for excess, violation in found:
                level, lasts = map(int, str(violation.level).split()[:2])
                key = (violation.kind, violation.element, violation.phase, level)
                held = flows.worst.get(key)
                if lasts and (held is None or (enforced, excess) > (held[1].enforced, held[0])):
                    name = self.study.levels[level].name
                    flows.worst[key] = excess, replace(violation, level=name)

    def _solver(self, visits: Visits) -> tuple[Solver, PlanBatch, Study]:
        """Each of its levels is named by the level's index, 1 if the state lasts, and a count."""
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
        return solver_for(visited), self.batch(np.array(list(place))[:, 2:] > 0), visited
