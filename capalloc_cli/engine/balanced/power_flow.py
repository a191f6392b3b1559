"""The AC power flow of radial and meshed networks, for many cases in one call."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from capalloc_cli.engine.balanced.flow import Demand, Flow
from capalloc_cli.engine.balanced.newton import Equations
from capalloc_cli.engine.balanced.radial import as_radial
from capalloc_cli.engine.balanced.sweep import sweep
from capalloc_cli.model.network import Network

# Below this, Newton's method may have landed on the low-voltage solution.
_TRUSTED_VOLTAGE_PU = 0.7
_SHARE_PRECISION = 0.01
_SMALLEST_SHARE = 1e-12


class PowerFlow:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.radial = as_radial(network)
        self._swept = None if len(network.held_buses) else self.radial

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
            start, swept = self._no_load, self._swept is not None
        radial = self._swept if swept else None
        jacobian = None if swept else self.equations.jacobian(demand, start)

        @np.errstate(all="ignore")
        def solve(demand: Demand) -> Flow:
            if radial is not None:
                return sweep(radial, demand, start.voltage_pu)
            assert jacobian is not None
            return self.equations.chord(demand, start, jacobian)

        return solve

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
        return Flow(
            flow.voltage_pu, flow.current_pu, flow.held_reactive_pu, np.array([share == 1])
        ), False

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
