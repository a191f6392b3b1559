"""Bounds Σ μ·|y|²/v from below by one term a branch, in the change of the bank output below it.

Each branch's part in the others' drift is either charged to a share of its own square, or boxed
in by the enclosure. Charging does not weaken as the network grows; boxing works where there is no
square to charge.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from capalloc_cli.methods.best.proof.branch_flow import BranchFlow, State
from capalloc_cli.methods.best.proof.drift import Drift
from capalloc_cli.methods.best.proof.enclosure import Enclosure
from capalloc_cli.methods.best.proof.expansion import voltage_lever
from capalloc_cli.model.arrays import Bools, Floats
from capalloc_cli.model.network import BASE_KVA

# These set how tight the bound is, not whether it holds, so long as the shares sum to under 1.
# The most of a branch's square to charge: for its |y|²/v, its Im(y), and the rise it causes.
_SQUARE_SHARE = 0.2
_REACTIVE_SHARE = 0.2
_RISE_SHARE = 0.15
_USUAL_SPREAD = 0.02  # the share of a term that the others' Im(y) tends to take
_USUAL_REACH_IN_BANKS = 3
_LEAST_REACH = 0.1  # a branch that would cut every reach to less of the usual is boxed
_LOOSE_VOLTAGE = 1.12  # the enclosure's highest v over the reference's
_NEAR_REACH = 0.8  # of a branch's own flow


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


def separable_curvature(
    flow: BranchFlow, state: State, known: Enclosure, mu: Floats, largest_change: Floats
) -> Curvature:
    """`largest_change` is that of the bank output below each bus; it affects only the tightness."""
    squares = _Squares(flow, state, known, mu)
    highest = known.voltage2.high

    # Where the enclosure says little of the v that divides a square, a second, near piece has the
    # rise of that v charged too. This is cheap only out to about the branch's own flow.
    loose = highest > _LOOSE_VOLTAGE * state.voltage2
    near_reach = np.where(loose, np.minimum(largest_change, _NEAR_REACH * squares.scale), 0.0)
    rise = squares.charge_voltage_rise(near_reach)
    near_voltage2 = np.where(loose, np.minimum(highest, state.voltage2 * (1 + rise)), highest)

    reach, square_boxed = squares.charge_quadratic_drift(largest_change)
    near_reach = np.minimum(near_reach, reach * near_voltage2 / highest)  # so it is no steeper
    spread, active_boxed, reactive_boxed = squares.charge_linear_drift(near_voltage2)

    kept = squares.kept
    pieces = [Piece(kept / (highest + spread * kept), reach)]
    if loose.any():
        pieces.append(Piece(kept / (near_voltage2 + spread * kept), near_reach))
    dead_zone = squares.drift.bound(
        squares.box_active * active_boxed,
        squares.box_reactive * reactive_boxed,
        squares.box_square * square_boxed,
    )
    return Curvature(pieces, dead_zone, float((np.minimum(mu, 0) * squares.box_square).sum()))


class _Squares:
    """The squares' positive weights, from which each charge is taken in turn."""

    def __init__(self, flow: BranchFlow, state: State, known: Enclosure, mu: Floats) -> None:
        self._flow, self._state = flow, state
        self._bank_pu = float(flow.problem.space.size_kvar.min()) / BASE_KVA
        self._weight = np.maximum(mu, 0)
        self._highest = known.voltage2.high
        ratio = state.power / state.voltage2
        self._active = known.active - known.voltage2 * ratio.real
        self._reactive = known.reactive - known.voltage2 * ratio.imag
        self.box_active = self._active.largest_magnitude
        self.box_reactive = self._reactive.largest_magnitude
        self.box_square = (self.box_active**2 + self.box_reactive**2) / known.voltage2.low
        self.drift = Drift(flow, state)
        self.kept = self._weight.copy()
        # The flow that each branch would carry if nothing cancelled. Any positive scale is valid;
        # one that adds up along the tree keeps the charges small however large the network.
        drawn = state.power - flow.tree.children_sum(state.power + flow.z * state.current2)
        own = np.abs(drawn) + state.rating + np.abs(flow.z) * state.current2
        self.scale: Floats = flow.tree.subtree_sum(own) + 1e-6 * self._bank_pu

    def charge_voltage_rise(self, reach: Floats) -> Floats:
        """Returns a relative rise of each v to reckon with; the charge covers any more.

        A rise δ costs a piece at most exposure·δ, and |ζ|·|y| ≤ rise + |ζ|²·|y|²/(4·rise).
        """
        tree, lever = self._flow.tree, voltage_lever(self._flow, self._state)
        exposure = self._weight / self._state.voltage2 * reach**2
        need = np.abs(lever) ** 2 * tree.subtree_sum(exposure) * self._highest / 4
        load = _divide(need, self._weight, np.inf)
        boxed = np.maximum(-(self._active * lever.real + self._reactive * lever.imag).low, 0)
        charged = load < _RISE_SHARE * boxed
        along_path = tree.path_sum(np.where(charged, load, 0)).mean(axis=0)
        share = np.clip(np.sqrt(along_path), 1e-9, _RISE_SHARE)
        self.kept -= np.where(charged & (need > 0), share * self._weight, 0)
        return tree.path_sum(np.where(charged, load / share, boxed))

    def charge_quadratic_drift(self, wanted_reach: Floats) -> tuple[Floats, Bools]:
        """The charge grows with the steepest slope, so it limits the pieces' reach."""

        def charge(reach: Floats) -> Floats:
            return 2 * self.drift.transposed(self._weight / self._highest * reach)[2]

        allowed = _SQUARE_SHARE * self._weight
        usual = np.maximum(self.scale, _USUAL_REACH_IN_BANKS * self._bank_pu)
        affordable = _divide(allowed, charge(usual), np.inf)
        affordable[charge(wanted_reach) <= allowed] = np.inf
        harmless = np.abs(self._flow.x) * self.box_square < 1e-4 * self._bank_pu
        boxed = (affordable < _LEAST_REACH) | harmless | (self._weight == 0)
        reach = np.minimum(wanted_reach, usual * np.where(boxed, np.inf, affordable).min(axis=0))
        self.kept -= np.where(boxed, 0, charge(reach))
        return reach, boxed

    def charge_linear_drift(self, least_divisor: Floats) -> tuple[Floats, Bools, Bools]:
        """By Schur's test: 2·T·y ≤ T²·a/b + y²·b/a for any positive scales a and b.

        Returns what each T² is then charged, and whose Re(y) and Im(y) are boxed. Re(y)² has no
        other use, so all of it is spent.
        """
        kept, scale, weight = self.kept, self.scale, self._weight
        slope_scale = weight / least_divisor * scale
        on_active, on_reactive, _ = self.drift.transposed(slope_scale)
        active_scale = _divide(on_active * self._highest, kept, np.inf)
        whole = _divide(on_reactive * self._highest, kept, np.inf)  # the scale that would spend all
        balanced = np.maximum(np.sqrt(whole * scale / _USUAL_SPREAD), whole / _REACTIVE_SHARE)
        reactive_scale = np.maximum(scale, balanced)

        # A box is the better choice where it is smaller than the scale makes a usual change look.
        changed = (weight * scale * np.minimum(scale, self._bank_pu)).sum(axis=0)
        usual_change = _divide(changed, (weight * scale**2).sum(axis=0), 1.0)
        active_boxed = (active_scale > scale) & (self.box_active < active_scale * usual_change)
        reactive_boxed = (balanced > scale) & (self.box_reactive < reactive_scale * usual_change)
        active_boxed |= np.isinf(active_scale)
        reactive_boxed |= np.isinf(reactive_scale)

        active_scale[active_boxed] = reactive_scale[reactive_boxed] = 0
        self.kept = kept - _divide(on_reactive * self._highest, reactive_scale, 0.0)
        spread = self.drift.bound(active_scale, reactive_scale, np.zeros_like(scale))
        return _divide(spread, slope_scale, 0.0), active_boxed, reactive_boxed


def _divide(numerator: Floats, denominator: Floats, otherwise: float) -> Floats:
    result = np.full(numerator.shape, otherwise)
    with np.errstate(over="ignore"):
        np.divide(numerator, denominator, out=result, where=denominator > 0)
    return result
