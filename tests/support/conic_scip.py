"""The study as a mixed-integer second-order-cone programme in SCIP.

For radial networks of plain lines and constant-power loads. Banks are either fixed, of constant
power and one size; or switched, of constant impedance and at most one a bus.
"""

import itertools
from dataclasses import dataclass
from functools import partial

import pyscipopt

from capalloc_cli.engine.balanced.radial import as_radial
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.plan import Bank, Plan
from capalloc_cli.model.study import Study


@dataclass(frozen=True)
class ScipRun:
    plan: Plan | None
    lower_bound: float
    seconds: float
    finished: bool


def solve_conic(
    study: Study, *, gap: float, time_limit_s: float, emphasis: str = "DEFAULT"
) -> ScipRun:
    model = pyscipopt.Model()
    model.hideOutput()
    model.setEmphasis(getattr(pyscipopt.SCIP_PARAMEMPHASIS, emphasis))
    model.setParams({"limits/gap": gap, "limits/time": time_limit_s})
    add_banks = _add_fixed_banks if study.banks.model == "power" else _add_switched_banks
    investment, injected, read_plan = add_banks(model, study)
    cost, points = investment * study.costs.ownership_factor, study.points
    for level, scale, price in zip(points.level, points.scale, points.price_per_kw, strict=True):
        losses = _add_flows(model, study, partial(injected, int(level)), float(scale))
        cost += losses * float(price) * BASE_KVA
    model.setObjective(cost)
    model.optimize()

    plan = read_plan() if model.getNSols() else None
    return ScipRun(
        plan, model.getDualbound(), model.getSolvingTime(), model.getStatus() != "timelimit"
    )


def _add_fixed_banks(model, study: Study):
    """The investment, a bus's output given the level and its v, and a reader of the plan."""
    rules, (size,), labels = study.banks, study.banks.sizes, study.grid.bus_labels
    banks = {
        bus: model.addVar(vtype="I", ub=rules.max_per_bus) for bus in rules.candidates.tolist()
    }
    if rules.max_total is not None:
        model.addCons(pyscipopt.quicksum(banks.values()) <= rules.max_total)

    def read_plan():
        counts = {bus: round(model.getVal(variable)) for bus, variable in banks.items()}
        return Plan(tuple(Bank(labels[bus], size.kvar, n) for bus, n in counts.items() if n))

    def injected(level, bus, voltage2):
        return banks.get(bus, 0) * size.kvar / BASE_KVA

    return pyscipopt.quicksum(banks.values()) * size.kvar * size.cost_per_kvar, injected, read_plan


def _add_switched_banks(model, study: Study):
    rules, names, on, investment = study.banks, [level.name for level in study.levels], {}, 0
    assert rules.max_per_bus == 1 and rules.switched_extra_cost is not None
    for bus in rules.candidates.tolist():
        built, switched = [model.addVar(vtype="B") for _ in rules.sizes], model.addVar(vtype="B")
        model.addCons(pyscipopt.quicksum(built) <= 1)
        investment += switched * rules.switched_extra_cost
        on[bus] = [[model.addVar(vtype="B") for _ in rules.sizes] for _ in names]
        for place, size in enumerate(rules.sizes):
            investment += built[place] * (size.kvar * size.cost_per_kvar + rules.site_cost)
            for at_level in on[bus]:
                model.addCons(at_level[place] <= built[place])
        for at_level in on[bus]:
            model.addCons(pyscipopt.quicksum(built) - pyscipopt.quicksum(at_level) <= switched)

    def injected(level, bus, voltage2):
        """v is split among the sizes and no bank, each part within the limits times its binary."""
        if bus not in on:
            return 0
        choices = [*on[bus][level], 1 - pyscipopt.quicksum(on[bus][level])]
        parts = [model.addVar() for _ in choices]
        model.addCons(pyscipopt.quicksum(parts) == voltage2)
        for part, chosen in zip(parts, choices, strict=True):
            model.addCons(part >= voltage2.getLbOriginal() * chosen)
            model.addCons(part <= voltage2.getUbOriginal() * chosen)
        return sum(
            part * size.kvar / BASE_KVA for part, size in zip(parts, rules.sizes, strict=False)
        )

    def read_plan():
        banks = []
        for bus, place in itertools.product(on, range(len(rules.sizes))):
            states = [model.getVal(at_level[place]) > 0.5 for at_level in on[bus]]
            levels = None if all(states) else tuple(itertools.compress(names, states))
            if any(states):
                banks.append(Bank(study.grid.bus_labels[bus], rules.sizes[place].kvar, 1, levels))
        return Plan(tuple(banks))

    return investment, injected, read_plan


def _add_flows(model, study: Study, injected, scale: float):
    """One level's branch flows, at the sending end. Returns the losses."""
    radial = as_radial(study.network)
    parent, order = radial.tree.parent.tolist(), radial.tree.order.tolist()
    lowest, highest = max(study.limits.vmin_pu or 0, 0.5), study.limits.vmax_pu or 1.5
    voltage2 = [model.addVar(lb=lowest**2, ub=highest**2) for _ in parent]
    active = [float(load) * scale for load in study.network.load_pu.real]
    reactive = [float(load) * scale for load in study.network.load_pu.imag]
    losses = 0
    for bus in reversed(order):
        if parent[bus] < 0:
            model.addCons(voltage2[bus] == abs(radial.source_voltage_pu[bus]) ** 2)
            continue
        r, x = float(radial.impedance_pu[bus].real), float(radial.impedance_pu[bus].imag)
        p, q, current2 = model.addVar(lb=None), model.addVar(lb=None), model.addVar()
        model.addCons(p - r * current2 == active[bus])
        model.addCons(q - x * current2 + injected(bus, voltage2[bus]) == reactive[bus])
        drop = 2 * (r * p + x * q) - (r * r + x * x) * current2
        model.addCons(voltage2[bus] == voltage2[parent[bus]] - drop)
        model.addCons(p * p + q * q <= current2 * voltage2[parent[bus]])
        active[parent[bus]] += p
        reactive[parent[bus]] += q
        losses += r * current2
    return losses
