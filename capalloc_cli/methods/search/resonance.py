"""The search's model of resonance, and plans steered by it into each gap between the bands.

The orders are those of a lossless network, corrected by one true scan. With X the reactance among
the buses and B their susceptances, the eigenvalues of X·B are 1/order².
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from capalloc_cli.engine.evaluation.constraints import (
    ResonanceLimit,
    at_extreme_taps,
    control_states,
)
from capalloc_cli.engine.harmonics import BankState
from capalloc_cli.methods.search.descent import best_on_surrogate
from capalloc_cli.methods.search.multipliers import GROWTH_STEP, RAISING_ROUNDS
from capalloc_cli.methods.search.problem import Design, PlacementProblem, Reference
from capalloc_cli.methods.search.search import Search
from capalloc_cli.methods.search.surrogate import Surrogate
from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.evaluation import ControlState
from capalloc_cli.model.network import BASE_KVA

FIRST_STEERING = 0.01  # the first charge on a bus, as a share of the steepest slope of the cost
MOST_GAPS = 4  # between the avoided bands, into which plans are steered
MODE_REACH = 1.5  # modes up to this many times the highest avoided order are followed by slopes
MATCHED_SHARE = 0.3  # a peak this close to a lossless order is taken to be that mode's
_LEAST_EIGENVALUE = 1e-8
_MOST_BUSES_CHANGED = 4  # by a pair of moves


@dataclass(frozen=True)
class SwitchingState:
    """A period, with one state of the existing banks, at any of some levels and taps."""

    period: int
    controls: tuple[ControlState, ...]

    def states(self, rating_pu: Floats) -> list[BankState]:
        on = np.flatnonzero(rating_pu[:, self.period] > 0)
        kvar = (rating_pu[on, self.period] * BASE_KVA).round(9)
        return [BankState(on, kvar, each) for each in self.controls]


def modes_of(problem: PlacementProblem, reference: Reference, rating_pu: Floats) -> list["Modes"]:
    """For each switching state of new banks with these ratings, if they leave the controls where
    the reference does."""
    limits = problem.evaluator.after(reference.changes).resonance
    alike: dict[tuple[int, object], dict[object, ControlState]] = {}
    for state in at_extreme_taps(control_states(problem.study, reference.solved)):
        own = alike.setdefault((state.level * (problem.period_count > 1), state.existing_on), {})
        own[limits.load_scale(state.level), state.taps] = state
    cases = (SwitchingState(period, tuple(own.values())) for (period, _), own in alike.items())
    return [Modes(limits, case, rating_pu) for case in cases]


class Modes:
    """The natural modes of the network with one plan's banks, in one switching state."""

    def __init__(self, limits: ResonanceLimit, case: SwitchingState, rating_pu: Floats) -> None:
        self._limits, self.period, self._bus_count = limits, case.period, len(rating_pu)
        states = case.states(rating_pu)
        self._scanner = limits.scanner(case.controls[0].level)
        susceptance = rating_pu[:, case.period].copy()
        np.add.at(susceptance, *self._scanner.existing_susceptance(states[0]))
        self._used = np.flatnonzero(susceptance > 0)
        self._susceptance = susceptance[self._used]
        root = np.sqrt(self._susceptance)
        values, shapes = np.linalg.eigh(root[:, None] * self._scanner.reactance(self._used) * root)
        self.values: Floats = np.maximum(values[::-1], _LEAST_EIGENVALUE)
        self._currents = root[:, None] * shapes[:, ::-1]
        peaks = [peak.order for state in states for peak in limits.peaks(state)]
        self._correction = self._corrections(np.array(peaks))

    def orders(self, values: Floats) -> Floats:
        """The lowest and the highest that each mode may have. Modes are on the last axis."""
        count = values.shape[-1]
        lossless = 1 / np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))
        return np.stack([lossless * each[:count] for each in self._correction])

    def excess(self, values: Floats) -> Floats:
        excess: Floats = self._limits.order_excess(self.orders(values)).max(axis=0).sum(axis=-1)
        return excess

    @property
    def in_reach(self) -> Ints:
        """The modes that a few moves could bring into a band."""
        return np.flatnonzero(self.values > (MODE_REACH * self._limits.bands.max()) ** -2)

    def slopes(self, modes: Ints) -> Floats:
        """Per bus, the slopes of these modes' eigenvalues in its rating."""
        if not len(modes):
            return np.zeros((self._bus_count, 0))
        voltages = self._scanner.voltages(self._used, self._currents[:, modes])
        slopes: Floats = np.square(voltages) / self.values[modes]
        return slopes

    def values_after(self, buses: Ints, change_pu: Floats) -> Floats:
        """The eigenvalues per plan and mode, where each plan changes the ratings at a few buses."""
        used = np.broadcast_to(self._used, (len(buses), len(self._used)))
        every = np.column_stack([used, buses])
        susceptance = np.zeros(every.shape)
        susceptance[:, : len(self._used)] = self._susceptance
        for bus, change in zip(buses.T, change_pu.T, strict=True):
            susceptance[np.arange(len(buses)), (every == bus[:, None]).argmax(axis=1)] += change
        root = np.sqrt(np.maximum(susceptance, 0))
        distinct = np.union1d(self._used, buses)
        place = np.searchsorted(distinct, every)
        among = self._scanner.reactance(distinct)[place[:, :, None], place[:, None, :]]
        values = np.linalg.eigvalsh(root[:, :, None] * among * root[:, None, :])
        return np.asarray(values[:, ::-1], np.float64)

    def _corrections(self, peaks: Floats) -> Floats:
        """Per mode, the least and the greatest ratio of a true peak to its lossless order. Unequal
        phases, or taps, give one mode several peaks."""
        ratios: Floats = np.full((2, len(self.values) + _MOST_BUSES_CHANGED), np.nan)
        for ratio in peaks[:, None] * self.values**0.5 if len(self.values) else ():
            mode = np.abs(np.log(ratio)).argmin()
            if abs(ratio[mode] - 1) < MATCHED_SHARE:
                low, high = ratios[:, mode]
                ratios[:, mode] = np.fmin(low, ratio[mode]), np.fmax(high, ratio[mode])
        ratios = np.nan_to_num(ratios, nan=1.0)
        return ratios[:1] if np.array_equal(*ratios) else ratios


def steered_plans(search: Search, counts: Ints, reference: Reference) -> Iterator[Design]:
    """From the best plan with no regard to resonance, one for each of the nearest gaps.

    A charge on each bus, in step with how much a bank there lowers a resonance, steers the dynamic
    programme. It reaches in a few rounds what would take a local search a move for every bank.
    """
    problem, model = search.problem, Surrogate(search, reference)
    bands, slope = problem.evaluator.resonance.bands, model.slope
    every = modes_of(problem, reference, reference.rating_pu)
    first = min(float(modes.orders(modes.values).min(initial=bands.max())) for modes in every)
    gaps = list(zip([0, *bands[:, 1]], [*bands[:, 0], np.inf], strict=True))
    nearest = sorted(gaps[:-1], key=lambda gap: max(gap[0] / first, first / gap[1]))
    bank_price = problem.lowest_price_per_pu * problem.study.costs.ownership_factor
    step = FIRST_STEERING * np.abs(slope[problem.allowed]).max(initial=bank_price)
    for gap in [gaps[-1], *nearest[: MOST_GAPS - 1]]:
        model.slope, steered = slope.copy(), counts
        for done in range(RAISING_ROUNDS):
            if not (push := _push(model, steered, *gap)).any():
                break
            model.slope += step * GROWTH_STEP**done * push
            steered = best_on_surrogate(model, steered, search.multipliers)
        yield Design(steered, reference.changes)


def _push(model: Surrogate, counts: Ints, low: float, high: float) -> Floats:
    """Per bus and period: positive to raise the orders that are wrong, negative to lower the first
    resonance to between these orders."""
    problem, push = model.problem, np.zeros(model.slope.shape)
    every = modes_of(problem, model.reference, problem.space.kvar(counts) / BASE_KVA)
    heaviest = max(every, key=lambda modes: modes.values.max(initial=0))
    for modes in every:
        orders = modes.orders(modes.values)
        wrong = (orders < low) | (problem.evaluator.resonance.order_excess(orders) > 0)
        direction = np.sign(wrong.sum(axis=0))
        if modes is heaviest and len(direction) and orders[-1, 0] > high:
            direction[0] = -1
        slopes = modes.slopes(moved := np.flatnonzero(direction))
        share = slopes / slopes[problem.allowed].max(axis=0, initial=1e-30)
        push[:, modes.period] += share @ direction[moved]
    return push
