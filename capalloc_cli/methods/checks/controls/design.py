"""Tuning the controllers on a sample of days, and judging them on the whole study."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from capalloc_cli.methods.checks.controls.closed_loop import ClosedLoop, Run
from capalloc_cli.methods.checks.controls.course import Course
from capalloc_cli.methods.checks.controls.response import Response
from capalloc_cli.methods.checks.controls.switched import SwitchedBanks
from capalloc_cli.methods.checks.controls.tuning import Settings, Tuner
from capalloc_cli.model.controls import DELAY_STEP_S, FIRST_DELAY_S, ControlledPlan, Controller
from capalloc_cli.model.errors import NoSolutionError
from capalloc_cli.model.evaluation import Violation
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.resonance import HARMONICS, Resonance, near_harmonic
from capalloc_cli.model.result import Result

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


def with_controls(result: Result) -> Result:
    """With its controllers, where the study asks for them and the plan has switched banks."""
    study = result.study
    if not any(bank.switched for bank in result.plan.banks):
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
            bus = result.plan.banks[row].bus
            yield Violation("max_operations_per_day", bus, None, count, most, limits.enforce)
    for each, _ in resonances:
        if harmonic := near_harmonic(each.order, limits.avoid_harmonics):
            yield Violation("avoid_harmonics", each.bus, None, each.order, harmonic, limits.enforce)
    yield from (each for each in result.violations if each.kind in _LIMITS_OF_THE_PLAN)
