"""The part of the under-estimate that depends on the rating below each branch."""

from functools import partial

import numpy as np

from capalloc_cli.methods.proof import settings
from capalloc_cli.methods.proof.admittance import parabolas
from capalloc_cli.methods.proof.branch_flow import BranchFlow, Interval, State
from capalloc_cli.methods.proof.curvature import separable_curvature
from capalloc_cli.methods.proof.enclosure import BankOutput, Enclosure, Pick
from capalloc_cli.methods.proof.lagrangian import Expansion
from capalloc_cli.methods.search.dynamic_programme import Block, KvarRanges
from capalloc_cli.model.arrays import Floats, Ints

_VALUES_AT_A_TIME = 1 << 15  # keeps temporaries small


class BranchTerms:
    def __init__(
        self,
        flow: BranchFlow,
        state: State,
        known: Enclosure,
        windows: list[KvarRanges],
        expansion: Expansion,
        kva_price: Floats,
        paid_share: Floats | None,
    ) -> None:
        self._paid_share = paid_share
        self._flow, self._state, self._known, self._kva_price = flow, state, known, kva_price
        self._output = output = BankOutput(flow, known.voltage2, known.drop, windows)
        self._full_weight = np.maximum(expansion.curvature / state.voltage2, 0)
        first = np.unique(flow.problem.period_of_point, return_index=True)[1]
        self._rating_then = flow.tree.subtree_sum(state.rating[:, first])
        self._added = output.rating.map(lambda values: values[:, first]) - self._rating_then
        self.constant, self._remainder_drift = _current_load_remainder(
            flow, state, known, expansion
        )
        self.least, self.is_finite = 0.0, True  # of all the terms together
        self._parabolas: Floats | None = None
        if flow.impedance_banks and flow.tree.size <= flow.settings.parabola_buses:
            self._try_parabolas(expansion)
        if self._parabolas is not None:
            return
        self._least_change = output.least_change(state)
        largest_change = output.largest_change(state) * output.per_rating.high
        self._curvature = separable_curvature(
            flow, state, known, expansion.curvature, largest_change
        )
        self.constant += self._curvature.constant
        parts = [self._curvature.dead_zone, *(weight for weight, _ in self._curvature.pieces)]
        if flow.impedance_banks:
            self._prepare_output_shift(-expansion.demand_price.imag)
        self.is_finite = bool(np.isfinite(sum(part.sum() for part in parts) + self.least))

    def cost(self, period: int, block: Block) -> Floats:
        problem, rating = self._flow.problem, self._flow.rating(block.units)
        cost = np.zeros(len(block.units))
        points = np.flatnonzero(problem.period_of_point == period)
        per_state = rating.map(lambda values: values[:, None])
        at_a_time = max(_VALUES_AT_A_TIME // len(cost), 1)
        for some in np.split(points, range(at_a_time, len(points), at_a_time)):
            pick = partial(_at_states, block, some)
            if self._parabolas is None:
                changes = self._least_change(per_state, pick)
                if self._remainder_drift is not None:
                    changes = [change - pick(self._remainder_drift) for change in changes]
                cost += self._curvature.terms(pick, *changes).sum(axis=1)
            if self._kva_price[some].any():
                cost += self._beyond_tangent(per_state, pick) @ self._kva_price[some]
            if self._paid_share is not None or self._flow.power_factor_limits:
                cost += self._at_sources(block, some, per_state)
        pick = partial(_at_states, block, period)
        if self._parabolas is not None:
            cost += ((rating - pick(self._rating_then)).squared * pick(self._parabolas)).low
        elif self._flow.impedance_banks:
            slope = self._shift_at_none.map(pick) + self._shift_per_rating.map(pick) * rating
            slope &= self._shift.map(pick)
            cost += (slope * (rating - pick(self._rating_then))).low
        return cost

    def full_curvature(self) -> Floats:
        """Per bus and period, about the true weight of the squared change in the rating below."""
        output = self._flow.bank_output(self._state.voltage2)
        return self._flow.problem.by_period(self._full_weight * output**2)

    def kept_curvature(self) -> Floats:
        """Per bus, the share of its branch's square that is kept at a change of one small bank."""
        if self._parabolas is None:
            bank_pu = np.full_like(self._full_weight, self._flow.smallest_bank_pu)
            terms, whole = self._curvature.terms(lambda own: own, bank_pu), self._full_weight
            kept, full = terms.sum(axis=1), (whole * bank_pu**2).sum(axis=1)
        else:
            kept, full = self._parabolas.sum(axis=1).clip(0), self.full_curvature().sum(axis=1)
        share: Floats = np.divide(kept, full, out=np.ones_like(kept), where=full > 0)
        return share

    def _try_parabolas(self, expansion: Expansion) -> None:
        """They stand for the squares and the shift in output, if they keep enough of the first."""
        least_pu = settings.LEAST_SCALE_IN_BANKS * self._flow.smallest_bank_pu
        reach = self._added.largest_magnitude + least_pu
        found = parabolas(self._flow, self._state, self._known, expansion, np.sqrt(reach))
        if found is None:
            return
        weights, constant = found
        beyond_least = weights - settings.LEAST_KEPT * self.full_curvature()
        if (beyond_least * reach**2).sum() + constant / settings.LENT_SHARE > 0:
            self._parabolas, self.constant = weights, self.constant + constant
            self.least = float((self._added.squared * weights).low.sum())

    def _prepare_output_shift(self, price: Floats) -> None:
        """The buses' own terms take each bank's output h at the reference's. With η the rest of h,
        Σ price·η·(added rating) is summed by parts into a slope on the rating added below each
        branch. Moving a bank then costs only the doubt on the branches between its two places."""
        flow, known, output, tree = self._flow, self._known, self._output, self._flow.tree
        by_period, above = flow.problem.by_period, tree.at_parent(price)
        then = flow.bank_output(self._state.voltage2)
        own = (output.per_rating - then) * (price - above) - above * (then - tree.at_parent(then))
        self._shift = (own + output.step * above).map(by_period)
        # The step in h follows the drop, and that follows the rating below.
        drop = known.active * (2 * flow.r) + known.current2 * flow.z2
        drop += known.without_banks * (2 * flow.x)
        at_none = own + (output.step_by_ratio - drop * flow.ratio2) * above
        per_rating = output.per_rating_below * (2 * flow.x * flow.ratio2 * above)
        self._shift_at_none, self._shift_per_rating = (
            at_none.map(by_period),
            per_rating.map(by_period),
        )
        self.least = float((self._shift * self._added).low.sum())

    def _at_sources(self, block: Block, points: Ints, rating: Interval) -> Floats:
        """What the kvar tariff charges beyond the share that the Lagrangian took, and inf where
        the power factor is sure to be too low."""
        flow, cost = self._flow, np.zeros(len(block.units))
        own = block.spread(flow.tree.parent) < 0
        buses = block.spread(np.arange(flow.tree.size))[own]

        def pick(values: Floats) -> Floats:
            return values[buses[:, None], points]

        active = self._known.active.map(pick)
        reactive = self._reactive(rating.map(lambda each: each[own]), pick)
        if self._paid_share is not None:
            slope, offset = flow.free_kvar(active)
            charged, share = reactive - active * slope - offset, pick(self._paid_share)
            beyond = np.maximum((1 - share) * charged.low, -share * charged.high)
            cost[own] = np.maximum(beyond, 0) @ flow.kvar_price[points]
        for bus, sign, most in flow.power_factor_limits:
            over = (reactive * sign).low - most * active.largest_magnitude
            broken = (over > flow.kvar_tolerance) & flow.problem.study.points.limited[points]
            cost[own] += np.where(broken.any(axis=1) & (buses == bus), np.inf, 0)
        return cost

    def _reactive(self, rating: Interval, pick: Pick) -> Interval:
        """Q, with this rating below."""
        output = rating * self._output.per_rating_below.map(pick)
        return self._known.without_banks.map(pick) - output

    def _beyond_tangent(self, rating: Interval, pick: Pick) -> Floats:
        """At a source, |S| passes its tangent Re(conj(u)·S) by at least Im(conj(u)·S)²/(2·|S|)."""
        known, direction = self._known, np.sign(self._state.power)
        direction[self._flow.tree.parent >= 0] = 0
        active = known.active.map(pick)
        reactive = self._reactive(rating, pick)
        across = reactive * pick(direction.real) - active * pick(direction.imag)
        most = np.hypot(active.largest_magnitude, reactive.largest_magnitude)
        beyond: Floats = across.least_magnitude**2 / (2 * most + np.finfo(float).tiny)
        return beyond


def _at_states(block: Block, which: Ints | int, values: Floats) -> Floats:
    return np.repeat(values[block.buses, which], block.widths, axis=0)


def _current_load_remainder(
    flow: BranchFlow, state: State, known: Enclosure, expansion: Expansion
) -> tuple[float, Floats | None]:
    """What √v leaves beyond its tangent: the least it costs, the most it moves reactive flows."""
    if flow.current is None:
        return 0.0, None
    magnitude = np.sqrt(state.voltage2)
    most = (known.voltage2.map(np.sqrt) - magnitude).largest_magnitude ** 2 / (2 * magnitude)
    price = np.maximum((expansion.demand_price.conj() * flow.current).real, 0)
    return -float((price * most).sum()), flow.tree.subtree_sum(np.abs(flow.current.imag) * most)
