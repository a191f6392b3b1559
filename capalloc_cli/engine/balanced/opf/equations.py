"""The OPF's network equations and limits, in rectangular voltages V and link currents I.

    V_from/ratio − V_to − Z·I = 0                     along each branch; V is given at a source
    Σ V·conj(I out) + demand(|V|) − j·bank output = 0   at each bus: the paper's (3.1) and (3.2)
    losses = Σ R·|I|² + Σ G·|V|²                      its (3.3)

No impedance is inverted, so zero ones do no harm, and every function is quadratic.
"""

import numpy as np
from numpy.typing import ArrayLike

from capalloc_cli.engine.balanced.flow import Demand, Flow
from capalloc_cli.engine.balanced.limits import Kind, LimitRows
from capalloc_cli.engine.balanced.opf.quadratic import Builder, Terms
from capalloc_cli.model.arrays import Ints
from capalloc_cli.model.network import Network


class OpfEquations:
    """For one case of demand, starting at its flow with no banks. The switches come first."""

    def __init__(
        self,
        network: Network,
        demand: Demand,
        flow: Flow,
        limits: LimitRows,
        switch_buses: Ints,
        *,
        impedance_banks: bool,
    ) -> None:
        self._network, self._flow = network, flow
        # Powers and currents are solved for as shares of the whole demand.
        drawn_pu = float(np.abs(demand.drawn_current(flow.voltage_pu)).sum())
        self.power_unit_pu = max(drawn_pu, 1e-3)
        builder = self.builder = Builder()
        output = builder.variables(np.zeros(len(switch_buses)))
        self.voltage = builder.complex_variables(flow.voltage_pu[:, 0])
        self._current = builder.complex_variables(flow.current_pu[:, 0] / self.power_unit_pu)
        self._squared_voltage = self.voltage.squared_magnitude()
        self._controlled = np.append(network.held_buses, network.sources.bus)

        self._active_rows = builder.rows(network.bus_count)
        self.reactive_rows = builder.rows(network.bus_count)
        self.limit_rows: Ints = np.zeros(0, np.int64)
        self._add_links()
        self._add_demand(demand)
        if impedance_banks:
            output = output.times_conjugate(builder.stand_in(self._squared_voltage[switch_buses]))
        self._draw(switch_buses, output * -1j)
        self._hold_voltages()
        self._limit_voltages(limits)
        self._limit_terminals(limits)

    def losses(self) -> list[Terms]:
        """In the unit of power."""
        network, unit = self._network, self.power_unit_pu
        series = self._current[: network.branch_count].squared_magnitude()
        return [
            series * (network.branches.impedance_pu.real * unit),
            self._squared_voltage * (network.branch_shunt_admittance_pu.real / unit),
        ]

    def _draw(self, buses: Ints, power: Terms) -> None:
        self.builder.add(self._active_rows[buses], power.real)
        self.builder.add(self.reactive_rows[buses], power.imag)

    def _add_links(self) -> None:
        branches, sources = self._network.branches, self._network.sources
        count = self._network.branch_count
        series, supplied = self._current[:count], self._current[count:]
        sending = self.voltage[branches.from_bus] * (1 / branches.ratio)
        receiving = self.voltage[branches.to_bus]
        for mismatch in (
            sending - receiving - series * (branches.impedance_pu * self.power_unit_pu),
            self.voltage[sources.bus] - Terms.constant(sources.voltage_pu),
        ):
            self.builder.constrain(mismatch.real)
            self.builder.constrain(mismatch.imag)
        self._draw(branches.from_bus, sending.times_conjugate(series))
        self._draw(branches.to_bus, receiving.times_conjugate(series) * -1)
        self._draw(sources.bus, self.voltage[sources.bus].times_conjugate(supplied) * -1)

    def _add_demand(self, demand: Demand) -> None:
        buses, unit = np.arange(self._network.bus_count), self.power_unit_pu
        self._draw(buses, Terms.constant(demand.power_pu[:, 0] / unit))
        if demand.impedance_pu is not None:
            self._draw(buses, self._squared_voltage * (demand.impedance_pu[:, 0] / unit))
        if demand.current_pu is not None:
            buses = np.flatnonzero(demand.current_pu[:, 0])
            magnitude = self.builder.variables(np.abs(self._flow.voltage_pu[buses, 0]))
            self.builder.constrain(magnitude.squared_magnitude() - self._squared_voltage[buses])
            self._draw(buses, magnitude * (demand.current_pu[buses, 0] / unit))

    def _hold_voltages(self) -> None:
        held = self._network.held_buses
        generated = self.builder.variables(self._flow.held_reactive_pu[:, 0] / self.power_unit_pu)
        self._draw(held, generated * -1j)
        target = self._network.buses.held_voltage_pu[held] ** 2
        self.builder.constrain(self._squared_voltage[held], target, target)

    def _limit_voltages(self, limits: LimitRows) -> None:
        """Limits are on half a square, whose excess is to first order the one that is priced."""
        low, high = limits.vmin_pu[:, 0], limits.vmax_pu[:, 0]
        limited = (low > 0) | np.isfinite(high)
        limited[self._controlled] = False  # no bank moves these
        buses = np.flatnonzero(limited)
        lower = np.where(low > 0, low**2 / 2, -np.inf)
        self._limit(self._squared_voltage[buses] * 0.5, lower[buses], high[buses] ** 2 / 2)

    def _limit_terminals(self, limits: LimitRows) -> None:
        """Branch ratings, the paper's (3.4), and the sources' power factor."""
        terminals = limits.terminals
        if not len(terminals.kind):
            return
        voltage = self.voltage[terminals.bus]
        current = self._current[terminals.link] * (terminals.per_link * self.power_unit_pu)
        current += voltage * terminals.per_voltage
        power = voltage.times_conjugate(current)

        base_voltage, base_current = terminals.voltage_and_current(self._flow)
        weights = limits.power_weights(base_voltage * base_current.conj())[:, 0]
        for kind, most in ((Kind.ACTIVE, 1.0), (Kind.POWER_FACTOR, 0.0)):
            rows = np.flatnonzero(terminals.kind == kind)
            self._limit((power[rows] * weights[rows].conj()).real, -np.inf, most)

        rows = np.flatnonzero(terminals.kind == Kind.CURRENT)
        loading = current[rows] * (1 / terminals.limit[rows])
        self._limit(loading.squared_magnitude() * 0.5, -np.inf, 0.5)

        rows = np.flatnonzero(terminals.kind == Kind.APPARENT)
        loading = power[rows] * (1 / terminals.limit[rows])
        loading = self.builder.stand_in(loading.real) + self.builder.stand_in(loading.imag) * 1j
        self._limit(loading.squared_magnitude() * 0.5, -np.inf, 0.5)

    def _limit(self, terms: Terms, lower: ArrayLike, upper: ArrayLike) -> None:
        rows = self.builder.rows(len(terms.factor), lower, upper)
        self.builder.add(rows, terms)
        self.limit_rows = np.append(self.limit_rows, rows)
