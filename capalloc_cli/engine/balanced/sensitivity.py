"""How a solved power flow answers to reactive power injected at its buses."""

import numpy as np

from capalloc_cli.engine.balanced.flow import Demand, Flow, squared_magnitude
from capalloc_cli.engine.pricing.pricer import Pricer
from capalloc_cli.model.arrays import Complexes, Floats, Ints


class Sensitivity:
    """At one case. Everything is per unit, and per unit of bank rating."""

    def __init__(self, pricer: Pricer, demand: Demand, flow: Flow) -> None:
        self._network = pricer.study.network
        self._equations = pricer.power_flow.equations
        self._jacobian = self._equations.jacobian(demand, flow)
        self._flow = flow
        voltage = flow.voltage_pu
        output = squared_magnitude(voltage) if pricer.study.banks.model == "impedance" else 1.0
        self._bank_current: Complexes = -1j * output / voltage.conj()

    def loss_gradient(self) -> Floats:
        """Per bus."""
        network, flow = self._network, self._flow
        by_voltage = network.branch_shunt_admittance_pu.real * flow.voltage_pu[:, 0]
        by_current = network.branches.impedance_pu.real * flow.current_pu[: network.branch_count, 0]
        return self.gradients(2 * np.append(by_voltage, by_current)[None, :]).ravel()

    def gradients(self, functionals: Complexes) -> Floats:
        """Per row G of `functionals` and per bus, the derivative of Re(conj(G)·[V; I])."""
        right_side = np.zeros((self._equations.size, len(functionals)), complex)
        right_side[: functionals.shape[1]] = functionals.T
        adjoint = self._jacobian.solve(right_side, transposed=True)[: self._network.bus_count]
        return (adjoint.conj() * self._bank_current).real.T

    def response(self, injection: Floats) -> Complexes:
        """The change in [V; I] for each column of injections per bus."""
        right_side = np.zeros((self._equations.size, injection.shape[1]), complex)
        right_side[: len(injection)] = self._bank_current * injection
        return self._jacobian.solve(right_side)[: self._equations.complex_count]

    def loss_curvature(self, buses: Ints) -> Floats:
        """H among a few buses, such that injections c add about cᵀ·H·c to the linear term."""
        network = self._network
        injection = np.zeros((network.bus_count, len(buses)))
        injection[buses, np.arange(len(buses))] = 1
        current = self.response(injection)[network.bus_count :][: network.branch_count]
        weighted = np.sqrt(np.maximum(network.branches.impedance_pu.real, 0))[:, None] * current
        stacked = np.vstack([weighted.real, weighted.imag])
        curvature: Floats = stacked.T @ stacked
        return curvature
