"""Lower bounds on the expansion's squares, Σ μ·|y|²/v, with one term for each branch.

Im(y) = −(change in bank output below) + e. The *drift* e gathers the changes of the voltages and of
the reactive losses, and is linear in every branch's Re(y), Im(y) and |y|²/v. A branch's part in the
others' drift is either *charged* to a share of its own square, or *boxed*: bounded by the
enclosure. Charging does not weaken as the network grows; boxing works where there is no square.
"""

import numpy as np

from capalloc_cli.methods.proof.branch_flow import BranchFlow, Interval, State
from capalloc_cli.methods.proof.enclosure import Enclosure, Pick
from capalloc_cli.methods.proof.lagrangian import Expansion, drop_per_flow
from capalloc_cli.model.arrays import Bools, Floats

# The most of a branch's square that may be charged. The three must add up to less than 1.
SQUARE_SHARE = 0.2  # for the drift that its |y|²/v causes
REACTIVE_SHARE = 0.2  # for the drift that its Im(y) causes
RISE_SHARE = 0.15  # for the voltage rise that it causes
LEAST_RISE_SHARE = 1e-9  # keeps a divisor positive
NEAR_REACH = 0.8  # of the parabola for small changes, as a share of the branch's own flow
USUAL_SPREAD = 0.02  # the share of a term that the other branches' Im(y) tends to take
USUAL_REACH_IN_BANKS = 3  # the least change that a parabola should cover, in smallest banks
LEAST_REACH = 0.1  # a branch whose charge would cut every reach to less of that is boxed
HARMLESS_DRIFT_IN_BANKS = 1e-4  # so is one that can move the reactive flows by no more
LEAST_SCALE_IN_BANKS = 1e-6  # keeps the scales of Schur's test positive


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


class Curvature:
    """With d the change in bank output below a branch, less a dead zone, its term is the largest of
    some pieces: weight·d² up to d = reach, and its tangent from there on."""

    def __init__(
        self, flow: BranchFlow, state: State, known: Enclosure, mu: Floats, largest_change: Floats
    ) -> None:
        """`largest_change` is that of the output below each bus. It affects only the tightness."""
        self._flow, self._bank_pu, self._highest = flow, flow.smallest_bank_pu, known.voltage2.high
        self._state, self._weight = state, np.maximum(mu, 0)
        ratio = state.power / state.voltage2
        self._active = known.active - known.voltage2 * ratio.real
        self._reactive = known.reactive - known.voltage2 * ratio.imag
        self._box_active = self._active.largest_magnitude
        self._box_reactive = self._reactive.largest_magnitude
        self._box_square = (self._box_active**2 + self._box_reactive**2) / known.voltage2.low
        self._drift = Drift(flow, state)
        # The flow that each branch would carry if nothing cancelled. Any positive scale is valid;
        # one that adds up along the tree keeps the charges small however large the network.
        drawn = state.power - flow.tree.children_sum(state.power + flow.z * state.current2)
        own = np.abs(drawn) + state.rating + np.abs(flow.z) * state.current2
        self._scale = flow.tree.subtree_sum(own) + LEAST_SCALE_IN_BANKS * self._bank_pu
        self.constant = float((np.minimum(mu, 0) * self._box_square).sum())  # for negative weights
        self._fit_pieces(known.voltage2.low, largest_change)

    @property
    def is_finite(self) -> bool:
        weights = (weight.sum() for weight, _ in self._pieces)
        return bool(np.isfinite(self._dead_zone.sum() + sum(weights)))

    def terms(self, pick: Pick, change: Floats, change_at_lowest: Floats | None = None) -> Floats:
        terms = self._largest(self._pieces, change, pick)
        if change_at_lowest is None:
            return terms
        return np.maximum(terms, self._largest([self._piece_at_lowest], change_at_lowest, pick))

    def _largest(self, pieces: list[tuple[Floats, Floats]], change: Floats, pick: Pick) -> Floats:
        beyond = np.maximum(change - pick(self._dead_zone), 0)
        terms = np.zeros_like(beyond)
        for weight, reach in pieces:
            within = np.minimum(beyond, pick(reach))
            np.maximum(terms, pick(weight) * within * (2 * beyond - within), out=terms)
        return terms

    def _fit_pieces(self, lowest: Floats, largest_change: Floats) -> None:
        highest, then = self._highest, self._state.voltage2
        # Where the enclosure says little of the v that divides a square, a second, near piece has
        # the rise of that v charged too. This is cheap only out to about the branch's own flow.
        loose = highest > self._flow.settings.loose_voltage * then
        near_reach = np.where(loose, np.minimum(largest_change, NEAR_REACH * self._scale), 0)
        rise_charge, rise = self._voltage_rise(near_reach)
        near_voltage2 = np.where(loose, np.minimum(highest, then * (1 + rise)), highest)

        square_charge, reach, square_boxed = self._quadratic_drift(largest_change)
        near_reach = np.minimum(near_reach, reach * near_voltage2 / highest)  # so it is no steeper
        left = self._weight - rise_charge - square_charge  # of Re(y)², and of Im(y)²
        charge, spread, active_boxed, reactive_boxed = self._linear_drift(left, near_voltage2)
        kept = left - charge

        self._pieces = [(kept / (highest + spread * kept), reach)]
        if loose.any():
            self._pieces.append((kept / (near_voltage2 + spread * kept), near_reach))
        # For a change that grows in step with the v that divides its square, the lowest v is worst.
        self._piece_at_lowest = kept / (lowest + spread * kept), reach * lowest / highest
        self._dead_zone = self._drift.bound(
            self._box_active * active_boxed,
            self._box_reactive * reactive_boxed,
            self._box_square * square_boxed,
        )

    def _voltage_rise(self, reach: Floats) -> tuple[Floats, Floats]:
        """The charge, and a relative rise of each v to reckon with; the charge covers any more.

        A rise δ costs a piece at most exposure·δ, and |ζ|·|y| ≤ rise + |ζ|²·|y|²/(4·rise).
        """
        tree, zeta = self._flow.tree, drop_per_flow(self._flow, self._state)
        exposure = self._weight / self._state.voltage2 * reach**2
        need = np.abs(zeta) ** 2 * tree.subtree_sum(exposure) * self._highest / 4
        load = _divide(need, self._weight, np.inf)
        boxed = np.maximum(-(self._active * zeta.real + self._reactive * zeta.imag).low, 0)
        charged = load < RISE_SHARE * boxed
        along_path = tree.path_sum(np.where(charged, load, 0)).mean(axis=0)
        share = np.clip(np.sqrt(along_path), LEAST_RISE_SHARE, RISE_SHARE)
        charge = np.where(charged & (need > 0), share * self._weight, 0)
        return charge, tree.path_sum(np.where(charged, load / share, boxed))

    def _quadratic_drift(self, wanted_reach: Floats) -> tuple[Floats, Floats, Bools]:
        """The charge, the reach that it pays for, and whose |y|²/v is boxed instead."""

        def charge(reach: Floats) -> Floats:
            return 2 * self._drift.transposed(self._weight / self._highest * reach)[2]

        allowed = SQUARE_SHARE * self._weight
        usual = np.maximum(self._scale, USUAL_REACH_IN_BANKS * self._bank_pu)
        affordable = _divide(allowed, charge(usual), np.inf)
        affordable[charge(wanted_reach) <= allowed] = np.inf
        drift_in_banks = np.abs(self._flow.x) * self._box_square / self._bank_pu
        harmless = drift_in_banks < HARMLESS_DRIFT_IN_BANKS
        boxed = (affordable < LEAST_REACH) | harmless | (self._weight == 0)
        reach = np.minimum(wanted_reach, usual * np.where(boxed, np.inf, affordable).min(axis=0))
        return np.where(boxed, 0, charge(reach)), reach, boxed

    def _linear_drift(
        self, available: Floats, divisor: Floats
    ) -> tuple[Floats, Floats, Bools, Bools]:
        """By Schur's test: 2·T·y ≤ T²·a/b + y²·b/a for any positive scales a and b.

        Returns the charge on each Im(y)², that on each T², and whose Re(y) and Im(y) are boxed.
        Re(y)² has no other use, so all that is available of it is spent.
        """
        scale, weight = self._scale, self._weight
        slope_scale = weight / divisor * scale
        on_active, on_reactive, _ = self._drift.transposed(slope_scale)
        active_scale = _divide(on_active * self._highest, available, np.inf)
        spends_all = _divide(on_reactive * self._highest, available, np.inf)
        balanced = np.maximum(
            np.sqrt(spends_all * scale / USUAL_SPREAD), spends_all / REACTIVE_SHARE
        )
        reactive_scale = np.maximum(scale, balanced)

        # A box is the better choice where it is smaller than the scale makes a usual change look.
        changed = (weight * scale * np.minimum(scale, self._bank_pu)).sum(axis=0)
        usual_change = _divide(changed, (weight * scale**2).sum(axis=0), 1.0)
        active_boxed = (active_scale > scale) & (self._box_active < active_scale * usual_change)
        reactive_boxed = (balanced > scale) & (self._box_reactive < reactive_scale * usual_change)
        active_boxed |= np.isinf(active_scale)
        reactive_boxed |= np.isinf(reactive_scale)

        active_scale[active_boxed] = reactive_scale[reactive_boxed] = 0
        charge = _divide(on_reactive * self._highest, reactive_scale, 0.0)
        spread = self._drift.bound(active_scale, reactive_scale, np.zeros_like(scale))
        return charge, _divide(spread, slope_scale, 0.0), active_boxed, reactive_boxed


def _divide(numerator: Floats, denominator: Floats, otherwise: float) -> Floats:
    result = np.full(numerator.shape, otherwise)
    with np.errstate(over="ignore"):
        np.divide(numerator, denominator, out=result, where=denominator > 0)
    return result


def parabolas(
    flow: BranchFlow, state: State, known: Enclosure, expansion: Expansion, scale: Floats
) -> tuple[Floats, float] | None:
    """A sharper bound for banks of constant impedance: a k per bus and period, and a constant.

    With ΔC the change in the rating below a branch, the constant plus Σ k·ΔC² is at most the
    squares plus what the change in the banks' output adds. Any positive scale is valid.

    With W = S/v and W − W⁰ = w − j·u, a square is μ·v·(u² + w²), and u is ΔC but for a drift. That
    drift and the change in output couple each branch to those above and below it. The couplings
    mostly cancel, so they are added up with their signs before their size is charged.
    """
    tree, problem, then = flow.tree, flow.problem, state.power / state.voltage2
    inverse = Interval(1 / known.voltage2.high, 1 / known.voltage2.low)
    real, imag = known.active * inverse - then.real, known.reactive * inverse - then.imag
    secants = _secants(flow, state, known, real, imag)
    if secants is None or (flow.ratio2 != 1).any():
        return None
    # A branch with next to no resistance is lent some weight, and the most of that is taken off.
    true, length = (known.voltage2 * expansion.curvature).low, np.abs(flow.z)
    usual = np.abs(true).sum(axis=0) * length / (length.sum() or 1)
    weight = np.maximum(true, flow.settings.least_weight * usual)
    constant = float(((true - weight) * (real.squared + imag.squared).high).sum())

    load = inverse * flow.power.imag  # the fall in Q/v for each unit of relative rise in v
    if flow.current is not None:
        secant = inverse.map(lambda own: own / (np.sqrt(own) + state.voltage2**-0.5))
        load += secant * flow.current.imag
    load = load.map(tree.subtree_sum)
    multiplier = -expansion.power_multiplier.imag * state.voltage2
    on_rise = load * (2 * weight) + multiplier
    from_below = on_rise - tree.at_parent(multiplier)
    # A branch's u, and its w, are multiplied by a sum of ΔC: each branch above it times its
    # weight and the first of these, its own times the second, each below times from_below and
    # the third.
    couplings = [((rise * load + passed) * 2, rise * on_rise, rise) for rise, passed in secants]
    on_above, on_own, on_below = couplings[0]

    # w and the drift have squares that absorb such a sum, but for sum²/(4·weight).
    left, sizes = weight + on_own.low, scale[:, problem.period_of_point]
    below = from_below.largest_magnitude
    for coupling in couplings:
        above, own, rise = (part.largest_magnitude for part in coupling)
        total = above * tree.at_parent(tree.path_sum(weight * sizes)) + own * sizes
        total += rise * tree.descendants_sum(below * sizes)
        if total[weight == 0].any():
            return None
        total /= np.where(weight > 0, 4 * weight, 1)
        charge = weight * tree.descendants_sum(above * total) + own * total
        left -= (charge + below * tree.at_parent(tree.path_sum(rise * total))) / sizes

    # What is left of u's is a product of two ΔC for each branch and each one below it.
    result, is_below = problem.by_period(left), tree.descendants_sum(np.eye(tree.size))
    for period, size in enumerate(scale.T):
        points = problem.period_of_point == period
        upper, upper_doubt = _side_by_side(points, Interval(weight, weight), on_below)
        lower, lower_doubt = _side_by_side(points, on_above, from_below)
        doubt = np.abs(upper) @ lower_doubt.T + upper_doubt @ (np.abs(lower) + lower_doubt).T
        pairs = (np.abs(upper @ lower.T) + doubt) * is_below
        result[:, period] -= (pairs + pairs.T) @ size / (2 * size)
    return result, constant


def _side_by_side(points: Bools, *parts: Interval) -> tuple[Floats, Floats]:
    """The intervals' middles and half widths at these operating points."""
    radius = np.hstack([part.width[:, points] for part in parts]) / 2
    return np.hstack([part.low[:, points] for part in parts]) + radius, radius


def _secants(
    flow: BranchFlow, state: State, known: Enclosure, real: Interval, imag: Interval
) -> list[tuple[Interval, Interval]] | None:
    """For each unit of u, and of −w: the relative rise of v along a branch, and the drift that it
    adds to the u of those above. It passes W on as W/(1 + conj(z)·W)."""
    then = state.power / state.voltage2
    share = 1 / (1 + flow.z.conj() * then)
    moved = np.abs(flow.z * share) * np.hypot(real.largest_magnitude, imag.largest_magnitude)
    if not (moved < 1).all():
        return None
    rest = np.abs(share * moved) ** 2 / (1 - moved)  # of a geometric series, after two terms
    first, slope, beyond = share**2 - 1, -(share**3) * flow.z.conj(), Interval(-rest, rest)
    relative = known.voltage2 * (1 / state.parent_voltage2)
    return [
        (
            ((imag + 2 * then.imag) * flow.z2 + 2 * flow.x) * relative,
            real * slope.real - imag * slope.imag + first.real + beyond,
        ),
        (
            ((real + 2 * then.real) * flow.z2 + 2 * flow.r) * relative,
            real * slope.imag + imag * slope.real + first.imag + beyond,
        ),
    ]
