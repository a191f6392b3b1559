"""The study as a mixed-integer second-order-cone programme in SCIP.

For radial networks of plain lines, constant-power loads and one size of fixed bank.
"""

from dataclasses import dataclass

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
    rules, size = study.banks, study.banks.sizes[0]
    banks = {
        bus: model.addVar(vtype="I", ub=rules.max_per_bus) for bus in rules.candidates.tolist()
    }
    cost = pyscipopt.quicksum(banks.values()) * size.kvar * size.cost_per_kvar
    if rules.max_total is not None:
        model.addCons(pyscipopt.quicksum(banks.values()) <= rules.max_total)
    for scale, price in zip(study.points.scale, study.points.price_per_kw, strict=True):
        cost += _add_flows(model, study, banks, float(scale)) * float(price) * BASE_KVA
    model.setObjective(cost)
    model.optimize()

    plan = None
    if model.getNSols():
        counts = {bus: round(model.getVal(variable)) for bus, variable in banks.items()}
        labels = study.network.buses.labels
        plan = Plan(
            tuple(Bank(labels[bus], size.kvar, count) for bus, count in counts.items() if count)
        )
    return ScipRun(
        plan, model.getDualbound(), model.getSolvingTime(), model.getStatus() != "timelimit"
    )


def _add_flows(model, study: Study, banks: dict, scale: float):
    """One level's branch flows, at the sending end. Returns the losses."""
    radial = as_radial(study.network)
    parent, order = radial.tree.parent.tolist(), radial.tree.order.tolist()
    lowest = max(study.limits.vmin_pu or 0, 0.5)
    voltage2 = [model.addVar(lb=lowest**2, ub=1.5**2) for _ in parent]
    active = [float(load) * scale for load in study.network.load_pu.real]
    reactive = [float(load) * scale for load in study.network.load_pu.imag]
    losses = 0
    for bus in reversed(order):
        if parent[bus] < 0:
            model.addCons(voltage2[bus] == abs(radial.source_voltage_pu[bus]) ** 2)
            continue
        r, x = float(radial.impedance_pu[bus].real), float(radial.impedance_pu[bus].imag)
        p, q, current2 = model.addVar(lb=None), model.addVar(lb=None), model.addVar()
        injected = banks.get(bus, 0) * study.banks.sizes[0].kvar / BASE_KVA
        model.addCons(p - r * current2 == active[bus])
        model.addCons(q - x * current2 + injected == reactive[bus])
        drop = 2 * (r * p + x * q) - (r * r + x * x) * current2
        model.addCons(voltage2[bus] == voltage2[parent[bus]] - drop)
        model.addCons(p * p + q * q <= current2 * voltage2[parent[bus]])
        active[parent[bus]] += p
        reactive[parent[bus]] += q
        losses += r * current2
    return losses
