"""OpenDSS's nodes and conductors, matched to the grid's buses."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from capalloc_cli.engine.numerics.tree import Tree
from capalloc_cli.engine.opendss.elements import Elements, SeriesElements
from capalloc_cli.engine.opendss.regulators import Regulator
from capalloc_cli.model.arrays import Bools, Complexes, Floats, Ints
from capalloc_cli.model.grid import Grid
from capalloc_cli.model.network import BASE_KVA


class Wiring:
    """A node is one of OpenDSS's, with 0 for the ground, and a conductor a series element's."""

    def __init__(
        self,
        grid: Grid,
        node_names: list[str],
        series: SeriesElements,
        sources: Elements,
        regulators: tuple[Regulator, ...],
    ) -> None:
        self.grid, self.node_names, self.regulators = grid, node_names, regulators
        self.series, self.sources = series, sources
        self.tree = Tree.spanning(grid.bus_count, grid.from_bus, grid.to_bus, grid.source_bus)
        parts = [name.rpartition(".") for name in node_names]
        self.node_count = len(parts) + 1
        self.bus = np.array([-1, *(grid.bus_index.get(bus, -1) for bus, _, _ in parts)])  # per node
        self.phase = np.array([0, *(int(phase) for _, _, phase in parts)])
        self.phase_nodes = np.zeros((grid.bus_count, 3), np.int64)  # 0 where a phase is not live
        known = np.flatnonzero((self.bus >= 0) & (self.phase >= 1) & (self.phase <= 3))
        self.phase_nodes[self.bus[known], self.phase[known] - 1] = known
        self.grid_nodes = self.phase_nodes[grid.node_bus, grid.node_phase - 1]
        self.phase_nodes[~np.isin(self.phase_nodes, self.grid_nodes)] = 0
        self.three_phase: Bools = np.all(self.phase_nodes > 0, axis=1)
        to_phase = (
            np.zeros_like(grid.node_bus) if grid.node_to_phase is None else grid.node_to_phase
        )
        # Per grid node, what its voltage is measured to, and the nominal value of that.
        self.to_nodes = np.where(to_phase, self.phase_nodes[grid.node_bus, to_phase - 1], 0)
        self.base_v: Floats = grid.base_kv[grid.node_bus] * 1000 / np.where(to_phase, 1, np.sqrt(3))

    def voltage_pu(self, volts: Complexes) -> Complexes:
        """The complex voltage of each grid node, from OpenDSS's volts."""
        return (volts[self.grid_nodes] - volts[self.to_nodes]) / self.base_v

    @cached_property
    def is_radial(self) -> bool:
        """Whether the three-phase part has no loop. Others carry little of a bank's current."""
        first, second, parent = self.grid.from_bus, self.grid.to_bus, self.tree.parent
        in_tree = (parent[first] == second) | (parent[second] == first)
        return bool((in_tree | ~(self.three_phase[first] & self.three_phase[second])).all())

    @cached_property
    def source_of(self) -> Bools:
        """Per source of the grid and source element, whether that is where it feeds."""
        sources = self.sources
        bus = self.bus[sources.node[sources.first_conductor[:-1]]]
        first_there = self.grid.source_bus[:, None] == bus
        feeds: Bools = first_there & (first_there.cumsum(axis=0) == 1)
        return feeds

    def by_source(self, per_element: Complexes) -> Complexes:
        total: Complexes = self.source_of.astype(complex) @ per_element
        return total

    @cached_property
    def bus_nodes(self) -> Ints:
        """Per bus, all its nodes, with the neutrals; padded with the ground."""
        nodes = np.flatnonzero(self.bus >= 0)
        table = np.zeros((self.grid.bus_count, self.probe.max() + 1), np.int64)
        table[self.bus[nodes], self.probe[nodes]] = nodes
        return table

    @cached_property
    def probe(self) -> Ints:
        """Per node, its place among those of its bus; -1 off the grid."""
        order = np.argsort(self.bus, kind="stable")
        place = np.empty_like(order)
        place[order] = np.arange(len(order)) - np.searchsorted(self.bus[order], self.bus[order])
        return np.where(self.bus >= 0, place, -1)

    @cached_property
    def regulated(self) -> Ints:
        """Per regulator, its element."""
        index = {name.lower(): element for element, name in enumerate(self.series.names)}
        return np.array([index[each.transformer.lower()] for each in self.regulators], int)

    @cached_property
    def regulator_above(self) -> Ints:
        """Per grid node, the nearest regulator on its phase towards the source; -1 if none."""
        grid, depth = self.grid, self.tree.path_sum(np.ones(self.grid.bus_count))
        above, nearest = np.full(len(grid.node_bus), -1), np.zeros(len(grid.node_bus))
        for regulator, element in enumerate(self.regulated.tolist()):
            nodes = self.series.node[(self.series.owner == element) & self.feeding]
            fed = np.isin(np.arange(grid.bus_count), self.bus[nodes])
            below = self.tree.path_sum(fed * depth)[grid.node_bus]
            own = (below > nearest) & np.isin(grid.node_phase, self.phase[nodes])
            above[own], nearest[own] = regulator, below[own]
        return above

    @cached_property
    def feeding(self) -> Bools:
        """Per conductor, whether it brings power to its bus from that bus's parent."""
        bus = self.bus[self.series.node]
        parent = np.where(bus >= 0, self.tree.parent[bus], -1)
        touched = self.series.owner[bus >= 0] * self.grid.bus_count + bus[bus >= 0]
        return (parent >= 0) & np.isin(self.series.owner * self.grid.bus_count + parent, touched)

    @cached_property
    def inflow(self) -> Any:
        """Sums the conductors' powers into what each bus takes from its parent."""
        own = np.flatnonzero(self.feeding)
        entries = -np.ones(len(own)), (self.bus[self.series.node[own]], own)
        return sparse.csr_matrix(entries, (self.grid.bus_count, len(self.series.owner)))

    @cached_property
    def feeding_impedance_pu(self) -> Complexes:
        """Per three-phase bus, what balanced currents meet on the way from its parent."""
        row, column = self.series.entries
        first, second = self.series.node[row], self.series.node[column]
        live = np.isin(np.arange(self.node_count), self.phase_nodes[self.three_phase])
        own = self.feeding[row] & (self.bus[first] == self.bus[second]) & live[first] & live[second]
        first, second = first[own], second[own]
        block = np.zeros((self.grid.bus_count, 3, 3), complex)
        place = self.bus[first], self.phase[first] - 1, self.phase[second] - 1
        np.add.at(block, place, self.series.admittance[own])
        size = np.abs(block).max(axis=(1, 2))
        # A delta winding passes no zero sequence, so its block alone is singular.
        block += np.eye(3) * np.where(size > 0, 1e-9 * size, 1)[:, None, None]
        balanced = np.exp(-2j * np.pi / 3 * np.arange(3))
        ohm = (np.linalg.solve(block, balanced) @ balanced.conj()) / 3
        base_ohm = self.grid.base_kv**2 * 1000 / BASE_KVA
        return np.where((size > 0) & (ohm.real > 0), ohm / base_ohm, 0)

    @cached_property
    def source_admittance(self) -> Any:
        """The current in each conductor of the sources, per volt at each node."""
        sources = self.sources
        (row, column), shape = sources.entries, (len(sources.node), self.node_count)
        return sparse.csr_matrix((sources.admittance, (row, sources.node[column])), shape)

    @cached_property
    def at_node(self) -> Any:
        """Per conductor, a 1 at its node. The nodes' columns are followed by one a regulator."""
        return self._ones(np.arange(len(self.series.owner)), self.series.node)

    @cached_property
    def tapped(self) -> Any:
        """Per conductor, a 1 at the regulator that taps its winding, in `at_node`'s columns."""
        series = self.series
        place = np.arange(len(self.series.owner)) - series.first_conductor[self.series.owner]
        winding = place // series.terminal_size[self.series.owner] + 1
        tap_winding = np.array([each.tap_winding for each in self.regulators], int)
        own = (self.series.owner[:, None] == self.regulated) & (winding[:, None] == tap_winding)
        conductor, regulator = np.nonzero(own)
        return self._ones(conductor, self.node_count + regulator)

    def _ones(self, rows: Ints, columns: Ints) -> Any:
        shape = len(self.series.owner), self.node_count + len(self.regulated)
        return sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape)
