"""Rooted forests, and sums along them without recursion."""

from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from capalloc_cli.model.arrays import Ints

Values = TypeVar("Values", bound=NDArray[Any])

# Up to this many values the number of products sets the cost; past it, their length does.
_FEW_VALUES = 600
_FEW_NODES = 64  # a dense product is then quicker than the call of a sparse one


class Tree:
    """A forest given by each node's parent, -1 at the roots."""

    def __init__(self, parent: Ints, order: Ints) -> None:
        self.parent = parent
        self.order = order  # parents come before their children
        self.size = len(parent)
        self._factors: dict[tuple[int, bool], list[Any]] = {}

    @classmethod
    def spanning(cls, size: int, ends_a: Ints, ends_b: Ints, roots: Ints) -> "Tree":
        """The breadth-first forest of a graph whose every node can be reached from a root."""
        rows = np.concatenate([ends_a, np.full(len(roots), size)])
        columns = np.concatenate([ends_b, roots])
        graph = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), (size + 1, size + 1))
        order, parent = breadth_first_order(graph, size, directed=False)
        parent = parent[:size].astype(np.int64)
        parent[roots] = -1
        return cls(parent, order[1:].astype(np.int64))

    def path_sum(self, values: Values) -> Values:
        """For each node (axis 0), the sum over itself and its ancestors."""
        return self._apply(values, upward=False)

    def subtree_sum(self, values: Values) -> Values:
        """For each node (axis 0), the sum over itself and its descendants."""
        return self._apply(values, upward=True)

    def at_parent(self, values: Values) -> Values:
        """Each node's parent's value, zero at the roots."""
        result: Values = values[self.parent]  # type: ignore[assignment]
        result[self._roots] = 0
        return result

    def children_sum(self, values: Values) -> Values:
        return _multiply([self._children], values)

    def descendants_sum(self, values: Values) -> Values:
        return self.children_sum(self.subtree_sum(values))

    def path_product(self, values: Values) -> Values:
        product = np.append(values, 1)
        for jump in self._doubling_jumps:
            product = product * product[jump]
        return product[:-1]  # type: ignore[return-value]

    def path_minimum(self, values: Values) -> Values:
        least = np.append(values, values.max())
        for jump in self._doubling_jumps:
            least = np.minimum(least, least[jump])
        return least[:-1]  # type: ignore[return-value]

    def subtree_minimum(self, values: Values) -> Values:
        least = np.concatenate([values, values[:1]])
        for jump in self._doubling_jumps:
            np.minimum.at(least, jump, least.copy())
        return least[:-1]  # type: ignore[return-value]

    @cached_property
    def _roots(self) -> Ints:
        return np.flatnonzero(self.parent < 0)

    @cached_property
    def _children(self) -> Any:
        child = np.flatnonzero(self.parent >= 0)
        shape = (self.size, self.size)
        return self._compact(
            sparse.csr_matrix((np.ones(len(child)), (self.parent[child], child)), shape)
        )

    def _compact(self, matrix: Any) -> Any:
        return matrix.toarray() if self.size <= _FEW_NODES else matrix

    @cached_property
    def _first_jump(self) -> Ints:
        """The parent, with one extra node that stands above the roots and leads to itself."""
        return np.append(np.where(self.parent < 0, self.size, self.parent), self.size)

    @cached_property
    def _doubling_jumps(self) -> list[Ints]:
        jumps = []
        jump = self._first_jump
        while jump.min() < self.size:
            jumps.append(jump)
            jump = jump[jump]
        return jumps

    def _apply(self, values: Values, *, upward: bool) -> Values:
        radix = _FEW_NODES if values.size <= _FEW_VALUES or self.size <= _FEW_NODES else 4
        if (radix, upward) not in self._factors:
            factors = self._ancestor_factors(radix)
            self._factors[radix, False] = [self._compact(factor) for factor in factors]
            self._factors[radix, True] = [self._compact(factor.T.tocsr()) for factor in factors]
        return _multiply(self._factors[radix, upward], values)

    def _ancestor_factors(self, radix: int) -> list[Any]:
        """With A the parent matrix, I + A + A² + … = (I + … + A^(k−1))(I + A^k + …)… for radix k.

        A feeder of any depth thus takes a few sparse products, and no sum is found as a difference
        of larger ones, which would lose the small terms that the proof relies on.
        """
        factors: list[Any] = []
        jump = self._first_jump
        while not factors or jump.min() < self.size:
            reached = [np.arange(self.size + 1)]
            while len(reached) <= radix and reached[-1].min() < self.size:
                reached.append(jump[reached[-1]])
            jump = reached.pop()
            columns = np.stack(reached, axis=1)[:-1]
            real = columns < self.size
            starts = np.append(0, np.cumsum(real.sum(axis=1)))
            entries = (np.ones(starts[-1]), columns[real], starts)
            factors.append(sparse.csr_matrix(entries, (self.size, self.size)))
        return factors


def components(size: int, ends_a: Ints, ends_b: Ints) -> Ints:
    """Per node of a graph, the number of its connected part."""
    graph = sparse.csr_matrix((np.ones(len(ends_a)), (ends_a, ends_b)), (size, size))
    component: Ints = connected_components(graph, directed=False)[1].astype(np.int64)
    return component


def _multiply(factors: list[Any], values: Values) -> Values:
    kind = np.complex128 if values.dtype.kind == "c" else np.float64
    flat = np.ascontiguousarray(values, kind).reshape(len(values), -1).view(np.float64)
    for factor in factors:
        flat = factor @ flat
    return flat.view(kind).reshape(values.shape)  # type: ignore[return-value]
