"""Broken limits, in the user's units."""

from collections import Counter

import numpy as np

from capalloc_cli.engine.balanced.flow import Flow
from capalloc_cli.engine.balanced.limits import EXCESS_TOLERANCE, Kind, LimitRows
from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.evaluation import Violation, ViolationKind
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.study import BankRules, Study

# Lets a sum of prices equal the budget despite rounding.
BUDGET_TOLERANCE = 1e-6


def rule_excess(rules: BankRules, investment: Floats, bank_count: Ints) -> Floats:
    """Per plan, by what share it passes the budget and the limit on the number of banks."""
    excess = np.zeros(len(investment))
    if rules.max_total is not None:
        excess += np.maximum(bank_count - rules.max_total, 0) / max(rules.max_total, 1)
    if rules.budget is not None:
        over = investment - rules.budget
        excess += np.where(over > BUDGET_TOLERANCE, over, 0) / max(rules.budget, 1)
    return excess


def rule_violations(study: Study, plan: Plan, investment: float) -> list[Violation]:
    rules = study.banks
    allowed = set(rules.candidates.tolist())
    per_bus: Counter[str] = Counter()
    for bank in plan.banks:
        per_bus[bank.bus] += bank.count
    found = []
    for bus, count in per_bus.items():
        if study.network.bus_index[bus] not in allowed:
            found.append(Violation("candidates", bus, None, count, 0, True))
        elif count > rules.max_per_bus:
            found.append(Violation("max_per_bus", bus, None, count, rules.max_per_bus, True))
    if rules.max_total is not None and plan.bank_count > rules.max_total:
        found.append(Violation("max_total", "", None, plan.bank_count, rules.max_total, True))
    if rules.budget is not None and investment - rules.budget > BUDGET_TOLERANCE:
        found.append(Violation("budget", "", None, investment, rules.budget, True))
    return found


def network_violations(
    study: Study, rows: LimitRows, flow: Flow, point: Ints, *, enforced: bool
) -> list[tuple[float, Violation]]:
    """Each broken row, with its excess, at the worst of one level's cases."""
    excess, level = rows.excess(flow, point), study.points.level[point[0]]
    broken = np.flatnonzero(excess.max(axis=1) > EXCESS_TOLERANCE)
    worst_case = excess[broken].argmax(axis=1)
    name = study.levels[level].name
    voltage, current = rows.terminals.voltage_and_current(flow)
    found = []
    for row, case in zip(broken.tolist(), worst_case.tolist(), strict=True):
        if row < rows.first_terminal:
            upper, bus = divmod(row, rows.bus_count)
            kind: ViolationKind = "vmax_pu" if upper else "vmin_pu"
            element, value = study.network.buses.labels[bus], abs(flow.voltage_pu[bus, case])
            limit = (rows.vmax_pu if upper else rows.vmin_pu)[bus, level]
        else:
            terminal = row - rows.first_terminal
            kind, element, value, limit = _at_terminal(
                study, rows, terminal, voltage[terminal, case], current[terminal, case]
            )
        violation = Violation(kind, element, name, float(value), float(limit), enforced)
        found.append((float(excess[row, case]), violation))
    return found


def _at_terminal(
    study: Study, rows: LimitRows, terminal: int, voltage: complex, current: complex
) -> tuple[ViolationKind, str, float, float]:
    network, terminals = study.network, rows.terminals
    kind, bus, limit = terminals.kind[terminal], terminals.bus[terminal], terminals.limit[terminal]
    power = voltage * current.conjugate()
    if kind == Kind.POWER_FACTOR:
        assert study.limits.min_power_factor is not None
        factor = abs(power.real) / abs(power)
        return "min_power_factor", network.buses.labels[bus], factor, study.limits.min_power_factor
    branch = network.branches.labels[terminals.link[terminal]]
    if kind == Kind.ACTIVE:
        return "max_kw", branch, abs(power.real) * BASE_KVA, limit * BASE_KVA
    if kind == Kind.APPARENT:
        return "max_kva", branch, abs(power) * BASE_KVA, limit * BASE_KVA
    base_a = BASE_KVA / (np.sqrt(3) * network.buses.base_kv[bus])
    return "max_a", branch, abs(current) * base_a, limit * base_a
