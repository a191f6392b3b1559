"""Bounds Σ μ·|y|²/v from below by one term a branch, in the change of the rating below it.

Im(y) = −(change in bank output below) + e, where e gathers the drift of the voltages and of the
reactive losses below. e is linear in the other branches' y and |y|²/v, so each branch's part in it
can either be charged to a share of that branch's own square, or be boxed in by the enclosure.
Charging does not weaken as the network grows; boxing works where there is no square to charge.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from capalloc_cli.methods.best.proof.branch_flow import BranchFlow, State
from capalloc_cli.methods.best.proof.enclosure import Enclosure
from capalloc_cli.methods.best.proof.expansion import voltage_lever
from capalloc_cli.methods.best.proof.interval import Interval
from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.network import BASE_KVA

# Any values here give a true bound; these give a tight one. The shares are the most of a branch's
# square that may be charged: for its |y|²/v, for its Im(y), and for the voltage rise it causes.
_SQUARE_SHARE = 0.2
_REACTIVE_SHARE = 0.2
_RISE_SHARE = 0.15
_USUAL_SPREAD = 0.02
_SHAPE_BANKS = 3
_LEAST_REACH = 0.1  # a branch that would limit every reach to less is boxed
_LOOSE_VOLTAGE = 1.12
_NEAR_REACH = 0.8


@dataclass(frozen=True, eq=False)
class Piece:
    """weight·d² up to d = reach, and its tangent from there on."""

    weight: Floats
    reach: Floats


@dataclass(frozen=True, eq=False)
class Curvature:
    """A branch's term is its largest piece at d, the change in output less the dead zone."""

    pieces: list[Piece]
    dead_zone: Floats
    constant: float  # for squares of negative weight

    def terms(self, change: Floats, pick: Callable[[Floats], Floats]) -> Floats:
        """At these changes in output. `pick` lays out an array per bus and point as they are."""
        beyond = np.maximum(change - pick(self.dead_zone), 0)
        terms = np.zeros_like(beyond)
        for piece in self.pieces:
            within = np.minimum(beyond, pick(piece.reach))
            np.maximum(terms, pick(piece.weight) * within * (2 * beyond - within), out=terms)
        return terms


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
    bank_pu = float(flow.search.space.size_kvar.min()) / BASE_KVA
    ratio, highest = state.power / state.voltage2, known.voltage2.high
    y_active = known.active - known.voltage2 * ratio.real
    y_reactive = known.reactive - known.voltage2 * ratio.imag
    box_p, box_q = y_active.largest_magnitude, y_reactive.largest_magnitude
    box_square = (box_p**2 + box_q**2) / known.voltage2.low
    scale = _flow_scale(flow, state) + 1e-6 * bank_pu
    drift = _Drift(flow, state)
    positive = np.maximum(mu, 0)

    # Where the enclosure says little of the v that divides a square, a second piece has that v's
    # rise charged too. This is cheap only for a piece no steeper than the branch's own flow.
    loose = highest > _LOOSE_VOLTAGE * state.voltage2
    near_reach = loose * np.minimum(largest_change, _NEAR_REACH * scale)
    exposure = positive / state.voltage2 * near_reach**2
    rise, rise_charge = _voltage_rise(
        flow, state, positive, exposure, highest, (y_active, y_reactive)
    )
    near_voltage2 = np.where(loose, np.minimum(highest, state.voltage2 * (1 + rise)), highest)
    near, far = positive / near_voltage2, positive / highest  # no piece will weigh more

    # The quadratic part of e is paid for by limiting how steep the terms may grow.
    allowed = _SQUARE_SHARE * positive
    shape = np.maximum(scale, _SHAPE_BANKS * bank_pu)
    affordable = _divide(allowed, 2 * drift.transposed(far * shape)[2], np.inf)
    affordable[2 * drift.transposed(far * largest_change)[2] <= allowed] = np.inf
    harmless = np.abs(flow.x) * box_square < 1e-4 * bank_pu
    square_boxed = (affordable < _LEAST_REACH) | harmless | (mu <= 0)
    reach = np.minimum(
        largest_change, shape * np.where(square_boxed, np.inf, affordable).min(axis=0)
    )
    near_reach = np.minimum(near_reach, reach * highest / near_voltage2)
    steepest = np.maximum(far * reach, near * near_reach)
    kept = positive - rise_charge - np.where(square_boxed, 0, 2 * drift.transposed(steepest)[2])

    # The linear part, by Schur's test. A branch that is short of weight gets a larger scale.
    load_p, load_q, _ = drift.transposed(near * scale) * highest
    scale_p, full_q = _divide(load_p, kept, np.inf), _divide(load_q, kept, np.inf)
    balanced = np.maximum(np.sqrt(full_q * scale / _USUAL_SPREAD), full_q / _REACTIVE_SHARE)
    scale_q = np.maximum(scale, balanced)
    usual_change = _divide(
        (positive * scale * np.minimum(scale, bank_pu)).sum(axis=0),
        (positive * scale**2).sum(axis=0),
        1.0,
    )
    p_boxed = (kept <= 0) | ((scale_p > scale) & (box_p < scale_p * usual_change))
    q_boxed = (kept <= 0) | ((full_q > _USUAL_SPREAD * scale) & (box_q < scale_q * usual_change))
    kept = np.maximum(kept - np.where(q_boxed, 0, load_q / scale_q), 0)
    scales = [np.where(p_boxed, 0, scale_p), np.where(q_boxed, 0, scale_q), np.zeros_like(scale)]
    spread = _divide(drift.bound(np.stack(scales)), scale * near, 0.0)

    pieces = [Piece(kept / (highest + spread * kept), reach)]
    if loose.any():
        pieces.append(Piece(kept / (near_voltage2 + spread * kept), near_reach))
    boxes = [box_p * p_boxed, box_q * q_boxed, box_square * square_boxed]
    constant = float((np.minimum(mu, 0) * box_square).sum())
    return Curvature(pieces, drift.bound(np.stack(boxes)), constant)


def _voltage_rise(
    flow: BranchFlow,
    state: State,
    weight: Floats,
    exposure: Floats,
    highest: Floats,
    y: tuple[Interval, Interval],
) -> tuple[Floats, Floats]:
    """A relative rise of v to reckon with, and the charge on each square that covers any more.

    A rise δ costs a term at most exposure·δ, and |ζ|·|y| ≤ rise + |ζ|²·|y|²/(4·rise).
    """
    lever = voltage_lever(flow, state)
    boxed = np.maximum(-(y[0] * lever.real + y[1] * lever.imag).low, 0)
    need = np.abs(lever) ** 2 * flow.tree.subtree_sum(exposure) * highest / 4
    load = _divide(need, weight, np.inf)
    charged = load < _RISE_SHARE * boxed
    along_path = flow.tree.path_sum(np.where(charged, load, 0)).mean(axis=0)
    share = np.clip(np.sqrt(along_path), 1e-9, _RISE_SHARE)
    rise = flow.tree.path_sum(np.where(charged, load / share, boxed))
    return rise, np.where(charged & (need > 0), share * weight, 0)


def _flow_scale(flow: BranchFlow, state: State) -> Floats:
    """The flow that each branch would carry if nothing cancelled. Any positive scale is valid;
    one that adds up along the tree keeps the charges small however large the network."""
    drawn = state.power - flow.tree.children_sum(state.power + flow.z * state.current2)
    return flow.tree.subtree_sum(np.abs(drawn) + state.rating + np.abs(flow.z) * state.current2)


def _divide(numerator: Floats, denominator: Floats, otherwise: float) -> Floats:
    result = np.full(numerator.shape, otherwise)
    with np.errstate(over="ignore"):
        return np.divide(numerator, denominator, out=result, where=denominator > 0)
