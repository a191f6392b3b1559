"""Everything that a plan must keep to, as one list."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, product
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from capalloc_cli.engine.harmonics import BankState, FrequencyScanner, Peak, highest_order
from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.engine.solver import EXCESS_TOLERANCE, LimitReading, LimitTable, Solved, Solver
from capalloc_cli.engine.solvers import solver_for
from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.checks import joined_bands, near_harmonic
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.evaluation import ControlState, Evaluation, Violation, ViolationKind
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.study import POWER_FACTOR_KINDS, BankRules, LimitKey, Study

# Lets a sum of prices equal the budget despite rounding.
BUDGET_TOLERANCE = 1e-6
# Added to each allowance, so that the power flow's own error cannot rule out the empty plan.
_SLACK = 1e-6
_ORDER_SLACK = 1e-3
# A peak just above a band may be the highest of a resonance that has a lower one inside it.
_SCAN_ABOVE_BAND = 1.2
_EDGE_EXCESS = 1e-3  # of a resonance on the very edge of a band
_MOST_STATES_KEPT = 50_000
# A run makes many solvers of one network, and reducing it for the scan is the same for all.
_scanners: WeakKeyDictionary[Any, dict[tuple[object, ...], FrequencyScanner]] = WeakKeyDictionary()


class Constraint:
    """An excess is 0 where the constraint is met or not enforced."""

    def plan_excess(self, batch: PlanBatch) -> Floats | float:
        """Per plan, of what is known before any power flow."""
        return 0.0

    def case_excess(self, batch: PlanBatch, solved: Solved) -> Floats | float:
        return 0.0

    def violations(self, batch: PlanBatch, evaluation: Evaluation) -> Iterator[Violation]:
        """Those of a batch of one plan, in the user's units."""
        raise NotImplementedError


def constraints_of(study: Study, solver: Solver, resonance: "ResonanceLimit") -> list[Constraint]:
    """For the network that a plan's changes leave, in the order in which they are reported."""
    limits = study.limits
    constraints = [BanksPerBus(study), *sum_limits(study.banks), NetworkLimits(solver)]
    if limits.avoid_harmonics:
        constraints.append(resonance)
    if limits.max_voltage_step_percent is not None:
        constraints.append(VoltageStep(study, solver, limits.max_voltage_step_percent))
    return constraints


def sum_limits(rules: BankRules) -> list["SumLimit"]:
    sums: list[tuple[ViolationKind, float | None, Callable[[PlanBatch], Floats | Ints]]] = [
        ("max_total", rules.max_total, lambda batch: batch.bank_count),
        ("max_sites", rules.max_sites, lambda batch: batch.site_count),
        ("budget", rules.budget, lambda batch: batch.investment),
    ]
    return [SumLimit(kind, most, use) for kind, most, use in sums if most is not None]


class BanksPerBus(Constraint):
    """New and moved banks go to candidate buses only, and at most so many to each."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._is_candidate = np.zeros(study.grid.bus_count, bool)
        self._is_candidate[study.banks.candidates] = True

    def plan_excess(self, batch: PlanBatch) -> Floats | float:
        if batch.held is None:
            return 0.0
        room = self._is_candidate * self._study.banks.max_per_bus
        np.subtract.at(room, list(batch.arrivals), 1)
        over: Floats = np.maximum(batch.held - room[batch.sites].clip(0), 0).sum(axis=1)
        return over - float(room[room < 0].sum())

    def violations(self, batch: PlanBatch, evaluation: Evaluation) -> Iterator[Violation]:
        held: Counter[str] = Counter()
        for bank in evaluation.plan.banks:
            held[bank.bus] += bank.count
        held.update(self._study.grid.bus_labels[bus] for bus in batch.arrivals)
        most = self._study.banks.max_per_bus
        for bus, count in held.items():
            if not self._is_candidate[self._study.grid.bus_index[bus]]:
                yield Violation("candidates", bus, None, count, 0, True)
            elif count > most:
                yield Violation("max_per_bus", bus, None, count, most, True)


@dataclass(frozen=True)
class SumLimit(Constraint):
    """A limit on the banks bought, the sites of new and moved banks, or the investment."""

    kind: ViolationKind
    most: float
    use: Callable[[PlanBatch], Floats | Ints]

    def plan_excess(self, batch: PlanBatch) -> Floats:
        return over_limit(self.use(batch), self.most)

    def violations(self, batch: PlanBatch, evaluation: Evaluation) -> Iterator[Violation]:
        if self.plan_excess(batch).any():
            yield Violation(self.kind, "", None, self.use(batch)[0].item(), self.most, True)


def over_limit(use: Floats | Ints | int, most: float | None) -> Floats:
    """By what share a plan passes a limit on its investment, its banks or its sites."""
    over = np.asarray(use) - (np.inf if most is None else most)
    return np.where(over > BUDGET_TOLERANCE, over, 0) / max(most or 0, 1)


def rule_excess(
    rules: BankRules, investment: Floats, bank_count: Ints, site_count: Ints | int
) -> Floats:
    used = (investment, rules.budget), (bank_count, rules.max_total), (site_count, rules.max_sites)
    overs = (over_limit(use, most) for use, most in used if most is not None)
    return sum(overs, np.zeros(np.shape(investment)))


@dataclass(frozen=True)
class NetworkLimits(Constraint):
    """Voltages, ratings and power factors: the solver's table of limits."""

    solver: Solver

    def case_excess(self, batch: PlanBatch, solved: Solved) -> Floats | float:
        table = self.solver.limits
        return total_violation(table.excess(solved)) if table.any else 0.0

    def violations(self, batch: PlanBatch, evaluation: Evaluation) -> Iterator[Violation]:
        yield from evaluation.violations  # gathered while the flows were at hand


def total_violation(excess: Floats) -> Floats:
    """Per case, the sum of the excesses that count."""
    total: Floats = excess.sum(axis=0, where=excess > EXCESS_TOLERANCE)
    return total


def network_violations(
    study: Study, table: LimitTable, solved: Solved, *, enforced: bool
) -> Iterator[tuple[float, Violation]]:
    """Each broken row, with its excess, at the worst of each level's cases."""
    excess, levels = table.excess(solved), study.points.level[solved.point]
    for level in np.unique(levels).tolist():
        own = np.flatnonzero(levels == level)
        rows = np.flatnonzero(excess[:, own].max(axis=1) > EXCESS_TOLERANCE)
        cases = own[excess[rows][:, own].argmax(axis=1)]
        name = study.levels[level].name
        for size, at in zip(excess[rows, cases], table.readings(solved, rows, cases), strict=True):
            value, limit = float(at.value), float(at.limit)
            kind = at.kind
            if kind == "min_leading_power_factor" and not study.limits.min_leading_power_factor:
                kind = "min_power_factor"  # which then holds on both sides
            yield size, Violation(kind, at.element, name, value, limit, enforced, at.phase)


@dataclass(frozen=True, eq=False)
class VoltageStep(Constraint):
    """A limit on switching any one bank that is new, moved, or retuned to go on and off."""

    study: Study
    solver: Solver
    most_percent: float

    @cached_property
    def largest_kvar(self) -> Floats:
        """Per bus, the largest bank that keeps to it."""
        with np.errstate(divide="ignore"):
            return self.most_percent * (1 + EXCESS_TOLERANCE) / self._percent_per_kvar

    def plan_excess(self, batch: PlanBatch) -> Floats | float:
        if not self.study.limits.enforce or batch.largest_kvar is None:
            return 0.0
        new: Floats = (batch.largest_kvar > self.largest_kvar[batch.sites]).sum(axis=1)
        return new + sum(kvar > self.largest_kvar[bus] for bus, kvar in self._changed(batch))

    def violations(self, batch: PlanBatch, evaluation: Evaluation) -> Iterator[Violation]:
        grid, enforced = self.study.grid, self.study.limits.enforce
        sizes = [(grid.bus_index[bank.bus], bank.kvar) for bank in evaluation.plan.banks]
        for bus, kvar in dict(sorted(sizes + self._changed(batch), key=lambda at: at[1])).items():
            if kvar > self.largest_kvar[bus]:
                step, label = float(kvar * self._percent_per_kvar[bus]), grid.bus_labels[bus]
                kind: ViolationKind = "max_voltage_step_percent"
                yield Violation(kind, label, None, step, self.most_percent, enforced)

    def _changed(self, batch: PlanBatch) -> list[tuple[int, float]]:
        grid, level_count = self.study.grid, len(self.study.levels)
        banks = (
            grid.existing_bank[change.name]
            for change in batch.changes
            if change.is_move or 0 < len(change.on_levels or ()) < level_count
        )
        return [(grid.bus_index[bank.bus], grid.kvar_of(bank)) for bank in banks]

    @cached_property
    def _percent_per_kvar(self) -> Floats:
        reactance = self.solver.short_circuit_pu(np.arange(self.study.grid.bus_count)).imag
        percent: Floats = 100 * np.abs(reactance) / BASE_KVA
        return percent


class ResonanceLimit(Constraint):
    """No resonance of the banks in service may be near a harmonic that is to be avoided."""

    def __init__(self, study: Study, solver: Solver) -> None:
        self._study, self._solver, limits = study, solver, study.limits
        self.avoids_harmonics = limits.enforce and bool(limits.avoid_harmonics)
        bands = joined_bands(map(study.avoided_band, limits.avoid_harmonics))
        self.bands = np.reshape(bands, (-1, 2))
        self._peaks: dict[tuple[object, ...], list[Peak]] = {}

    def load_scale(self, level: int) -> float:
        """The scale of the loads that damp a resonance at this level."""
        return self._study.levels[level].scale if self._study.limits.load_damping else 0.0

    def scanner(self, level: int) -> FrequencyScanner:
        study, scale = self._study, self.load_scale(level)
        known, top = _scanners.setdefault(study.network, {}), highest_order(study.limits)
        key = scale, top, study.banks.connection
        if key not in known:
            known[key] = FrequencyScanner(self._solver.harmonic_network(scale), top)
        return known[key]

    def key(self, state: BankState) -> tuple[object, ...]:
        """Equal for states that have the same scan."""
        return self.load_scale(state.controls.level), state.banks, state.controls.taps

    def peaks(self, state: BankState) -> list[Peak]:
        """The resonances up to the highest avoided harmonic."""
        key = self.key(state)
        if key not in self._peaks:
            if len(self._peaks) >= _MOST_STATES_KEPT:
                self._peaks.clear()
            scanner, top = self.scanner(state.controls.level), float(self.bands.max())
            if top > scanner.highest_order:
                message = (
                    "the lines resonate in too many ways to scan above order "
                    f"{scanner.highest_order:.1f}; avoid lower orders only, or study a part of them"
                )
                raise InputError(Problem(self._study.name, "limits.avoid_harmonics", message))
            top = min(top * _SCAN_ABOVE_BAND, scanner.highest_order)
            self._peaks[key] = scanner.response(state).peaks(top)
        return self._peaks[key]

    def order_excess(self, orders: Floats) -> Floats:
        """Per order, by about what share it would have to move to leave the avoided bands."""
        excess: Floats = np.interp(orders, *self._excess_knots)
        return excess

    def case_excess(self, batch: PlanBatch, solved: Solved) -> Floats:
        if not self.avoids_harmonics:
            return np.zeros(len(solved.plan))
        cases = list(zip(solved.plan.tolist(), control_states(self._study, solved), strict=True))
        excess = {
            case: self.state_excess(bank_state(batch, *case))
            for case in set(compress(cases, solved.converged))
        }
        return np.array([excess.get(case, 0.0) for case in cases])

    def state_excess(self, state: BankState) -> float:
        return float(self.order_excess(np.array([peak.order for peak in self.peaks(state)])).sum())

    def violations(self, batch: PlanBatch, evaluation: Evaluation) -> Iterator[Violation]:
        """One that occurs at every level is given once, with no level."""
        study, limits = self._study, self._study.limits
        levels_of: dict[tuple[str, float, float], dict[str | None, None]] = {}
        for controls in evaluation.controls:
            for peak in self.peaks(bank_state(batch, 0, controls)):
                if harmonic := near_harmonic(peak.order, limits.avoid_harmonics):
                    key = study.grid.bus_labels[peak.bus], peak.order, harmonic
                    levels_of.setdefault(key, {})[study.levels[controls.level].name] = None
        for (bus, order, harmonic), names in levels_of.items():
            for name in [None] if len(names) == len(study.levels) > 1 else list(names):
                enforced = study.forbids_resonance(order)
                yield Violation("avoid_harmonics", bus, name, order, harmonic, enforced)

    @cached_property
    def _excess_knots(self) -> tuple[Floats, Floats]:
        low, high = self.bands.T
        orders = [np.nextafter(low, 0), low, np.sqrt(low * high), high, np.nextafter(high, np.inf)]
        excess = np.outer(np.sqrt(high / low) - 1, [0, 0, 1, 0, 0])
        excess[:, 1:-1] += _EDGE_EXCESS
        return np.column_stack(orders).ravel(), excess.ravel()


def with_allowances(study: Study) -> Study:
    """Under `no_worse`, with each limit widened to the base case's worst: over all levels, years
    and rows of a profile. Give it the user's own study; those made from the result keep them."""
    if study.limits.existing_violations == "cure" or study.allowances is not None:
        return study
    allowances: dict[LimitKey, float] = {}
    for each in [study, study.on_full_profile()] if study.profile else [study]:
        for at in _worst_readings(each):
            key, outside = (at.kind, at.element, at.phase), abs(at.value - at.limit)
            if at.kind == "avoid_harmonics":  # what is kept is the distance from the harmonic
                allowances[key] = min(allowances.get(key, np.inf), max(outside - _ORDER_SLACK, 0))
                continue
            if at.kind in ("max_kw", "max_kva", "max_a"):
                outside /= at.limit
            allowances[key] = max(allowances.get(key, 0.0), float(outside) + _SLACK)
    return replace(study, allowances=allowances)


def _worst_readings(study: Study) -> list[LimitReading]:
    """Of each limit that the base case breaks. The evaluator reports a case with no solution."""
    solver, found = solver_for(study), list[LimitReading]()
    table, scan, batch = solver.limits, ResonanceLimit(study, solver), PlanBatch.of(study, Plan())
    for solved in solver.solve(batch, thorough=True):
        for controls in set(control_states(study, solved)) if scan.avoids_harmonics else ():
            peaks = scan.peaks(bank_state(batch, 0, controls))
            found += [
                LimitReading("avoid_harmonics", f"{harmonic:g}", peak.order, harmonic)
                for peak, harmonic in product(peaks, study.limits.avoid_harmonics)
                if near_harmonic(peak.order, [harmonic])
            ]
        if not table.any:
            continue
        excess = np.where(solved.converged, table.excess(solved), -np.inf)
        rows = np.flatnonzero(excess.max(axis=1) > EXCESS_TOLERANCE)
        worst = table.readings(solved, rows, excess[rows].argmax(axis=1))
        # A power factor's excess is in kvar, so its lowest value may be in any of the cases.
        rows = rows[[at.kind in POWER_FACTOR_KINDS for at in worst]]
        place, cases = np.nonzero(excess[rows] > EXCESS_TOLERANCE)
        found += [*worst, *table.readings(solved, rows[place], cases)]
    return found


def control_states(study: Study, solved: Solved) -> list[ControlState]:
    """Where the existing banks' controls and the taps came to rest, per case."""
    on, taps = (map(tuple, each.T.tolist()) for each in (solved.existing_on, solved.taps))
    return list(map(ControlState, study.points.level[solved.point].tolist(), on, taps))


def at_extreme_taps(states: Iterable[ControlState]) -> tuple[ControlState, ...]:
    """For each level and state of the banks, those with the lowest and the highest taps."""
    alike: dict[ControlState, list[ControlState]] = {}
    for state in sorted(states, key=lambda state: (sum(state.taps), state)):
        alike.setdefault(replace(state, taps=()), []).append(state)
    return tuple(sorted({each[end] for each in alike.values() for end in (0, -1)}))


def bank_state(batch: PlanBatch, plan: int, controls: ControlState) -> BankState:
    kvar = batch.in_service(plan, controls.level)
    on = np.flatnonzero(kvar > 0)
    on = on[np.argsort(batch.sites[on])]
    return BankState(batch.sites[on], kvar[on], controls)
