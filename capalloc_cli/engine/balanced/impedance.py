"""The impedance seen from the buses of a balanced network, at the fundamental and at harmonics.

A source of unknown strength is ideal. Generators and transformers' no-load currents are left out.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from capalloc_cli.engine.balanced.radial import Radial
from capalloc_cli.engine.harmonics import (
    Capacitors,
    HarmonicNetwork,
    Impedance,
    NodalImpedance,
    sample_orders,
)
from capalloc_cli.engine.numerics.inverse_products import inverse_products
from capalloc_cli.engine.numerics.tree import Tree, components
from capalloc_cli.engine.solver import NEGLIGIBLE_PU, Busbars
from capalloc_cli.model.arrays import Complexes, Floats, Ints
from capalloc_cli.model.network import BASE_KVA, Network
from capalloc_cli.model.plan import Change
from capalloc_cli.model.study import Study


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
    node = components(size, from_bus, to_bus)
    roots = np.unique(node, return_index=True)[1]
    tree = Tree.spanning(size, from_bus, to_bus, roots)
    step = np.ones(size, complex)
    forward, backward = tree.parent[to_bus] == from_bus, tree.parent[from_bus] == to_bus
    step[to_bus[forward]] = 1 / ratio[forward]
    step[from_bus[backward]] = ratio[backward]
    return Nodes(node, tree.path_product(step), len(roots))


def busbars(network: Network) -> Busbars:
    nodes = joined_nodes(network)
    island = components(network.bus_count, network.branches.from_bus, network.branches.to_bus)
    unknown = np.isnan(network.sources.short_circuit_impedance_pu)
    return Busbars(
        np.unique(nodes.of_bus + 1j * np.abs(nodes.ratio).round(9), return_inverse=True)[1],
        np.maximum(network.buses.shunt_admittance_pu.imag, 0) * BASE_KVA,
        np.isin(island, island[network.sources.bus[unknown]]),
    )


def thevenin_impedance_pu(network: Network, radial: Radial | None, buses: Ints) -> Complexes:
    """At each of `buses`, without loads, shunts and line charging; zero at an ideal source."""
    if radial is None:
        impedance = _meshed(network, buses)
    else:
        series = radial.impedance_pu.copy()
        series[network.sources.bus] += np.nan_to_num(network.sources.short_circuit_impedance_pu)
        impedance = (radial.tree.path_sum(series) * radial.squared_ratio)[buses]
    return np.where(np.abs(impedance) < NEGLIGIBLE_PU, 0, impedance)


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


def harmonic_network(study: Study, radial: Radial | None, load_scale: float) -> HarmonicNetwork:
    """Resistance is constant, and reactance grows with the order."""
    network = study.balanced
    size, retuned = network.bus_count, network.retuned
    shunt = network.after(tuple(map(Change, retuned))).buses.shunt_admittance_pu
    load = load_scale * network.load_pu
    # Per bus, a resistance beside an inductance.
    lossy = np.maximum(shunt.real, 0) + np.maximum(load.real, 0)
    lossy = lossy + 1j * (np.minimum(shunt.imag, 0) - np.maximum(load.imag, 0))
    impedance: Impedance
    if radial is None or lossy.any() or _series_capacitors(network).any():
        impedance = _nodal_impedance(network, lossy, sample_orders(study.limits))
    else:
        impedance = _RadialImpedance(network, radial)
    by_step = np.array([*(network.susceptance_pu([name]) for name in retuned), shunt.imag])
    step, banks = np.nonzero(by_step > 0)
    return HarmonicNetwork(
        impedance=impedance,
        charging=sparse.diags(np.maximum(network.branch_shunt_admittance_pu.imag, 0), format="csr"),
        terminals=sparse.identity(size, format="csc"),
        in_bank=np.ones((size, 1), bool),
        probe=np.ones((size, 1)),
        watched_at=np.arange(size),
        existing=Capacitors(
            bus=banks,
            pattern=np.sqrt(by_step[step, banks])[:, None],
            series=np.zeros(len(banks), complex),
            step=step,
        ),
        infinite_source=bool(np.isnan(network.sources.short_circuit_impedance_pu).any()),
    )


def _series_capacitors(network: Network) -> Any:
    """Per branch. A transformer's negative reactance is a leg of a star, and no capacitor."""
    return (network.branches.impedance_pu.imag < 0) & ~network.branches.is_transformer


def _nodal_impedance(network: Network, lossy: Complexes, orders: Floats) -> NodalImpedance:
    circuit = series_circuit(network, phase_shifts=False)
    voltage, drop, series = circuit.voltage, circuit.drop, circuit.impedance_pu
    capacitive = np.zeros(len(series), bool)
    capacitive[: len(circuit.branches)] = _series_capacitors(network)[circuit.branches]

    def admittance(order: float) -> Any:
        reactance = series.imag * np.where(capacitive, 1 / order, order)
        through = drop.T @ sparse.diags(1 / (series.real + 1j * reactance)) @ drop
        return through + voltage.T @ sparse.diags(lossy.real + 1j * lossy.imag / order) @ voltage

    return NodalImpedance(orders, [admittance(order) for order in orders], voltage)


class _RadialImpedance:
    """The impedance between two buses is their shared path's R + jhX, so two samples give it."""

    def __init__(self, network: Network, radial: Radial) -> None:
        self.orders = np.array([1.0, 10.0])
        self._tree, self._ratio = radial.tree, np.abs(radial.voltage_ratio)
        self._series = radial.impedance_pu.copy()
        self._series[network.sources.bus] += np.nan_to_num(
            network.sources.short_circuit_impedance_pu
        )

    def voltages(self, sample: int, currents: Floats) -> Complexes:
        series = self._series.real + 1j * self.orders[sample] * self._series.imag
        carried = self._tree.subtree_sum(self._ratio[:, None] * currents)
        voltages: Complexes = self._ratio[:, None] * self._tree.path_sum(series[:, None] * carried)
        return voltages

    def between(self, rows: Any, columns: Any) -> Complexes:
        down, across = rows.tocsc().indices, columns.tocsc().indices  # one bus a column
        kept, small = _contracted(self._tree, np.union1d(down, across))
        to_source = self._tree.path_sum(self._series)[kept]
        currents = np.zeros((len(kept), len(across)))
        currents[np.searchsorted(kept, across), np.arange(len(across))] = self._ratio[across]
        series = to_source - small.at_parent(to_source)
        shared = small.path_sum(series[:, None] * small.subtree_sum(currents))
        shared = shared[np.searchsorted(kept, down)] * self._ratio[down, None]
        found: Complexes = shared.real + 1j * self.orders[:, None, None] * shared.imag
        return found


def _contracted(tree: Tree, buses: Ints) -> tuple[Ints, Tree]:
    """These buses and the forks between them, and the tree that they form."""
    wanted = np.zeros(tree.size)
    wanted[buses] = 1
    leads_to_one = tree.subtree_sum(wanted) > 0
    stays = (wanted > 0) | (tree.children_sum(leads_to_one * 1.0) > 1) | (tree.parent < 0)
    nearest = np.where(stays, np.arange(tree.size), tree.parent)
    while not stays[nearest].all():
        nearest = nearest[nearest]
    kept = np.flatnonzero(stays & leads_to_one)
    above = tree.parent[kept]
    parent = np.where(above < 0, -1, np.searchsorted(kept, nearest[above]))
    return kept, Tree(parent, np.searchsorted(kept, tree.order[(stays & leads_to_one)[tree.order]]))
