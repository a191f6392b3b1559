"""Bounds Σ μ·|y|²/v from below by one term a branch, in the change of the bank output below it.

Each branch's part in the others' drift is either charged to a share of its own square, or boxed
in by the enclosure. Charging does not weaken as the network grows; boxing works where there is no
square to charge.
"""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.methods.proof import settings
from capalloc_cli.methods.proof.branch_flow import BranchFlow, State
from capalloc_cli.methods.proof.enclosure import Enclosure, Pick
from capalloc_cli.methods.proof.lagrangian import drop_per_flow
from capalloc_cli.model.arrays import Bools, Floats

# How one branch's residual y moves the reactive flows in the others.
#
# Im(y) = −(change in bank output below) + e, where e gathers the drift of the voltages and of the
# reactive losses below the branch. It is linear in every branch's Re(y), Im(y) and |y|²/v.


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


@dataclass(frozen=True, eq=False)
class Curvature:
    """With d the change in output less the dead zone, a branch's term is the largest of its
    pieces: weight·d² up to d = reach, and its tangent from there on."""

    pieces: list[tuple[Floats, Floats]]  # weight and reach
    # For a change that grows in step with the v that divides its square, the lowest v is the worst.
    piece_at_lowest: tuple[Floats, Floats]
    dead_zone: Floats
    constant: float  # for squares of negative weight

    def terms(self, pick: Pick, change: Floats, change_at_lowest: Floats | None = None) -> Floats:
        terms = self._largest(self.pieces, change, pick)
        if change_at_lowest is None:
            return terms
        return np.maximum(terms, self._largest([self.piece_at_lowest], change_at_lowest, pick))

    def _largest(self, pieces: list[tuple[Floats, Floats]], change: Floats, pick: Pick) -> Floats:
        beyond = np.maximum(change - pick(self.dead_zone), 0)
        terms = np.zeros_like(beyond)
        for weight, reach in pieces:
            within = np.minimum(beyond, pick(reach))
            np.maximum(terms, pick(weight) * within * (2 * beyond - within), out=terms)
        return terms


def separable_curvature(
    flow: BranchFlow, state: State, known: Enclosure, mu: Floats, largest_change: Floats
) -> Curvature:
    """`largest_change` is that of the bank output below each bus; it affects only the tightness."""
    squares, highest = _Squares(flow, state, known, mu), known.voltage2.high
    # Where the enclosure says little of the v that divides a square, a second, near piece has the
    # rise of that v charged too. This is cheap only out to about the branch's own flow.
    loose = highest > flow.settings.loose_voltage * state.voltage2
    near_reach = np.where(loose, np.minimum(largest_change, settings.NEAR_REACH * squares.scale), 0)
    rise_charge, rise = squares.voltage_rise(near_reach)
    near_voltage2 = np.where(loose, np.minimum(highest, state.voltage2 * (1 + rise)), highest)

    square_charge, reach, square_boxed = squares.quadratic_drift(largest_change)
    near_reach = np.minimum(near_reach, reach * near_voltage2 / highest)  # so it is no steeper
    left = squares.weight - rise_charge - square_charge  # of Re(y)², and of Im(y)²
    reactive_charge, spread, active_boxed, reactive_boxed = squares.linear_drift(
        left, near_voltage2
    )
    kept = left - reactive_charge

    pieces = [(kept / (highest + spread * kept), reach)]
    if loose.any():
        pieces.append((kept / (near_voltage2 + spread * kept), near_reach))
    dead_zone = squares.drift.bound(
        squares.box_active * active_boxed,
        squares.box_reactive * reactive_boxed,
        squares.box_square * square_boxed,
    )
    lowest = known.voltage2.low
    at_lowest = kept / (lowest + spread * kept), reach * lowest / highest
    constant = float((np.minimum(mu, 0) * squares.box_square).sum())
    return Curvature(pieces, at_lowest, dead_zone, constant)


class _Squares:
    """The squares' positive weights, and what each kind of drift would be charged to them."""

    def __init__(self, flow: BranchFlow, state: State, known: Enclosure, mu: Floats) -> None:
        self._flow, self._bank_pu, self._highest = flow, flow.smallest_bank_pu, known.voltage2.high
        self._state, self.weight = state, np.maximum(mu, 0)
        ratio = state.power / state.voltage2
        self._active = known.active - known.voltage2 * ratio.real
        self._reactive = known.reactive - known.voltage2 * ratio.imag
        self.box_active = self._active.largest_magnitude
        self.box_reactive = self._reactive.largest_magnitude
        self.box_square = (self.box_active**2 + self.box_reactive**2) / known.voltage2.low
        self.drift = Drift(flow, state)
        # The flow that each branch would carry if nothing cancelled. Any positive scale is valid;
        # one that adds up along the tree keeps the charges small however large the network.
        drawn = state.power - flow.tree.children_sum(state.power + flow.z * state.current2)
        own = np.abs(drawn) + state.rating + np.abs(flow.z) * state.current2
        self.scale = flow.tree.subtree_sum(own) + settings.LEAST_SCALE_IN_BANKS * self._bank_pu

    def voltage_rise(self, reach: Floats) -> tuple[Floats, Floats]:
        """The charge, and a relative rise of each v to reckon with; the charge covers any more.

        A rise δ costs a piece at most exposure·δ, and |ζ|·|y| ≤ rise + |ζ|²·|y|²/(4·rise).
        """
        tree, zeta = self._flow.tree, drop_per_flow(self._flow, self._state)
        exposure = self.weight / self._state.voltage2 * reach**2
        need = np.abs(zeta) ** 2 * tree.subtree_sum(exposure) * self._highest / 4
        load = _divide(need, self.weight, np.inf)
        boxed = np.maximum(-(self._active * zeta.real + self._reactive * zeta.imag).low, 0)
        charged = load < settings.RISE_SHARE * boxed
        along_path = tree.path_sum(np.where(charged, load, 0)).mean(axis=0)
        share = np.clip(np.sqrt(along_path), settings.LEAST_RISE_SHARE, settings.RISE_SHARE)
        charge = np.where(charged & (need > 0), share * self.weight, 0)
        return charge, tree.path_sum(np.where(charged, load / share, boxed))

    def quadratic_drift(self, wanted_reach: Floats) -> tuple[Floats, Floats, Bools]:
        """The charge, the reach that it pays for, and whose |y|²/v is boxed instead."""

        def charge(reach: Floats) -> Floats:
            return 2 * self.drift.transposed(self.weight / self._highest * reach)[2]

        allowed = settings.SQUARE_SHARE * self.weight
        usual = np.maximum(self.scale, settings.USUAL_REACH_IN_BANKS * self._bank_pu)
        affordable = _divide(allowed, charge(usual), np.inf)
        affordable[charge(wanted_reach) <= allowed] = np.inf
        drift_in_banks = np.abs(self._flow.x) * self.box_square / self._bank_pu
        harmless = drift_in_banks < settings.HARMLESS_DRIFT_IN_BANKS
        boxed = (affordable < settings.LEAST_REACH) | harmless | (self.weight == 0)
        reach = np.minimum(wanted_reach, usual * np.where(boxed, np.inf, affordable).min(axis=0))
        return np.where(boxed, 0, charge(reach)), reach, boxed

    def linear_drift(
        self, available: Floats, divisor: Floats
    ) -> tuple[Floats, Floats, Bools, Bools]:
        """By Schur's test: 2·T·y ≤ T²·a/b + y²·b/a for any positive scales a and b.

        Returns the charge on each Im(y)², that on each T², and whose Re(y) and Im(y) are boxed.
        Re(y)² has no other use, so all that is available of it is spent.
        """
        scale, weight = self.scale, self.weight
        slope_scale = weight / divisor * scale
        on_active, on_reactive, _ = self.drift.transposed(slope_scale)
        active_scale = _divide(on_active * self._highest, available, np.inf)
        spends_all = _divide(on_reactive * self._highest, available, np.inf)
        balanced = np.maximum(
            np.sqrt(spends_all * scale / settings.USUAL_SPREAD),
            spends_all / settings.REACTIVE_SHARE,
        )
        reactive_scale = np.maximum(scale, balanced)

        # A box is the better choice where it is smaller than the scale makes a usual change look.
        changed = (weight * scale * np.minimum(scale, self._bank_pu)).sum(axis=0)
        usual_change = _divide(changed, (weight * scale**2).sum(axis=0), 1.0)
        active_boxed = (active_scale > scale) & (self.box_active < active_scale * usual_change)
        reactive_boxed = (balanced > scale) & (self.box_reactive < reactive_scale * usual_change)
        active_boxed |= np.isinf(active_scale)
        reactive_boxed |= np.isinf(reactive_scale)

        active_scale[active_boxed] = reactive_scale[reactive_boxed] = 0
        charge = _divide(on_reactive * self._highest, reactive_scale, 0.0)
        spread = self.drift.bound(active_scale, reactive_scale, np.zeros_like(scale))
        return charge, _divide(spread, slope_scale, 0.0), active_boxed, reactive_boxed


def _divide(numerator: Floats, denominator: Floats, otherwise: float) -> Floats:
    result = np.full(numerator.shape, otherwise)
    with np.errstate(over="ignore"):
        np.divide(numerator, denominator, out=result, where=denominator > 0)
    return result
