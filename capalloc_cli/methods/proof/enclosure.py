"""An interval power flow, which encloses the flows of every plan within given kvar ranges.

A ceiling on the cost narrows both the intervals and the ranges, since it caps the losses.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from capalloc_cli.methods.proof.branch_flow import BranchFlow, Interval, State
from capalloc_cli.methods.search.dynamic_programme import KvarRanges
from capalloc_cli.methods.search.problem import NUMERICAL_MARGIN
from capalloc_cli.model.arrays import Floats, Ints

# From an array per bus, picks the value for each of some states of a dynamic programme.
Pick = Callable[[Floats], Floats]


def range_ends(ranges: list[KvarRanges]) -> tuple[Ints, Ints]:
    """The lowest and the highest units at and below each bus, per bus and period."""
    low, high = [part.low for part in ranges], [part.high for part in ranges]
    return np.column_stack(low), np.column_stack(high)


class BankOutput:
    """Bank k gives c_k·h_k. With C the rating below a bus, their sum is bounded in two ways:
    by C times the range of h below, and by parts, as C_j·h_j + Σ descendants C_k·(h_k − h_parent).
    """

    def __init__(
        self, flow: BranchFlow, voltage2: Interval, drop: Interval, ranges: list[KvarRanges]
    ) -> None:
        self._flow, tree, periods = flow, flow.tree, flow.problem.period_of_point
        low, high = (end[:, periods] for end in range_ends(ranges))
        self.rating = Interval(flow.rating(low).low, flow.rating(high).high)
        self.per_rating = self.per_rating_below = own = voltage2.map(flow.bank_output)
        if flow.impedance_banks:
            self.per_rating_below = Interval(
                tree.subtree_minimum(own.low), -tree.subtree_minimum(-own.high)
            )
            ratio_step = flow.ratio2 - tree.at_parent(flow.ratio2)
            self.step_by_ratio = voltage2.map(flow.parent_voltage2) * ratio_step
            self.step = self.step_by_ratio - drop * flow.ratio2  # h less the parent's

    def total(self) -> Interval:
        if not self._flow.impedance_banks:
            return self.rating
        steps = (self.rating * self.step).map(self._flow.tree.descendants_sum)
        return (self.rating * self.per_rating + steps) & (self.rating * self.per_rating_below)

    def largest_change(self, state: State) -> Floats:
        """The most by which the rating below each bus can differ from the state's."""
        return (self.rating - self._flow.tree.subtree_sum(state.rating)).largest_magnitude

    def least_change(self, state: State) -> Callable[[Interval, Pick], list[Floats]]:
        """A function from the rating below a bus to the least change in the output there. For
        impedance banks it gives a second bound, at the bus's lowest v, that grows with that v."""
        flow, tree = self._flow, self._flow.tree
        rating_then = tree.subtree_sum(state.rating)
        output_then = tree.subtree_sum(state.rating * flow.bank_output(state.voltage2))
        if flow.impedance_banks:
            error = tree.descendants_sum(self.largest_change(state) * self.step.largest_magnitude)

        def least(rating: Interval, pick: Pick) -> list[Floats]:
            moved = (rating - pick(rating_then)).least_magnitude
            if not flow.impedance_banks:
                return [moved]
            below = self.per_rating_below.map(pick)
            output = Interval(rating.low * below.low, rating.high * below.high)
            by_parts = moved * pick(self.per_rating.low) - pick(error)
            return [np.maximum((output - pick(output_then)).least_magnitude, by_parts), by_parts]

        return least


_ROUNDING = 1e-11
_HUGE = 1e100
_REACTANCE_RATIOS = np.array([0.0, 0.5, 1, 2, 4, 16, 64])  # x/r, tried in bounding Σ x·l by Σ r·l
INDUCTION_STEPS = 40
INDUCTION_MARGIN = 1e-3  # lets the iteration for an upper bound overtake its fixed point


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Intervals per bus and operating point, in the terms of `branch_flow.py`."""

    voltage2: Interval
    current2: Interval
    drop: Interval  # the parent's v less the bus's own
    active: Interval
    reactive: Interval
    without_banks: Interval  # Q, with the output of the new banks below added back
    most_lost: Floats  # in all the series resistances together, per point


def widest(flow: BranchFlow) -> Enclosure:
    """What holds for any plan whose voltages are allowed."""
    voltage2 = flow.allowed_voltage2
    parent = voltage2.map(flow.parent_voltage2)
    with np.errstate(divide="ignore"):
        most = (np.sqrt(voltage2.high) + np.sqrt(parent.high)) ** 2 / flow.z2
    current2 = Interval(np.zeros_like(most), np.minimum(most, _HUGE))
    anything = Interval(np.full_like(most, -np.inf), np.full_like(most, np.inf))
    most_lost = np.full(most.shape[1], _HUGE)
    return Enclosure(voltage2, current2, parent - voltage2, anything, anything, anything, most_lost)


def tighten(flow: BranchFlow, known: Enclosure, ranges: list[KvarRanges]) -> Enclosure | None:
    """One pass over the equations. None if they show that no plan is left."""
    active, reactive, without_banks, most = _flows(flow, known, ranges)
    least_power2 = (active.least_magnitude**2 + reactive.least_magnitude**2) * (1 - _ROUNDING)
    current2 = Interval(least_power2 / known.voltage2.high, most) & known.current2
    drop = (active * (2 * flow.r) + reactive * (2 * flow.x) + current2 * flow.z2) & known.drop
    # The drop is convex in Q, so it is largest at one of Q's ends, with that end's own current.
    at_ends = [
        2 * flow.x * end + flow.z2 * (active.largest_magnitude**2 + end**2) / known.voltage2.low
        for end in (reactive.low, reactive.high)
    ]
    drop = drop.at_most((active * (2 * flow.r)).high + np.maximum(*at_ends))
    voltage2 = -drop.map(flow.tree.path_sum) + flow.source_voltage2
    voltage2 = Interval(voltage2.low - _ROUNDING, voltage2.high + _ROUNDING) & known.voltage2
    if (voltage2.low > voltage2.high).any():
        return None
    current2 &= Interval(least_power2 / voltage2.high, most)
    if (current2.low > current2.high).any():
        return None
    return Enclosure(voltage2, current2, drop, active, reactive, without_banks, known.most_lost)


def most_absorbed(flow: BranchFlow, current2: Floats, most_lost: Floats) -> Floats:
    """The most Q that the lines below each bus absorb: Σ x·l ≤ k·Σ r·l + Σ (x − k·r)₊·l, any k."""
    beyond = np.maximum(flow.x - _REACTANCE_RATIOS * np.maximum(flow.r, 0), 0)
    absorbed = flow.tree.descendants_sum(beyond[:, :, None] * current2[:, None, :])
    absorbed[:, 1:] += _REACTANCE_RATIOS[1:, None] * most_lost
    least: Floats = absorbed.min(axis=1)
    return least


def demand(flow: BranchFlow, voltage2: Interval) -> tuple[Interval, Interval]:
    """Each bus's own P and Q, with no new bank."""
    own = []
    for part in (np.real, np.imag):
        drawn = Interval(part(flow.power), part(flow.power))
        if flow.current is not None:
            drawn += voltage2.map(np.sqrt) * part(flow.current)
        if flow.impedance is not None:
            drawn += voltage2 * part(flow.impedance)
        own.append(drawn)
    return own[0], own[1]


def demand_below(flow: BranchFlow, voltage2: Interval) -> tuple[Interval, Interval]:
    active, reactive = demand(flow, voltage2)
    return active.map(flow.tree.subtree_sum), reactive.map(flow.tree.subtree_sum)


def _with_losses(
    flow: BranchFlow, active: Interval, reactive: Interval, current2: Interval
) -> tuple[Interval, Interval]:
    lost, absorbed = current2 * flow.r, current2 * flow.x
    ends = np.stack([lost.low, lost.high, absorbed.low, absorbed.high], axis=2)
    below = flow.tree.descendants_sum(ends).transpose(2, 0, 1)
    return active + Interval(*below[:2]), reactive + Interval(*below[2:])


def _flows(
    flow: BranchFlow, known: Enclosure, ranges: list[KvarRanges]
) -> tuple[Interval, Interval, Interval, Floats]:
    """P, Q, Q without the new banks, and the upper end of l."""
    drawn_p, drawn_q = demand_below(flow, known.voltage2)
    net_q = drawn_q - BankOutput(flow, known.voltage2, known.drop, ranges).total()

    def implied_current2(guess: Floats) -> Floats:
        p, q = _with_losses(flow, drawn_p, net_q, Interval(known.current2.low, guess))
        most = (p.largest_magnitude**2 + q.largest_magnitude**2) / known.voltage2.low
        return np.minimum(most * (1 + _ROUNDING), known.current2.high)

    most = _from_the_leaves(implied_current2, known.current2.low)
    most = implied_current2(np.where(flow.z2 > 0, known.current2.high, 0) if most is None else most)
    p, q = _with_losses(flow, drawn_p, net_q, Interval(known.current2.low, most))
    p = p.at_most(drawn_p.high + known.most_lost)
    q_high = np.minimum(q.high, net_q.high + most_absorbed(flow, most, known.most_lost))
    without_banks = Interval(q.low - net_q.low, q_high - net_q.high) + drawn_q
    reactance, p2 = np.maximum(flow.x, 0), p.largest_magnitude**2

    def implied_gain(guess: Floats) -> Floats:
        """How far Q at a sending end can pass the bound at its receiving end. The large currents
        of too many banks do absorb reactive power, but seldom more than those banks give."""
        high = drawn_q.high + flow.tree.descendants_sum(guess)
        sent = [end + reactance * (p2 + end**2) / known.voltage2.low for end in (q.low, high)]
        return np.minimum(np.maximum(*sent) - high + _ROUNDING, reactance * most)

    gain = _from_the_leaves(implied_gain, np.zeros_like(most))
    if gain is not None:
        q_high = np.minimum(q_high, drawn_q.high + flow.tree.descendants_sum(gain))
    return p, Interval(q.low, q_high), without_banks, most


def _from_the_leaves(implied: Callable[[Floats], Floats], guess: Floats) -> Floats | None:
    """Non-negative upper bounds, each of which rests on its bus's descendants alone.

    If a guess implies no more than itself, it holds at the leaves and, by induction, everywhere.
    """
    for _ in range(INDUCTION_STEPS):
        bound = implied(guess)
        if (bound <= guess).all():
            return guess
        guess = bound * (1 + INDUCTION_MARGIN)
    return None


_COST_ROUNDING = 1e-6  # widens what is deduced from a cost
TRIED_RATINGS = 24  # in each kvar range, in seeking the least that is too dear
RISE_STEPS = 3  # of the iteration between an impedance bank's output and the voltage that it raises
LOSS_CAP_SHARE = 1.3  # the cap on a period's losses, as a share of the cost that the ceiling leaves


def first_enclosure(flow: BranchFlow, ceiling: float) -> tuple[Enclosure, list[KvarRanges]]:
    known = widest(flow)
    most_invested = max(ceiling - _least_consumption(flow, known.voltage2), 0)
    ranges = [flow.problem.full_ranges(most_invested)] * flow.problem.period_count
    if ceiling == np.inf:
        return known, ranges
    known = within_cost(flow, known, ceiling)
    known = tighten(flow, known, ranges) or known
    return known, affordable(flow, known, ranges, ceiling)


def least_cost(flow: BranchFlow, known: Enclosure) -> float:
    """A lower bound on the cost terms, from the enclosure alone."""
    lost = (known.current2 * flow.r).low + (known.voltage2 * flow.conductance).low
    sources = flow.tree.parent < 0
    cost = lost.sum(axis=0) @ flow.problem.loss_price + _least_consumption(flow, known.voltage2)
    cost += known.active.least_magnitude[sources].sum(axis=0) @ flow.kva_price
    free = flow.free_share * np.clip(known.active.high[sources], 0, _HUGE)
    charged = np.maximum(known.reactive.low[sources] - free, 0)
    return float(cost + charged.sum(axis=0) @ flow.kvar_price)


def _least_consumption(flow: BranchFlow, voltage2: Interval) -> float:
    """A lower bound on the cost of consumption, the one term that can be negative."""
    if not flow.load_price.any():
        return 0.0
    drawn = demand(flow, voltage2)[0] - voltage2 * flow.conductance
    rise = drawn.map(lambda each: each.sum(axis=0)) + flow.load_offset
    rounding = NUMERICAL_MARGIN * np.abs(flow.load_price * flow.load_offset).sum()
    return float((rise * flow.load_price).low.sum() - rounding)


def within_cost(flow: BranchFlow, known: Enclosure, ceiling: float) -> Enclosure:
    """Narrow the enclosure: no operating point loses more than the ceiling leaves for it."""
    extra = _over(_spare(flow, known, ceiling), flow.problem.loss_price)
    return _losing_at_most(flow, known, extra)


def affordable(
    flow: BranchFlow, known: Enclosure, ranges: list[KvarRanges], ceiling: float
) -> list[KvarRanges]:
    """Drop ratings whose reverse flow along the path to the source would alone pass the ceiling.

    Any one point could lose so much that its voltages say nothing. So each is given a cap: either
    it loses that much more than its least, or the enclosure under the cap holds for it.
    """
    problem, choices = flow.problem, flow.problem.choices
    spare, period_price = _spare(flow, known, ceiling), problem.by_period(problem.loss_price)
    cap = _over(LOSS_CAP_SHARE * spare, period_price[problem.period_of_point])
    capped = _losing_at_most(flow, known, cap)
    absorbed = most_absorbed(flow, capped.current2.high, capped.most_lost)
    absorbed += demand_below(flow, capped.voltage2)[1].high
    at_least = BankOutput(flow, capped.voltage2, capped.drop, ranges).per_rating_below.low
    with_none, rise = _output_by_rise(flow, capped, absorbed)
    counted = known.current2.low * capped.voltage2.high - known.active.least_magnitude**2
    weight = np.maximum(flow.r, 0) / capped.voltage2.high
    unit_price = min(choices.investment[1:] / choices.units[1:], default=0.0)

    narrowed = []
    for period, part in enumerate(ranges):
        count = TRIED_RATINGS * (1 + flow.impedance_banks)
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
                for _ in range(RISE_STEPS):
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
    return max(spare, 0) + _COST_ROUNDING * (abs(ceiling) + 1)


def _floor_with_half_the_losses(flow: BranchFlow, known: Enclosure) -> float:
    """A lower bound on the cost of consumption and half of the losses L, whose price is p.

    Each voltage is within √(K·L) of its source's, so the cost of consumption is within some A·√L
    of that at the source's voltage; and p·L/2 − A·√L ≥ −A²/(2·p).
    """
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
    """The enclosure if, per point, the positive resistances lose at most `extra` over the least."""
    resistance, least = np.maximum(flow.r, 0), known.current2.low
    most_lost = np.minimum((resistance * least).sum(axis=0) + extra, known.most_lost)
    most = least + np.divide(extra, resistance, out=np.full_like(least, _HUGE), where=flow.r > 0)
    reach = np.sqrt(_squared_reach_per_loss(flow) * most_lost) + _COST_ROUNDING
    source = np.sqrt(flow.source_voltage2)
    voltage2 = known.voltage2 & Interval(np.maximum(source - reach, 0) ** 2, (source + reach) ** 2)
    return replace(
        known, voltage2=voltage2, current2=known.current2.at_most(most), most_lost=most_lost
    )
