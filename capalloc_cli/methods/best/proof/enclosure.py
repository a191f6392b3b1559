"""An interval power flow: ranges that hold the flows of every plan within given windows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from capalloc_cli.methods.best.proof.bank_output import BankOutput
from capalloc_cli.methods.best.proof.branch_flow import BranchFlow
from capalloc_cli.methods.best.proof.interval import Interval
from capalloc_cli.methods.best.tree.windows import Windows
from capalloc_cli.methods.best.tuning import proof as tuning
from capalloc_cli.model.arrays import Floats

_ROUNDING = 1e-11
_COST_ROUNDING = 1e-6
_REACTANCE_RATIOS = np.array(tuning.REACTANCE_RATIOS)


@dataclass(frozen=True, eq=False)
class Enclosure:
    voltage2: Interval
    current2: Interval
    drop: Interval  # the parent's v less the bus's own
    active: Interval
    reactive: Interval
    most_lost: Floats  # in all the series resistances together, per point


def widest(flow: BranchFlow, cost_ceiling: float) -> Enclosure:
    """What holds for any operable plan that costs no more than the ceiling."""
    voltage2 = flow.allowed_voltage2
    parent = voltage2.map(flow.parent_voltage2)
    with np.errstate(divide="ignore"):
        most = (np.sqrt(voltage2.high) + np.sqrt(parent.high)) ** 2 / flow.z2
    current2 = Interval(np.zeros_like(most), most)
    allowance = _series_loss_allowance(flow, voltage2, current2, cost_ceiling)
    most = np.minimum(most, np.divide(allowance, flow.r, out=most.copy(), where=flow.r > 0))
    anything = Interval(np.full_like(most, -np.inf), np.full_like(most, np.inf))
    current2 = Interval(current2.low, most)
    return Enclosure(voltage2, current2, parent - voltage2, anything, anything, allowance)


def tighten(flow: BranchFlow, known: Enclosure, windows: list[Windows]) -> Enclosure | None:
    """One pass over the equations. None if they show that no plan is left."""
    active, reactive, most = _flows(flow, known, windows)
    least = (active.least_magnitude**2 + reactive.least_magnitude**2) / known.voltage2.high
    current2 = Interval(least * (1 - _ROUNDING), most) & known.current2
    drop = (active * (2 * flow.r) + reactive * (2 * flow.x) + current2 * flow.z2) & known.drop
    # The drop is convex in Q, so it is largest at one of Q's ends, with that end's own current.
    at_ends = [
        2 * flow.x * end + flow.z2 * (active.largest_magnitude**2 + end**2) / known.voltage2.low
        for end in (reactive.low, reactive.high)
    ]
    drop = Interval(
        drop.low, np.minimum(drop.high, (active * (2 * flow.r)).high + np.maximum(*at_ends))
    )
    voltage2 = -drop.map(flow.tree.path_sum) + flow.source_voltage2
    voltage2 = Interval(voltage2.low - _ROUNDING, voltage2.high + _ROUNDING) & known.voltage2
    if (voltage2.low > voltage2.high).any() or (current2.low > current2.high).any():
        return None
    return Enclosure(voltage2, current2, drop, active, reactive, known.most_lost)


def affordable(
    flow: BranchFlow, known: Enclosure, windows: list[Windows], cost_ceiling: float
) -> list[Windows]:
    """Drop ratings whose reverse flow along the path to the source would alone pass the ceiling."""
    problem, tree, choices = flow.problem, flow.tree, flow.problem.choices
    resistance = np.maximum(flow.r, 0)
    absorbed = _most_absorbed(flow, known.current2.high, known.most_lost)
    absorbed += _demand_below(flow, known.voltage2)[1].high
    weight = problem.loss_price * resistance / known.voltage2.high
    spare = cost_ceiling - _sure_cost(flow, known.voltage2, known.current2)
    spare -= (weight * known.active.least_magnitude**2).sum()

    least_output = BankOutput(flow, known.voltage2, known.drop, windows).per_rating_below.low
    least_output = least_output * (choices.unit_pu - choices.unit_error_pu)
    unit_price = (
        (choices.investment[1:] / choices.units[1:]).min() if len(choices.units) > 1 else 0.0
    )
    narrowed = []
    for period, part in enumerate(windows):
        units = np.unique(
            np.geomspace(1, part.high.max() + 1, tuning.TRIED_RATINGS).astype(np.int64)
        )
        cost = np.zeros((tree.size, len(units)))
        for point in np.flatnonzero(problem.period_of_point == period).tolist():
            reverse = np.maximum(units * least_output[:, point, None] - absorbed[:, point, None], 0)
            cost += weight[:, point, None] * reverse**2
        too_dear = (
            tree.path_sum(cost) + unit_price * units > spare * (1 + _COST_ROUNDING) + _COST_ROUNDING
        )
        high = np.where(too_dear.any(axis=1), units[too_dear.argmax(axis=1)] - 1, part.high)
        narrowed.append(Windows(part.low, np.minimum(part.high, high)))
    return narrowed


def _most_absorbed(flow: BranchFlow, current2: Floats, most_lost: Floats) -> Floats:
    """By the reactances below each bus. For any ratio k, Σ x·l ≤ k·Σ r·l + Σ (x − k·r)₊·l."""
    beyond = np.maximum(flow.x - _REACTANCE_RATIOS * np.maximum(flow.r, 0), 0)
    absorbed = flow.tree.descendants_sum(beyond[:, :, None] * current2[:, None, :])
    absorbed[:, 1:] += _REACTANCE_RATIOS[1:, None] * most_lost
    least: Floats = absorbed.min(axis=1)
    return least


def _sure_cost(flow: BranchFlow, voltage2: Interval, current2: Interval) -> float:
    """The least cost of all losses but those in positive series resistances."""
    negative = np.minimum(flow.r, 0) * np.where(flow.r < 0, current2.high, 0)
    return float(
        (negative + (voltage2 * flow.conductance).low).sum(axis=0) @ flow.problem.loss_price
    )


def _series_loss_allowance(
    flow: BranchFlow, voltage2: Interval, current2: Interval, cost_ceiling: float
) -> Floats:
    """Per point, the most that positive series resistances can lose in all."""
    price = flow.problem.loss_price
    spare = max(cost_ceiling - _sure_cost(flow, voltage2, current2), _ROUNDING) * (
        1 + _COST_ROUNDING
    )
    return np.divide(spare, price, out=np.full_like(price, np.inf), where=price > 0)


def _demand_below(flow: BranchFlow, voltage2: Interval) -> tuple[Interval, Interval]:
    totals = []
    for part in (np.real, np.imag):
        drawn = Interval(part(flow.power), part(flow.power))
        if flow.current is not None:
            drawn += voltage2.map(np.sqrt) * part(flow.current)
        if flow.impedance is not None:
            drawn += voltage2 * part(flow.impedance)
        totals.append(drawn.map(flow.tree.subtree_sum))
    return totals[0], totals[1]


def _with_losses(
    flow: BranchFlow, active: Interval, reactive: Interval, current2: Interval
) -> tuple[Interval, Interval]:
    lost, absorbed = current2 * flow.r, current2 * flow.x
    below = flow.tree.descendants_sum(
        np.stack([lost.low, lost.high, absorbed.low, absorbed.high], axis=2)
    )
    return active + Interval(below[..., 0], below[..., 1]), reactive + Interval(
        below[..., 2], below[..., 3]
    )


def _flows(
    flow: BranchFlow, known: Enclosure, windows: list[Windows]
) -> tuple[Interval, Interval, Floats]:
    """P, Q and the upper end of l."""
    drawn_p, drawn_q = _demand_below(flow, known.voltage2)
    net_q = drawn_q - BankOutput(flow, known.voltage2, known.drop, windows).total()

    def implied_current2(guess: Floats) -> Floats:
        p, q = _with_losses(flow, drawn_p, net_q, Interval(known.current2.low, guess))
        most = (p.largest_magnitude**2 + q.largest_magnitude**2) / known.voltage2.low
        return np.minimum(most * (1 + _ROUNDING), known.current2.high)

    most = _from_the_leaves(implied_current2, known.current2.low)
    most = implied_current2(np.where(flow.z2 > 0, known.current2.high, 0) if most is None else most)
    p, q = _with_losses(flow, drawn_p, net_q, Interval(known.current2.low, most))
    p = Interval(p.low, np.minimum(p.high, drawn_p.high + known.most_lost))
    q_high = np.minimum(q.high, net_q.high + _most_absorbed(flow, most, known.most_lost))
    return p, Interval(q.low, q_high), most


def _from_the_leaves(implied: Callable[[Floats], Floats], guess: Floats) -> Floats | None:
    """Non-negative upper bounds, each of which rests on its bus's descendants alone.

    If a guess implies no more than itself, it holds at the leaves and, by induction, everywhere.
    """
    for _ in range(tuning.INDUCTION_STEPS):
        bound = implied(guess)
        if (bound <= guess).all():
            return guess
        guess = bound * (1 + tuning.INDUCTION_MARGIN)
    return None
