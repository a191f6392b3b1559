"""Dynamic programming over the reactive power installed below each branch of a tree."""

from collections import defaultdict

import numpy as np

from capalloc_cli.engine.numerics.tree import Tree
from capalloc_cli.methods.best.tree.bus_choices import BusChoices
from capalloc_cli.methods.best.tree.min_plus import convolve, correlate, split
from capalloc_cli.methods.best.tree.quota import NO_QUOTA, Quota
from capalloc_cli.methods.best.tree.windows import Windows
from capalloc_cli.model.arrays import Floats, Ints


class TreeProgramme:
    """Minimises Σ option_cost[bus, option] + Σ branch_cost[bus, units at and below it], exactly.

    A table's index is (units − its first units)·stride + use of the quota. The stride is the number
    of uses: 1 without a quota.
    """

    def __init__(
        self,
        tree: Tree,
        choices: BusChoices,
        windows: Windows,
        *,
        option_cost: Floats,
        branch_cost: Floats,
        total_units: int,
        quota: Quota = NO_QUOTA,
    ) -> None:
        self._windows, self.option_cost = windows, option_cost
        self.branch_cost = branch_cost
        self._sites = quota.sites
        self._stride = stride = len(quota.over)
        self._option_state = np.broadcast_to(choices.units * stride + quota.use, option_cost.shape)
        self._branch_cost = branch_cost if stride == 1 else np.repeat(branch_cost, stride)
        self._over_quota = np.tile(quota.over, max(total_units, int(windows.high.max())) + 1)
        np.copyto(option_cost, np.inf, where=quota.over[quota.use])
        self._starts = (windows.starts * self._stride).tolist()

        # Subtrees that can hold nothing add a constant. One extra node stands above the roots.
        idle = windows.high == 0
        self._idle_cost = float(np.sum(option_cost[idle, 0] + branch_cost[windows.starts[idle]]))
        self._top = tree.size
        self._order: list[int] = tree.order[~idle[tree.order]].tolist()
        self._parent: list[int] = np.where(tree.parent < 0, self._top, tree.parent).tolist()
        self._low: list[int] = windows.low.tolist()
        self._high: list[int] = [*windows.high.tolist(), total_units]
        # Per node: each child with the table before it was merged in; then all merged together.
        self._merges: dict[int, list[tuple[int, Floats]]] = defaultdict(list)
        self._merged: dict[int, Floats] = dict(zip(self._order, self._site_tables(), strict=True))
        self._merged[self._top] = np.zeros(1)
        self._first_units = [0] * (self._top + 1)
        self._table: dict[int, Floats] = {}  # per bus: merged, cut to its window, with its branch
        self._cut: dict[int, int] = {}
        self.value = self._ascend() + self._idle_cost

    def value_within(self, most_sites: int) -> float:
        """The least value with no more sites than this. The quota must count them."""
        if self.value == np.inf:
            return np.inf
        return float(self._top_table(most_sites).min()) + self._idle_cost

    def options(self, most_sites: int | None = None) -> Ints:
        """Each bus's option in a cheapest plan. The value must be finite."""
        site_state = np.zeros(self._top + 1, np.int64)
        state = {self._top: int(self._top_table(most_sites).argmin())}
        for bus in (self._top, *self._order):
            left = state[bus]
            for child, before in reversed(self._merges[bus]):
                share = split(before, self._table[child], left) if left else 0
                state[child] = share + self._cut[child]
                left -= share
            site_state[bus] = left
        used = np.flatnonzero(site_state)
        fitting = self._option_state[used] == site_state[used, None]
        options = np.zeros(self._top, np.int64)
        options[used] = np.where(fitting, self.option_cost[used], np.inf).argmin(axis=1)
        return options

    def min_marginals(self) -> Floats:
        """A table over the windows: the least total among plans in each state."""
        stride = self._stride
        marginals = np.full(len(self._branch_cost), np.inf)
        marginals[self._windows.starts[self._windows.high == 0] * stride] = self.value
        # Per node and state of its merged table, the least cost of everything else.
        outside = {self._top: np.full(len(self._merged[self._top]), self._idle_cost)}
        for bus in (self._top, *self._order):
            rest = outside.pop(bus)
            merges = self._merges[bus]
            for child, before in reversed(merges):
                self._apply_quota(rest)
                table, cut = self._table[child], self._cut[child]
                beyond = correlate(rest, before, table)
                start = self._window_start(child)
                np.add(beyond, table, out=marginals[start : start + len(table)])
                if self._merges[child]:
                    beyond += self._branch_cost[start : start + len(table)]
                outside[child] = np.concatenate([np.full(cut, np.inf), beyond]) if cut else beyond
                if child != merges[0][0]:
                    rest = correlate(rest, table, before)
        least: Floats = marginals.reshape(-1, stride).min(axis=1) if stride > 1 else marginals
        return least

    def _top_table(self, most_sites: int | None) -> Floats:
        table = self._merged[self._top]
        if most_sites is None:
            return table
        assert self._sites is not None
        return np.where(np.resize(self._sites, len(table)) <= most_sites, table, np.inf)

    def _site_tables(self) -> list[Floats]:
        states, costs = self._option_state[self._order], self.option_cost[self._order]
        tables = np.full((len(states), states.max(initial=0) + 1), np.inf)
        places = states + np.arange(len(states))[:, None] * tables.shape[1]
        np.minimum.at(tables.ravel(), places.ravel(), costs.ravel())
        last = tables.shape[1] - np.argmax(tables[:, ::-1] < np.inf, axis=1)
        lengths = np.minimum(last, (self._windows.high[self._order] + 1) * self._stride)
        return [table[:length] for table, length in zip(tables, lengths.tolist(), strict=True)]

    def _ascend(self) -> float:
        stride, first_units, merged = self._stride, self._first_units, self._merged
        for bus in reversed(self._order):
            cut = max(0, self._low[bus] - first_units[bus])
            first_units[bus] += cut
            self._cut[bus] = cut * stride
            table = merged.pop(bus)[cut * stride :]
            start = self._window_start(bus)
            self._table[bus] = table = table + self._branch_cost[start : start + len(table)]
            parent = self._parent[bus]
            first_units[parent] += first_units[bus]
            room = (self._high[parent] - first_units[parent] + 1) * stride
            if room <= 0 or not len(table):
                return np.inf
            self._merges[parent].append((bus, merged[parent]))
            merged[parent] = convolve(merged[parent], table)[:room]
            self._apply_quota(merged[parent])
        return float(merged[self._top].min())

    def _window_start(self, bus: int) -> int:
        """Where the bus's own table starts in a table over the windows."""
        start: int = self._starts[bus] + (self._first_units[bus] - self._low[bus]) * self._stride
        return start

    def _apply_quota(self, table: Floats) -> None:
        if self._stride > 1:
            table[self._over_quota[: len(table)]] = np.inf
