"""Ranges for the reactive power installed at and below each bus, in grid units."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

import numpy as np

from capalloc_cli.engine.numerics.tree import Tree
from capalloc_cli.model.arrays import Floats, Ints

Values = TypeVar("Values", Ints, Floats)

_BLOCK_STATES = 1 << 15  # worked on at a time, to keep temporaries small


@dataclass(frozen=True, eq=False)
class Block:
    """The states of a run of buses."""

    buses: slice
    widths: Ints
    place: slice  # in a table
    units: Ints

    def spread(self, per_bus: Values) -> Values:
        return np.repeat(per_bus[self.buses], self.widths)


@dataclass(frozen=True, eq=False)
class Windows:
    """Both ends included. A table over windows is flat: bus 0's states, then bus 1's, and so on."""

    low: Ints
    high: Ints

    @cached_property
    def widths(self) -> Ints:
        return np.maximum(self.high - self.low + 1, 0)

    @cached_property
    def starts(self) -> Ints:
        starts: Ints = np.cumsum(self.widths) - self.widths
        return starts

    @property
    def state_count(self) -> int:
        return int(self.widths.sum())

    @property
    def empty(self) -> bool:
        return not self.widths.all()

    def tabulate(self, values_of: Callable[[Block], Floats]) -> Floats:
        table = np.empty(self.state_count)
        for block in self._blocks():
            table[block.place] = values_of(block)
        return table

    def within_parents(self, tree: Tree) -> "Windows":
        """No subtree holds more than one that contains it."""
        return Windows(self.low, tree.path_minimum(self.high))

    def where(self, table: Floats, at_most: float) -> "Windows":
        """The narrowest windows that keep every state whose value is at most this."""
        low, high, beyond = self.low.copy(), self.high.copy(), self.high.max() + 1
        for block in self._blocks():
            kept = table[block.place] <= at_most
            starts = self.starts[block.buses] - block.place.start
            low[block.buses] = np.minimum.reduceat(np.where(kept, block.units, beyond), starts)
            high[block.buses] = np.maximum.reduceat(np.where(kept, block.units, -1), starts)
        return Windows(low, high)

    def split(self, bus: int, last_of_lower: int) -> tuple["Windows", "Windows"]:
        high, low = self.high.copy(), self.low.copy()
        high[bus], low[bus] = last_of_lower, last_of_lower + 1
        return Windows(self.low, high), Windows(low, self.high)

    def _blocks(self) -> Iterator[Block]:
        cuts = np.searchsorted(self.starts, np.arange(0, self.state_count, _BLOCK_STATES))
        for first, last in pairwise(sorted({*cuts.tolist(), len(self.low)})):
            buses, start = slice(first, last), int(self.starts[first])
            widths = self.widths[buses]
            place = slice(start, start + int(widths.sum()))
            offsets = np.repeat(self.low[buses] - self.starts[buses], widths)
            yield Block(buses, widths, place, np.arange(place.start, place.stop) + offsets)
