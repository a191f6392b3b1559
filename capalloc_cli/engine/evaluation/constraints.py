"""Everything that a plan must keep to, as one list."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from capalloc_cli.engine.evaluation.resonance import BankLimits, bank_state, control_states
from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.engine.solver import EXCESS_TOLERANCE, LimitReading, LimitTable, Solved, Solver
from capalloc_cli.engine.solvers import solver_for
from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.checks import near_harmonic
from capalloc_cli.model.evaluation import Evaluation, Violation, ViolationKind
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.study import POWER_FACTOR_KINDS, BankRules, LimitKey, Study

# Lets a sum of prices equal the budget despite rounding.
BUDGET_TOLERANCE = 1e-6


def over_limit(use: Floats | Ints | int, most: float | None) -> Floats:
    """By what share a plan passes a limit on its investment, its banks or its sites."""
    over = np.asarray(use) - (np.inf if most is None else most)
    return np.where(over > BUDGET_TOLERANCE, over, 0) / max(most or 0, 1)


def rule_excess(
    rules: BankRules, investment: Floats, bank_count: Ints, site_count: Ints | int
) -> Floats:
    used = (investment, rules.budget), (bank_count, rules.max_total), (site_count, rules.max_sites)
    overs = (over_limit(use, most) for use, most in used if most is not None)
    return sum(overs, np.zeros(np.shape(investment)))


def total_violation(excess: Floats) -> Floats:
    """Per case, the sum of the excesses that count."""
    total: Floats = excess.sum(axis=0, where=excess > EXCESS_TOLERANCE)
    return total


def network_violations(
    study: Study, table: LimitTable, solved: Solved, *, enforced: bool
) -> Iterator[tuple[float, Violation]]:
    """Each broken row, with its excess, at the worst of each level's cases."""
    excess, levels = table.excess(solved), study.points.level[solved.point]
    for level in np.unique(levels).tolist():
        own = np.flatnonzero(levels == level)
        rows = np.flatnonzero(excess[:, own].max(axis=1) > EXCESS_TOLERANCE)
        cases = own[excess[rows][:, own].argmax(axis=1)]
        name = study.levels[level].name
        for size, at in zip(excess[rows, cases], table.readings(solved, rows, cases), strict=True):
            value, limit = float(at.value), float(at.limit)
            kind = at.kind
            if kind == "min_leading_power_factor" and not study.limits.min_leading_power_factor:
                kind = "min_power_factor"  # which then holds on both sides
            yield size, Violation(kind, at.element, name, value, limit, enforced, at.phase)


# Added to each allowance, so that the power flow's own error cannot rule out the empty plan.
_SLACK, _ORDER_SLACK = 1e-6, 1e-3


class Constraint:
    """An excess is 0 where the constraint is met or not enforced."""

    def plan_excess(self, batch: PlanBatch) -> Floats | float:
        """Per plan, of what is known before any power flow."""
        return 0.0

    def case_excess(self, batch: PlanBatch, solved: Solved) -> Floats | float:
        return 0.0

    def violations(self, batch: PlanBatch, priced: Evaluation) -> Iterator[Violation]:
        """Of one plan, in the user's units."""
        raise NotImplementedError


def constraints_of(study: Study, solver: Solver, bank_limits: BankLimits) -> list[Constraint]:
    """For the network that a plan's changes leave, in the order in which they are reported."""
    limits = study.limits
    constraints = [BanksPerBus(study), *sum_limits(study.banks), NetworkLimits(solver)]
    if limits.avoid_harmonics:
        constraints.append(ResonanceLimit(bank_limits))
    if limits.max_voltage_step_percent is not None:
        constraints.append(VoltageStep(study, solver, limits.max_voltage_step_percent))
    return constraints


def sum_limits(rules: BankRules) -> list["SumLimit"]:
    sums: list[tuple[ViolationKind, float | None, Callable[[PlanBatch], Floats | Ints]]] = [
        ("max_total", rules.max_total, lambda batch: batch.bank_count),
        ("max_sites", rules.max_sites, lambda batch: batch.site_count),
        ("budget", rules.budget, lambda batch: batch.investment),
    ]
    return [SumLimit(kind, most, use) for kind, most, use in sums if most is not None]


class BanksPerBus(Constraint):
    """New and moved banks go to candidate buses only, and at most so many to each."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._is_candidate = np.zeros(study.grid.bus_count, bool)
        self._is_candidate[study.banks.candidates] = True

    def plan_excess(self, batch: PlanBatch) -> Floats | float:
        if batch.held is None:
            return 0.0
        room = self._is_candidate * self._study.banks.max_per_bus
        np.subtract.at(room, list(batch.arrivals), 1)
        over: Floats = np.maximum(batch.held - room[batch.sites].clip(0), 0).sum(axis=1)
        return over - float(room[room < 0].sum())

    def violations(self, batch: PlanBatch, priced: Evaluation) -> Iterator[Violation]:
        held: Counter[str] = Counter()
        for bank in priced.plan.banks:
            held[bank.bus] += bank.count
        held.update(self._study.grid.bus_labels[bus] for bus in batch.arrivals)
        most = self._study.banks.max_per_bus
        for bus, count in held.items():
            if not self._is_candidate[self._study.grid.bus_index[bus]]:
                yield Violation("candidates", bus, None, count, 0, True)
            elif count > most:
                yield Violation("max_per_bus", bus, None, count, most, True)


@dataclass(frozen=True)
class SumLimit(Constraint):
    """On the banks bought, the sites of new and moved banks, or the investment."""

    kind: ViolationKind
    most: float
    use: Callable[[PlanBatch], Floats | Ints]

    def plan_excess(self, batch: PlanBatch) -> Floats:
        return over_limit(self.use(batch), self.most)

    def violations(self, batch: PlanBatch, priced: Evaluation) -> Iterator[Violation]:
        if self.plan_excess(batch).any():
            yield Violation(self.kind, "", None, self.use(batch)[0].item(), self.most, True)


@dataclass(frozen=True)
class NetworkLimits(Constraint):
    """Voltages, ratings and power factors: the solver's table of limits."""

    solver: Solver

    def case_excess(self, batch: PlanBatch, solved: Solved) -> Floats | float:
        table = self.solver.limits
        return total_violation(table.excess(solved)) if table.any else 0.0

    def violations(self, batch: PlanBatch, priced: Evaluation) -> Iterator[Violation]:
        yield from priced.violations  # gathered while the flows were at hand


@dataclass(frozen=True)
class ResonanceLimit(Constraint):
    bank_limits: BankLimits

    def case_excess(self, batch: PlanBatch, solved: Solved) -> Floats:
        return self.bank_limits.resonance_excess(batch, solved)

    def violations(self, batch: PlanBatch, priced: Evaluation) -> Iterator[Violation]:
        return self.bank_limits.violations(batch, priced)


@dataclass(frozen=True, eq=False)
class VoltageStep(Constraint):
    """On switching any one bank that is new, moved, or retuned to go on and off."""

    study: Study
    solver: Solver
    most_percent: float

    @cached_property
    def largest_kvar(self) -> Floats:
        """Per bus, of a bank that keeps to it."""
        with np.errstate(divide="ignore"):
            return self.most_percent * (1 + EXCESS_TOLERANCE) / self._percent_per_kvar

    def plan_excess(self, batch: PlanBatch) -> Floats | float:
        if not self.study.limits.enforce or batch.largest_kvar is None:
            return 0.0
        new: Floats = (batch.largest_kvar > self.largest_kvar[batch.sites]).sum(axis=1)
        return new + sum(kvar > self.largest_kvar[bus] for bus, kvar in self._changed(batch))

    def violations(self, batch: PlanBatch, priced: Evaluation) -> Iterator[Violation]:
        grid, enforced = self.study.grid, self.study.limits.enforce
        sizes = [(grid.bus_index[bank.bus], bank.kvar) for bank in priced.plan.banks]
        for bus, kvar in dict(sorted(sizes + self._changed(batch), key=lambda at: at[1])).items():
            if kvar > self.largest_kvar[bus]:
                step, label = float(kvar * self._percent_per_kvar[bus]), grid.bus_labels[bus]
                kind: ViolationKind = "max_voltage_step_percent"
                yield Violation(kind, label, None, step, self.most_percent, enforced)

    def _changed(self, batch: PlanBatch) -> list[tuple[int, float]]:
        grid, level_count = self.study.grid, len(self.study.levels)
        banks = (
            grid.existing_bank[change.name]
            for change in batch.changes
            if change.is_move or 0 < len(change.on_levels or ()) < level_count
        )
        return [(grid.bus_index[bank.bus], grid.kvar_of(bank)) for bank in banks]

    @cached_property
    def _percent_per_kvar(self) -> Floats:
        reactance = self.solver.short_circuit_pu(np.arange(self.study.grid.bus_count)).imag
        percent: Floats = 100 * np.abs(reactance) / BASE_KVA
        return percent


def with_allowances(study: Study) -> Study:
    """Under `no_worse`, with each limit widened to the base case's worst: over all levels, years
    and rows of a profile. Give it the user's own study; those made from the result keep them."""
    if study.limits.existing_violations == "cure" or study.allowances is not None:
        return study
    allowances: dict[LimitKey, float] = {}
    for each in [study, study.on_full_profile()] if study.profile else [study]:
        for at in _worst_readings(each):
            key, outside = (at.kind, at.element, at.phase), abs(at.value - at.limit)
            if at.kind == "avoid_harmonics":  # what is kept is the distance from the harmonic
                allowances[key] = min(allowances.get(key, np.inf), max(outside - _ORDER_SLACK, 0))
                continue
            if at.kind in ("max_kw", "max_kva", "max_a"):
                outside /= at.limit
            allowances[key] = max(allowances.get(key, 0.0), float(outside) + _SLACK)
    return replace(study, allowances=allowances)


def _worst_readings(study: Study) -> list[LimitReading]:
    """Of the broken limits. A case with no solution is left for pricing to report."""
    solver, found = solver_for(study), list[LimitReading]()
    table, scan, batch = solver.limits, BankLimits(study, solver), PlanBatch.of(study, Plan())
    for solved in solver.solve(batch, thorough=True):
        for controls in set(control_states(study, solved)) if scan.avoids_harmonics else ():
            peaks = scan.peaks(bank_state(batch, 0, controls))
            found += [
                LimitReading("avoid_harmonics", f"{harmonic:g}", peak.order, harmonic)
                for peak, harmonic in product(peaks, study.limits.avoid_harmonics)
                if near_harmonic(peak.order, [harmonic])
            ]
        if not table.any:
            continue
        excess = np.where(solved.converged, table.excess(solved), -np.inf)
        rows = np.flatnonzero(excess.max(axis=1) > EXCESS_TOLERANCE)
        worst = table.readings(solved, rows, excess[rows].argmax(axis=1))
        # A power factor's excess is in kvar, so its lowest value may be in any of the cases.
        rows = rows[[at.kind in POWER_FACTOR_KINDS for at in worst]]
        place, cases = np.nonzero(excess[rows] > EXCESS_TOLERANCE)
        found += [*worst, *table.readings(solved, rows[place], cases)]
    return found
