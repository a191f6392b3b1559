"""The impedance seen from a bus into the network: its branches in series with its sources.

Loads, shunts, line charging and generators are left out. A source of unknown strength is ideal.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from capalloc_cli.engine.balanced.radial import as_radial
from capalloc_cli.engine.numerics.tree import Tree
from capalloc_cli.model.arrays import Bools, Complexes, Ints
from capalloc_cli.model.network import Network

# A billion MVA of short-circuit power. Smaller impedances count as none.
NEGLIGIBLE_PU = 1e-9
_SMALL_MATRIX = 100
_LEAST_SHARE_ELIMINATED = 0.08
_LEAST_PIVOT_SHARE = 0.01
_SOLVE_VALUES = 1_000_000


@dataclass(frozen=True, eq=False)
class Nodes:
    """Buses joined by no impedance make one node. A bus's voltage is `ratio` times its node's."""

    of_bus: Ints
    ratio: Complexes
    count: int


def joined_nodes(network: Network) -> Nodes:
    branches, size = network.branches, network.bus_count
    tie = np.abs(branches.impedance_pu) < NEGLIGIBLE_PU
    if not tie.any():
        return Nodes(np.arange(size), np.ones(size, complex), size)
    from_bus, to_bus, ratio = branches.from_bus[tie], branches.to_bus[tie], branches.ratio[tie]
    node = _components(size, from_bus, to_bus)
    roots = np.unique(node, return_index=True)[1]
    tree = Tree.spanning(size, from_bus, to_bus, roots)
    step = np.ones(size, complex)
    forward, backward = tree.parent[to_bus] == from_bus, tree.parent[from_bus] == to_bus
    step[to_bus[forward]] = 1 / ratio[forward]
    step[from_bus[backward]] = ratio[backward]
    return Nodes(node, tree.path_product(step), len(roots))


def fed_by_ideal_source(network: Network) -> Bools:
    """Per bus, whether a source of unknown strength is connected to it."""
    island = _components(network.bus_count, network.branches.from_bus, network.branches.to_bus)
    unknown = np.isnan(network.sources.short_circuit_impedance_pu)
    return np.isin(island, island[network.sources.bus[unknown]])


def thevenin_impedance_pu(network: Network, buses: Ints) -> Complexes:
    """At each of `buses`; zero where nothing lies between the bus and an ideal source."""
    source_pu = np.nan_to_num(network.sources.short_circuit_impedance_pu)
    radial = as_radial(network)
    if radial is None:
        impedance = _meshed(network, source_pu, buses)
    else:
        series = radial.impedance_pu.copy()
        series[network.sources.bus] += source_pu
        impedance = (radial.tree.path_sum(series) * radial.squared_ratio)[buses]
    return np.where(np.abs(impedance) < NEGLIGIBLE_PU, 0, impedance)


def _components(size: int, ends_a: Ints, ends_b: Ints) -> Ints:
    graph = sparse.csr_matrix((np.ones(len(ends_a)), (ends_a, ends_b)), (size, size))
    component: Ints = connected_components(graph, directed=False)[1].astype(np.int64)
    return component


def _meshed(network: Network, source_pu: Complexes, buses: Ints) -> Complexes:
    branches, nodes = network.branches, joined_nodes(network)
    ideal = np.abs(source_pu) < NEGLIGIBLE_PU
    free = np.setdiff1d(np.arange(nodes.count), nodes.of_bus[network.sources.bus[ideal]])
    entries = (nodes.ratio, (np.arange(network.bus_count), nodes.of_bus))
    voltage = sparse.csr_matrix(entries)[:, free]  # of each bus, from those of the free nodes
    kept = np.abs(branches.impedance_pu) >= NEGLIGIBLE_PU
    behind_ratio = sparse.diags(1 / branches.ratio[kept]) @ voltage[branches.from_bus[kept]]
    drop = sparse.vstack(
        [behind_ratio - voltage[branches.to_bus[kept]], voltage[network.sources.bus[~ideal]]]
    )
    series = np.append(branches.impedance_pu[kept], source_pu[~ideal])
    admittance = drop.conj().T @ sparse.diags(1 / series) @ drop
    left = voltage[buses].T.tocsr()
    return _inverse_products(admittance.tocsr(), left, left.conj())


def _inverse_products(matrix: Any, left: Any, right: Any) -> Complexes:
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
