"""Tuning the controllers on a sample of days, and running them in closed loop on the whole study.

In that run, guessed readings give a path of states. The path is solved and the controllers run
again on what it read, until they take the very path that was solved. So every reading comes from
a power flow, yet those are solved many at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from capalloc_cli.methods.checks.control_response import Response
from capalloc_cli.methods.checks.control_switched import (
    Course,
    Flows,
    State,
    SwitchedBanks,
    Visits,
)
from capalloc_cli.methods.checks.control_tuning import Settings, Tuner
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.checks import (
    DELAY_STEP_S,
    FIRST_DELAY_S,
    HARMONICS,
    ControlledPlan,
    Controller,
    Resonance,
    near_harmonic,
)
from capalloc_cli.model.errors import NoSolutionError
from capalloc_cli.model.evaluation import Violation
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.result import Result

_MOST_PASSES = 40

Visit = tuple[int, State]  # a place in the course, counted through all cycles
_MOST_SAMPLE_STEPS = 720
_SAMPLE_WORK = 3e7  # of making one linear model, in the solver's units
_MOST_MODELS = 3  # each about the states that the last one's settings gave
_MOST_SAMPLES = 4  # each with the days on which the last one's settings broke a limit
_LIMITS_OF_THE_PLAN = (
    "max_voltage_step_percent",
    "max_per_bus",
    "max_total",
    "max_sites",
    "budget",
    "candidates",
)


@dataclass(frozen=True, eq=False)
class Run:
    visits: Visits
    flows: Flows
    is_on: Bools  # per cycle, step and bank
    operations: Ints  # per cycle, day and bank


class ClosedLoop:
    def __init__(self, banks: SwitchedBanks, course: Course, gain: Floats) -> None:
        """`gain` is, per bank, about how it moves each signal."""
        self._banks, self._course, self._gain = banks, course, gain
        # A circuit's taps and its own banks carry over, so a reading depends on the path before it.
        self._has_memory = banks.study.grid.is_unbalanced and bool(banks.study.profile)
        self._read: list[dict[State, list[float]]] = [{} for _ in range(course.point.size)]
        scheduled = banks.scheduled(course.point.ravel()).tolist()
        self._solve([(place, tuple(state)) for place, state in enumerate(scheduled)])

    def run(self, settings: Settings) -> Run:
        limits = list(zip(settings.on.tolist(), settings.off.tolist(), strict=True))
        path = self._path(limits)
        for _ in range(_MOST_PASSES):
            unread = [(place, state) for place, state in path if state not in self._read[place]]
            is_whole = self._has_memory or not unread
            visits, flows = self._solve(path if is_whole else unread)
            solved, path = path, self._path(limits)
            if is_whole and path == solved:
                return self._summary(np.array([place for place, _ in path]), visits, flows)
        raise NoSolutionError("the controllers and the circuit's own controls never settle")

    def _path(self, limits: list[tuple[float, float]]) -> list[Visit]:
        """Each cycle starts where it would end, had all banks been off before it."""
        cycles, steps = self._course.point.shape
        path: list[Visit] = []
        for cycle in range(cycles):
            places = range(cycle * steps, (cycle + 1) * steps)
            first_lap = self._lap(places, (False,) * len(limits), limits, [])
            path += self._lap(places, first_lap[-1][1], limits, first_lap)
        return path

    def _lap(
        self, places: range, state: State, limits: list[tuple[float, float]], earlier: list[Visit]
    ) -> list[Visit]:
        """Once it meets the `earlier` lap, the rest is the same."""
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

    def _guess(self, place: int, state: State) -> list[float]:
        known, signal = next(reversed(self._read[place].items()))
        guess: list[float] = (signal + np.subtract(state, known, dtype=float) @ self._gain).tolist()
        return guess

    def _solve(self, path: list[Visit]) -> tuple[Visits, Flows]:
        places, states = (np.array(each) for each in zip(*path, strict=True))
        lasts = np.append(places[1:] != places[:-1], True)
        visits = Visits(
            self._course.point.ravel()[places], places // len(self._course.day), states, lasts
        )
        flows = self._banks.solve(visits)
        for (place, state), signal in zip(path, flows.signal.tolist(), strict=True):
            self._read[place][state] = signal
        return visits, flows

    def _summary(self, places: Ints, visits: Visits, flows: Flows) -> Run:
        course, count = self._course, len(self._banks)
        is_on = visits.is_on[visits.lasts].reshape(*course.point.shape, count)
        operations = np.zeros((len(is_on), course.day.max() + 1, count), np.int64)
        moved = (visits.is_on[1:] != visits.is_on[:-1]) & ~visits.lasts[:-1, None]
        np.add.at(operations, (visits.cycle[1:], course.day[places[1:] % len(course.day)]), moved)
        return Run(visits, flows, is_on, operations)


def with_controls(result: Result) -> Result:
    """With its controllers, where the study asks for them and the plan has switched banks."""
    study = result.study
    if result.plan.is_fixed:
        return result
    if study.banks.control is None:
        if study.limits.max_operations_per_day is None:
            return result
        warning = "limits.max_operations_per_day is not checked without banks.switched.control."
    else:
        try:
            return replace(result, controls=_with_other_type(_designed(result), result))
        except NoSolutionError as error:
            warning = f"No controller settings are given: {error}. The figures are the schedule's."
    return replace(result, warnings=(*result.warnings, warning))


def _with_other_type(controls: ControlledPlan, result: Result) -> ControlledPlan:
    if not (controls.falls_short and result.feasible):
        return controls
    rules = replace(result.study.banks, control="voltage" if controls.type == "kvar" else "kvar")
    try:
        other = _designed(replace(result, study=replace(result.study, banks=rules)))
    except NoSolutionError:
        return controls
    return replace(controls, other=other)


def _designed(result: Result) -> ControlledPlan:
    study = result.study.after(result.plan.changes).on_full_profile()
    banks, course = SwitchedBanks(study, result.plan), Course.of(study)
    most_steps = int(
        min(_SAMPLE_WORK / (len(banks) + 1) / banks.solver.case_work, _MOST_SAMPLE_STEPS)
    )
    curvature_kw = banks.loss_curvature_kw()
    settings, loop, trouble, runs = None, None, set[int](), []
    for _ in range(_MOST_SAMPLES):
        sample = course.sample(study, most_steps, sorted(trouble))
        around = banks.scheduled(sample.point)
        if settings is not None:
            around = runs[-1][1].is_on.reshape(-1, len(banks))[_places(course, sample)]
        for _ in range(_MOST_MODELS):
            response = Response(banks, sample, around, curvature_kw)
            settings = Tuner(response).tune(settings)
            around = response.run(settings.on[None], settings.off[None]).is_on[0]
            if (around == response.around).all():
                break
        assert settings is not None
        loop = loop or ClosedLoop(banks, course, response.gain.mean(axis=(0, 1)))
        runs.append((settings, loop.run(settings)))
        unseen = set(_troubled_points(banks, course, runs[-1][1])) - {
            *sample.point.ravel().tolist()
        }
        if not unseen:
            break
        trouble |= unseen
    settings, run = min(runs, key=lambda pair: _rank(banks, course, pair[1]))
    return _summary(result, banks, course, settings, run)


def _places(course: Course, sample: Course) -> np.ndarray:
    place = np.zeros(course.point.max() + 1, np.int64)
    place[course.point.ravel()] = np.arange(course.point.size)
    return place[sample.point]


def _too_many(banks: SwitchedBanks, run: Run) -> np.ndarray:
    """Per cycle and day, the operations beyond an enforced limit."""
    limits = banks.study.limits
    most = limits.max_operations_per_day if limits.enforce else None
    return np.asarray(
        np.maximum(run.operations - (np.inf if most is None else most), 0).sum(axis=2)
    )


def _troubled_points(banks: SwitchedBanks, course: Course, run: Run) -> Iterator[int]:
    """In each level, where the network's limits are broken most; and the busiest days."""
    level = banks.study.points.level[run.visits.point]
    for each in np.unique(level[run.flows.violation > 0]):
        yield int(run.visits.point[np.argmax(run.flows.violation * (level == each))])
    too_many = _too_many(banks, run)
    for place in np.argsort(-too_many.ravel(), kind="stable")[: min(np.count_nonzero(too_many), 4)]:
        cycle, day = np.unravel_index(place, too_many.shape)
        yield int(course.point[cycle, np.argmax(course.day == day)])


def _cost(course: Course, run: Run) -> float:
    return float(run.flows.cost[run.visits.lasts] @ course.weight.ravel())


def _rank(banks: SwitchedBanks, course: Course, run: Run) -> tuple[float, ...]:
    return run.flows.violation.sum(), _too_many(banks, run).sum(), _cost(course, run)


def _summary(
    result: Result, banks: SwitchedBanks, course: Course, settings: Settings, run: Run
) -> ControlledPlan:
    study, sign = banks.study, 1 if banks.by_kvar else -1
    assert study.banks.control is not None
    controllers = {}
    for row in sorted(set(banks.row.tolist())):
        own = np.flatnonzero(banks.row == row)
        operations = run.operations[:, :, own]
        controllers[row] = Controller(
            on=float(sign * settings.on[own[0]]) + 0.0,
            off=float(sign * settings.off[own[0]]) + 0.0,
            step=float(settings.step[own[0]]),
            delay_s=FIRST_DELAY_S + DELAY_STEP_S * int(own[0]),
            operations_per_day=int(operations.max()),
            mean_operations_per_day=float(operations.mean()),
            is_on=run.is_on[0][:, own],
        )
    hours = study.profile.hours if study.profile else np.array([at.hours for at in study.levels])
    loss_kw = run.flows.loss_kw[run.visits.lasts][: len(course.day)]
    total, before = _cost(course, run) + result.final.bank_cost, result.final_base.total_cost
    resonances = list(_resonances(result, banks, run))
    violations = [
        *(each for _, each in sorted(run.flows.worst.values(), key=lambda found: -found[0])),
        *_other_violations(result, controllers, resonances),
    ]
    return ControlledPlan(
        type=study.banks.control,
        controllers=controllers,
        in_time_order=course.in_time_order,
        rows=tuple(course.point[0].tolist()),
        total_cost=total,
        saving=before - total,
        scheduled_saving=before - result.final.total_cost,
        first_year_loss_kwh=float(loss_kw @ (course.weight[0] * hours[course.point[0]])),
        violations=tuple(sorted(dict.fromkeys(violations), key=lambda each: not each.enforced)),
        further_resonances=tuple(dict.fromkeys(each for each, is_new in resonances if is_new)),
    )


def _resonances(result: Result, banks: SwitchedBanks, run: Run) -> Iterator[tuple[Resonance, bool]]:
    """Those near a harmonic in the states that last, and whether the schedule lacks that state."""
    study, limits = banks.study, banks.limits
    harmonics = {*HARMONICS, *study.limits.avoid_harmonics}
    by_level = banks.scheduled(np.unique(study.points.level, return_index=True)[1])
    scheduled = {tuple(state) for state in by_level.tolist()}
    states = {
        (limits.load_scale(level), is_on, existing_on): controls
        for (level, is_on, existing_on), controls in run.flows.states.items()
    }
    for (_, is_on, _), controls in states.items():
        is_new = is_on not in scheduled
        if not (is_new or study.limits.avoid_harmonics):
            continue
        state = banks.bank_state(np.array(is_on), controls)
        scanner = limits.scanner(controls.level)
        for peak in scanner.response(state).peaks(scanner.highest_order):
            if harmonic := near_harmonic(peak.order, harmonics):
                ohm = peak.impedance_pu * study.grid.base_kv[peak.bus] ** 2 * 1000 / BASE_KVA
                yield (
                    Resonance(peak.order, study.grid.bus_labels[peak.bus], float(ohm), harmonic),
                    is_new,
                )


def _other_violations(
    result: Result, controllers: dict[int, Controller], resonances: list[tuple[Resonance, bool]]
) -> Iterator[Violation]:
    limits = result.study.limits
    most = limits.max_operations_per_day
    for row, controller in controllers.items():
        if most is not None and (count := controller.operations_per_day) > most:
            bus = result.plan.rows(result.study.grid)[row].bus
            yield Violation("max_operations_per_day", bus, None, count, most, limits.enforce)
    for each, _ in resonances:
        if harmonic := near_harmonic(each.order, limits.avoid_harmonics):
            enforced = result.study.forbids_resonance(each.order)
            yield Violation("avoid_harmonics", each.bus, None, each.order, harmonic, enforced)
    yield from (each for each in result.violations if each.kind in _LIMITS_OF_THE_PLAN)
