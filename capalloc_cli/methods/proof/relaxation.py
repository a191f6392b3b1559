"""An under-estimate of every plan's cost: a constant, a term for each bus, one for each branch."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from capalloc_cli.engine.evaluation.constraints import BUDGET_TOLERANCE
from capalloc_cli.methods.proof.branch_flow import BranchFlow
from capalloc_cli.methods.proof.branch_terms import BranchTerms
from capalloc_cli.methods.proof.enclosure import Enclosure
from capalloc_cli.methods.proof.lagrangian import expand, lagrangian
from capalloc_cli.methods.search.dynamic_programme import DynamicProgramme, KvarRanges
from capalloc_cli.methods.search.problem import Multipliers, PlacementProblem, Reference
from capalloc_cli.methods.search.settings import NUMERICAL_MARGIN
from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.network import BASE_KVA

ROUNDING = 1e-11  # taken off a bound, as a share of the terms that no power flow enters
_TINY = 1e-30  # keeps shares of nothing defined


@dataclass(frozen=True)
class BankPrices:
    """What the banks cost, with the prices on the rules. The constant refunds what they allow."""

    per_invested: float
    per_bank: float
    per_site: float
    constant: float

    @classmethod
    def of(
        cls, problem: PlacementProblem, cost_weight: float, budget: float, bank: float, site: float
    ) -> "BankPrices":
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
    windows: list[KvarRanges]
    multipliers: Multipliers
    cost_weight: float
    network_constant: float
    slope: Floats  # per bus and period, on the rating in service
    branches: BranchTerms

    @cached_property
    def prices(self) -> BankPrices:
        problem, own = self.problem, self.multipliers
        on_rules = own.budget_price, problem.price_per_bank(own), problem.price_per_site(own)
        return BankPrices.of(problem, self.cost_weight, *on_rules)

    @cached_property
    def branch_costs(self) -> list[Floats]:
        """Per period, a table over its windows."""
        return [
            part.tabulate(partial(self.branches.cost, period))
            for period, part in enumerate(self.windows)
        ]

    @property
    def constant(self) -> float:
        return self._by_period[1]

    @property
    def option_costs(self) -> list[Floats]:
        """Per period, bus and choice."""
        return self._by_period[0]

    @property
    def plain_bound(self) -> float:
        """With each branch at its least, which needs no tables."""
        buses = [cost.min(axis=1) for cost in self.option_costs]
        return self.constant + self.branches.least + float(np.sum(buses))

    @cached_property
    def programmes(self) -> list[DynamicProgramme]:
        parts = zip(self.windows, self.option_costs, self.branch_costs, strict=True)
        return [self.problem.programme(*part) for part in parts]

    @property
    def bound(self) -> float:
        return self.constant + sum(programme.value for programme in self.programmes)

    @cached_property
    def regrets(self) -> list[Floats]:
        """Per period, a table over its windows of how much each state adds to the bound."""
        return [programme.min_marginals() - programme.value for programme in self.programmes]

    def plan(self) -> Ints:
        """Counts per bus, size and period at which the under-estimate is least."""
        counts = [self.problem.choices.counts[programme.options()] for programme in self.programmes]
        return np.stack(counts, axis=2)

    def windows_within(self, cost_ceiling: float) -> list[KvarRanges]:
        slack = cost_ceiling - self.bound
        return [
            part.where(own, slack) for part, own in zip(self.windows, self.regrets, strict=True)
        ]

    @cached_property
    def _by_period(self) -> tuple[list[Floats], float]:
        choices = self.problem.choices
        banks, constant = [self.prices.cost(choices.investment, choices.bank_count)], 0.0
        if self.problem.switched:
            banks, constant = self._shared_among_periods()
        costs = [
            bank + np.outer(slope, choices.rating_pu)
            for bank, slope in zip(banks, self.slope.T, strict=True)
        ]
        # The sum may cancel to nothing, as in a proof of infeasibility; its rounding does not.
        size = abs(constant) + sum(float(np.abs(cost).max(axis=1).sum()) for cost in costs)
        constant += self.network_constant + self.prices.constant - ROUNDING * size
        return [cost + self.problem.barred for cost in costs], constant

    def _shared_among_periods(self) -> tuple[list[Floats], float]:
        """Each period pays a price for the rating that it has in service, and each bus builds
        whatever those payments best repay. They reckon every bank at the lowest price per kvar;
        the periods share what it costs above that."""
        problem, prices, choices = self.problem, self.prices, self.problem.choices
        rating_price, size_pu = self.multipliers.rating_price, problem.space.size_kvar / BASE_KVA
        lowest_price = prices.per_invested * problem.lowest_price_per_pu
        if rating_price is None:
            rating_price = np.zeros_like(self.slope)
        price = lowest_price * size_pu + prices.per_bank
        fixed = price - np.outer(rating_price.sum(axis=1), size_pu)
        switched = price - np.outer(np.maximum(rating_price, 0).sum(axis=1), size_pu)
        switched += prices.per_invested * problem.space.switch_price
        best_bank = np.minimum(fixed, switched).min(axis=1, where=problem.size_fits, initial=0)
        constant = problem.study.banks.max_per_bus * float(best_bank.sum())
        premium = prices.per_invested * choices.investment - lowest_price * choices.rating_pu
        premium += prices.per_site * (choices.units > 0)
        weights = problem.by_period(problem.loss_price * problem.study.points.scale) + _TINY
        costs = [
            np.outer(own, choices.rating_pu) + share * premium
            for own, share in zip(rating_price.T, weights / weights.sum(), strict=True)
        ]
        return costs, constant


def relax(
    flow: BranchFlow,
    reference: Reference,
    known: Enclosure,
    windows: list[KvarRanges],
    multipliers: Multipliers,
    cost_weight: float,
) -> Relaxation | None:
    """With a cost weight of 0 only the priced limits are left, and a bound above 0 means that no
    plan meets them. None if the expansion cannot be found."""
    problem, state = flow.problem, flow.state(reference)
    objective = lagrangian(flow, reference, state, known, multipliers, cost_weight)
    expansion = expand(flow, state, objective)
    if expansion is None:
        return None
    branches = BranchTerms(
        flow, state, known, windows, expansion, cost_weight * flow.kva_price, objective.paid_share
    )
    slope = problem.by_period(-expansion.demand_price.imag * flow.bank_output(state.voltage2))
    terms, banks = objective.terms(state), slope * reference.rating_pu
    size = float(np.abs(terms).sum() + np.abs(expansion.demand_price * state.power).max())
    constant = objective.constant + branches.constant + float(terms.sum() - banks.sum())
    constant -= NUMERICAL_MARGIN * size + ROUNDING * float(np.abs(banks).sum())
    if not (branches.is_finite and np.isfinite(constant)):
        return None
    return Relaxation(problem, windows, multipliers, cost_weight, constant, slope, branches)
