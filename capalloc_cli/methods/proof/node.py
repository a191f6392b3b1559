"""A set of plans, what is known of it, where to expand in it and where to cut it in two."""

from dataclasses import dataclass, field, replace

import numpy as np

from capalloc_cli.methods.proof import settings
from capalloc_cli.methods.proof.branch_flow import BranchFlow
from capalloc_cli.methods.proof.diagram import Diagram
from capalloc_cli.methods.proof.enclosure import Enclosure
from capalloc_cli.methods.search.dynamic_programme import KvarRanges
from capalloc_cli.methods.search.problem import Multipliers, Reference
from capalloc_cli.model.arrays import Floats

# A point of expansion between the plans that have held a node's bound down.
#
# An under-estimate falls short by about a share of the squared distance from where it is expanded.
# The point that makes the least of these plans' under-estimates highest is a mix of them.


@dataclass(frozen=True, eq=False)
class Rival:
    units_below: Floats  # per bus and period
    cost: float  # with the priced limits


def best_mix(rivals: list[Rival], shortfall: Floats) -> tuple[Floats, Floats]:
    """The mix's units below each bus, and how much a cut there would raise the bound.

    `shortfall` is the curvature that the under-estimate loses, per bus and period.
    """
    units = np.array([rival.units_below for rival in rivals])
    offsets = ((units - units[0]) * np.sqrt(shortfall)).reshape(len(rivals), -1)
    gram = offsets @ offsets.T
    linear = np.array([rival.cost for rival in rivals]) - gram.diagonal()
    # Minimise linear·w + wᵀ·gram·w over weights that sum to 1, by moving weight between pairs.
    weights = np.eye(len(rivals))[linear.argmin()]
    for _ in range(settings.MIXING_STEPS):
        slope = linear + 2 * gram @ weights
        to, source = slope.argmin(), np.where(weights > 0, slope, -np.inf).argmax()
        apart = gram[to, to] + gram[source, source] - 2 * gram[to, source]
        if apart <= 0:
            break
        moved = min((slope[source] - slope[to]) / (2 * apart), weights[source])
        weights[to] += moved
        weights[source] -= moved
    mix = np.tensordot(weights, units, 1)
    # A cut at the mix parts the plans in two, and removes the variance between the parts.
    above = (units > mix).reshape(len(rivals), -1).T * weights
    share = above.sum(axis=1, keepdims=True)
    contrast = above - share * weights
    between = ((contrast @ gram) * contrast).sum(axis=1, keepdims=True)
    between /= np.maximum(share * (1 - share), settings.LEAST_PART)
    own = shortfall * np.tensordot(weights, (units - mix) ** 2, 1)
    return mix, between.reshape(mix.shape) + own


@dataclass(eq=False)
class Node:
    """The plans within the windows that meet the limits and could beat the best one."""

    windows: list[KvarRanges]  # one for each period
    known: Enclosure
    diagram: Diagram | None = field(default=None, kw_only=True)  # once there is one: its plans only
    # The rest, but for the bound, only steers: any values give a true bound.
    reference: Reference
    multipliers: Multipliers
    bound: float = -np.inf
    kept_curvature: Floats | None = None  # set while the expansion is being centred
    fractional: Floats | None = None  # the units below each bus that the linear programme chose
    rivals: tuple[Rival, ...] = ()  # the diagram's plans of least under-estimate so far
    lost_share: float = 0.0  # of the curvature, as the last of them showed
    doubt: Floats | None = None  # per bus and period, how much a cut there would gain

    def holds(self, units_below: Floats) -> bool:
        return all(
            ((part.low - 0.5 < units) & (units < part.high + 0.5)).all()
            for part, units in zip(self.windows, units_below.T, strict=True)
        )

    @property
    def state_count(self) -> int:
        return sum(part.state_count for part in self.windows)

    @property
    def size(self) -> int:
        return self.diagram.edge_count if self.diagram else self.state_count

    def with_windows(self, windows: list[KvarRanges]) -> "Node":
        return replace(self, windows=windows, fractional=None, doubt=None)


def split(flow: BranchFlow, node: Node) -> list[Node]:
    """Two nodes that share out this one's plans, or none if its windows have no width left.

    In a diagram it cuts where that best parts the rival plans. Otherwise it cuts where the relaxed
    optimum has a fraction of a bank, in a feeder's total if it can, or where windows are widest.
    """
    low = np.column_stack([part.low for part in node.windows])
    high = np.column_stack([part.high for part in node.windows])
    if not (low < high).any():
        return []
    weight = np.abs(flow.z) + np.finfo(float).eps
    hints = [((high - low) * weight, (low + high) / 2)]
    if node.fractional is not None:
        fraction = np.abs(node.fractional - np.rint(node.fractional))
        doubt = (fraction > settings.WHOLE_UNIT_TOLERANCE) * fraction
        hints.append((doubt * weight, node.fractional))
        hints.append((doubt * (flow.tree.parent < 0)[:, None], node.fractional))
    if node.doubt is not None:
        hints.append((node.doubt, flow.problem.units_below(node.reference.rating_pu)))
    # Where voltages may have collapsed for all that is known, the far ends of the windows are why.
    collapsed = (node.known.voltage2.low * flow.ratio2 < settings.COLLAPSED_PU**2).any(axis=0)
    if collapsed.any() and flow.impedance_banks:
        centre = np.clip(flow.problem.units_below(node.reference.rating_pu), low, high)
        reach = flow.tree.path_sum(weight) * (high - centre) ** 2
        in_period = flow.problem.by_period(np.asarray(collapsed, float)) > 0
        hints.append((reach * in_period, (centre + high) / 2))
    doubt, cut = next(hint for hint in reversed(hints) if hint[0][low < high].max() > 0)
    bus, period = np.unravel_index(np.argmax(np.where(low < high, doubt, -1)), low.shape)
    last = int(np.clip(np.floor(cut[bus, period]), low[bus, period], high[bus, period] - 1))
    return [
        node.with_windows([*node.windows[:period], half, *node.windows[period + 1 :]])
        for half in node.windows[period].split(int(bus), last)
    ]
