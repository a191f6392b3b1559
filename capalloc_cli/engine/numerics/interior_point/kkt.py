"""The Newton system, assembled on a pattern and an ordering that are worked out once."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from capalloc_cli.engine.numerics.interior_point.program import Functions
from capalloc_cli.model.arrays import Floats, Ints

LinearSolve = Callable[[Floats], Floats]


class KktSystem:
    """[[H, Jᵀ], [J, 0]] plus a diagonal."""

    def __init__(self, functions: Functions) -> None:
        self._size = functions.variable_count + functions.row_count
        hessian, jacobian = functions.hessian_pattern, functions.jacobian_pattern
        below = jacobian.rows + functions.variable_count
        diagonal = np.arange(self._size)
        self._rows = np.concatenate([hessian.rows, below, jacobian.columns, diagonal])
        self._columns = np.concatenate([hessian.columns, jacobian.columns, below, diagonal])
        self._ordered = False
        self._lay_out(diagonal)

    def factorise(self, hessian: Floats, jacobian: Floats, diagonal: Floats) -> LinearSolve | None:
        """A function that solves the system, or None if it is singular."""
        entries = np.concatenate([hessian, jacobian, jacobian, diagonal])
        self._matrix.data = np.bincount(self._slot, entries)
        ordering = "NATURAL" if self._ordered else "COLAMD"
        try:
            # Networks give no dense blocks worth gathering: narrow panels are faster.
            factors = splu(self._matrix, ordering, relax=1, panel_size=1)
        except RuntimeError:
            return None
        position = self._position
        if not self._ordered:
            self._ordered = True
            self._lay_out(factors.perm_c.astype(np.int64))
        return lambda right_side: np.asarray(factors.solve(right_side)[position])

    def _lay_out(self, position: Ints) -> None:
        """Find each entry's slot in the compressed matrix, with column k moved to position[k]."""
        size = self._size
        keys, self._slot = np.unique(
            position[self._columns] * size + self._rows, return_inverse=True
        )
        starts = np.searchsorted(keys, np.arange(size + 1) * size).astype(np.intc)
        rows = (keys % size).astype(np.intc)
        self._matrix = csc_array((np.zeros(len(keys)), rows, starts), shape=(size, size))
        self._position = position
