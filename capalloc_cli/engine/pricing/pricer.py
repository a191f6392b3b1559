"""The one function that prices plans, for every method and report."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from capalloc_cli.engine.balanced.flow import Demand, Flow, losses_pu
from capalloc_cli.engine.balanced.limits import LimitRows, total_violation
from capalloc_cli.engine.balanced.power_flow import PowerFlow
from capalloc_cli.engine.pricing.plan_space import PlanBatch
from capalloc_cli.engine.pricing.summary import PlanSummary
from capalloc_cli.engine.pricing.violations import rule_excess
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.errors import NoSolutionError
from capalloc_cli.model.evaluation import Evaluation
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.study import Study

# Buses times cases solved together: few enough to stay in the processor's cache.
_CHUNK_VALUES = 8000
_MIN_CHUNK_CASES = 8

# Sees each solved chunk: its operating points, the flow, and the losses in kW.
Observer = Callable[[Ints, Flow, Floats], None]


@dataclass(frozen=True, eq=False)
class Prices:
    """Per plan. Costs and the violation are inf where a power flow has no solution."""

    loss_cost: Floats
    bank_cost: Floats
    violation: Floats  # summed excess over the enforced limits, the bank count and the budget

    @property
    def total_cost(self) -> Floats:
        return self.loss_cost + self.bank_cost

    @property
    def feasible(self) -> Bools:
        return ~(self.violation > 0)


class Pricer:
    def __init__(self, study: Study) -> None:
        self.study = study
        self.power_flow = PowerFlow(study.network)
        self.limits = LimitRows(study)
        self.flow_count = 0
        self._solvers: dict[int, Callable[[Demand], Flow]] = {}

    def price(self, batch: PlanBatch, observe: Observer | None = None) -> Prices:
        """Price by an AC power flow at every operating point.

        A plan that is observed gets the slow, sure solver where the quick one gives up.
        """
        study, points = self.study, self.study.points
        loss_cost = np.zeros(len(batch))
        violation = rule_excess(study.banks, batch.investment, batch.bank_count)
        for level, plan, point in self._chunks(len(batch)):
            demand = self.demand(batch, plan, point)
            flow = self._solver(level)(demand)
            if observe and not flow.solved.all():
                flow = self._solve_the_rest(demand, flow)
            self.flow_count += len(plan)
            with np.errstate(all="ignore"):
                loss_kw = losses_pu(study.network, flow) * BASE_KVA
                cost = np.where(flow.solved, loss_kw * points.price_per_kw[point], np.inf)
                np.add.at(loss_cost, plan, cost)
                if self.limits.any:
                    excess = self.limits.excess(flow, point)
                    np.add.at(violation, plan, total_violation(excess))
            if observe:
                observe(point, flow, loss_kw)
        violation[np.isinf(loss_cost)] = np.inf
        return Prices(loss_cost, batch.investment * study.costs.ownership_factor, violation)

    def evaluate(self, plan: Plan) -> Evaluation:
        """The price of one plan, with its voltages and every limit that it breaks."""
        batch = PlanBatch.of(self.study, plan)
        summary = PlanSummary(self.study, self.limits)

        def observe(point: Ints, flow: Flow, loss_kw: Floats) -> None:
            if not flow.solved.all():
                raise self._no_solution(batch, int(point[np.argmin(flow.solved)]))
            summary.add(point, flow, loss_kw)

        prices = self.price(batch, observe)
        return summary.evaluation(
            plan, batch, float(prices.loss_cost[0]), float(prices.bank_cost[0])
        )

    def violation_by_point(self, plan: Plan) -> Floats:
        """Per operating point, the summed excess over the enforced network limits."""
        violation = np.zeros(len(self.study.points))

        def observe(point: Ints, flow: Flow, loss_kw: Floats) -> None:
            excess = self.limits.excess(flow, point)
            violation[point] = np.where(flow.solved, total_violation(excess), np.inf)

        self.price(PlanBatch.of(self.study, plan), observe)
        return violation

    def price_with_flow(self, batch: PlanBatch) -> tuple[Prices, Flow]:
        """For a batch of one plan: its price, and its flow with a case for each operating point."""
        seen: list[tuple[Ints, Flow]] = []
        prices = self.price(batch, lambda point, flow, _: seen.append((point, flow)))
        order = np.argsort(np.concatenate([point for point, _ in seen]))
        return prices, Flow.join([flow for _, flow in seen]).select(order)

    def demand(self, batch: PlanBatch, plan: Ints, point: Ints) -> Demand:
        """What the buses draw, with a case for each pair of plan and operating point."""
        points = self.study.points
        distinct, case = np.unique(point, return_inverse=True)
        demand = Demand.of(
            self.study.network, points.scale[distinct], points.generation_scale[distinct]
        ).select(case)
        column = points.level[point] if batch.kvar.shape[2] > 1 else 0
        bank_pu = batch.kvar[plan, :, column].T / BASE_KVA
        if self.study.banks.model == "power":
            demand.power_pu.imag[batch.sites] -= bank_pu
            return demand
        impedance = demand.impedance_pu
        if impedance is None:
            impedance = np.zeros_like(demand.power_pu)
        impedance.imag[batch.sites] -= bank_pu
        return Demand(demand.power_pu, demand.current_pu, impedance)

    def _chunks(self, plan_count: int) -> Iterator[tuple[int, Ints, Ints]]:
        """Every pair of plan and operating point, a level at a time."""
        chunk = max(_MIN_CHUNK_CASES, _CHUNK_VALUES // self.study.network.bus_count)
        for level in range(len(self.study.levels)):
            points = np.flatnonzero(self.study.points.level == level)
            case_count = plan_count * len(points)
            for start in range(0, case_count, chunk):
                place, plan = np.divmod(
                    np.arange(start, min(start + chunk, case_count)), plan_count
                )
                yield level, plan, points[place]

    def _solver(self, level: int) -> Callable[[Demand], Flow]:
        if level not in self._solvers:
            points = self.study.points
            own = points.level == level
            typical = (
                np.array([scale[own].mean()]) for scale in (points.scale, points.generation_scale)
            )
            self._solvers[level] = self.power_flow.solver_near(
                Demand.of(self.study.network, *typical)
            )
        return self._solvers[level]

    def _solve_the_rest(self, demand: Demand, flow: Flow) -> Flow:
        done, failed = np.flatnonzero(flow.solved), np.flatnonzero(~flow.solved)
        joined = Flow.join([flow.select(done), self.power_flow.solve(demand.select(failed))])
        return joined.select(np.argsort(np.append(done, failed)))

    def _no_solution(self, batch: PlanBatch, point: int) -> NoSolutionError:
        points = self.study.points
        share = self.power_flow.solvable_share(
            self.demand(batch, np.zeros(1, np.int64), np.array([point]))
        )
        where = f"level {self.study.levels[points.level[point]].name!r}"
        if self.study.costs.load_growth:
            where += f", year {points.year[point]}"
        what = "the load and banks" if batch.kvar.any() else "the load"
        percent = min(float(f"{100 * share:.2g}"), 99)
        return NoSolutionError(
            f"the power flow has no solution at {where}: it fails at about {percent:g}% of {what}. "
            "Wrong units are the usual cause: check kW against MW or W, ohm against per unit, "
            "and the base voltage."
        )
