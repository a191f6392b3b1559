"""For banks of constant impedance: one parabola a branch, in the change ΔC of the rating below it.

With W = S/v and W − W⁰ = w − j·u, a branch's square is μ·v·(u² + w²), and u is ΔC but for a drift.
That drift and the banks' change in output couple each branch to those above and below it. The
couplings mostly cancel, so they are added up with their signs before their size is charged.
"""

import numpy as np

from capalloc_cli.methods.proof.branch_flow import BranchFlow, Interval, State
from capalloc_cli.methods.proof.enclosure import Enclosure
from capalloc_cli.methods.proof.lagrangian import Expansion
from capalloc_cli.model.arrays import Bools, Floats


def parabolas(
    flow: BranchFlow, state: State, known: Enclosure, expansion: Expansion, scale: Floats
) -> tuple[Floats, float] | None:
    """A k per bus and period, and a constant. That plus Σ k·ΔC² is at most the squares plus what
    the change in the banks' output adds to the buses' terms. Any positive scale is valid."""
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
    load, price = load.map(tree.subtree_sum), -expansion.demand_price.imag * state.voltage2
    on_rise = load * (2 * weight) + price
    from_below = on_rise - tree.at_parent(price)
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
    """Their middles and half widths at these operating points."""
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
