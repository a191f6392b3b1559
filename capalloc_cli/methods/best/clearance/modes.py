"""Resonant orders, quickly and roughly: those of a lossless network, corrected by one true scan.

With X the reactance among the buses and B their susceptances, the eigenvalues of X·B are 1/order².
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capalloc_cli.engine.harmonics.scanner import BankState
from capalloc_cli.engine.pricing.bank_limits import BankLimits
from capalloc_cli.engine.pricing.control_states import at_extreme_taps, control_states
from capalloc_cli.methods.best.search.problem import PlacementProblem, Reference
from capalloc_cli.methods.best.tuning import clearance as tuning
from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.control_state import ControlState
from capalloc_cli.model.network import BASE_KVA

_LEAST_EIGENVALUE = 1e-8


@dataclass(frozen=True)
class Situation:
    """A period, with one state of the existing banks, at any of some levels and taps."""

    period: int
    controls: tuple[ControlState, ...]

    def states(self, buses: Ints, rating_pu: Floats) -> list[BankState]:
        on = np.flatnonzero(rating_pu[:, self.period] > 0)
        kvar = (rating_pu[on, self.period] * BASE_KVA).round(9)
        return [BankState(buses[on], kvar, each) for each in self.controls]


def situations(problem: PlacementProblem, reference: Reference) -> list[Situation]:
    """Other plans are taken to leave the network's controls where this one does."""
    limits = problem.pricer.bank_limits
    alike: dict[tuple[int, object], dict[object, ControlState]] = {}
    for state in at_extreme_taps(control_states(problem.study, reference.solved)):
        own = alike.setdefault((state.level * problem.switched, state.existing_on), {})
        own[limits.load_scale(state.level), state.taps] = state
    found = [Situation(period, tuple(own.values())) for (period, _), own in alike.items()]
    return found if limits.avoids_harmonics else []


def true_excess(
    limits: BankLimits, cases: list[Situation], buses: Ints, rating_pu: Floats
) -> float:
    return sum(max(map(limits.state_excess, case.states(buses, rating_pu))) for case in cases)


class Modes:
    """Of one plan in one situation. It knows of the given buses, among which are the plan's."""

    def __init__(self, limits: BankLimits, case: Situation, buses: Ints, rating_pu: Floats) -> None:
        self._limits, self.period = limits, case.period
        states = case.states(buses, rating_pu)
        self._scanner = limits.scanner(case.controls[0].level)
        existing_buses, existing_pu = self._scanner.existing_susceptance(states[0])
        self._buses = np.append(buses, existing_buses)
        self._susceptance = np.append(rating_pu[:, case.period], existing_pu)
        self._used = np.flatnonzero(self._susceptance)
        root = np.sqrt(self._susceptance[self._used])
        among = self._scanner.reactance(self._buses[self._used])
        values, shapes = np.linalg.eigh(root[:, None] * among * root)
        self.values: Floats = np.maximum(values[::-1], _LEAST_EIGENVALUE)
        self._currents = root[:, None] * shapes[:, ::-1]
        peaks = [peak.order for state in states for peak in limits.peaks(state)]
        self._correction = self._corrections(np.array(peaks))

    def orders(self, values: Floats) -> Floats:
        """The lowest and the highest that each mode may have. Modes are on the last axis."""
        count = values.shape[-1]
        lossless = np.maximum(values, _LEAST_EIGENVALUE) ** -0.5
        return np.stack([lossless * each[:count] for each in self._correction])

    def excess(self, values: Floats) -> Floats:
        excess: Floats = self._limits.order_excess(self.orders(values)).max(axis=0).sum(axis=-1)
        return excess

    def slopes(self, count: int) -> Floats:
        """Per given bus, of the first few eigenvalues in its rating."""
        voltages = self._reactance[:, self._used] @ self._currents[:, :count]
        slopes: Floats = voltages**2 / self.values[:count]
        return slopes

    def slopes_everywhere(self, modes: Ints) -> Floats:
        voltages = self._scanner.voltages(self._buses[self._used], self._currents[:, modes])
        slopes: Floats = voltages**2 / self.values[modes]
        return slopes

    def values_after(self, places: Ints, change_pu: Floats) -> Floats:
        """Per plan and mode, where each plan changes the ratings at two places among the buses."""
        held = np.broadcast_to(self._used, (len(places), len(self._used)))
        every = np.column_stack([held, places])
        susceptance = np.zeros(every.shape)
        susceptance[:, : len(self._used)] = self._susceptance[self._used]
        for place, change in zip(places.T, change_pu.T, strict=True):
            susceptance[np.arange(len(places)), (every == place[:, None]).argmax(axis=1)] += change
        root = np.sqrt(np.maximum(susceptance, 0))
        among = self._reactance[every[:, :, None], every[:, None, :]]
        return np.linalg.eigvalsh(root[:, :, None] * among * root[:, None, :])[:, ::-1]

    @cached_property
    def _reactance(self) -> Floats:
        return self._scanner.reactance(self._buses)

    def _corrections(self, peaks: Floats) -> Floats:
        """Unequal phases, or taps, give one mode several peaks."""
        ratios: Floats = np.full((2, len(self.values) + 2), np.nan)
        for ratio in peaks[:, None] * self.values**0.5 if len(self.values) else ():
            mode = np.abs(np.log(ratio)).argmin()
            if abs(ratio[mode] - 1) < tuning.MATCHED_SHARE:
                low, high = ratios[:, mode]
                ratios[:, mode] = np.fmin(low, ratio[mode]), np.fmax(high, ratio[mode])
        ratios = np.nan_to_num(ratios, nan=1.0)
        return ratios[:1] if np.array_equal(*ratios) else ratios
