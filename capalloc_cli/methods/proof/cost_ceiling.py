"""What holds for every plan that costs no more than a ceiling, without any expansion."""

from dataclasses import replace

import numpy as np

from capalloc_cli.methods.proof import settings
from capalloc_cli.methods.proof.branch_flow import BranchFlow, Interval
from capalloc_cli.methods.proof.enclosure import (
    BankOutput,
    Enclosure,
    demand,
    demand_below,
    most_absorbed,
    tighten,
    widest,
)
from capalloc_cli.methods.search.dynamic_programme import KvarRanges
from capalloc_cli.methods.search.settings import NUMERICAL_MARGIN
from capalloc_cli.model.arrays import Floats

_ROUNDING = 1e-6
_HUGE = 1e100


def first_enclosure(flow: BranchFlow, ceiling: float) -> tuple[Enclosure, list[KvarRanges]]:
    known = widest(flow)
    most_invested = max(ceiling - _least_consumption(flow, known.voltage2), 0)
    windows = [flow.problem.full_windows(most_invested)] * flow.problem.period_count
    if ceiling == np.inf:
        return known, windows
    known = within_cost(flow, known, ceiling)
    known = tighten(flow, known, windows) or known
    return known, affordable(flow, known, windows, ceiling)


def least_cost(flow: BranchFlow, known: Enclosure) -> float:
    """Of the cost terms."""
    lost = (known.current2 * flow.r).low + (known.voltage2 * flow.conductance).low
    sources = flow.tree.parent < 0
    cost = lost.sum(axis=0) @ flow.problem.loss_price + _least_consumption(flow, known.voltage2)
    cost += known.active.least_magnitude[sources].sum(axis=0) @ flow.kva_price
    free = flow.free_share * np.clip(known.active.high[sources], 0, _HUGE)
    charged = np.maximum(known.reactive.low[sources] - free, 0)
    return float(cost + charged.sum(axis=0) @ flow.kvar_price)


def _least_consumption(flow: BranchFlow, voltage2: Interval) -> float:
    """The one term that can be negative."""
    if not flow.load_price.any():
        return 0.0
    drawn = demand(flow, voltage2)[0] - voltage2 * flow.conductance
    rise = drawn.map(lambda each: each.sum(axis=0)) + flow.load_offset
    rounding = NUMERICAL_MARGIN * np.abs(flow.load_price * flow.load_offset).sum()
    return float((rise * flow.load_price).low.sum() - rounding)


def within_cost(flow: BranchFlow, known: Enclosure, ceiling: float) -> Enclosure:
    """No operating point loses more than the ceiling leaves for it."""
    return _losing_at_most(
        flow, known, _over(_spare(flow, known, ceiling), flow.problem.loss_price)
    )


def affordable(
    flow: BranchFlow, known: Enclosure, windows: list[KvarRanges], ceiling: float
) -> list[KvarRanges]:
    """Drop ratings whose reverse flow along the path to the source would alone pass the ceiling.

    Any one point could lose so much that its voltages say nothing. So each is given a cap: either
    it loses that much more than its least, or the enclosure under the cap holds for it.
    """
    problem, choices = flow.problem, flow.problem.choices
    spare, period_price = _spare(flow, known, ceiling), problem.by_period(problem.loss_price)
    cap = _over(settings.LOSS_CAP_SHARE * spare, period_price[problem.period_of_point])
    capped = _losing_at_most(flow, known, cap)
    absorbed = most_absorbed(flow, capped.current2.high, capped.most_lost)
    absorbed += demand_below(flow, capped.voltage2)[1].high
    at_least = BankOutput(flow, capped.voltage2, capped.drop, windows).per_rating_below.low
    with_none, rise = _output_by_rise(flow, capped, absorbed)
    counted = known.current2.low * capped.voltage2.high - known.active.least_magnitude**2
    weight = np.maximum(flow.r, 0) / capped.voltage2.high
    unit_price = min(choices.investment[1:] / choices.units[1:], default=0.0)

    narrowed = []
    for period, part in enumerate(windows):
        count = settings.TRIED_RATINGS * (1 + flow.impedance_banks)
        units = np.unique(np.geomspace(1, max(part.high.max(), 0) + 1, count).astype(np.int64))
        outputs = rating = flow.rating(units).low
        if flow.impedance_banks:
            outputs = np.append(0, np.geomspace(rating[0] / 2, rating[-1], 2 * count))
        cost = np.zeros((flow.tree.size, 1)) + unit_price * units
        for point in np.flatnonzero(problem.period_of_point == period).tolist():
            at = np.s_[:, point, None]
            reverse = np.maximum(outputs - absorbed[at], 0)
            lost = flow.tree.path_sum(weight[at] * np.maximum(reverse**2 - counted[at], 0))
            if flow.impedance_banks:
                output = rating * at_least[at]
                for _ in range(settings.RISE_STEPS):
                    output = np.maximum(output, rating * (with_none[at] + rise[:, None] * output))
                lost = np.take_along_axis(lost, np.searchsorted(outputs, output, "right") - 1, 1)
            cost += problem.loss_price[point] * np.minimum(lost, cap[point])
        too_dear = cost > spare
        high = np.where(too_dear.any(axis=1), units[too_dear.argmax(axis=1)] - 1, part.high)
        narrowed.append(KvarRanges(part.low, np.minimum(part.high, high)))
    return narrowed


def _output_by_rise(flow: BranchFlow, known: Enclosure, absorbed: Floats) -> tuple[Floats, Floats]:
    """If the banks below a bus give g in all, each gives at least the first + the second·g for its
    rating, since g raises the voltage along the path. `absorbed` is the most Q with no banks."""
    tree = flow.tree
    if not flow.impedance_banks or min(flow.r.min(), flow.x.min()) < 0:
        return np.zeros_like(absorbed), np.zeros(tree.size)
    active = demand_below(flow, known.voltage2)[0].high + known.most_lost
    per_loss = np.divide(flow.z2, flow.r, out=np.zeros_like(flow.z2), where=flow.r > 0)
    by_current = -tree.path_minimum(-per_loss[:, 0])[:, None] * known.most_lost
    drop = 2 * (flow.r * active + flow.x * absorbed) + (flow.r == 0) * flow.z2 * known.current2.high
    lowest = tree.subtree_minimum(flow.source_voltage2 - tree.path_sum(drop) - by_current)
    ratio2 = tree.subtree_minimum(flow.ratio2)
    return ratio2 * lowest, 2 * (ratio2 * tree.path_sum(flow.x))[:, 0]


def _spare(flow: BranchFlow, known: Enclosure, ceiling: float) -> float:
    """The most that a plan's investment and further losses can cost."""
    spare = ceiling - least_cost(flow, known)
    if flow.load_price.any():
        # Or, with half of the losses' price spent on a floor for the consumption, twice the rest.
        lost = (np.maximum(flow.r, 0) * known.current2.low).sum(axis=0) @ flow.problem.loss_price
        others = spare + _least_consumption(flow, known.voltage2) + float(lost) / 2
        spare = min(spare, 2 * (others - _floor_with_half_the_losses(flow, known)))
    return max(spare, 0) + _ROUNDING * (abs(ceiling) + 1)


def _floor_with_half_the_losses(flow: BranchFlow, known: Enclosure) -> float:
    """Of the consumption. With losses L, each voltage is within √(K·L) of its source's, so the
    cost of a point is within some A·√L of that at the source's; and p·L/2 − A·√L ≥ −A²/(2·p)."""
    at_source = np.broadcast_to(flow.source_voltage2, flow.power.shape)
    linear = 0 if flow.current is None else flow.current.real
    square = (0 if flow.impedance is None else flow.impedance.real) - flow.conductance
    ends = known.voltage2.low, known.voltage2.high, at_source
    steepest = np.max([np.abs(linear + 2 * square * np.sqrt(end)) for end in ends], axis=0)
    swing = flow.load_price * (steepest * np.sqrt(_squared_reach_per_loss(flow))).sum(axis=0)
    dip = swing**2 / (2 * np.maximum(flow.problem.loss_price, 1 / _HUGE))
    return _least_consumption(flow, Interval(at_source, at_source)) - float(dip.sum())


def _squared_reach_per_loss(flow: BranchFlow) -> Floats:
    """By Cauchy and Schwarz, (Σ |z|·|I|)² ≤ Σ |z|²/r · Σ r·l along the path from the source."""
    per_loss = np.divide(flow.z2, flow.r, out=np.where(flow.z2 > 0, _HUGE, 0), where=flow.r > 0)
    return flow.tree.path_sum(per_loss)


def _over(cost: float, price: Floats) -> Floats:
    return np.divide(cost, price, out=np.full_like(price, _HUGE), where=price > 0)


def _losing_at_most(flow: BranchFlow, known: Enclosure, extra: Floats) -> Enclosure:
    """If the positive resistances lose at most this much more than their least, per point."""
    resistance, least = np.maximum(flow.r, 0), known.current2.low
    most_lost = np.minimum((resistance * least).sum(axis=0) + extra, known.most_lost)
    most = least + np.divide(extra, resistance, out=np.full_like(least, _HUGE), where=flow.r > 0)
    current2 = Interval(least, np.minimum(most, known.current2.high))
    reach = np.sqrt(_squared_reach_per_loss(flow) * most_lost) + _ROUNDING
    source = np.sqrt(flow.source_voltage2)
    voltage2 = known.voltage2 & Interval(np.maximum(source - reach, 0) ** 2, (source + reach) ** 2)
    return replace(known, voltage2=voltage2, current2=current2, most_lost=most_lost)
