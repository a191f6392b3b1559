"""An interval power flow: ranges that hold the flows of every plan within given windows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from capalloc_cli.methods.proof import settings
from capalloc_cli.methods.proof.branch_flow import BranchFlow, Interval, State
from capalloc_cli.methods.search.dynamic_programme import KvarRanges
from capalloc_cli.model.arrays import Floats

# Lays out an array per bus and point, or per bus and period, as some states of the buses are.
Pick = Callable[[Floats], Floats]


class BankOutput:
    """Bank k gives c_k·h_k. With C the rating below a bus, their sum is bounded in two ways:
    by C times the range of h below, and by parts, as C_j·h_j + Σ descendants C_k·(h_k − h_parent).
    """

    def __init__(
        self, flow: BranchFlow, voltage2: Interval, drop: Interval, windows: list[KvarRanges]
    ) -> None:
        self._flow, tree, periods = flow, flow.tree, flow.problem.period_of_point
        low = np.column_stack([part.low for part in windows])[:, periods]
        high = np.column_stack([part.high for part in windows])[:, periods]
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
        """In the rating below each bus."""
        return (self.rating - self._flow.tree.subtree_sum(state.rating)).largest_magnitude

    def least_change(self, state: State) -> Callable[[Interval, Pick], list[Floats]]:
        """From the rating below a bus to the least that the output there has changed. For impedance
        banks a second follows: the least at the bus's lowest v, which grows in step with that v."""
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
_REACTANCE_RATIOS = np.array(settings.REACTANCE_RATIOS)


@dataclass(frozen=True, eq=False)
class Enclosure:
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


def tighten(flow: BranchFlow, known: Enclosure, windows: list[KvarRanges]) -> Enclosure | None:
    """One pass over the equations. None if they show that no plan is left."""
    active, reactive, without_banks, most = _flows(flow, known, windows)
    least_power2 = (active.least_magnitude**2 + reactive.least_magnitude**2) * (1 - _ROUNDING)
    current2 = Interval(least_power2 / known.voltage2.high, most) & known.current2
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
    if (voltage2.low > voltage2.high).any():
        return None
    current2 &= Interval(least_power2 / voltage2.high, most)
    if (current2.low > current2.high).any():
        return None
    return Enclosure(voltage2, current2, drop, active, reactive, without_banks, known.most_lost)


def most_absorbed(flow: BranchFlow, current2: Floats, most_lost: Floats) -> Floats:
    """By the reactances below each bus. For any ratio k, Σ x·l ≤ k·Σ r·l + Σ (x − k·r)₊·l."""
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
    below = flow.tree.descendants_sum(
        np.stack([lost.low, lost.high, absorbed.low, absorbed.high], axis=2)
    )
    return active + Interval(below[..., 0], below[..., 1]), reactive + Interval(
        below[..., 2], below[..., 3]
    )


def _flows(
    flow: BranchFlow, known: Enclosure, windows: list[KvarRanges]
) -> tuple[Interval, Interval, Interval, Floats]:
    """P, Q, Q without the new banks, and the upper end of l."""
    drawn_p, drawn_q = demand_below(flow, known.voltage2)
    net_q = drawn_q - BankOutput(flow, known.voltage2, known.drop, windows).total()

    def implied_current2(guess: Floats) -> Floats:
        p, q = _with_losses(flow, drawn_p, net_q, Interval(known.current2.low, guess))
        most = (p.largest_magnitude**2 + q.largest_magnitude**2) / known.voltage2.low
        return np.minimum(most * (1 + _ROUNDING), known.current2.high)

    most = _from_the_leaves(implied_current2, known.current2.low)
    most = implied_current2(np.where(flow.z2 > 0, known.current2.high, 0) if most is None else most)
    p, q = _with_losses(flow, drawn_p, net_q, Interval(known.current2.low, most))
    p = Interval(p.low, np.minimum(p.high, drawn_p.high + known.most_lost))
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
    for _ in range(settings.INDUCTION_STEPS):
        bound = implied(guess)
        if (bound <= guess).all():
            return guess
        guess = bound * (1 + settings.INDUCTION_MARGIN)
    return None
