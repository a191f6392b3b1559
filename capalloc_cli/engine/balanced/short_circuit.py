"""The impedance seen from a bus into the network: its branches in series with its sources.

Loads, shunts, line charging and generators are left out. A source of unknown strength is ideal.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from capalloc_cli.engine.balanced.radial import Radial
from capalloc_cli.engine.numerics.inverse_products import inverse_products
from capalloc_cli.engine.numerics.tree import Tree
from capalloc_cli.engine.solver import NEGLIGIBLE_PU, Busbars
from capalloc_cli.model.arrays import Complexes, Ints
from capalloc_cli.model.network import BASE_KVA, Network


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


def busbars(network: Network) -> Busbars:
    nodes = joined_nodes(network)
    island = _components(network.bus_count, network.branches.from_bus, network.branches.to_bus)
    unknown = np.isnan(network.sources.short_circuit_impedance_pu)
    return Busbars(
        np.unique(nodes.of_bus + 1j * np.abs(nodes.ratio).round(9), return_inverse=True)[1],
        np.maximum(network.buses.shunt_admittance_pu.imag, 0) * BASE_KVA,
        np.isin(island, island[network.sources.bus[unknown]]),
    )


def thevenin_impedance_pu(network: Network, radial: Radial | None, buses: Ints) -> Complexes:
    """At each of `buses`; zero where nothing lies between the bus and an ideal source."""
    if radial is None:
        impedance = _meshed(network, buses)
    else:
        series = radial.impedance_pu.copy()
        series[network.sources.bus] += np.nan_to_num(network.sources.short_circuit_impedance_pu)
        impedance = (radial.tree.path_sum(series) * radial.squared_ratio)[buses]
    return np.where(np.abs(impedance) < NEGLIGIBLE_PU, 0, impedance)


def _components(size: int, ends_a: Ints, ends_b: Ints) -> Ints:
    graph = sparse.csr_matrix((np.ones(len(ends_a)), (ends_a, ends_b)), (size, size))
    component: Ints = connected_components(graph, directed=False)[1].astype(np.int64)
    return component


@dataclass(frozen=True, eq=False)
class SeriesCircuit:
    """The branches that have impedance, then the sources that do, between the free nodes."""

    branches: Ints
    impedance_pu: Complexes
    drop: Any  # sparse: the voltage across each impedance, from those of the free nodes
    voltage: Any  # sparse: that of each bus, likewise


def series_circuit(network: Network, *, phase_shifts: bool = True) -> SeriesCircuit:
    branches, nodes = network.branches, joined_nodes(network)
    source_pu = np.nan_to_num(network.sources.short_circuit_impedance_pu)
    ideal = np.abs(source_pu) < NEGLIGIBLE_PU
    free = np.setdiff1d(np.arange(nodes.count), nodes.of_bus[network.sources.bus[ideal]])
    node_ratio, ratio = (r if phase_shifts else np.abs(r) for r in (nodes.ratio, branches.ratio))
    voltage = sparse.csr_matrix((node_ratio, (np.arange(network.bus_count), nodes.of_bus)))[:, free]
    kept = np.flatnonzero(np.abs(branches.impedance_pu) >= NEGLIGIBLE_PU)
    behind_ratio = sparse.diags(1 / ratio[kept]) @ voltage[branches.from_bus[kept]]
    drop = sparse.vstack(
        [behind_ratio - voltage[branches.to_bus[kept]], voltage[network.sources.bus[~ideal]]]
    )
    series = np.append(branches.impedance_pu[kept], source_pu[~ideal])
    return SeriesCircuit(kept, series, drop, voltage)


def _meshed(network: Network, buses: Ints) -> Complexes:
    circuit = series_circuit(network)
    admittance = circuit.drop.conj().T @ sparse.diags(1 / circuit.impedance_pu) @ circuit.drop
    left = circuit.voltage[buses].T.tocsr()
    return inverse_products(admittance.tocsr(), left, left.conj())
