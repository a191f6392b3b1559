"""The resonances of the banks in service, against the harmonics that are to be avoided."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from capalloc_cli.engine.harmonics import BankState, FrequencyScanner, Peak, highest_order
from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.engine.solver import Solved, Solver
from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.checks import joined_bands, near_harmonic
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.evaluation import ControlState, Evaluation, Violation
from capalloc_cli.model.study import Study


def control_states(study: Study, solved: Solved) -> list[ControlState]:
    """Per case."""
    on, taps = (map(tuple, each.T.tolist()) for each in (solved.existing_on, solved.taps))
    return list(map(ControlState, study.points.level[solved.point].tolist(), on, taps))


def at_extreme_taps(states: Iterable[ControlState]) -> tuple[ControlState, ...]:
    """For each level and state of the banks, those with the lowest and the highest taps."""
    alike: dict[ControlState, list[ControlState]] = {}
    for state in sorted(states, key=lambda state: (sum(state.taps), state)):
        alike.setdefault(replace(state, taps=()), []).append(state)
    return tuple(sorted({each[end] for each in alike.values() for end in (0, -1)}))


# A peak just above a band may be the highest of a resonance that has a lower one inside it.
_SCAN_ABOVE_BAND = 1.2
_EDGE_EXCESS = 1e-3  # of a resonance on the very edge of a band
_MOST_STATES_KEPT = 50_000

# A run makes many solvers of one network, and reducing it for the scan is the same for all.
_scanners: WeakKeyDictionary[Any, dict[tuple[object, ...], FrequencyScanner]] = WeakKeyDictionary()


def bank_state(batch: PlanBatch, plan: int, controls: ControlState) -> BankState:
    kvar = batch.kvar[plan, :, controls.level if batch.kvar.shape[2] > 1 else 0]
    on = np.flatnonzero(kvar > 0)
    on = on[np.argsort(batch.sites[on])]
    return BankState(batch.sites[on], kvar[on], controls)


class BankLimits:
    def __init__(self, study: Study, solver: Solver) -> None:
        self._study, self._solver, limits = study, solver, study.limits
        self.avoids_harmonics = limits.enforce and bool(limits.avoid_harmonics)
        self.bands = np.reshape(
            joined_bands(map(study.avoided_band, limits.avoid_harmonics)), (-1, 2)
        )
        self.bus_count = study.grid.bus_count
        self._peaks: dict[tuple[object, ...], list[Peak]] = {}

    def load_scale(self, level: int) -> float:
        """Of the loads that damp a resonance."""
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
                yield Violation(
                    "avoid_harmonics", bus, name, order, harmonic, study.forbids_resonance(order)
                )

    @cached_property
    def _excess_knots(self) -> tuple[Floats, Floats]:
        low, high = self.bands.T
        orders = [np.nextafter(low, 0), low, np.sqrt(low * high), high, np.nextafter(high, np.inf)]
        excess = np.outer(np.sqrt(high / low) - 1, [0, 0, 1, 0, 0])
        excess[:, 1:-1] += _EDGE_EXCESS
        return np.column_stack(orders).ravel(), excess.ravel()
