"""Chosen entries of a sparse matrix's inverse, without a solve for each."""

from typing import Any

import numpy as np
from scipy import sparse

from capalloc_cli.model.arrays import Bools, Complexes

_SMALL_MATRIX = 100  # rows, at which elimination stops and the rest is solved
_LEAST_SHARE_ELIMINATED = 0.08  # it also stops when a round would remove fewer of the nodes
_LEAST_PIVOT_SHARE = 0.01  # of its row's magnitudes
_SOLVE_VALUES = 1_000_000  # in the dense right sides of one solve


def inverse_products(matrix: Any, left: Any, right: Any) -> Complexes:
    """For each column k, left[:, k]ᵀ · matrix⁻¹ · right[:, k].

    Each round eliminates many nodes that are not neighbours. A feeder with loops shrinks by a
    share every round and the columns stay sparse, whereas a solve per column costs nodes × columns.
    """
    total = np.zeros(left.shape[1], complex)
    while matrix.shape[0] > _SMALL_MATRIX:
        gone = _independent_pivots(matrix)
        if gone.mean() < _LEAST_SHARE_ELIMINATED:
            break
        inverse = sparse.diags(1 / matrix.diagonal()[gone])
        to_gone, from_gone = matrix[~gone][:, gone], matrix[gone][:, ~gone]
        solved = inverse @ right[gone]
        total += np.asarray(left[gone].multiply(solved).sum(axis=0)).ravel()
        right = right[~gone] - to_gone @ solved
        left = left[~gone] - from_gone.T @ (inverse @ left[gone])
        matrix = matrix[~gone][:, ~gone] - to_gone @ inverse @ from_gone
    return total + _solved_products(matrix, left, right) if matrix.shape[0] else total


def _independent_pivots(matrix: Any) -> Bools:
    """Nodes with a sound pivot and fewer neighbours than each of their neighbours has."""
    size = matrix.shape[0]
    row, column = matrix.nonzero()
    shuffled = np.random.default_rng(0).permutation(size)  # ties in order would stall on a chain
    rank = np.bincount(row, minlength=size) * size + shuffled
    row_sum = np.asarray(abs(matrix).sum(axis=1)).ravel()
    chosen: Bools = np.abs(matrix.diagonal()) > _LEAST_PIVOT_SHARE * row_sum
    chosen[np.where(rank[row] > rank[column], row, column)[row != column]] = False
    return chosen


def _solved_products(matrix: Any, left: Any, right: Any) -> Complexes:
    from scipy.sparse.linalg import splu  # radial networks never need it

    factors = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
    left, right = left.tocsc(), right.tocsc()
    total = np.zeros(left.shape[1], complex)
    width = max(1, _SOLVE_VALUES // matrix.shape[0])
    for start in range(0, len(total), width):
        part = slice(start, start + width)
        solved = factors.solve(right[:, part].toarray())
        total[part] = np.asarray(left[:, part].multiply(solved).sum(axis=0)).ravel()
    return total
