"""The cost of any plan, its changes included, estimated from one solved plan.

Losses are quadratic in the kvar below each edge of the tree, and the limits linear. Broken
limits and rules are charged as penalties.
"""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.engine.pricing.changes import change_outlay
from capalloc_cli.engine.pricing.violations import BUDGET_TOLERANCE
from capalloc_cli.methods.best.existing.choices import Choices
from capalloc_cli.methods.best.search.local_model import LocalModel
from capalloc_cli.methods.best.tuning import existing as tuning
from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.plan import Bank, Plan


@dataclass(frozen=True, eq=False)
class Estimate:
    plan: Plan
    cost: float  # with the penalties
    investment: float
    held: Ints  # per bus, new and moved banks
    below_pu: Floats  # per bus and period, the change in what is at or below it
    excess: Floats  # per watched limit


class PlanModel:
    def __init__(self, choices: Choices, plan: Plan, local: LocalModel) -> None:
        self.study, self.choices, self.problem = choices.study, choices, local.problem
        self.work = 0
        self.penalty = tuning.PENALTIES[-1]
        self.period_names = [level.name for level in self.study.levels][: self.problem.period_count]
        self._scale = local.reference.total_cost + self.problem.bank_price_scale
        self._slope, self._curvature = local.slope, local.branch_curvature
        self._path_curvature = self.problem.tree.path_sum(self._curvature)
        rows = np.zeros(0, np.int64)
        if self.problem.limits.any:
            rows = local.worst_rows(-tuning.WATCHED_SLACK, tuning.WATCHED_ROWS, peaks_only=True)
        self._excess = local.excess.flat[rows]
        self._row_slopes, self._row_periods = local.row_slopes(rows), local.row_periods(rows)
        self._price_per_kvar = {size.kvar: size.cost_per_kvar for size in self.study.banks.sizes}
        grid = self.study.grid
        self.existing_pu = {
            name: bank.kvar_at(grid.base_kv[grid.bus_index[bank.bus]]) / BASE_KVA
            for name, bank in choices.banks.items()
        }
        self._origin = self._rating_pu(plan)[0]

    def estimate(self, plan: Plan) -> Estimate:
        self.work += self.problem.bus_count + tuning.MODEL_CALL_WORK
        rules = self.study.banks
        rating, held = self._rating_pu(plan)
        change = rating - self._origin
        below = self.problem.tree.subtree_sum(change)
        excess = self._excess + np.einsum(
            "rb,br->r", self._row_slopes, change[:, self._row_periods]
        )
        new = sum(map(self.price, plan.banks)) + rules.site_cost * len(Plan(plan.banks).sites)
        investment, cost = change_outlay(self.study, plan)
        investment += new
        cost += new * self.study.costs.ownership_factor
        cost += np.vdot(self._slope, change) + np.vdot(self._curvature, below**2)
        cost += self.penalty * self._scale * np.maximum(excess, 0).sum()
        over = float(np.maximum(held - rules.max_per_bus, 0).sum())
        for used, most in (
            (np.count_nonzero(held), rules.max_sites),
            (plan.bank_count, rules.max_total),
            (investment, rules.budget),
        ):
            if most is not None and used > most + BUDGET_TOLERANCE:
                over += 1 + (used - most) / max(most, 1)
        cost += tuning.RULE_PENALTY * self._scale * over
        return Estimate(plan, float(cost), investment, held, below, excess)

    def is_better(self, first: Estimate, second: Estimate) -> bool:
        return first.cost < second.cost - tuning.LEAST_GAIN * self._scale

    def cost_of_adding(self, at: Estimate, rating_pu: Floats) -> Floats:
        """Of losses and limits, per option, bus and period, for ratings per option and period."""
        self.work += (
            self.problem.bus_count * (rating_pu.size + len(at.excess)) + tuning.MODEL_CALL_WORK
        )
        slope = self._slope + 2 * self.problem.tree.path_sum(self._curvature * at.below_pu)
        rating = rating_pu[:, None, :]
        cost: Floats = slope * rating + self._path_curvature * rating**2
        if len(at.excess):
            moved = self._row_slopes.T * rating[:, :, self._row_periods]
            worse = np.maximum(at.excess + moved, 0) - np.maximum(at.excess, 0)
            by_period = np.eye(len(self.period_names))[self._row_periods]
            cost += self.penalty * self._scale * worse @ by_period
        return cost

    def cost_of_site(self, at: Estimate, count: Ints, investment: Floats, kvar: Floats) -> Floats:
        """Per option and bus, of housing `count` banks of `kvar` each: inf against the rules."""
        rules, opened = self.study.banks, at.held == 0
        fits = self.problem.allowed & (at.held + count[:, None] <= rules.max_per_bus)
        if rules.max_sites is not None and np.count_nonzero(at.held) >= rules.max_sites:
            fits &= ~opened
        if (limits := self.problem.pricer.bank_limits).limits_step:
            fits &= limits.step_excess(np.arange(len(opened)), kvar[:, None]) == 0
        site_cost = rules.site_cost * opened
        if rules.budget is not None:
            spare = rules.budget + BUDGET_TOLERANCE - at.investment
            fits &= investment[:, None] + site_cost <= spare
        return np.where(fits, site_cost * self.study.costs.ownership_factor, np.inf)

    def price(self, bank: Bank) -> float:
        extra = (self.study.banks.switched_extra_cost or 0.0) * bank.switched
        return bank.count * (bank.kvar * self._price_per_kvar[bank.kvar] + extra)

    def in_service_pu(self, bank: Bank) -> Floats:
        """Per period."""
        on = [bank.on_levels is None or name in bank.on_levels for name in self.period_names]
        return np.where(on, bank.count * bank.kvar / BASE_KVA, 0.0)

    def _rating_pu(self, plan: Plan) -> tuple[Floats, Ints]:
        """What the plan adds, per bus and period; and the banks that it brings to each bus."""
        index = self.study.grid.bus_index
        rating = np.zeros(self._slope.shape)
        held = np.zeros(len(rating), np.int64)
        for bank in plan.banks:
            rating[index[bank.bus]] += self.in_service_pu(bank)
            held[index[bank.bus]] += bank.count
        for change in plan.changes:
            rating[index[self.choices.banks[change.name].bus]] -= self.existing_pu[change.name]
            if change.to_bus is not None:
                rating[index[change.to_bus]] += self.existing_pu[change.name]
                held[index[change.to_bus]] += 1
        return rating, held
