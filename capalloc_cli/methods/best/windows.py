"""Ranges for the reactive power installed at and below each bus, in grid units."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from capalloc_cli.engine.tree import Tree
from capalloc_cli.model.arrays import Floats, Ints

Values = TypeVar("Values", Ints, Floats)


@dataclass(frozen=True, eq=False)
class Windows:
    """Both ends included. A table over windows is flat: bus 0's states, then bus 1's, and so on."""

    low: Ints
    high: Ints

    @cached_property
    def widths(self) -> Ints:
        return self.high - self.low + 1

    @cached_property
    def starts(self) -> Ints:
        starts: Ints = np.cumsum(self.widths) - self.widths
        return starts

    @cached_property
    def states(self) -> Ints:
        return np.arange(self.widths.sum()) + self.spread(self.low - self.starts)

    @property
    def empty(self) -> bool:
        return bool((self.low > self.high).any())

    def spread(self, per_bus: Values) -> Values:
        return np.repeat(per_bus, self.widths)

    def within_parents(self, tree: Tree) -> "Windows":
        """No subtree holds more than one that contains it."""
        return Windows(self.low, tree.path_minimum(self.high))

    def where(self, table: Floats, at_most: float) -> "Windows":
        """The narrowest windows that keep every state whose value is at most this."""
        kept = table <= at_most
        low = np.minimum.reduceat(np.where(kept, self.states, self.high.max() + 1), self.starts)
        return Windows(low, np.maximum.reduceat(np.where(kept, self.states, -1), self.starts))

    def split(self, bus: int, last_of_lower: int) -> tuple["Windows", "Windows"]:
        high, low = self.high.copy(), self.low.copy()
        high[bus], low[bus] = last_of_lower, last_of_lower + 1
        return Windows(self.low, high), Windows(low, self.high)
