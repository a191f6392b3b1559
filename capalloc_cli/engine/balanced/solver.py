"""The solver of balanced networks. The proof and the paper's OPF need this one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from capalloc_cli.engine.balanced.impedance import busbars, harmonic_network, thevenin_impedance_pu
from capalloc_cli.engine.balanced.limits import LimitRows
from capalloc_cli.engine.balanced.power_flow import (
    Demand,
    Flow,
    PowerFlow,
    losses_pu,
    squared_magnitude,
)
from capalloc_cli.engine.harmonics import HarmonicNetwork
from capalloc_cli.engine.numerics.tree import Tree
from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.engine.solver import Busbars
from capalloc_cli.model.arrays import Bools, Complexes, Floats, Ints
from capalloc_cli.model.checks import ControlledPlan, ControlWiring, Sensor
from capalloc_cli.model.evaluation import LevelState
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.study import Study

# Buses times cases solved together: few enough to stay in the processor's cache.
_CHUNK_VALUES = 8000
_MIN_CHUNK_CASES = 8


@dataclass(frozen=True, eq=False)
class SolvedFlow:
    solver: "BalancedSolver"
    batch: PlanBatch
    plan: Ints
    point: Ints
    flow: Flow

    @property
    def converged(self) -> Bools:
        return self.flow.solved

    @property
    def loss_kw(self) -> Floats:
        return losses_pu(self.solver.network, self.flow) * BASE_KVA

    @property
    def load_kw(self) -> Floats:
        generated_kw = self.solver.network.buses.generation_pu.real.sum() * BASE_KVA
        supplied: Floats = self.source_kva.real.sum(axis=0)
        supplied += generated_kw * self.solver.study.points.generation_scale[self.point]
        return supplied - self.loss_kw

    @property
    def source_kva(self) -> Complexes:
        network = self.solver.network
        current = self.flow.current_pu[network.branch_count :]
        return BASE_KVA * self.flow.voltage_pu[network.sources.bus] * current.conj()

    @property
    def voltage_pu(self) -> Complexes:
        return self.flow.voltage_pu

    @property
    def existing_on(self) -> Bools:
        return self._are_on(self.solver.step_names)

    @property
    def existing_share(self) -> Floats:
        return self._are_on(list(self.solver.network.grid.existing_bank)).astype(float)

    def _are_on(self, names: list[str]) -> Bools:
        study = self.solver.study
        on = np.array([[name not in at.banks_off for name in names] for at in study.levels], bool)
        return on.T[:, study.points.level[self.point]]

    @property
    def taps(self) -> Floats:
        return np.zeros((0, len(self.plan)))

    def inflow_kvar(self, buses: Ints) -> Floats:
        network, parent = self.solver.network, self.solver.tree.parent
        branches, voltage = network.branches, self.flow.voltage_pu
        current = self.flow.current_pu[: network.branch_count]
        inflow = np.zeros(voltage.shape)
        np.add.at(inflow, network.sources.bus, self.source_kva.imag)
        for bus, other, ratio, sign, admittance in (
            (branches.to_bus, branches.from_bus, 1.0, 1, branches.to_admittance_pu),
            (branches.from_bus, branches.to_bus, branches.ratio, -1, branches.from_admittance_pu),
        ):
            feeds = (parent[bus] == other) & np.isin(bus, buses)
            at_end = voltage[bus[feeds]] / np.broadcast_to(ratio, bus.shape)[feeds, None]
            arriving = sign * current[feeds] - admittance[feeds, None] * at_end
            np.add.at(inflow, bus[feeds], (at_end * arriving.conj()).imag * BASE_KVA)
        return inflow[buses]

    def linearise(self, case: int) -> "Sensitivity":
        demand = self.solver.demand(self.batch, self.plan[[case]], self.point[[case]])
        return Sensitivity(self.solver, demand, self.flow.select([case]))


class BalancedSolver:
    def __init__(self, study: Study) -> None:
        self.study, self.network = study, study.balanced
        self.power_flow = PowerFlow(self.network)
        self.case_work = self.network.bus_count
        self.nodes_in_scope = np.arange(self.network.bus_count)
        retuned = self.network.retuned
        self.step_names = [*retuned, ""] if retuned else []  # the last is all the other banks
        self._quick_solvers: dict[int, Callable[[Demand], Flow]] = {}

    @cached_property
    def tree(self) -> Tree:
        radial, grid = self.power_flow.radial, self.network.grid
        if radial is not None:
            return radial.tree
        return Tree.spanning(grid.bus_count, grid.from_bus, grid.to_bus, grid.source_bus)

    @cached_property
    def limits(self) -> LimitRows:
        return LimitRows(self.study, self.tree)

    @cached_property
    def reported_limits(self) -> LimitRows:
        return LimitRows(self.study, self.tree, enforced=False)

    @cached_property
    def feeding_resistance_pu(self) -> Floats:
        """Per bus, the resistance of the tree's branch into it."""
        radial, branches = self.power_flow.radial, self.network.branches
        if radial is not None:
            return np.maximum(radial.impedance_pu.real, 0) * radial.squared_ratio
        resistance = np.zeros(self.network.bus_count)
        ends = branches.from_bus, branches.to_bus
        for near, far in (ends, ends[::-1]):
            feeds = self.tree.parent[far] == near
            resistance[far[feeds]] = branches.impedance_pu.real[feeds]
        return np.maximum(resistance, 0)

    def solve(self, batch: PlanBatch, *, thorough: bool = False) -> Iterator[SolvedFlow]:
        for level, plan, point in self._chunks(len(batch)):
            demand = self.demand(batch, plan, point)
            # Scaling every held voltage is the same as changing the base voltage.
            if (ratio := self.study.levels[level].set_point_scale or 1) != 1:
                demand = demand.times(ratio**-2, 1 / ratio, 1.0)
            flow = self._quick_solver(level)(demand)
            if thorough and not flow.solved.all():
                flow = self._solve_the_rest(demand, flow)
            yield SolvedFlow(self, batch, plan, point, flow if ratio == 1 else flow.times(ratio))

    def solve_plan(self, batch: PlanBatch) -> SolvedFlow:
        parts = list(self.solve(batch, thorough=True))
        point = np.concatenate([part.point for part in parts])
        flow = Flow.join([part.flow for part in parts]).select(np.argsort(point))
        return SolvedFlow(self, batch, np.zeros_like(point), np.sort(point), flow)

    def short_circuit_pu(self, buses: Ints) -> Complexes:
        return thevenin_impedance_pu(self.network, self.power_flow.radial, buses)

    def busbars(self) -> Busbars:
        return busbars(self.network)

    def harmonic_network(self, load_scale: float) -> HarmonicNetwork:
        return harmonic_network(self.study, self.power_flow.radial, load_scale)

    def why_unsolved(self, batch: PlanBatch, point: int) -> str:
        demand = self.demand(batch, np.zeros(1, np.int64), np.array([point]))
        percent = min(float(f"{100 * self.power_flow.solvable_share(demand):.2g}"), 99)
        what = "the load and banks" if batch.kvar.any() else "the load"
        return (
            f"it fails at about {percent:g}% of {what}. "
            "Wrong units are the usual cause: check kW against MW or W, ohm against per unit, "
            "and the base voltage."
        )

    def cautions(self, levels: tuple[LevelState, ...]) -> list[str]:
        return []  # tables are checked as they are read

    def export_commands(self, plan: Plan, controls: ControlledPlan | None) -> None:
        return None

    def control_wiring(self, buses: dict[str, int]) -> ControlWiring:
        sensors = {label: self._feeding_branch(bus) for label, bus in buses.items()}
        return ControlWiring({label: each for label, each in sensors.items() if each}, [])

    def _feeding_branch(self, bus: int) -> Sensor | None:
        """The upstream end of the branch that feeds the bus; None at a source's own bus."""
        grid = self.network.grid
        ends = grid.from_bus, grid.to_bus
        for terminal, (near, far) in enumerate((ends, ends[::-1]), 1):
            for edge in np.flatnonzero((near == self.tree.parent[bus]) & (far == bus)).tolist():
                kind = "Transformer" if grid.is_transformer[edge] else "Line"
                return Sensor(kind, self.network.branches.labels[edge], terminal)
        return None

    def demand(self, batch: PlanBatch, plan: Ints, point: Ints) -> Demand:
        """What the buses draw, with a case for each pair of plan and operating point."""
        distinct, case = np.unique(point, return_inverse=True)
        demand = Demand.at(self.study, distinct).select(case)
        bank_pu = batch.in_service(plan, self.study.points.level[point]).T / BASE_KVA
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
        chunk = max(_MIN_CHUNK_CASES, _CHUNK_VALUES // self.network.bus_count)
        for level in range(len(self.study.levels)):
            points = np.flatnonzero(self.study.points.level == level)
            case_count = plan_count * len(points)
            for start in range(0, case_count, chunk):
                place, plan = np.divmod(
                    np.arange(start, min(start + chunk, case_count)), plan_count
                )
                yield level, plan, points[place]

    def _quick_solver(self, level: int) -> Callable[[Demand], Flow]:
        if level not in self._quick_solvers:
            points = self.study.points
            own = points.level == level
            scales = points.scale, points.generation_scale, points.reactive_scale
            typical = Demand.of(self.network, *(np.array([each[own].mean()]) for each in scales))
            self._quick_solvers[level] = self.power_flow.solver_near(typical)
        return self._quick_solvers[level]

    def _solve_the_rest(self, demand: Demand, flow: Flow) -> Flow:
        done, failed = np.flatnonzero(flow.solved), np.flatnonzero(~flow.solved)
        joined = Flow.join([flow.select(done), self.power_flow.solve(demand.select(failed))])
        return joined.select(np.argsort(np.append(done, failed)))


class Sensitivity:
    """The Linearisation of one case. Everything is per unit, and per unit of bank rating."""

    def __init__(self, solver: BalancedSolver, demand: Demand, flow: Flow) -> None:
        self._solver, self._network = solver, solver.network
        self._equations = solver.power_flow.equations
        self._demand, self._flow = demand, flow
        self._impedance_banks = solver.study.banks.model == "impedance"
        voltage = flow.voltage_pu
        output = squared_magnitude(voltage) if self._impedance_banks else 1.0
        self._bank_current: Complexes = -1j * output / voltage.conj()

    @cached_property
    def _jacobian(self) -> Any:
        return self._equations.jacobian(self._demand, self._flow)

    @cached_property
    def _limit_functionals(self) -> Any:
        return self._solver.limits.gradient(self._flow)

    def edge_curvature(self) -> Floats:
        """Too high where loops, or generators that hold a voltage, offer other paths."""
        squared_voltage = squared_magnitude(self._flow.voltage_pu[:, 0])
        power = 1 if self._impedance_banks else -1
        return self._solver.feeding_resistance_pu * squared_voltage**power

    def source_gradients(self, weights: Complexes) -> Floats:
        functionals = np.zeros((len(weights), self._equations.complex_count), complex)
        functionals[:, -len(weights) :] = np.diag(self._network.sources.voltage_pu * weights.conj())
        return self.gradients(functionals)

    def excess_gradients(self, rows: Ints) -> Floats:
        return self.gradients(self._limit_functionals[rows].toarray())

    def weighted_excess_gradient(self, rows: Ints, weights: Floats) -> Floats:
        return self.gradients((weights @ self._limit_functionals[rows])[None]).ravel()

    def excess_change(self, rating_change_pu: Floats) -> Floats:
        response = self.response(rating_change_pu[:, None])
        change: Floats = (self._limit_functionals @ response.conj()).real[:, 0]
        return change

    def loss_gradient(self) -> Floats:
        network, flow = self._network, self._flow
        by_voltage = network.branch_shunt_admittance_pu.real * flow.voltage_pu[:, 0]
        by_current = network.branches.impedance_pu.real * flow.current_pu[: network.branch_count, 0]
        return self.gradients(2 * np.append(by_voltage, by_current)[None, :]).ravel()

    def gradients(self, functionals: Complexes) -> Floats:
        """Per row G of `functionals` and per bus, the derivative of Re(conj(G)·[V; I])."""
        right_side = np.zeros((self._equations.size, len(functionals)), complex)
        right_side[: functionals.shape[1]] = functionals.T
        adjoint = self._jacobian.solve(right_side, transposed=True)[: self._network.bus_count]
        gradients: Floats = (adjoint.conj() * self._bank_current).real.T
        return gradients

    def response(self, injection: Floats) -> Complexes:
        """The change in [V; I] for each column of injections per bus."""
        right_side = np.zeros((self._equations.size, injection.shape[1]), complex)
        right_side[: len(injection)] = self._bank_current * injection
        change: Complexes = self._jacobian.solve(right_side)[: self._equations.complex_count]
        return change

    def loss_curvature(self, buses: Ints) -> Floats:
        network = self._network
        injection = np.zeros((network.bus_count, len(buses)))
        injection[buses, np.arange(len(buses))] = 1
        current = self.response(injection)[network.bus_count :][: network.branch_count]
        weighted = np.sqrt(np.maximum(network.branches.impedance_pu.real, 0))[:, None] * current
        stacked = np.vstack([weighted.real, weighted.imag])
        curvature: Floats = stacked.T @ stacked
        return curvature
