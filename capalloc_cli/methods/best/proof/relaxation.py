"""An under-estimate of every plan's cost that the tree programme can minimise exactly."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from capalloc_cli.engine.pricing.violations import BUDGET_TOLERANCE
from capalloc_cli.methods.best.proof.bank_output import BankOutput
from capalloc_cli.methods.best.proof.branch_flow import BranchFlow, State
from capalloc_cli.methods.best.proof.curvature import Curvature, separable_curvature
from capalloc_cli.methods.best.proof.enclosure import Enclosure
from capalloc_cli.methods.best.proof.expansion import Expansion, expand
from capalloc_cli.methods.best.proof.interval import Interval
from capalloc_cli.methods.best.proof.lagrangian import lagrangian
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.search.problem import PlacementProblem, Reference
from capalloc_cli.methods.best.tree.programme import TreeProgramme
from capalloc_cli.methods.best.tree.windows import Block, Windows
from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.network import BASE_KVA

# Taken off every bound, as a share of the terms that make it up, for the power flow's error.
NUMERICAL_MARGIN = 2e-8
_ROUNDING = 1e-11  # likewise, of the terms that no power flow enters
_TINY = 1e-30  # keeps shares of nothing defined


@dataclass(frozen=True, eq=False)
class Relaxation:
    """A constant, and for each period the costs of one tree programme."""

    problem: PlacementProblem
    windows: list[Windows]
    constant: float
    option_costs: list[Floats]
    branch_cost: Callable[[int, Block], Floats]  # of a period; never negative
    kept_curvature: Floats

    @property
    def plain_bound(self) -> float:
        """With no branch costs, which needs no tables."""
        allowed = self.problem.allowed
        return self.constant + sum(
            float(np.where(allowed, cost.min(axis=1), cost[:, 0]).sum())
            for cost in self.option_costs
        )

    @cached_property
    def programmes(self) -> list[TreeProgramme]:
        return [
            self.problem.programme(part, cost, part.tabulate(partial(self.branch_cost, period)))
            for period, (part, cost) in enumerate(zip(self.windows, self.option_costs, strict=True))
        ]

    @property
    def bound(self) -> float:
        return self.constant + sum(programme.value for programme in self.programmes)

    def plan(self) -> Ints:
        """Counts per bus, size and period at which the under-estimate is least."""
        counts = [self.problem.choices.counts[programme.options()] for programme in self.programmes]
        return np.stack(counts, axis=2)

    def windows_within(self, cost_ceiling: float) -> list[Windows]:
        slack = cost_ceiling - self.bound
        return [
            windows.where(programme.min_marginals(), programme.value + slack)
            for windows, programme in zip(self.windows, self.programmes, strict=True)
        ]


def relax(
    flow: BranchFlow,
    reference: Reference,
    known: Enclosure,
    windows: list[Windows],
    multipliers: Multipliers,
    cost_weight: float,
) -> Relaxation | None:
    """With a cost weight of 0 only the priced limits are left, and a bound above 0 means that no
    plan meets them. None if the expansion cannot be found."""
    problem = flow.problem
    state = flow.state(reference)
    objective = lagrangian(flow, reference, known, multipliers, cost_weight)
    expansion = expand(flow, state, objective)
    if expansion is None:
        return None
    output = BankOutput(flow, known.voltage2, known.drop, windows)
    largest_change = output.largest_change(state) * output.per_rating.high
    curvature = separable_curvature(flow, state, known, expansion.curvature, largest_change)
    remainder, remainder_drift = _current_load_remainder(flow, state, known, expansion)
    curvature = replace(curvature, dead_zone=curvature.dead_zone + remainder_drift)
    least_change = output.least_change(state)

    def branch_cost(period: int, block: Block) -> Floats:
        cost = np.zeros(len(block.units))
        for point in np.flatnonzero(problem.period_of_point == period).tolist():
            pick = partial(_at_states, block, point)
            cost += curvature.terms(least_change(block.units, pick), pick)
        return cost

    slope = (output.per_rating * -expansion.demand_price.imag).map(problem.by_period)
    option_costs, bank_constant = _bank_costs(problem, slope, multipliers, cost_weight)
    for period, bank_cost in enumerate(option_costs):
        added = problem.choices.rating_pu - reference.rating_pu[:, period, None]
        least_slope = np.where(added > 0, slope.low[:, period, None], slope.high[:, period, None])
        option_costs[period] = bank_cost + least_slope * added

    terms = objective.terms(state)
    size = float(np.abs(terms).sum() + np.abs(expansion.demand_price * state.power).max())
    # The sum may cancel to nothing, as in a proof of infeasibility; its rounding does not.
    bank_terms = abs(bank_constant) + sum(np.abs(cost).max(axis=1).sum() for cost in option_costs)
    margin = NUMERICAL_MARGIN * size + _ROUNDING * float(bank_terms)
    constant = objective.constant + float(terms.sum()) - margin
    constant += curvature.constant + remainder + bank_constant
    parts = [curvature.dead_zone, *option_costs, *(weight for weight, _ in curvature.pieces)]
    if not np.isfinite(constant + sum(part.sum() for part in parts)):
        return None
    kept = _kept_share(flow, curvature, expansion.curvature / state.voltage2)
    return Relaxation(problem, windows, constant, option_costs, branch_cost, kept)


def _at_states(block: Block, point: int, values: Floats) -> Floats:
    return block.spread(values[:, point])


def _kept_share(flow: BranchFlow, curvature: Curvature, full_weight: Floats) -> Floats:
    """Per bus, the share of its branch's square that is kept at a change of one small bank."""
    bank_pu = flow.smallest_bank_pu
    kept = curvature.terms(np.full_like(full_weight, bank_pu), lambda values: values).sum(axis=1)
    full = np.maximum(full_weight, 0).sum(axis=1) * bank_pu**2
    share: Floats = np.divide(kept, full, out=np.ones_like(kept), where=full > 0)
    return share


def _current_load_remainder(
    flow: BranchFlow, state: State, known: Enclosure, expansion: Expansion
) -> tuple[float, Floats]:
    """What √v leaves beyond its tangent: the least it costs, the most it moves reactive flows."""
    if flow.current is None:
        return 0.0, np.zeros_like(state.voltage2)
    magnitude = np.sqrt(state.voltage2)
    most = (known.voltage2.map(np.sqrt) - magnitude).largest_magnitude ** 2 / (2 * magnitude)
    price = np.maximum((expansion.demand_price.conj() * flow.current).real, 0)
    return -float((price * most).sum()), flow.tree.subtree_sum(np.abs(flow.current.imag) * most)


def _bank_costs(
    problem: PlacementProblem, slope: Interval, multipliers: Multipliers, cost_weight: float
) -> tuple[list[Floats], float]:
    """Per period, what an option is charged; and the part of the bound that no period carries."""
    rules, choices, space = problem.study.banks, problem.choices, problem.space
    per_invested = cost_weight * problem.study.costs.ownership_factor + multipliers.budget_price
    per_bank = problem.price_per_bank(multipliers)
    constant = -multipliers.budget_price * ((rules.budget or 0) + BUDGET_TOLERANCE)
    constant -= per_bank * (rules.max_total or 0)
    if not problem.switched:
        return [per_invested * choices.investment + per_bank * choices.bank_count], constant

    # Each period rents what it has in service, and each bus builds whatever its rents best repay.
    # Rents reckon every bank at the lowest price per kvar; the periods share what it costs above.
    rating_price, size_pu = multipliers.rating_price, space.size_kvar / BASE_KVA
    lowest_price = problem.lowest_price_per_pu
    if rating_price is None:
        benefit = np.maximum(-slope.low, 0) + _TINY
        rating_price = benefit / benefit.sum(axis=1, keepdims=True) * per_invested * lowest_price
    price = per_invested * lowest_price * size_pu + per_bank
    fixed = price - np.outer(rating_price.sum(axis=1), size_pu)
    switched = (
        price
        + per_invested * space.switch_price
        - np.outer(np.maximum(rating_price, 0).sum(axis=1), size_pu)
    )
    best_bank = np.minimum(fixed, switched).min(axis=1)[problem.allowed]
    constant += rules.max_per_bus * float(np.minimum(best_bank, 0).sum())
    premium = per_invested * (choices.investment - lowest_price * choices.rating_pu)
    weights = problem.by_period(problem.loss_price * problem.study.points.scale) + _TINY
    shares = weights / weights.sum()
    costs = [
        np.outer(own, choices.rating_pu) + share * premium
        for own, share in zip(rating_price.T, shares, strict=True)
    ]
    return costs, constant
