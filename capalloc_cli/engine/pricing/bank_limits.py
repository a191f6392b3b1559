"""The limits on what banks do besides the power flow: resonance, and the voltage step."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from capalloc_cli.engine.harmonics.network import highest_order
from capalloc_cli.engine.harmonics.response import Peak
from capalloc_cli.engine.harmonics.scanner import BankState, Scanner
from capalloc_cli.engine.pricing.control_states import control_states
from capalloc_cli.engine.pricing.plan_space import PlanBatch
from capalloc_cli.engine.solver import EXCESS_TOLERANCE, Solved, Solver
from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.control_state import ControlState
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.evaluation import Evaluation, Violation
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.resonance import avoided_bands, near_harmonic
from capalloc_cli.model.study import Study

# A peak just above a band may be the highest of a resonance that has a lower one inside it.
_SCAN_ABOVE_BAND = 1.2
_EDGE_EXCESS = 1e-3  # of a resonance on the very edge of a band
_MOST_STATES_KEPT = 50_000

# A run makes many solvers of one network, and reducing it for the scan is the same for all.
_scanners: WeakKeyDictionary[Any, dict[tuple[object, ...], Scanner]] = WeakKeyDictionary()


def bank_state(batch: PlanBatch, plan: int, controls: ControlState) -> BankState:
    kvar = batch.kvar[plan, :, controls.level if batch.kvar.shape[2] > 1 else 0]
    on = np.flatnonzero(kvar > 0)
    on = on[np.argsort(batch.sites[on])]
    return BankState(batch.sites[on], kvar[on], controls)


class BankLimits:
    def __init__(self, study: Study, solver: Solver) -> None:
        self._study, self._solver, limits = study, solver, study.limits
        self.avoids_harmonics = limits.enforce and bool(limits.avoid_harmonics)
        self.limits_step = limits.enforce and limits.max_voltage_step_percent is not None
        self.bands = np.array(avoided_bands(limits.avoid_harmonics)).reshape(-1, 2)
        self._peaks: dict[tuple[object, ...], list[Peak]] = {}

    def load_scale(self, level: int) -> float:
        """Of the loads that damp a resonance."""
        return self._study.levels[level].scale if self._study.limits.load_damping else 0.0

    def scanner(self, level: int) -> Scanner:
        study, scale = self._study, self.load_scale(level)
        known, top = _scanners.setdefault(study.network, {}), highest_order(study.limits)
        key = scale, top, study.banks.connection
        if key not in known:
            known[key] = Scanner(self._solver.harmonic_network(scale), top)
        return known[key]

    def key(self, state: BankState) -> tuple[object, ...]:
        """Equal for states that have the same scan."""
        return self.load_scale(state.controls.level), state.banks, state.controls.taps

    def peaks(self, state: BankState) -> list[Peak]:
        """As far as the avoided harmonics reach."""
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

    def resonance_excess(self, batch: PlanBatch, solved: Solved) -> Floats:
        """Per case."""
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

    def step_excess(self, buses: Ints, kvar: Floats) -> Floats:
        """As a share of the limit, of one bank at each of these buses."""
        limit = self._study.limits.max_voltage_step_percent
        assert limit is not None
        excess = kvar * self._step_percent_per_kvar[buses] / limit - 1
        return np.where(excess > EXCESS_TOLERANCE, excess, 0)

    def plan_excess(self, batch: PlanBatch) -> Floats:
        """Per plan, of the voltage steps."""
        if not self.limits_step or batch.largest_kvar is None:
            return np.zeros(len(batch))
        excess: Floats = self.step_excess(batch.sites, batch.largest_kvar).sum(axis=1)
        return excess

    def judged(self, evaluation: Evaluation) -> Evaluation:
        """With these limits among its violations."""
        found = [*self._resonance_violations(evaluation), *self._step_violations(evaluation.plan)]
        violations = sorted([*evaluation.violations, *found], key=lambda each: not each.enforced)
        return replace(evaluation, violations=tuple(violations))

    def _step_violations(self, plan: Plan) -> Iterator[Violation]:
        """Of new and moved banks, on the network after the plan's changes."""
        grid, limits = self._study.grid, self._study.limits
        if limits.max_voltage_step_percent is None:
            return
        moved = {change.name for change in plan.changes}
        sizes = [(bank.bus, bank.kvar) for bank in plan.banks] + [
            (bank.bus, bank.kvar_at(grid.base_kv[grid.bus_index[bank.bus]]))
            for bank in grid.existing_banks
            if bank.name in moved
        ]
        for label, kvar in dict(sorted(sizes, key=lambda size: size[1])).items():
            bus = grid.bus_index[label]
            if self.step_excess(np.array([bus]), np.array([kvar])).any():
                step = float(kvar * self._step_percent_per_kvar[bus])
                limit = limits.max_voltage_step_percent
                yield Violation(
                    "max_voltage_step_percent", label, None, step, limit, limits.enforce
                )

    def _resonance_violations(self, evaluation: Evaluation) -> Iterator[Violation]:
        """One that occurs at every level is given once, with no level."""
        study, limits = self._study, self._study.limits
        if not limits.avoid_harmonics:
            return
        batch = PlanBatch.of(study, evaluation.plan)
        levels_of: dict[tuple[str, float, float], dict[str | None, None]] = {}
        for controls in evaluation.controls:
            for peak in self.peaks(bank_state(batch, 0, controls)):
                if harmonic := near_harmonic(peak.order, limits.avoid_harmonics):
                    key = study.grid.bus_labels[peak.bus], peak.order, harmonic
                    levels_of.setdefault(key, {})[study.levels[controls.level].name] = None
        for (bus, order, harmonic), names in levels_of.items():
            for name in [None] if len(names) == len(study.levels) > 1 else list(names):
                yield Violation("avoid_harmonics", bus, name, order, harmonic, limits.enforce)

    @cached_property
    def _excess_knots(self) -> tuple[Floats, Floats]:
        low, high = self.bands.T
        orders = [np.nextafter(low, 0), low, np.sqrt(low * high), high, np.nextafter(high, np.inf)]
        excess = np.outer(np.sqrt(high / low) - 1, [0, 0, 1, 0, 0])
        excess[:, 1:-1] += _EDGE_EXCESS
        return np.column_stack(orders).ravel(), excess.ravel()

    @cached_property
    def _step_percent_per_kvar(self) -> Floats:
        reactance = self._solver.short_circuit_pu(np.arange(self._study.grid.bus_count)).imag
        percent: Floats = 100 * np.abs(reactance) / BASE_KVA
        return percent
