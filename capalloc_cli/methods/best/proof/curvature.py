"""Bounds Σ μ·|y|²/v from below by one term a branch, in the change of the rating below it.

Im(y) = −(change in bank output below) + e, where e gathers the drift of the voltages and of the
reactive losses below. e is linear in the other branches' y and |y|²/v, so each branch's part in it
can either be charged to a share of that branch's own square, or be boxed in by the enclosure.
Charging does not weaken as the network grows; boxing works where there is no square to charge.
"""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.methods.best.proof.branch_flow import BranchFlow, State
from capalloc_cli.methods.best.proof.enclosure import Enclosure
from capalloc_cli.methods.best.proof.expansion import voltage_lever
from capalloc_cli.model.arrays import Floats

# The most of a branch's square that may be charged, for its |y|²/v and for its Im(y).
_SQUARE_SHARE = 0.3
_REACTIVE_SHARE = 0.2
# A branch that would limit every slope to less than this part of a bank is boxed.
_LEAST_REACH = 0.25


@dataclass(frozen=True, eq=False)
class Curvature:
    """With d the output's change less the dead zone, a term is weight·d² up to `reach`, then linear."""

    weight: Floats
    reach: Floats
    dead_zone: Floats
    constant: float  # for squares of negative weight


class _Drift:
    """The non-negative linear map from bounds on (|Re y|, |Im y|, |y|²/v) to a bound on |e|."""

    def __init__(self, flow: BranchFlow, state: State) -> None:
        self._tree = flow.tree
        lever, ratio, reactance = (
            voltage_lever(flow, state),
            state.power / state.voltage2,
            np.abs(flow.x),
        )
        self._on_voltage = np.stack(
            [np.abs(lever.real), np.abs(lever.imag), flow.z2 / state.parent_voltage2]
        )
        self._on_absorbed = reactance * np.stack(
            [2 * np.abs(ratio.real), 2 * np.abs(ratio.imag), np.ones(ratio.shape)]
        )
        self._own = np.abs(state.power.imag)
        self._demand = np.abs(flow.relative_demand_slope(state).imag)
        self._absorbed = reactance * state.current2

    def bound(self, sizes: Floats) -> Floats:
        tree = self._tree
        voltage = tree.path_sum((self._on_voltage * sizes).sum(axis=0))
        absorbed = self._absorbed * voltage + (self._on_absorbed * sizes).sum(axis=0)
        return self._own * voltage + tree.subtree_sum(
            self._demand * voltage + tree.children_sum(absorbed)
        )

    def transposed(self, weights: Floats) -> Floats:
        path = self._tree.path_sum(weights)
        above = self._tree.at_parent(path)
        voltage = self._tree.subtree_sum(
            self._own * weights + self._demand * path + self._absorbed * above
        )
        return self._on_voltage * voltage + self._on_absorbed * above


def separable_curvature(
    flow: BranchFlow, state: State, known: Enclosure, mu: Floats, largest_change: Floats
) -> Curvature:
    """`largest_change` is that of the bank output below each bus; it affects only the tightness."""
    drift = _Drift(flow, state)
    bank_pu = float(flow.search.menu.rating_pu[1:].min(initial=1e6))
    ratio = state.power / state.voltage2
    box_p = (known.active - known.voltage2 * ratio.real).largest_magnitude
    box_q = (known.reactive - known.voltage2 * ratio.imag).largest_magnitude
    box_square = (box_p**2 + box_q**2) / known.voltage2.low
    positive = np.maximum(mu, 0)
    full = positive / known.voltage2.high

    # The quadratic part of e is paid for by limiting how steep each term may grow.
    affordable_reach = _divide(_SQUARE_SHARE * positive, 2 * drift.transposed(full)[2], np.inf)
    harmless = np.abs(flow.x) * box_square < 1e-4 * bank_pu
    square_boxed = (affordable_reach < _LEAST_REACH * bank_pu) | harmless | (mu <= 0)
    reach = np.minimum(largest_change, np.where(square_boxed, np.inf, affordable_reach).min(axis=0))
    charged = np.where(square_boxed, 0, 2 * drift.transposed(full * reach)[2])
    kept = np.maximum(positive - charged, 0) / known.voltage2.high

    # The linear part, by Schur's test, with scales that add up along the tree as flows do.
    own_flow = state.power - flow.tree.children_sum(state.power + flow.z * state.current2)
    scale = flow.tree.subtree_sum(np.abs(own_flow) + state.rating + np.abs(flow.z) * state.current2)
    scale += 1e-6 * bank_pu
    demand_p, demand_q, _ = drift.transposed(full * scale)
    scale_p = _divide(demand_p, kept, np.inf)
    scale_q = np.maximum(scale, _divide(demand_q, _REACTIVE_SHARE * kept, np.inf))
    p_boxed = (kept == 0) | ((scale_p > scale) & (box_p * scale < scale_p * bank_pu))
    q_boxed = (kept == 0) | ((scale_q > scale) & (box_q * scale < scale_q * bank_pu))
    kept -= np.where(q_boxed, 0, demand_q / scale_q)
    charged_scales = [
        np.where(p_boxed, 0, scale_p),
        np.where(q_boxed, 0, scale_q),
        np.zeros_like(scale),
    ]
    spread = drift.bound(np.stack(charged_scales)) / scale

    return Curvature(
        weight=_divide(kept * full, full + spread * kept, 0.0),
        reach=reach,
        dead_zone=drift.bound(
            np.stack([box_p * p_boxed, box_q * q_boxed, box_square * square_boxed])
        ),
        constant=float((np.minimum(mu, 0) * box_square).sum()),
    )


def _divide(numerator: Floats, denominator: Floats, otherwise: float) -> Floats:
    result = np.full(numerator.shape, otherwise)
    with np.errstate(over="ignore"):
        return np.divide(numerator, denominator, out=result, where=denominator > 0)
