"""The paper's OPF for IPOPT, in polar voltages and branch admittances.

It shares no equation with the engine, so the tests use it as an independent check.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from capalloc_cli.methods.paper.opf import Switches
from capalloc_cli.model.arrays import Complexes, Floats, Ints
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.study import Study

COST_UNIT = 1000.0


@dataclass(frozen=True)
class IpoptAnswer:
    status: str
    cost: float


class IpoptOpf:
    """For one level and one year. Building the model is kept apart from solving it."""

    def __init__(
        self,
        study: Study,
        buses: Ints,
        switches: Switches,
        start: Complexes,
        **ipopt_options: object,
    ) -> None:
        self._study, self._rows = study, []
        network, count = study.network, study.network.bus_count
        self._v, self._angle = ca.SX.sym("v", count), ca.SX.sym("angle", count)
        x = ca.SX.sym("x", len(buses))
        self._p, self._q = self._demand()
        installed = switches.kvar * (ca.exp(x) - 1) / (ca.exp(x) + 1)
        for switch, bus in enumerate(buses):
            factor = self._v[bus] ** 2 if study.banks.model == "impedance" else 1
            self._q[bus] -= installed[switch] * factor / BASE_KVA
        losses = ca.dot(network.buses.stub_admittance_pu.real, self._v**2)
        losses += sum(self._add_branch(branch) for branch in range(network.branch_count))
        self._add_balances()
        cost = losses * BASE_KVA * study.costs.energy_per_kwh * study.levels[0].hours
        cost += ca.dot(switches.price_per_kvar, installed)

        rows, lower, upper = zip(*self._rows, strict=True)
        problem = {
            "x": ca.vertcat(self._v, self._angle, x),
            "f": cost / COST_UNIT,
            "g": ca.vertcat(*rows),
        }
        options = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0, **ipopt_options}
        self._solver = ca.nlpsol("opf", "ipopt", problem, {"print_time": False, "ipopt": options})
        low, high = np.hstack([self._voltage_bounds(), switches.x_range.T])
        x0 = np.concatenate([np.abs(start), np.angle(start), switches.x_range[:, 0] + 0.1])
        self._arguments = {"x0": x0, "lbx": low, "ubx": high, "lbg": lower, "ubg": upper}

    def solve(self) -> IpoptAnswer:
        cost = float(self._solver(**self._arguments)["f"]) * COST_UNIT
        return IpoptAnswer(self._solver.stats()["return_status"], cost)

    def _demand(self) -> tuple[ca.SX, ca.SX]:
        buses, level, v = self._study.network.buses, self._study.levels[0], self._v
        constant = level.scale * buses.power_load_pu - level.generation_scale * buses.generation_pu
        linear = level.scale * buses.current_load_pu
        square = level.scale * buses.impedance_load_pu
        square = square + (buses.shunt_admittance_pu + buses.stub_admittance_pu).conj()
        p = constant.real + linear.real * v + square.real * v**2
        return p, constant.imag + linear.imag * v + square.imag * v**2

    def _add_branch(self, k: int) -> ca.SX:
        """Draw the branch's flows from its buses, limit them, and return its losses."""
        branches = self._study.network.branches
        y, ratio = 1 / branches.impedance_pu[k], branches.ratio[k]
        i, j = branches.from_bus[k], branches.to_bus[k]
        own_from = (y + branches.from_admittance_pu[k]) / abs(ratio) ** 2
        ends = [
            (i, j, own_from, -y / ratio.conjugate(), branches.max_from_current_pu[k]),
            (j, i, y + branches.to_admittance_pu[k], -y / ratio, branches.max_to_current_pu[k]),
        ]
        loading, losses = self._study.limits.max_loading_percent / 100, 0
        for near, far, own, mutual, max_current in ends:
            v, product = self._v[near], self._v[near] * self._v[far] * abs(mutual)
            angle = self._angle[near] - self._angle[far] - np.angle(mutual)
            p = own.real * v**2 + product * ca.cos(angle)
            q = -own.imag * v**2 + product * ca.sin(angle)
            self._p[near] += p
            self._q[near] += q
            losses += p
            for squared, rating in (
                (p**2, branches.max_active_pu[k]),
                (p**2 + q**2, branches.max_apparent_pu[k]),
                ((p**2 + q**2) / v**2, max_current),
            ):
                if np.isfinite(rating):
                    self._rows.append((squared / (rating * loading) ** 2, -np.inf, 1.0))
        return losses

    def _add_balances(self) -> None:
        network, power_factor = self._study.network, self._study.limits.min_power_factor
        for bus in range(network.bus_count):
            p, q = self._p[bus], self._q[bus]
            if bus not in network.sources.bus:
                self._rows.append((p, 0.0, 0.0))
                if bus not in network.held_buses:
                    self._rows.append((q, 0.0, 0.0))
            elif power_factor:
                self._rows.append((p**2 / (p**2 + q**2), power_factor**2, np.inf))

    def _voltage_bounds(self) -> Floats:
        """The lower and upper bounds of the magnitudes, then of the angles."""
        network, limits = self._study.network, self._study.limits
        buses, sources = network.buses, network.sources
        low = np.maximum(buses.vmin_pu, limits.vmin_pu or 0.0)
        magnitude = np.array([low, np.minimum(buses.vmax_pu, limits.vmax_pu or np.inf)])
        angle = np.outer([-np.inf, np.inf], np.ones(network.bus_count))
        magnitude[:, network.held_buses] = buses.held_voltage_pu[network.held_buses]
        magnitude[:, sources.bus] = np.abs(sources.voltage_pu)
        angle[:, sources.bus] = np.angle(sources.voltage_pu)
        return np.hstack([magnitude, angle])
