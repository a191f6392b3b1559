"""Equation (3): the least cost of losses plus banks, with each bank behind a sigmoid switch."""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.engine.balanced.flow import Demand, losses_pu
from capalloc_cli.engine.balanced.opf.equations import OpfEquations
from capalloc_cli.engine.balanced.opf.sigmoid import SwitchedFunctions, switch
from capalloc_cli.engine.balanced.solver import BalancedSolver
from capalloc_cli.engine.numerics.interior_point import Bounds, InteriorPoint, Solution, Start
from capalloc_cli.engine.pricing.pricer import Pricer
from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.plan import Plan

# The sigmoid is flat for large x, so a switch starts where it still responds.
COLD_X = 0.1
MOST_WARM_X = 4.0
COLD_BARRIER = 1e-2
WARM_BARRIER = 1e-3
# Per unit of excess over a soft limit, in units of the cost of banks for the whole demand.
VIOLATION_PRICE = 500.0


@dataclass(frozen=True, eq=False)
class Switches:
    """Per switch: it injects kvar·CH(x), with x in `x_range[switch]`."""

    kvar: Floats
    price_per_kvar: Floats
    x_range: Floats


@dataclass(frozen=True, eq=False)
class OpfSolution:
    solver: Solution
    closure: Floats  # CH, per switch
    loss_kw: float
    cost: float  # of losses and banks
    voltage_pu: Floats
    reactive_price: Floats  # λq per bus: the rise in cost per kvar of added load


class Opf:
    """For a study of one level, in its year of highest load. It is built once for many solves.

    With `soft_limits` an excess over a limit is priced high and not forbidden, so that where no
    setting of the switches meets the limits, the solution is the one that comes closest.
    """

    def __init__(
        self,
        pricer: Pricer,
        switch_buses: Ints,
        *,
        soft_limits: bool = False,
        tolerance: float = 1e-8,
    ) -> None:
        study, points = pricer.study, pricer.study.points
        heaviest = [np.argmax(points.scale)]
        solver = pricer.solver
        assert isinstance(solver, BalancedSolver)
        demand = Demand.at(study, heaviest)
        flow = solver.power_flow.solve(demand)
        if not flow.solved[0]:
            pricer.evaluate(Plan())  # raises, and says at what share of the load the flow fails
        self._equations = equations = OpfEquations(
            study.balanced,
            demand,
            flow,
            solver.limits,
            switch_buses,
            impedance_banks=study.banks.model == "impedance",
        )
        builder = equations.builder
        self._unit_kva = equations.power_unit_pu * BASE_KVA
        shape = len(builder.row_lower), len(builder.start)
        self.functions = SwitchedFunctions(
            *builder.compile(equations.losses()), shape, len(switch_buses)
        )
        self._solver = InteriorPoint(self.functions, tolerance=tolerance)
        size = study.banks.sizes[0]
        bank_share = min(1.0, size.kvar / self._unit_kva)
        self._violation_price = np.full(shape[0], np.inf)
        if soft_limits:
            self._violation_price[equations.limit_rows] = VIOLATION_PRICE / bank_share

        # Costs are counted in about what one bank costs or saves, whatever the network's size.
        price_per_kw = float(points.price_per_kw.sum())
        loss_cost = price_per_kw * float(losses_pu(study.balanced, flow)[0]) * BASE_KVA
        self._unit_cost = max(loss_cost * bank_share, size.kvar * size.cost_per_kvar) or 1.0
        self.functions.loss_price = price_per_kw * self._unit_kva / self._unit_cost

    def solve(self, switches: Switches, warm: OpfSolution | None = None) -> OpfSolution:
        functions, builder = self.functions, self._equations.builder
        functions.rating = switches.kvar / self._unit_kva
        functions.switch_price = switches.price_per_kvar * self._unit_kva / self._unit_cost
        lower, upper = np.outer([-np.inf, np.inf], np.ones(functions.variable_count))
        lower[functions.saturating], upper[functions.saturating] = switches.x_range.T
        bounds = Bounds(lower, upper, builder.row_lower, builder.row_upper, self._violation_price)
        solution = self._solver.minimise(bounds, self._start(switches, warm))
        voltage = self._equations.voltage
        return OpfSolution(
            solver=solution,
            closure=switch(solution.x[functions.saturating]),
            loss_kw=functions.losses(solution.x) * self._unit_kva,
            cost=solution.objective * self._unit_cost,
            voltage_pu=np.abs((voltage.factor * solution.x[voltage.left]).sum(axis=1)),
            reactive_price=solution.multipliers[self._equations.reactive_rows]
            * (self._unit_cost / self._unit_kva),
        )

    def _start(self, switches: Switches, warm: OpfSolution | None) -> Start:
        index, lowest = self.functions.saturating, switches.x_range[:, 0]
        x = (self._equations.builder.start if warm is None else warm.solver.x).copy()
        # Together the switches start on a small share of the demand, however many there are.
        least = COLD_X / max(1.0, float(self.functions.rating.sum()))
        x[index] = lowest + np.clip(x[index] - lowest, least, MOST_WARM_X)
        if warm is None:
            return Start(x, barrier=COLD_BARRIER)
        return Start(x, warm.solver.multipliers, WARM_BARRIER)
