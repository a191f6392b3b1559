"""How one branch's residual y moves the reactive flows in the others.

Im(y) = −(change in bank output below) + e, where e gathers the drift of the voltages and of the
reactive losses below the branch. It is linear in every branch's Re(y), Im(y) and |y|²/v.
"""

import numpy as np

from capalloc_cli.methods.best.proof.branch_flow import BranchFlow, State
from capalloc_cli.methods.best.proof.expansion import drop_per_flow
from capalloc_cli.model.arrays import Floats


class Drift:
    """The non-negative linear map from bounds on |Re y|, |Im y| and |y|²/v to a bound on |e|."""

    def __init__(self, flow: BranchFlow, state: State) -> None:
        self._tree = flow.tree
        zeta = drop_per_flow(flow, state)
        twice_ratio = 2 * state.power / state.voltage2
        on_voltage = [zeta.real, zeta.imag, flow.z2 / state.parent_voltage2]
        on_current2 = [twice_ratio.real, twice_ratio.imag, np.ones(twice_ratio.shape)]
        self._on_voltage: Floats = np.abs(on_voltage)
        self._on_absorbed: Floats = np.abs(flow.x * on_current2)
        self._own = np.abs(state.power.imag)
        # The reference's own banks may count as drift or as a change in output: allow for both.
        slope = flow.relative_demand_slope(state).imag
        banks = state.rating * flow.bank_output(state.voltage2) * flow.impedance_banks
        self._demand = np.maximum(np.abs(slope), np.abs(slope + banks))
        self._absorbed = np.abs(flow.x) * state.current2

    def bound(self, active: Floats, reactive: Floats, square: Floats) -> Floats:
        tree, sizes = self._tree, np.stack([active, reactive, square])
        voltage = tree.path_sum((self._on_voltage * sizes).sum(axis=0))
        absorbed = self._absorbed * voltage + (self._on_absorbed * sizes).sum(axis=0)
        below = tree.subtree_sum(self._demand * voltage + tree.children_sum(absorbed))
        total: Floats = self._own * voltage + below
        return total

    def transposed(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """What each of a branch's three sizes adds to the weighted sum of all the bounds."""
        path = self._tree.path_sum(weights)
        above = self._tree.at_parent(path)
        own = self._own * weights + self._demand * path + self._absorbed * above
        adds = self._on_voltage * self._tree.subtree_sum(own) + self._on_absorbed * above
        return adds[0], adds[1], adds[2]
