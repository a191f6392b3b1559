"""The Lagrangian relaxation: an under-estimate of every plan's cost, and its minimum.

It is a constant, a term for each bus in its own banks, and one for each branch in those below it.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from capalloc_cli.engine.evaluation.constraints import BUDGET_TOLERANCE
from capalloc_cli.methods.proof.branch_flow import BranchFlow, Interval
from capalloc_cli.methods.proof.curvature import LEAST_SCALE_IN_BANKS, Curvature, parabolas
from capalloc_cli.methods.proof.enclosure import BankOutput, Enclosure, Pick
from capalloc_cli.methods.proof.lagrangian import Expansion, Lagrangian, expand
from capalloc_cli.methods.search.dynamic_programme import Block, DynamicProgramme, KvarRanges
from capalloc_cli.methods.search.problem import (
    NUMERICAL_MARGIN,
    Multipliers,
    PlacementProblem,
    Reference,
)
from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.network import BASE_KVA

_VALUES_AT_A_TIME = 1 << 15  # keeps temporaries small
LEAST_KEPT = 0.4  # impedance banks' parabolas are used if they keep this share of the squares,
LENT_SHARE = 0.01  # and the weight that they lend costs at most this share of the rest


class BranchTerms:
    """The part of the under-estimate that depends on the rating below each branch."""

    def __init__(
        self,
        flow: BranchFlow,
        known: Enclosure,
        ranges: list[KvarRanges],
        lagrangian: Lagrangian,
        expansion: Expansion,
    ) -> None:
        self._flow, self._known = flow, known
        self._state = state = lagrangian.state
        self._kva_price, self._paid_share = lagrangian.kva_price, lagrangian.paid_share
        self._output = output = BankOutput(flow, known.voltage2, known.drop, ranges)
        self._full_weight = np.maximum(expansion.curvature / state.voltage2, 0)
        first = np.unique(flow.problem.period_of_point, return_index=True)[1]
        self._rating_then = flow.tree.subtree_sum(state.rating[:, first])
        self._added = output.rating.map(lambda values: values[:, first]) - self._rating_then
        self.constant, self._remainder_drift = self._current_load_remainder(expansion)
        self.least, self.is_finite = 0.0, True  # `least` is that of all the terms together
        self._parabolas: Floats | None = None
        if flow.impedance_banks and flow.tree.size <= flow.settings.parabola_buses:
            self._try_parabolas(expansion)
        if self._parabolas is not None:
            return
        self._least_change = output.least_change(state)
        largest_change = output.largest_change(state) * output.per_rating.high
        self._curvature = Curvature(flow, state, known, expansion.curvature, largest_change)
        self.constant += self._curvature.constant
        if flow.impedance_banks:
            self._prepare_output_shift(-expansion.power_multiplier.imag)
        self.is_finite = self._curvature.is_finite and bool(np.isfinite(self.least))

    def cost(self, period: int, block: Block) -> Floats:
        """The term at each of these states of a period's dynamic programme."""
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
        """Use parabolas for the squares and the shift in output, if they keep enough curvature."""
        least_pu = LEAST_SCALE_IN_BANKS * self._flow.smallest_bank_pu
        reach = self._added.largest_magnitude + least_pu
        found = parabolas(self._flow, self._state, self._known, expansion, np.sqrt(reach))
        if found is None:
            return
        weights, constant = found
        beyond_least = weights - LEAST_KEPT * self.full_curvature()
        if (beyond_least * reach**2).sum() + constant / LENT_SHARE > 0:
            self._parabolas, self.constant = weights, self.constant + constant
            self.least = float((self._added.squared * weights).low.sum())

    def _prepare_output_shift(self, multiplier: Floats) -> None:
        """The buses' own terms take each bank's output h at the reference's. With η the rest of h,
        Σ multiplier·η·(added rating) is summed by parts into a slope on the rating below each
        branch. Moving a bank then costs only the doubt on the branches between its two places."""
        flow, known, output, tree = self._flow, self._known, self._output, self._flow.tree
        by_period, above = flow.problem.by_period, tree.at_parent(multiplier)
        then = flow.bank_output(self._state.voltage2)
        own = (output.per_rating - then) * (multiplier - above)
        own -= above * (then - tree.at_parent(then))
        self._shift = (own + output.step * above).map(by_period)
        # The step in h follows the drop, and that follows the rating below.
        drop = known.active * (2 * flow.r) + known.current2 * flow.z2
        drop += known.without_banks * (2 * flow.x)
        at_none = own + (output.step_by_ratio - drop * flow.ratio2) * above
        per_rating = output.per_rating_below * (2 * flow.x * flow.ratio2 * above)
        self._shift_at_none = at_none.map(by_period)
        self._shift_per_rating = per_rating.map(by_period)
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
        """The interval of Q in a branch with this rating below it."""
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

    def _current_load_remainder(self, expansion: Expansion) -> tuple[float, Floats | None]:
        """What √v leaves beyond its tangent: the least that it costs, and the most it moves Q."""
        current, magnitude = self._flow.current, np.sqrt(self._state.voltage2)
        if current is None:
            return 0.0, None
        change = self._known.voltage2.map(np.sqrt) - magnitude
        most = change.largest_magnitude**2 / (2 * magnitude)
        cost = np.maximum((expansion.power_multiplier.conj() * current).real, 0) * most
        return -float(cost.sum()), self._flow.tree.subtree_sum(np.abs(current.imag) * most)


def _at_states(block: Block, which: Ints | int, values: Floats) -> Floats:
    return np.repeat(values[block.buses, which], block.widths, axis=0)


ROUNDING = 1e-11  # taken off a bound, as a share of the terms that no power flow enters
_TINY = 1e-30  # keeps shares of nothing defined


@dataclass(frozen=True)
class BankCosts:
    """What banks cost, with the multipliers on their rules. The constant refunds the limits."""

    per_invested: float
    per_bank: float
    per_site: float
    constant: float

    @classmethod
    def of(
        cls, problem: PlacementProblem, cost_weight: float, budget: float, bank: float, site: float
    ) -> "BankCosts":
        rules = problem.study.banks
        allowed = budget * ((rules.budget or 0) + BUDGET_TOLERANCE)
        allowed += bank * (rules.max_total or 0) + site * (rules.max_sites or 0)
        per_invested = cost_weight * problem.study.costs.ownership_factor + budget
        return cls(per_invested, bank, site, -allowed * (1 + ROUNDING))

    def cost(self, investment: Floats, bank_count: Ints) -> Floats:
        on_rules = self.per_bank * bank_count + self.per_site * (bank_count > 0)
        return self.per_invested * investment + on_rules


@dataclass(frozen=True, eq=False)
class Relaxation:
    """Its bound takes each period alone, with a dynamic programme of its own."""

    problem: PlacementProblem
    ranges: list[KvarRanges]
    multipliers: Multipliers
    cost_weight: float
    network_constant: float
    slope: Floats  # per bus and period, on the rating in service
    branches: BranchTerms

    @cached_property
    def bank_costs(self) -> BankCosts:
        problem, own = self.problem, self.multipliers
        on_rules = own.on_budget, problem.multiplier_on_banks(own), problem.multiplier_on_sites(own)
        return BankCosts.of(problem, self.cost_weight, *on_rules)

    @cached_property
    def branch_costs(self) -> list[Floats]:
        """Per period, each branch's term at every state in its kvar range."""
        return [
            part.tabulate(partial(self.branches.cost, period))
            for period, part in enumerate(self.ranges)
        ]

    @property
    def constant(self) -> float:
        return self._by_period[1]

    @property
    def option_costs(self) -> list[Floats]:
        """Per period, each bus's term for every choice of banks there."""
        return self._by_period[0]

    @property
    def plain_bound(self) -> float:
        """A weaker bound, with each term at its own least, that needs no dynamic programme."""
        buses = [cost.min(axis=1) for cost in self.option_costs]
        return self.constant + self.branches.least + float(np.sum(buses))

    @cached_property
    def programmes(self) -> list[DynamicProgramme]:
        parts = zip(self.ranges, self.option_costs, self.branch_costs, strict=True)
        return [self.problem.programme(*part) for part in parts]

    @property
    def bound(self) -> float:
        return self.constant + sum(programme.value for programme in self.programmes)

    @cached_property
    def regrets(self) -> list[Floats]:
        """Per period, how much passing through each state adds to the bound."""
        return [programme.min_marginals() - programme.value for programme in self.programmes]

    def plan(self) -> Ints:
        """Counts per bus, size and period at which the under-estimate is least."""
        counts = [self.problem.choices.counts[programme.options()] for programme in self.programmes]
        return np.stack(counts, axis=2)

    def ranges_within(self, cost_ceiling: float) -> list[KvarRanges]:
        slack = cost_ceiling - self.bound
        return [part.where(own, slack) for part, own in zip(self.ranges, self.regrets, strict=True)]

    @cached_property
    def _by_period(self) -> tuple[list[Floats], float]:
        choices = self.problem.choices
        banks, constant = [self.bank_costs.cost(choices.investment, choices.bank_count)], 0.0
        if self.problem.switched:
            banks, constant = self._shared_among_periods()
        costs = [
            bank + np.outer(slope, choices.rating_pu)
            for bank, slope in zip(banks, self.slope.T, strict=True)
        ]
        # The sum may cancel to nothing, as in a proof of infeasibility; its rounding does not.
        size = abs(constant) + sum(float(np.abs(cost).max(axis=1).sum()) for cost in costs)
        constant += self.network_constant + self.bank_costs.constant - ROUNDING * size
        return [cost + self.problem.barred for cost in costs], constant

    def _shared_among_periods(self) -> tuple[list[Floats], float]:
        """Relax the rule that a bank in service must be built. Each period pays a multiplier on the
        rating in service, and each bus builds whatever those payments best repay. That reckons
        every bank at the lowest price per kvar; the periods share what it costs above that."""
        problem, banks, choices = self.problem, self.bank_costs, self.problem.choices
        paid, size_pu = self.multipliers.on_rating, problem.space.size_kvar / BASE_KVA
        lowest_price = banks.per_invested * problem.lowest_price_per_pu
        if paid is None:
            paid = np.zeros_like(self.slope)
        bank_cost = lowest_price * size_pu + banks.per_bank
        fixed = bank_cost - np.outer(paid.sum(axis=1), size_pu)
        switched = bank_cost - np.outer(np.maximum(paid, 0).sum(axis=1), size_pu)
        switched += banks.per_invested * problem.space.switch_price
        best_bank = np.minimum(fixed, switched).min(axis=1, where=problem.size_fits, initial=0)
        constant = problem.study.banks.max_per_bus * float(best_bank.sum())
        premium = banks.per_invested * choices.investment - lowest_price * choices.rating_pu
        premium += banks.per_site * (choices.units > 0)
        weights = problem.by_period(problem.loss_price * problem.study.points.scale) + _TINY
        costs = [
            np.outer(own, choices.rating_pu) + share * premium
            for own, share in zip(paid.T, weights / weights.sum(), strict=True)
        ]
        return costs, constant


def relax(
    flow: BranchFlow,
    reference: Reference,
    known: Enclosure,
    ranges: list[KvarRanges],
    multipliers: Multipliers,
    cost_weight: float,
) -> Relaxation | None:
    """The relaxation, expanded at the reference, or None if the expansion cannot be found. With a
    cost weight of 0 only the limits are left, and a bound above 0 means that no plan meets them."""
    objective = Lagrangian(flow, reference, known, multipliers, cost_weight)
    problem, state, expansion = flow.problem, objective.state, expand(flow, objective)
    if expansion is None:
        return None
    branches = BranchTerms(flow, known, ranges, objective, expansion)
    slope = problem.by_period(-expansion.power_multiplier.imag * flow.bank_output(state.voltage2))
    terms, banks = objective.terms(state), slope * reference.rating_pu
    size = float(np.abs(terms).sum() + np.abs(expansion.power_multiplier * state.power).max())
    constant = objective.constant + branches.constant + float(terms.sum() - banks.sum())
    constant -= NUMERICAL_MARGIN * size + ROUNDING * float(np.abs(banks).sum())
    if not (branches.is_finite and np.isfinite(constant)):
        return None
    return Relaxation(problem, ranges, multipliers, cost_weight, constant, slope, branches)
