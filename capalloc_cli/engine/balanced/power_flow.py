"""The AC power flow of radial and meshed networks. Axis 1 runs over independent cases."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from capalloc_cli.engine.balanced.radial import Radial, as_radial
from capalloc_cli.model.arrays import Bools, Complexes, Floats, Ints
from capalloc_cli.model.network import Network
from capalloc_cli.model.study import Study

VOLTAGE_TOLERANCE_PU = 1e-9


@dataclass(frozen=True, eq=False)
class Demand:
    """Each bus draws power + current·|V| + impedance·|V|². None stands for zeros."""

    power_pu: Complexes
    current_pu: Complexes | None = None
    impedance_pu: Complexes | None = None

    @classmethod
    def at(cls, study: Study, point: Any = slice(None)) -> "Demand":
        """The demand with no new bank, as a case for each of these operating points."""
        points = study.points
        scales = points.scale, points.generation_scale, points.reactive_scale
        demand = cls.of(study.balanced, *(each[point] for each in scales))
        if not any(level.banks_off for level in study.levels):
            return demand
        off = np.column_stack([study.balanced.susceptance_pu(at.banks_off) for at in study.levels])
        impedance = 0 if demand.impedance_pu is None else demand.impedance_pu
        return replace(demand, impedance_pu=impedance + 1j * off[:, points.level[point]])

    @classmethod
    def of(
        cls,
        network: Network,
        scale: Floats,
        generation_scale: Floats,
        reactive_scale: Floats | None = None,
    ) -> "Demand":
        """Loads, generation and shunts with no new bank, one case for each set of scales."""

        def scaled(load: Complexes) -> Complexes:
            drawn: Complexes = np.outer(load, scale)
            if reactive_scale is not None:
                drawn.imag = np.outer(load.imag, reactive_scale)
            return drawn

        buses = network.buses
        power = scaled(buses.power_load_pu)
        power -= np.outer(buses.generation_pu, generation_scale)
        current = impedance = None
        if buses.current_load_pu.any():
            current = scaled(buses.current_load_pu)
        if buses.impedance_load_pu.any() or network.total_shunt_admittance_pu.any():
            impedance = scaled(buses.impedance_load_pu)
            impedance += network.total_shunt_admittance_pu.conj()[:, None]
        return cls(power, current, impedance)

    @property
    def case_count(self) -> int:
        return int(self.power_pu.shape[1])

    def select(self, cases: Any) -> "Demand":
        return Demand(
            self.power_pu.take(cases, axis=1),
            None if self.current_pu is None else self.current_pu.take(cases, axis=1),
            None if self.impedance_pu is None else self.impedance_pu.take(cases, axis=1),
        )

    def times(
        self, power: float | Floats, current: float | Floats, impedance: float | Floats
    ) -> "Demand":
        return Demand(
            self.power_pu * power,
            None if self.current_pu is None else self.current_pu * current,
            None if self.impedance_pu is None else self.impedance_pu * impedance,
        )

    def drawn_current(self, voltage: Complexes) -> Complexes:
        conjugate = self.power_pu / voltage
        if self.current_pu is not None:
            conjugate += self.current_pu * (np.abs(voltage) / voltage)
        if self.impedance_pu is not None:
            conjugate += self.impedance_pu * voltage.conj()
        return np.conjugate(conjugate, out=conjugate)


@dataclass(frozen=True, eq=False)
class Flow:
    voltage_pu: Complexes  # per bus
    current_pu: Complexes  # per link: the branches' series currents, then the sources' currents
    held_reactive_pu: Floats  # per generator that holds a voltage
    solved: Bools  # where False, the other values mean nothing

    @classmethod
    def join(cls, flows: list["Flow"]) -> "Flow":
        return cls(
            np.hstack([flow.voltage_pu for flow in flows]),
            np.hstack([flow.current_pu for flow in flows]),
            np.hstack([flow.held_reactive_pu for flow in flows]),
            np.hstack([flow.solved for flow in flows]),
        )

    def times(self, ratio: float) -> "Flow":
        """The flow with every voltage and current scaled."""
        held = self.held_reactive_pu * ratio**2
        return Flow(self.voltage_pu * ratio, self.current_pu * ratio, held, self.solved)

    def select(self, cases: Any) -> "Flow":
        return Flow(
            self.voltage_pu.take(cases, axis=1),
            self.current_pu.take(cases, axis=1),
            self.held_reactive_pu.take(cases, axis=1),
            self.solved.take(cases),
        )


def squared_magnitude(values: Complexes) -> Floats:
    return values.real**2 + values.imag**2


def losses_pu(network: Network, flow: Flow) -> Floats:
    """Active losses of lines and transformers, no-load losses included."""
    series_current = flow.current_pu[: network.branch_count]
    losses = network.branches.impedance_pu.real @ squared_magnitude(series_current)
    conductance = network.branch_shunt_admittance_pu.real
    if conductance.any():
        losses += conductance @ squared_magnitude(flow.voltage_pu)
    return losses


_MAX_ITERATIONS = 80
_FREE_ITERATIONS = 3  # the first steps may grow even where the iteration settles

# From the demand and the state: the next state, and whatever else the caller wants kept of it.
Update = Callable[[Demand, Complexes], tuple[Complexes, Complexes]]


def iterate(
    update: Update, demand: Demand, state: Complexes, bus_count: int
) -> tuple[Complexes, Complexes, Bools]:
    """Run until each case has settled or run away. The state starts with the bus voltages."""
    running = np.arange(demand.case_count)
    solved = np.zeros(len(running), bool)
    older_step = last_step = np.full(len(running), np.inf)
    final: tuple[Complexes, Complexes] | None = None
    for iteration in range(_MAX_ITERATIONS):
        previous = state
        state, extra = update(demand, previous)
        change = (state[:bus_count] - previous[:bus_count]).view(np.float64)
        largest = np.abs(change, out=change).max(axis=0)
        step = np.maximum(largest[::2], largest[1::2])
        # One step cannot tell: a start may have the right voltages and the wrong currents.
        settled = (step < VOLTAGE_TOLERANCE_PU) & (iteration > 0)
        going = ~settled
        if iteration >= _FREE_ITERATIONS:
            going &= (step < older_step) & (iteration + 1 < _MAX_ITERATIONS)
        older_step, last_step = last_step, step
        if 4 * np.count_nonzero(going) > len(running):
            continue
        solved[running] = settled
        if final is None:
            final = state, extra
        else:
            final[0][:, running], final[1][:, running] = state, extra
        if not going.any():
            break
        cases = np.flatnonzero(going)
        running, older_step, last_step = running[cases], older_step[cases], last_step[cases]
        demand, state = demand.select(cases), state.take(cases, axis=1)
    assert final is not None
    return *final, solved


@np.errstate(all="ignore")
def sweep(radial: Radial, demand: Demand, start_voltage_pu: Complexes) -> Flow:
    """The backward/forward sweep: currents add up towards the source, and drops away from it."""
    tree = radial.tree
    impedance = radial.impedance_pu[:, None]
    source_voltage = radial.source_voltage_pu[:, None]
    ratio = radial.voltage_ratio[:, None]
    has_ratios = bool((ratio != 1).any())

    def update(demand: Demand, voltage: Complexes) -> tuple[Complexes, Complexes]:
        current = tree.subtree_sum(demand.drawn_current(voltage))
        drop = tree.path_sum(impedance * current)
        return np.subtract(source_voltage, drop, out=drop), current

    if has_ratios:
        demand = demand.times(1.0, np.abs(ratio), np.abs(ratio) ** 2)
    voltage, current, solved = iterate(update, demand, start_voltage_pu / ratio, tree.size)
    if has_ratios:
        voltage *= ratio
    link_current = current[radial.link_bus]
    link_current *= radial.link_share[:, None]
    return Flow(voltage, link_current, np.zeros((0, len(solved))), solved)


# The power-flow equations of any network, their Jacobian, and Newton's method.
#
# The unknowns are the bus voltages V, the link currents I and the reactive power of generators that
# hold a voltage. With currents as unknowns no impedance is inverted, so zero ones do no harm:
#
#     Aᴴ·I + drawn current(V) = 0     at each bus
#     A·V − Z·I + source voltage = 0  along each link
#     |V|² = held voltage²            at each of those generators


_MAX_NEWTON_STEPS = 15
_REUSE_ORDER_BUSES = 5000
_column_orders: WeakKeyDictionary[Network, Ints] = WeakKeyDictionary()


class Jacobian:
    """Factorised once. Vectors are complex: V, then I, then the generators' (real) unknowns."""

    def __init__(self, matrix: Any, complex_count: int, order: Ints | None = None) -> None:
        """Finding the `order` of the columns is half the work, so an earlier one may be given."""
        self._given_order, self._complex_count = order, complex_count
        if order is None:
            self._factors = splu(matrix, panel_size=1, relax=1)
        else:
            self._factors = splu(matrix[:, order], "NATURAL", panel_size=1, relax=1)

    @property
    def order(self) -> Ints:
        return np.argsort(self._factors.perm_c) if self._given_order is None else self._given_order

    def solve(self, right_side: Complexes, *, transposed: bool = False) -> Complexes:
        stacked = np.vstack([right_side.real, right_side.imag[: self._complex_count]])
        order = slice(None) if self._given_order is None else self._given_order
        if transposed:
            solution = self._factors.solve(stacked[order], "T")
        else:
            solution = np.empty_like(stacked)
            solution[order] = self._factors.solve(stacked)
        result: Complexes = solution[: len(right_side)].astype(complex, order="C")
        result.imag[: self._complex_count] = solution[len(right_side) :]
        return result


class Equations:
    def __init__(self, network: Network) -> None:
        branches, sources = network.branches, network.sources
        self.bus_count = buses = network.bus_count
        self.complex_count = buses + network.branch_count + len(sources.bus)
        self._held = network.held_buses
        self._network = network
        self._held_voltage = network.buses.held_voltage_pu[self._held, None]
        self.size = self.complex_count + len(self._held)

        link = np.arange(buses, self.complex_count)
        branch = link[: network.branch_count]
        rows = np.concatenate([branch, link])
        columns = np.concatenate([branches.from_bus, branches.to_bus, sources.bus])
        incidence = np.concatenate([1 / branches.ratio, -np.ones(len(link))])
        self._rows = np.concatenate([rows, columns, branch])
        self._columns = np.concatenate([columns, rows, branch])
        self._values = np.concatenate([incidence, incidence.conj(), -branches.impedance_pu])
        entries = (self._values, (self._rows, self._columns))
        self._linear = sparse.csr_matrix(entries, (self.size, self.size))
        self._constant = np.zeros((self.size, 1), complex)
        self._constant[link[network.branch_count :], 0] = sources.voltage_pu

    def no_load_flow(self) -> Flow:
        """A start that has the transformers' ratios and phase shifts right."""
        count = self.complex_count
        state = np.zeros((self.size, 1), complex)
        state[:count] = splu(self._linear[:count, :count].tocsc()).solve(-self._constant[:count])
        return self._as_flow(state, np.ones(1, bool))

    def newton(self, demand: Demand, start: Flow) -> Flow:
        """Solve one case."""
        state = self._as_state(start)
        for step_number in range(_MAX_NEWTON_STEPS):
            try:
                jacobian = self.jacobian(demand, self._as_flow(state, start.solved))
            except RuntimeError:  # singular: at the nose of the curve, or past it
                break
            step = jacobian.solve(self._residual(demand, state))
            state = state - step
            largest = np.abs(step[: self.bus_count]).max()
            if largest < VOLTAGE_TOLERANCE_PU and step_number > 0:
                return self._as_flow(state, np.ones(1, bool))
            if not largest < 10:
                break
        return self._as_flow(state, np.zeros(1, bool))

    @np.errstate(all="ignore")
    def chord(self, demand: Demand, start: Flow, jacobian: Jacobian) -> Flow:
        """Solve many cases near `start` with the one Jacobian that was factorised there."""

        def update(demand: Demand, state: Complexes) -> tuple[Complexes, Complexes]:
            state = state - jacobian.solve(self._residual(demand, state))
            return state, state[:0]

        first = np.repeat(self._as_state(start), demand.case_count, axis=1)
        state, _, solved = iterate(update, demand, first, self.bus_count)
        return self._as_flow(state, solved)

    def jacobian(self, demand: Demand, flow: Flow) -> Jacobian:
        """The Jacobian of one case. A drawn current changes by direct·dV + mirrored·conj(dV)."""
        voltage = flow.voltage_pu[:, 0]
        power = demand.power_pu[:, 0].copy()
        power[self._held] -= 1j * flow.held_reactive_pu[:, 0]
        direct = np.zeros_like(voltage)
        mirrored = -(power / voltage**2).conj()
        if demand.current_pu is not None:
            half = demand.current_pu[:, 0].conj() / (2 * np.abs(voltage))
            direct += half
            mirrored -= half * voltage / voltage.conj()
        if demand.impedance_pu is not None:
            direct += demand.impedance_pu[:, 0].conj()

        bus, held, imag = np.arange(self.bus_count), self._held, self.size
        generator = np.arange(self.complex_count, self.size)
        per_reactive = 1j / voltage[held].conj()
        rows, columns = np.append(self._rows, bus), np.append(self._columns, bus)
        plus = np.append(self._values, direct + mirrored)
        minus = np.append(self._values, direct - mirrored)
        blocks: list[tuple[Any, Any, Floats]] = [
            (rows, columns, plus.real),
            (rows + imag, columns, plus.imag),
            (rows, columns + imag, -minus.imag),
            (rows + imag, columns + imag, minus.real),
            (held, generator, per_reactive.real),
            (held + imag, generator, per_reactive.imag),
            (generator, held, voltage[held].real),
            (generator, held + imag, voltage[held].imag),
        ]
        all_rows, all_columns, values = (np.concatenate(part) for part in zip(*blocks, strict=True))
        used = values != 0
        size = self.size + self.complex_count
        matrix = sparse.csc_matrix(
            (values[used], (all_rows[used], all_columns[used])), (size, size)
        )
        jacobian = Jacobian(matrix, self.complex_count, _column_orders.get(self._network))
        if self.bus_count > _REUSE_ORDER_BUSES:
            _column_orders[self._network] = jacobian.order
        return jacobian

    def _residual(self, demand: Demand, state: Complexes) -> Complexes:
        voltage = state[: self.bus_count]
        residual: Complexes = self._linear @ state + self._constant
        residual[: self.bus_count] += demand.drawn_current(voltage)
        held_voltage = voltage[self._held]
        residual[self._held] += 1j * state[self.complex_count :].real / held_voltage.conj()
        residual[self.complex_count :] = (np.abs(held_voltage) ** 2 - self._held_voltage**2) / 2
        return residual

    def _as_state(self, flow: Flow) -> Complexes:
        return np.vstack([flow.voltage_pu, flow.current_pu, flow.held_reactive_pu])

    def _as_flow(self, state: Complexes, solved: Any) -> Flow:
        voltage, current = state[: self.bus_count], state[self.bus_count : self.complex_count]
        return Flow(voltage, current, state[self.complex_count :].real, solved)


# Below this, Newton's method may have landed on the low-voltage solution.
_TRUSTED_VOLTAGE_PU = 0.7
_SHARE_PRECISION = 0.01
_SMALLEST_SHARE = 1e-12


class PowerFlow:
    def __init__(self, network: Network) -> None:
        self.network = network

    @cached_property
    def radial(self) -> Radial | None:
        return as_radial(self.network)

    @cached_property
    def _swept(self) -> Radial | None:
        return None if len(self.network.held_buses) else self.radial

    @cached_property
    def equations(self) -> Equations:
        return Equations(self.network)

    def solve(self, demand: Demand) -> Flow:
        """Solve each case from no load, by the slower and surer methods where a quick one fails."""
        return Flow.join(
            [self._solve_one(demand.select([case]))[0] for case in range(demand.case_count)]
        )

    def solver_near(self, demand: Demand) -> Callable[[Demand], Flow]:
        """A quick solver for cases that resemble this one. It gives up on those that run away."""
        start, swept = self._solve_one(demand)
        if not start.solved[0]:
            start, swept = self._no_load, True
        if swept and self._swept is not None:
            return partial(sweep, self._swept, start_voltage_pu=start.voltage_pu)
        return partial(
            self.equations.chord, start=start, jacobian=self.equations.jacobian(demand, start)
        )

    def solvable_share(self, demand: Demand) -> float:
        """About the largest share of one case's demand for which there is a solution."""
        return self._continue(demand)[1]

    @cached_property
    def _no_load(self) -> Flow:
        if self._swept is None:
            return self.equations.no_load_flow()
        voltage = self._swept.source_voltage_pu * self._swept.voltage_ratio
        current = np.zeros((len(self._swept.link_bus), 1), complex)
        return Flow(voltage[:, None], current, np.zeros((0, 1)), np.ones(1, bool))

    @np.errstate(all="ignore")
    def _solve_one(self, demand: Demand) -> tuple[Flow, bool]:
        """The solution, and whether the sweep found it."""
        if self._swept is not None:
            flow = sweep(self._swept, demand, self._no_load.voltage_pu)
            if flow.solved[0]:
                return flow, True
        flow = self.equations.newton(demand, self._no_load)
        if flow.solved[0] and np.abs(flow.voltage_pu).min() > _TRUSTED_VOLTAGE_PU:
            return flow, False
        flow, share = self._continue(demand)
        return replace(flow, solved=np.array([share == 1])), False

    @np.errstate(all="ignore")
    def _continue(self, demand: Demand) -> tuple[Flow, float]:
        """Raise the demand from zero in steps, which keeps to the high-voltage solution."""
        flow, share, step = self._no_load, 0.0, 0.25
        while share < 1 and step > _SMALLEST_SHARE:
            target = min(1.0, share + step)
            attempt = self.equations.newton(demand.times(target, target, target), flow)
            moved_pu = np.abs(np.abs(attempt.voltage_pu) - np.abs(flow.voltage_pu)).max()
            if attempt.solved[0] and (share == 0 or moved_pu < 1 - _TRUSTED_VOLTAGE_PU):
                flow, share = attempt, target
                continue
            if step < _SHARE_PRECISION * min(share, 1 - share + _SHARE_PRECISION):
                break
            step = (target - share) / (2 if share else 4)
        return flow, share
