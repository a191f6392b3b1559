"""An unbalanced circuit at harmonic frequencies, from OpenDSS's own models of its elements.

Matrices are in siemens over OpenDSS's nodes, and the terminals carry the change to per unit.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from capalloc_cli.engine.harmonics import (
    Capacitors,
    HarmonicNetwork,
    NodalImpedance,
    TapChangers,
    sample_orders,
)
from capalloc_cli.engine.numerics.inverse_products import inverse_products
from capalloc_cli.engine.opendss.elements import Entries, survey_harmonics
from capalloc_cli.engine.opendss.process import engine_for
from capalloc_cli.engine.opendss.wiring import Wiring
from capalloc_cli.model.arrays import Bools, Complexes, Ints
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.study import Study

# Per phase: α, β and 0. The impedance to positive-sequence current is the mean of α's and β's.
_CLARKE = np.array([[2, 0, 1], [-1, 1, 1], [-1, -1, 1]]) / np.sqrt([6, 2, 3])
_POSITIVE_SEQUENCE = np.array([0.5, 0.5, 0.0])
_LEAKAGE_SIEMENS = 1e-9  # gives a voltage to nodes that only loads or capacitors reached


class CircuitHarmonics:
    def __init__(self, study: Study, wiring: Wiring, setup: list[str], in_delta: Bools) -> None:
        """`setup` makes the changes to existing banks, and sets the mode."""
        self._study, self._wiring, self._in_delta = study, wiring, in_delta
        self._orders = sample_orders(study.limits)
        setup = ["BatchEdit EnergyMeter..* Enabled=No", *setup]
        known = wiring.node_names, wiring.regulators, self._inner_nodes()
        orders = [1.0, *self._orders.tolist()]
        self._survey = engine_for(study.circuit).on_copy(
            survey_harmonics, *known, orders, setup=setup
        )
        self._base_ohm = study.grid.base_kv**2 * 1000 / BASE_KVA
        three_phase, live = wiring.three_phase, wiring.phase_nodes > 0
        self._axes = np.where(three_phase[:, None, None], _CLARKE, np.eye(3))
        each_phase = live / np.maximum(live.sum(axis=1, keepdims=True), 1)
        self._probe = np.where(three_phase[:, None], _POSITIVE_SEQUENCE, each_phase)

    def network(self, load_scale: float) -> HarmonicNetwork:
        study, tree = self._study, self._wiring.tree
        # A lateral is watched from where it leaves the three phases, if it does.
        watched_at, three_phase = np.arange(tree.size), self._wiring.three_phase
        for bus in tree.order[~three_phase[tree.order] & (tree.parent[tree.order] >= 0)].tolist():
            if three_phase[watched_at[tree.parent[bus]]]:
                watched_at[bus] = watched_at[tree.parent[bus]]
        loads = self._matrix(self._survey.loads) * load_scale * study.circuit.load_multiplier
        admittances = [
            self._without_capacitance(entries, order) + loads.real + 1j * loads.imag / order
            for entries, order in zip(self._survey.admittances[1:], self._orders, strict=True)
        ]
        in_bank = np.ones((study.grid.bus_count, 3), bool)
        in_bank[:, 2] = ~self._in_delta
        return HarmonicNetwork(
            impedance=NodalImpedance(self._orders, admittances),
            charging=self._charging,
            terminals=self._terminals,
            in_bank=in_bank,
            probe=self._probe * (watched_at == np.arange(tree.size))[:, None],
            watched_at=watched_at,
            existing=self._existing(),
            infinite_source=False,
            tap_changers=self._tap_changers(),
        )

    def short_circuit_pu(self, buses: Ints) -> Complexes:
        bus, terminal = np.nonzero(self._probe[buses])
        columns = self._terminals[:, 3 * buses[bus] + terminal].tocsr()
        admittance = self._without_capacitance(self._survey.admittances[0], 1.0).tocsr()
        impedance = np.zeros((len(buses), 3), complex)
        impedance[bus, terminal] = inverse_products(admittance, columns, columns)
        mean: Complexes = (impedance * self._probe[buses]).sum(axis=1)
        return mean

    def _matrix(self, entries: Entries) -> Any:
        """The sparse matrix of these entries, without the ground's row and column."""
        values, rows, columns = entries
        return sparse.csr_matrix((values, (rows, columns)), (self._wiring.node_count,) * 2)[1:, 1:]

    def _without_capacitance(self, entries: Entries, order: float) -> Any:
        leakage = _LEAKAGE_SIEMENS * sparse.identity(self._wiring.node_count - 1)
        return self._matrix(entries) - 1j * order * self._charging + leakage

    @cached_property
    def _charging(self) -> Any:
        """What a line draws when both its ends are at one voltage."""
        wiring, series = self._wiring, self._wiring.series
        lines = wiring.series.is_line[wiring.series.owner[wiring.series.entries[0]]]
        row, column = (each[lines] for each in wiring.series.entries)
        element = wiring.series.owner[row]
        size, first = series.terminal_size[element], series.first_conductor[element]
        at_rows_end = row - (row - first) % size + (column - first) % size
        # Summed line by line, or a switch's large admittance would swamp its neighbours' charging.
        own = sparse.csr_matrix((series.admittance[lines].imag, (row, at_rows_end))).tocoo()
        charging = self._matrix((own.data, series.node[own.row], series.node[own.col]))
        return (charging + charging.T) / 2

    @cached_property
    def _terminals(self) -> Any:
        values = self._axes / np.sqrt(self._base_ohm)[:, None, None]
        bus, phase, terminal = np.nonzero(values)
        places = self._wiring.phase_nodes[bus, phase], 3 * bus + terminal
        shape = self._wiring.node_count, 3 * len(values)
        return sparse.csr_matrix((values[bus, phase, terminal], places), shape)[1:].tocsc()

    def _tap_changers(self) -> TapChangers | None:
        regulated = self._survey.regulated[1:]
        if not regulated[0]:
            return None
        regulators = enumerate(self._wiring.regulators)
        row = {(each.transformer, each.tap_winding): row for row, each in regulators}
        tap, node = np.array(
            [
                (row.get((name, winding), -1), node)
                for name, (terminals, _) in regulated[0].items()
                for winding, nodes in enumerate(terminals, 1)
                for node in nodes
            ]
        ).T
        conductors = sparse.identity(self._wiring.node_count, format="csc")[1:, node].tocsr()
        blocks = ([admittance for _, admittance in each.values()] for each in regulated)
        admittance = np.array([sparse.block_diag(each).toarray() for each in blocks])
        return TapChangers(conductors, admittance, tap, self._survey.taps)

    def _inner_nodes(self) -> set[int]:
        """The nodes that are no phase of a bus, and that no line or winding reaches."""
        wiring, series = self._wiring, self._wiring.series
        carries = [not name.startswith(("Capacitor.", "Reactor.")) for name in series.names]
        reached = np.append(wiring.phase_nodes, series.node[series.spread(np.array(carries, bool))])
        return set(np.setdiff1d(np.arange(1, wiring.node_count), reached).tolist())

    def _existing(self) -> Capacitors:
        """The steps of the existing banks, with any neutral conductor taken as grounded."""
        wiring = self._wiring
        steps = [step for step in self._survey.steps if wiring.bus[step.nodes[0]] >= 0]
        buses = wiring.bus[[step.nodes[0] for step in steps]]
        across = [
            step.pattern @ (step.nodes[:, None] == wiring.phase_nodes[bus]) @ self._axes[bus]
            for step, bus in zip(steps, buses, strict=True)
        ]
        return Capacitors(
            buses,
            np.reshape(across, (-1, 3)) * np.sqrt(self._base_ohm[buses, None]),
            np.array([step.series for step in steps], complex),
            np.array([step.row for step in steps], np.int64),
        )
