"""Split a diagram's states by the voltage that they need, and drop those that cannot have it.

At one operating point, a label of a bus's table says of the plans that it stands for: to keep every
voltage below within its limit, the parent's v must be at least `need`; and if it is `need` + u,
the branch takes at least P = active − active_fall·u and Q = reactive − reactive_fall·u. This is the
backward sweep of a power flow at the lowest voltage allowed, so it is exact where the limit binds.
"""

from dataclasses import replace

import numpy as np

from capalloc_cli.methods.proof.branch_flow import BranchFlow
from capalloc_cli.methods.proof.diagram import (
    MAX_PAIRS,
    CostedDiagram,
    Diagram,
    Layer,
    NoPlan,
    TooLarge,
    expand_runs,
    run_lengths,
    run_starts,
)
from capalloc_cli.methods.proof.enclosure import BankOutput, Enclosure, demand
from capalloc_cli.model.arrays import Floats, Ints

# A table's labels are the columns of an array with these rows. The last are under-estimates of
# the cost of all that is below, the first of which orders the labels.
NEED, FLOW, FALL, COST = 0, slice(1, 3), slice(3, 5), slice(5, None)
_ACTIVE, _REACTIVE, _ACTIVE_FALL, _REACTIVE_FALL, _FIRST_COST = 1, 2, 3, 4, 5
_POWER_FLOW_ERROR = 1e-8  # in v
_ABOVE_ANY_NEED = 1e3
FINEST_NEED = 1e-7  # labels that differ by less in v are merged
STEEPEST_DROP_FALL = 0.9  # where a drop falls faster with v, it is taken from the enclosure


class VoltageSweep:
    """One sweep from the leaves, which gives a new diagram. `pairs` counts its work."""

    def __init__(
        self,
        flow: BranchFlow,
        known: Enclosure,
        point: int,
        costings: list[CostedDiagram],
        ceiling: float,
    ) -> None:
        self._flow, self._known, self._point = flow, known, point
        self._costings, self._ceiling = costings, ceiling
        self._diagram, self._period = costings[0].diagram, flow.problem.period_of_point[point]
        self._demand = np.stack([part.low[:, point] for part in demand(flow, known.voltage2)], 1)
        ranges = costings[0].relaxation.ranges
        self._output = BankOutput(flow, known.voltage2, known.drop, ranges).per_rating_below
        self._labels = [np.zeros((_FIRST_COST + len(costings), 1))]
        self._starts = [np.zeros(1, np.int64)]  # per table, where each old state's labels start
        self.pairs = 0

    def diagram(self) -> Diagram:
        layers = [self._split(n, layer) for n, layer in enumerate(self._diagram.layers, start=1)]
        return replace(self._diagram, layers=layers)

    def _split(self, table: int, layer: Layer) -> Layer:
        edge, first, second = self._pairs(layer)
        state, below = layer.state[edge], self._labels[layer.first_table]
        cost = below[COST].take(first, axis=1)
        if layer.bus is None:
            cost += self._labels[layer.second_table][COST].take(second, axis=1)
        useful = np.ones(len(edge), bool)
        for own, costing in zip(cost, self._costings, strict=True):
            if layer.bus is not None:
                own += costing.option_costs[0][layer.bus][second]
                own += costing.state_costs[layer.bus][state]
            useful &= own + costing.outside(table)[state] <= self._ceiling
        kept = np.flatnonzero(useful)
        first, second, state = first[kept], second[kept], state[kept]
        labels = below.take(first, axis=1)
        labels[COST] = cost.take(kept, axis=1)

        if layer.bus is None:
            _join(labels, self._labels[layer.second_table][:_FIRST_COST].take(second, axis=1))
            kept = np.arange(len(state))
        else:
            kept = self._climb(labels, layer.bus, second, layer.units[state, self._period])
        if not len(kept):
            raise NoPlan
        kept = kept[np.argsort(state[kept] * _ABOVE_ANY_NEED + labels[NEED, kept], kind="stable")]
        labels, state = labels.take(kept, axis=1), state[kept]
        per_table = self._flow.settings.labels_per_table
        starts = _undominated(labels, state, per_table, self._diagram.options.effort)
        label = np.repeat(np.arange(len(starts)), run_lengths(starts, len(state)))
        self._labels.append(_weakest(labels, starts, label))
        self._starts.append(np.searchsorted(state[starts], np.arange(len(layer.units))))
        return layer.with_edges(first[kept], second[kept], label, layer.units[state[starts]])

    def _pairs(self, layer: Layer) -> tuple[Ints, Ints, Ints]:
        """For each edge, every label of its first state with every one of its second, or option."""

        def labels_of(table: int, states: Ints) -> tuple[Ints, Ints]:
            starts, total = self._starts[table], self._labels[table].shape[1]
            self.pairs += int(run_lengths(starts, total)[states].sum())
            if self.pairs > MAX_PAIRS * self._diagram.options.effort:
                raise TooLarge
            return expand_runs(starts, total, states)

        edge, first = labels_of(layer.first_table, layer.first)
        if layer.bus is not None:
            return edge, first, layer.second[edge]
        pair, second = labels_of(layer.second_table, layer.second[edge])
        return edge[pair], first[pair], second

    def _climb(self, labels: Floats, bus: int, option: Ints, units: Ints) -> Ints:
        """Add the bus and its branch. Returns the labels whose need the bus may be able to meet."""
        flow, known, at = self._flow, self._known, (bus, self._point)
        need, highest = labels[NEED], known.voltage2.high[at]
        _raise_need(labels, np.maximum(need, known.voltage2.low[at] - _POWER_FLOW_ERROR))
        possible = np.flatnonzero(need <= highest)
        labels[FLOW] += self._demand[bus, :, None]
        rating = self._diagram.options.rating_pu[option, self._period]
        if flow.impedance_banks:
            rating = rating * flow.ratio2[bus, 0]
            labels[_REACTIVE_FALL] += rating
            rating *= need
        labels[_REACTIVE] -= rating

        r, x, z2 = flow.r[bus, 0], flow.x[bus, 0], flow.z2[bus, 0]
        if not z2:
            return possible
        # A flow that may be reversed is known to be large only from the enclosure.
        reversed_by = flow.rating(units).low * self._output.low[at] - known.without_banks.high[at]
        sure = np.empty((2, len(need)))
        sure[0], sure[1] = max(-known.active.high[at], 0), np.maximum(reversed_by, 0)
        flows, falls = labels[FLOW], labels[FALL]
        current2 = (np.maximum(flows, sure) ** 2).sum(axis=0) / need
        current2_fall = (current2 + 2 * (flows * falls * (flows > sure)).sum(axis=0)) / need
        drop = 2 * (r * flows[0] + x * flows[1]) + z2 * current2
        drop_fall = 2 * (r * falls[0] + x * falls[1]) + z2 * current2_fall
        # The parent's v must rise with the bus's, and the drop with the flows.
        irregular = (drop_fall > STEEPEST_DROP_FALL) | (min(r, x) < 0)
        drop[irregular], drop_fall[irregular] = known.drop.low[at], 0
        need += drop
        for part, own, fall in zip((r, x), flows, falls, strict=True):
            own += part * (current2 if part >= 0 else known.current2.high[at])
            fall += max(part, 0) * current2_fall
        falls /= 1 - drop_fall
        return possible


def _raise_need(labels: Floats, need: Floats) -> None:
    labels[FLOW] -= labels[FALL] * (need - labels[NEED])
    labels[NEED] = need


def _join(labels: Floats, others: Floats) -> None:
    need = np.maximum(labels[NEED], others[NEED])
    _raise_need(labels, need)
    _raise_need(others, need)
    labels[_ACTIVE:_FIRST_COST] += others[_ACTIVE:_FIRST_COST]


def _undominated(labels: Floats, state: Ints, per_table: int, per_state: int) -> Ints:
    """Among labels in order of state and need, those cheaper than all that need less. Each stands
    for the run that follows it. Which are chosen bears only on how sharp the bound is."""
    cost = labels[_FIRST_COST] - labels[_FIRST_COST].min()
    falling = np.minimum.accumulate(cost - state * (cost.max() + 1))
    starts = run_starts(falling)
    need, own = labels[NEED, starts], state[starts]
    new_state = run_starts(own)
    spread = float((np.diff(need) * (np.diff(own) == 0)).sum())
    room = max(per_table - len(new_state), per_state * len(new_state))
    step = max(spread / room, FINEST_NEED)
    coarse = run_starts(np.floor(need / step) + own * (_ABOVE_ANY_NEED / FINEST_NEED))
    return starts[np.union1d(coarse, new_state)]


def _weakest(labels: Floats, starts: Ints, label: Ints) -> Floats:
    """For each run, a label that holds for all of its members."""
    need = np.minimum.reduceat(labels[NEED], starts)
    falls = np.maximum.reduceat(labels[FALL], starts, axis=1)
    labels[FLOW] += falls[:, label] * (labels[NEED] - need[label])
    merged: Floats = np.minimum.reduceat(labels, starts, axis=1)
    merged[FALL] = falls
    return merged
