"""Set points for a plan's controllers: first within the limits, then cheap, then seldom switching.

They are tuned on a linear model of a sample of days, and judged in closed loop on the whole study.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from capalloc_cli.methods.checks.control_simulation import (
    ClosedLoop,
    LoadSequence,
    Run,
    Setpoints,
    SwitchedBanks,
    Visits,
)
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.checks import (
    DELAY_STEP_S,
    FIRST_DELAY_S,
    HARMONICS,
    ControlledPlan,
    Controller,
    ControlType,
    Resonance,
    near_harmonic,
)
from capalloc_cli.model.errors import NoSolutionError
from capalloc_cli.model.evaluation import Violation
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.result import Result

_MOST_LIMIT_ROWS = 24  # that the linear model follows
_MOVES_A_BANK = 3  # in one step; more is hunting


@dataclass(frozen=True, eq=False)
class Trials:
    """What some trial set points give. Arrays are per trial, and then as they say."""

    is_on: Bools  # per cycle, step and bank
    cost: Floats
    violation: Floats
    operations: Ints  # per bank, on the busiest day
    reversals: Ints  # moves that were undone within their step
    margin: Floats  # per bank, the least distance from a reading to the set point that it meets


class LinearResponse:
    """A linear model of how readings, costs and limits answer to the banks, to try many set points
    at once. It is exact at the states `around`, and where one bank differs from them."""

    def __init__(
        self, banks: SwitchedBanks, sequence: LoadSequence, around: Bools, curvature_kw: Floats
    ) -> None:
        self.banks, self.sequence, self.around = banks, sequence, around
        count, shape = len(banks), sequence.point.shape
        point, cycle = sequence.point.ravel(), np.arange(shape[0]).repeat(shape[1])
        centre, *others = (
            banks.solve(
                Visits(point, cycle, around.reshape(-1, count) ^ flip, np.ones(len(point), bool)),
                with_excess=True,
            )
            for flip in np.eye(count + 1, count, -1, dtype=bool)
        )
        self._sign = np.where(around, -1.0, 1.0)

        def changes(at_centre: Floats, flipped: list[Floats]) -> Floats:
            """Per cycle, step, bank that is flipped, and value."""
            return np.stack([each - at_centre for each in flipped], 1).reshape(*shape, count, -1)

        self._signal = centre.signal.reshape(*shape, count)
        self.gain = changes(centre.signal, [each.signal for each in others]) * self._sign[..., None]
        self._cost = changes(centre.cost, [each.cost for each in others])[..., 0]
        self._cost *= sequence.weight[..., None]
        self._price = sequence.weight * banks.study.points.price_per_kw[sequence.point]
        self._pairs_kw = curvature_kw - np.diag(np.diag(curvature_kw))
        self.cost_scale = max(float(abs(centre.cost) @ sequence.weight.ravel()), 1e-9)
        self._excess, self._excess_change = np.zeros((*shape, 0)), np.zeros((*shape, count, 0))
        if centre.excess is not None:
            flipped = [each.excess for each in others if each.excess is not None]
            rows = _binding_rows(centre.excess, flipped)
            self._excess = centre.excess[:, rows].reshape(*shape, -1)
            self._excess_change = changes(centre.excess[:, rows], [f[:, rows] for f in flipped])
        states = centre.states.values()  # resonance is judged at the lightest load among them
        self._controls = min(states, key=lambda at: banks.limits.load_scale(at.level))
        self._resonance: dict[bytes, float] = {}

    def signal(self, is_on: Bools) -> Floats:
        """What each bank reads in these states, per cycle, step and bank."""
        moved = is_on.astype(float) - self.around
        signal: Floats = self._signal + np.einsum("csb,csbr->csr", moved, self.gain)
        return signal

    def run(self, on: Floats, off: Floats) -> Trials:
        """Set points are per trial and bank. Each cycle runs twice, the first time from all off."""
        (cycles, steps), count = self.sequence.point.shape, len(self.banks)
        state = np.zeros((len(on), cycles, count), bool)
        is_on = np.zeros((len(on), cycles, steps, count), bool)
        operations = np.zeros(state.shape, np.int64)
        margin = np.full(state.shape, np.inf)
        all_off = self.signal(np.zeros_like(self.around))
        for lap, step in np.ndindex(2, steps):
            gain = self.gain[:, step]
            signal = all_off[:, step] + (state.transpose(1, 0, 2) @ gain).transpose(1, 0, 2)
            beyond = np.where(state, off[:, None] - signal, signal - on[:, None])
            trial, cycle = np.nonzero((beyond > 0).any(axis=2))
            for _ in range(_MOVES_A_BANK * count):
                if not trial.size:
                    break
                bank = (beyond[trial, cycle] > 0).argmax(axis=1)
                at = trial, cycle, bank
                if lap:
                    operations[at] += 1
                    margin[at] = np.minimum(margin[at], beyond[at])
                state[at] ^= True
                signal[trial, cycle] += gain[cycle, bank] * np.where(state[at], 1, -1)[:, None]
                now = signal[trial, cycle]
                still_beyond = np.where(state[trial, cycle], off[trial] - now, now - on[trial])
                beyond[trial, cycle], moving = still_beyond, (still_beyond > 0).any(axis=1)
                trial, cycle = trial[moving], cycle[moving]
            if lap:
                is_on[:, :, step] = state
                np.minimum(margin, abs(beyond), out=margin)
        lasting = (is_on != np.roll(is_on, 1, axis=2)).sum(axis=2)
        reversals = abs(operations - lasting).sum(axis=(1, 2))
        cost, violation = self._cost_and_violation(is_on)
        return Trials(is_on, cost, violation, operations.max(axis=1), reversals, margin.min(axis=1))

    def _cost_and_violation(self, is_on: Bools) -> tuple[Floats, Floats]:
        flipped = (is_on != self.around).transpose(1, 2, 0, 3).astype(float)
        moved = flipped * self._sign[:, :, None]
        cost = (flipped @ self._cost[..., None])[..., 0]
        cost += (moved @ self._pairs_kw * moved).sum(axis=3) * self._price[..., None]
        excess = self._excess[:, :, None] + flipped @ self._excess_change
        violation = np.maximum(excess, 0).sum(axis=(0, 1, 3))
        if self.banks.limits.avoids_harmonics:
            violation += self._resonance_excess(is_on).sum(axis=(1, 2))
        return cost.sum(axis=(0, 1)), violation

    def _resonance_excess(self, is_on: Bools) -> Floats:
        states = is_on.reshape(-1, is_on.shape[-1])
        packed = np.packbits(states, axis=1)
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        for state in states[first]:
            if state.tobytes() not in self._resonance:
                banks = self.banks.bank_state(state, self._controls)
                self._resonance[state.tobytes()] = self.banks.limits.state_excess(banks)
        excess = np.array([self._resonance[state.tobytes()] for state in states[first]])
        return excess[which].reshape(is_on.shape[:-1])


def _binding_rows(centre: Floats, flipped: list[Floats]) -> Ints:
    """The limits that are most often the nearest, of those that some state could break."""
    at_worst = centre + sum(np.maximum(each - centre, 0) for each in flipped)
    nearest = np.concatenate([each.argmax(axis=1) for each in (centre, *flipped, at_worst)])
    votes = np.bincount(nearest, minlength=centre.shape[1]) * (at_worst.max(axis=0) > 0)
    rows = np.argsort(-votes, kind="stable")[:_MOST_LIMIT_ROWS]
    return np.asarray(rows[votes[rows] > 0])


# Dead bands on trial, in steps of the bank. The last leaves it on.
_BANDS = np.array([1.01, 1.1, 1.25, 1.5, 2, 3, 10])
_USUAL_BAND = 1.25
_USUAL_ON_SHARE = 2 / 3  # of the bank's kvar
_ON_TRIALS = 24
_NUDGES = np.array([-0.2, -0.1, -0.05, -0.02, 0, 0.02, 0.05, 0.1, 0.2])  # in steps
_JOINT_TRIALS = 200
_MOST_SWEEPS = 8
_MOST_WORK = 1.5e8  # trials times steps times banks
_VOLT_RESOLUTION = 0.1

# Weights in a trial's score, as shares of the cost of all losses.
_BREAKING_A_LIMIT = 1.0
_LIMIT_EXCESS = 1e3
_OPERATION = 1e-5
_REVERSAL = 1e-4
_MARGIN = 2e-5  # a reward, for a margin of one step of the bank
_ENOUGH_MARGIN = 0.25  # in steps: more earns no reward
_NARROW_BAND = 2e-4  # for a dead band one step narrower than usual
_WIDE_BAND = 1e-7  # for one a step wider


class Tuner:
    """A local search over set points, which changes one row of the plan or all of them."""

    def __init__(self, response: LinearResponse) -> None:
        self._response, banks = response, response.banks
        self._together = [banks.row == row for row in dict.fromkeys(banks.row.tolist())]
        own_gain = np.einsum("csbb->csb", response.gain)
        own = np.maximum(abs(own_gain).max(axis=(0, 1)), banks.rated_step())
        self._step = np.array([own[banks.row == row].max() for row in banks.row])
        self._resolution = np.full(len(banks), _VOLT_RESOLUTION)
        if banks.by_kvar:
            self._resolution = 10 ** np.floor(np.log10(banks.kvar / 15))
        self._unit = np.maximum(self._step, 2 * self._resolution)
        self._random = np.random.default_rng(0)
        self._work_left = _MOST_WORK

    def tune(self, earlier: Setpoints | None) -> Setpoints:
        starts = [(earlier.on, earlier.off)] if earlier else self._first_setpoints()
        found = []
        for on, off in starts:
            self._work_left = _MOST_WORK / len(starts)
            found.append(self._descend(on, off))
        _, on, off = min(found, key=lambda each: each[0])
        return Setpoints(on, off, self._step)

    def _first_setpoints(self) -> list[tuple[Floats, Floats]]:
        """The set points that come nearest the schedule and, for kvar, the rule of thumb."""
        response, band = self._response, _USUAL_BAND * self._unit
        scheduled = response.around
        without_own = response.signal(scheduled) + scheduled * self._step
        share_off = 1 - scheduled.mean(axis=(0, 1))
        middle = [
            np.quantile(without_own[..., bank], share) for bank, share in enumerate(share_off)
        ]
        ons = [np.array(middle) + (band - self._step) / 2]
        if response.banks.by_kvar:
            ons.append(_USUAL_ON_SHARE * response.banks.kvar)
        return [(on, on - band) for on in ons]

    def _descend(self, on: Floats, off: Floats) -> tuple[float, Floats, Floats]:
        score, on, off = self._best(on[None], off[None])
        for _ in range(_MOST_SWEEPS):
            before = score
            for banks in self._together:
                if self._work_left > 0:
                    score, on, off = self._best(*self._one_changed(on, off, banks))
            score, on, off = self._best(*self._all_changed(on, off))
            if score >= before or self._work_left <= 0:
                break
        return score, on, off

    def _one_changed(self, on: Floats, off: Floats, banks: np.ndarray) -> tuple[Floats, Floats]:
        """Trials for these banks, over all they could read and close by. The first is as now."""
        response, bank = self._response, int(banks.argmax())
        unit = self._unit[bank]
        others = response.run(on[None], off[None]).is_on[0] & ~banks
        readings = response.signal(others)[..., bank]
        lowest, highest = readings.min() - unit * banks.sum(), readings.max() + unit / 4
        wide = np.linspace(lowest, highest, _ON_TRIALS)
        pairs = [(on[bank], off[bank])]
        pairs += [(at, at - band * unit) for at in (*wide, on[bank]) for band in _BANDS]
        pairs += [(at, off[bank]) for at in wide]
        pairs += [(on[bank] + a * unit, off[bank] + b * unit) for a in _NUDGES for b in _NUDGES]
        own = np.array(pairs)
        return np.where(banks, own[:, :1], on), np.where(banks, own[:, 1:], off)

    def _all_changed(self, on: Floats, off: Floats) -> tuple[Floats, Floats]:
        """Random trials: banks that read each other's kvar may have to move together."""
        shape = _JOINT_TRIALS, len(on)
        spread = self._unit * self._random.choice([0.05, 0.2, 0.6], (_JOINT_TRIALS, 1))
        spread *= self._random.random(shape) < max(0.2, min(3 / len(on), 0.8))
        spread[0] = 0
        shift, widening = self._random.normal(size=(2, *shape)) * spread
        return on + shift, off + shift - widening / 2

    def _best(self, on: Floats, off: Floats) -> tuple[float, Floats, Floats]:
        on, off = self._dialled(on, off)
        trials = self._response.run(on, off)
        self._work_left -= trials.is_on.size
        score = trials.cost / self._response.cost_scale
        score += _BREAKING_A_LIMIT * (trials.violation > 1e-8) + _LIMIT_EXCESS * trials.violation
        too_many = np.maximum(trials.operations - self._response.banks.most_operations, 0)
        score += _BREAKING_A_LIMIT * np.ceil(too_many.sum(axis=1))
        score += _OPERATION * trials.operations.sum(axis=1) + _REVERSAL * trials.reversals
        score -= _MARGIN * np.minimum(trials.margin / self._unit, _ENOUGH_MARGIN).sum(axis=1)
        wider = (on - off) / self._unit - _USUAL_BAND
        score += np.maximum(_WIDE_BAND * wider, -_NARROW_BAND * wider).sum(axis=1)
        best = int(score.round(12).argmin())
        return float(score[best]), on[best], off[best]

    def _dialled(self, on: Floats, off: Floats) -> tuple[Floats, Floats]:
        """Round figures, alike within a row of the plan, and further apart than the bank's step."""
        rows = self._response.banks.row
        first = (rows[:, None] == rows).argmax(axis=1)
        on, off = ((each[:, first] / self._resolution).round() for each in (on, off))
        off = np.minimum(off, on - np.ceil(_BANDS[0] * self._unit / self._resolution))
        return (on * self._resolution).round(6), (off * self._resolution).round(6)


_MOST_SAMPLE_STEPS = 720
_SAMPLE_WORK = 3e7  # of making one linear model, in the solver's units
_MOST_MODELS = 3  # each about the states that the last one's set points gave
_MOST_SAMPLES = 4  # each with the days on which the last one's set points broke a limit
_LIMITS_OF_THE_PLAN = (
    "max_voltage_step_percent",
    "max_per_bus",
    "max_total",
    "max_sites",
    "budget",
    "candidates",
)


def with_controls(result: Result) -> Result:
    """The result with its controllers, if the study asks for them. Its plan has switched banks."""
    study = result.study
    if study.banks.control is None:
        if study.limits.max_operations_per_day is None:
            return result
        warning = "limits.max_operations_per_day is not checked without banks.switched.control."
        return replace(result, warnings=(*result.warnings, warning))
    try:
        controls = _designed(result, study.banks.control)
    except NoSolutionError as error:
        warning = f"No controller settings are given: {error}. The figures are the schedule's."
        return replace(result, warnings=(*result.warnings, warning))
    if controls.falls_short and result.feasible:
        with suppress(NoSolutionError):
            other = _designed(result, "voltage" if controls.type == "kvar" else "kvar")
            controls = replace(controls, other=other)
    return replace(result, controls=controls)


def _designed(result: Result, control: ControlType) -> ControlledPlan:
    study = replace(result.study, banks=replace(result.study.banks, control=control))
    study = study.after(result.plan.changes).on_full_profile()
    banks, sequence = SwitchedBanks(study, result.plan), LoadSequence.of(study)
    run = min(
        _tuned_runs(banks, sequence),
        key=lambda run: (run.readings.violation.sum(), run.too_many.sum(), run.cost),
    )
    controllers, sign = {}, 1 if banks.by_kvar else -1
    for row in sorted(set(banks.row.tolist())):
        own = np.flatnonzero(banks.row == row)
        operations = run.operations[:, :, own]
        controllers[row] = Controller(
            on=float(sign * run.setpoints.on[own[0]]) + 0.0,  # the addition turns −0 into 0
            off=float(sign * run.setpoints.off[own[0]]) + 0.0,
            step=float(run.setpoints.step[own[0]]),
            delay_s=FIRST_DELAY_S + DELAY_STEP_S * int(own[0]),
            operations_per_day=int(operations.max()),
            mean_operations_per_day=float(operations.mean()),
            is_on=run.is_on[0][:, own],
        )
    hours = study.profile.hours if study.profile else np.array([at.hours for at in study.levels])
    loss_kw = run.readings.loss_kw[run.visits.lasts][: len(sequence.day)]
    total, before = run.cost + result.final.bank_cost, result.final_base.total_cost
    resonances = list(_resonances(banks, run))
    violations = [
        *(each for _, each in sorted(run.readings.worst.values(), key=lambda found: -found[0])),
        *_other_violations(result, controllers, resonances),
    ]
    return ControlledPlan(
        type=control,
        controllers=controllers,
        in_time_order=sequence.in_time_order,
        rows=tuple(sequence.point[0].tolist()),
        total_cost=total,
        saving=before - total,
        scheduled_saving=before - result.final.total_cost,
        first_year_loss_kwh=float(loss_kw @ (sequence.weight[0] * hours[sequence.point[0]])),
        violations=tuple(sorted(dict.fromkeys(violations), key=lambda each: not each.enforced)),
        further_resonances=tuple(dict.fromkeys(each for each, is_new in resonances if is_new)),
    )


def _tuned_runs(banks: SwitchedBanks, sequence: LoadSequence) -> Iterator[Run]:
    """Tune on a sample and run on the whole; and again while limits break outside the sample."""
    most_steps = min(_SAMPLE_WORK / (len(banks) + 1) / banks.solver.case_work, _MOST_SAMPLE_STEPS)
    curvature_kw = banks.loss_curvature_kw()
    is_on = banks.scheduled(np.arange(len(banks.study.points)))  # per point and bank
    setpoints, loop, trouble = None, None, set[int]()
    for _ in range(_MOST_SAMPLES):
        sample = sequence.sample(banks.study, int(most_steps), sorted(trouble))
        around = is_on[sample.point]
        for _ in range(_MOST_MODELS):
            response = LinearResponse(banks, sample, around, curvature_kw)
            setpoints = Tuner(response).tune(setpoints)
            around = response.run(setpoints.on[None], setpoints.off[None]).is_on[0]
            if (around == response.around).all():
                break
        assert setpoints is not None
        loop = loop or ClosedLoop(banks, sequence, response.gain.mean(axis=(0, 1)))
        run = loop.run(setpoints)
        yield run
        unseen = set(_troubled_points(banks, sequence, run)) - set(sample.point.ravel().tolist())
        if not unseen:
            return
        trouble |= unseen
        is_on[sequence.point] = run.is_on


def _troubled_points(banks: SwitchedBanks, sequence: LoadSequence, run: Run) -> Iterator[int]:
    """In each level, the point where the network's limits are broken most; and the busiest days."""
    level, too_many = banks.study.points.level[run.visits.point], run.too_many
    for each in np.unique(level[run.readings.violation > 0]):
        yield int(run.visits.point[np.argmax(run.readings.violation * (level == each))])
    for place in np.argsort(-too_many.ravel(), kind="stable")[: min(np.count_nonzero(too_many), 4)]:
        cycle, day = np.unravel_index(place, too_many.shape)
        yield int(sequence.point[cycle, np.argmax(sequence.day == day)])


def _resonances(banks: SwitchedBanks, run: Run) -> Iterator[tuple[Resonance, bool]]:
    """Resonances near a harmonic in the states that last, and whether the schedule lacks each."""
    study, limits = banks.study, banks.limits
    harmonics = {*HARMONICS, *study.limits.avoid_harmonics}
    by_level = banks.scheduled(np.unique(study.points.level, return_index=True)[1])
    scheduled = {tuple(state) for state in by_level.tolist()}
    states = {
        (limits.load_scale(level), is_on, existing_on): controls
        for (level, is_on, existing_on), controls in run.readings.states.items()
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
                bus = study.grid.bus_labels[peak.bus]
                yield Resonance(peak.order, bus, float(ohm), harmonic), is_new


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
