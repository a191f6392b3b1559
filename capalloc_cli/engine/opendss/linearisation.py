"""How a solved circuit answers to new banks: one sparse factorisation, and adjoint solves.

The unknowns are the real and the imaginary parts of the nodes' voltages, and the relative change
in each regulator's tap. A *functional* is a complex row u over the voltages and then the taps,
and stands for the change Re(u·[dV; dt]).
"""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from capalloc_cli.engine.opendss.cases import Outcome
from capalloc_cli.engine.opendss.limits import CircuitLimits
from capalloc_cli.engine.opendss.wiring import Wiring
from capalloc_cli.model.arrays import Bools, Complexes, Floats, Ints
from capalloc_cli.model.network import BASE_KVA

_BASE_VA = BASE_KVA * 1000
_SOLVES_AT_ONCE = 16
# Volts of set point given up per unit of tap, so that regulators in parallel share the work.
_DROOP_V = 1e-3
_LEAKAGE_SIEMENS = 1e-12
_LEAST_CURVATURE_SHARE = 0.5  # of an edge's own, where the flow runs backwards
_OPENED_A = 10.0  # an element whose current is this far from its admittance's has been opened


def factorised(matrix: Any, ordering: str = "COLAMD", pivot_share: float = 1.0) -> Any:
    """Exact LU factors of a feeder's matrix, which is nearly a tree's and fills in little.

    `splu` would reserve twenty times their size, so this is `spilu` with nothing dropped.
    """
    exact = {"drop_tol": 0, "drop_rule": "basic", "fill_factor": 3, "relax": 1, "panel_size": 1}
    try:
        return spilu(matrix.tocsc(), permc_spec=ordering, diag_pivot_thresh=pivot_share, **exact)
    except RuntimeError as error:
        if "alloc" in str(error).lower():
            raise MemoryError from error
        raise


class CircuitLinearisation:
    """The Linearisation of one case, per unit of bank rating."""

    def __init__(
        self, wiring: Wiring, in_delta: Bools, table: CircuitLimits | None, outcome: Outcome
    ) -> None:
        """`in_delta` tells per bus how a new bank is connected."""
        flow, derivatives = outcome.ranked, outcome.derivatives
        assert derivatives is not None
        self._wiring, self._in_delta, self._table = wiring, in_delta, table
        self._flow, self._derivatives = flow, derivatives
        self._steeper = np.zeros(1)  # what `with_banks` adds to the slope of losses, and so of kW
        self._node_count = self._wiring.node_count
        self._size = self._node_count + len(derivatives.holding)
        self._amperes = flow.amperes[self._wiring.series.reported]

    def for_limits(self, table: CircuitLimits) -> "CircuitLinearisation":
        """A copy with this table. The original has none, so that it keeps no study alive."""
        self.edge_curvature()  # factorises, so that the copies share the factors
        other = copy(self)
        other._table = table
        return other

    def with_banks(self, added_pu: Floats, source_kva: Complexes) -> "CircuitLinearisation":
        """Roughly the linearisation with these ratings added, and this power from the sources."""
        other, tree, (per_load, per_bank) = copy(self), self._wiring.tree, self._loss_slopes
        other._flow, other._limits = replace(self._flow, source_kva=source_kva), self._limits
        steeper = 2 * tree.path_sum(self.edge_curvature() * tree.subtree_sum(added_pu))
        other._loss_slopes = per_load, per_bank + steeper * self._wiring.three_phase
        other._steeper = other._loss_slopes[1] - per_bank
        return other

    def loss_gradient(self) -> Floats:
        return self._loss_slopes[1].copy()

    def edge_curvature(self) -> Floats:
        """What an edge loses, in kW and in kvar, has itself to be carried there, at a loss.

        Loops offer other paths, so there it is too high.
        """
        return self._edge_curvature

    @cached_property
    def _edge_curvature(self) -> Floats:
        wiring, (per_load, per_bank) = self._wiring, self._loss_slopes
        volts = np.abs(self._flow.volts[wiring.phase_nodes])
        squared_pu = (volts**2).sum(axis=1) / (wiring.grid.base_kv * 1000) ** 2
        impedance = wiring.feeding_impedance_pu
        carried = impedance.real * (squared_pu + per_load) - impedance.imag * per_bank
        least = _LEAST_CURVATURE_SHARE * impedance.real * squared_pu
        curvature: Floats = np.maximum(carried, least)
        return curvature

    def loss_curvature(self, buses: Ints) -> Floats:
        """With loops, it counts only the change of the currents in the series elements."""
        curvature = np.zeros((len(buses), len(buses)))
        for start in range(0, len(buses), _SOLVES_AT_ONCE):
            own = slice(start, start + _SOLVES_AT_ONCE)
            if self._wiring.is_radial:
                tree, banks = self._wiring.tree, np.zeros((self._banks.shape[1], len(buses[own])))
                banks[buses[own], np.arange(len(buses[own]))] = 1
                shared = tree.path_sum(self.edge_curvature()[:, None] * tree.subtree_sum(banks))
                curvature[own] = shared[buses].T
            else:
                change = self._response(self._banks[:, buses[own]].toarray())
                drops = self._across @ change
                currents = self._primitive @ drops + self._primitive.T.conj() @ drops
                functionals = (self._across.T @ currents.conj()).T / 2
                curvature[own] = self._gradients(functionals / _BASE_VA)[:, buses]
        return (curvature + curvature.T) / 2

    def source_gradients(self, weights: Complexes) -> Floats:
        gradients: Floats = self._gradients(self._source_power(weights.conj()) / BASE_KVA)
        return gradients + np.outer(weights.real / len(weights), self._steeper)

    def excess_gradients(self, rows: Ints) -> Floats:
        gradients = np.zeros((len(rows), self._wiring.grid.bus_count))
        for start in range(0, len(rows), _SOLVES_AT_ONCE):
            own = slice(start, start + _SOLVES_AT_ONCE)
            gradients[own] = self._gradients(self._limits[rows[own]].toarray())
        return gradients

    def weighted_excess_gradient(self, rows: Ints, weights: Floats) -> Floats:
        return self._gradients((weights @ self._limits[rows])[None]).ravel()

    def excess_change(self, rating_change_pu: Floats) -> Floats:
        change: Floats = (self._limits @ self._response(self._banks @ rating_change_pu)).real
        return change

    @cached_property
    def _loss_slopes(self) -> tuple[Floats, Floats]:
        """Per bus, the slope of the losses by a resistive load there, and by a bank."""
        series, volts = self._wiring.series, self._flow.volts
        functional = volts[series.node].conj() @ self._currents
        np.add.at(functional, series.node, (self._primitive @ volts[series.node]).conj())
        adjoint = self._adjoint(functional[None] / _BASE_VA)[:, 0]
        return -self._drawn_by(1).T @ adjoint, -self._banks.T @ adjoint

    def _gradients(self, functionals: Complexes) -> Floats:
        """The slope of each functional by the rating at each bus."""
        gradients: Floats = -(self._banks.T @ self._adjoint(functionals)).T
        return gradients

    def _adjoint(self, functionals: Complexes) -> Any:
        parts = functionals[:, 1:].real, -functionals[:, 1 : self._node_count].imag
        return self._factors.solve(np.hstack(parts).T, trans="T")

    def _response(self, drawn: Floats) -> Complexes:
        """[dV; dt], for currents that are drawn as the rows of the equations lay them out."""
        solution = -self._factors.solve(drawn)
        change = np.zeros((self._size, *drawn.shape[1:]), complex)
        change.real[1:] = solution[: self._size - 1]
        change.imag[1 : self._node_count] = solution[self._size - 1 :]
        return change

    @cached_property
    def _primitive(self) -> Any:
        """The conductors' currents, per volt on each conductor."""
        wiring, series = self._wiring, self._wiring.series
        admittance, shape = series.admittance.copy(), (len(series.node),) * 2
        element = wiring.series.owner[wiring.series.entries[0]]
        for regulated, present in zip(
            wiring.regulated, self._derivatives.regulator_admittance, strict=True
        ):
            admittance[element == regulated] = present
        matrix = sparse.csr_matrix((admittance, wiring.series.entries), shape)
        # A switch that the controls have opened no longer has the admittance that it was read with.
        error_a = np.abs(matrix @ self._flow.volts[series.node] - self._amperes)
        closed = ~np.isin(wiring.series.owner, wiring.series.owner[error_a > _OPENED_A])
        return matrix if closed.all() else matrix.multiply(closed[:, None]).tocsr()

    @cached_property
    def _across(self) -> Any:
        """The functional of each conductor's voltage. To its winding, a rising tap is a fall."""
        wiring = self._wiring
        volts = self._flow.volts[wiring.series.node]
        return (wiring.at_node - wiring.tapped.multiply(volts[:, None])).tocsr()

    @cached_property
    def _currents(self) -> Any:
        """The functional of each conductor's current."""
        in_ratio = self._wiring.tapped.multiply(self._amperes[:, None])
        return (self._primitive @ self._across - in_ratio).tocsr()

    @cached_property
    def _factors(self) -> Any:
        """Rows: the real current at each node, each regulator's voltage, the imaginary currents."""
        wiring, count = self._wiring, self._node_count
        system = sparse.csc_matrix(self._derivatives.system, (count - 1, count - 1))
        # A node that no source reaches has no equation of its own, so it is tied to the ground.
        system += sparse.diags(np.where(self._flow.volts[1:] == 0, 1.0, _LEAKAGE_SIEMENS))
        nodes = np.flatnonzero(wiring.bus >= 0)
        moved = wiring.bus_nodes[wiring.bus[nodes]].T

        def injected(part: int) -> Any:
            slopes = self._derivatives.injection[:, part, nodes]
            kept = (slopes != 0) & (moved > 0)
            place = np.broadcast_to(nodes, moved.shape)[kept] - 1, moved[kept] - 1
            return sparse.csc_matrix((slopes[kept], place), system.shape)

        per_real, per_imaginary = system - injected(0), 1j * system - injected(1)
        per_tap = (wiring.at_node.T @ self._currents[:, count:])[1:count]
        held = self._regulator_rows()
        blocks = [
            [per_real.real, per_tap.real, per_imaginary.real],
            [held[:, 1:count].real, held[:, count:].real, -held[:, 1:count].imag],
            [per_real.imag, per_tap.imag, per_imaginary.imag],
        ]
        return factorised(sparse.bmat(blocks))

    def _regulator_rows(self) -> Any:
        """Per regulator, the equation that holds its controller's voltage, or else its tap."""
        wiring, derivatives = self._wiring, self._derivatives
        direct = sparse.lil_matrix((len(wiring.regulated), self._size), dtype=complex)
        by_current = sparse.lil_matrix((len(wiring.regulated), len(self._amperes)), dtype=complex)
        for tap, regulator in enumerate(wiring.regulators):
            sensed, holding = derivatives.sensed[tap], derivatives.holding[tap]
            direct[tap, self._node_count + tap] = _DROOP_V if holding else 1.0
            if holding:
                direct[tap, regulator.nodes[sensed.phase]] = sensed.per_volt * np.array([1, -1])
                first = wiring.series.first_conductor[wiring.regulated[tap]]
                by_current[tap, first + regulator.conductors[sensed.phase]] = sensed.per_ampere
        return (direct.tocsr() + by_current.tocsr() @ self._currents).tocsc()

    @cached_property
    def _banks(self) -> Any:
        return self._drawn_by(1j)

    def _drawn_by(self, admittance_pu: complex) -> Any:
        """Per row of the equations and bus, the current of a shunt there, connected as a bank."""
        wiring = self._wiring
        buses = np.flatnonzero(wiring.three_phase)
        nodes = wiring.phase_nodes[buses]
        volts = self._flow.volts[nodes]
        volts -= self._in_delta[buses, None] * volts.mean(axis=1, keepdims=True)
        drawn = admittance_pu * volts * _BASE_VA / (wiring.grid.base_kv[buses, None] * 1000) ** 2
        rows = np.append(nodes - 1, nodes - 2 + self._size)
        entries = np.append(drawn.real, drawn.imag), (rows, np.tile(np.repeat(buses, 3), 2))
        return sparse.csc_matrix(
            entries, (self._size + self._node_count - 2, len(wiring.tree.parent))
        )

    def _source_power(self, weights: Complexes) -> Complexes:
        """Per source, the functional of Re(weight·S), with S in kVA."""
        wiring, sources = self._wiring, self._wiring.sources
        weight = wiring.source_of[:, sources.owner] * weights[:, None]
        per_volt = wiring.source_admittance
        functionals = np.zeros((len(weights), self._size), np.complex128)
        functionals[:, : self._node_count] = (
            -(weight * self._flow.volts[sources.node]).conj() @ per_volt
        )
        np.add.at(functionals.T, sources.node, -(weight * self._flow.source_amperes.conj()).T)
        functionals /= 1000
        return functionals

    @cached_property
    def _limits(self) -> Any:
        """The functional of each row of the enforced limits."""
        wiring, limits = self._wiring, self._table
        assert limits is not None
        at = limits.grid_node
        outward = np.sign(wiring.voltage_pu(self._flow.volts)[at]).conj() / wiring.base_v[at]
        places = (
            np.tile(np.arange(len(at)), 2),
            np.append(wiring.grid_nodes[at], wiring.to_nodes[at]),
        )
        entries = np.outer([1, -1], limits.voltage_sign * outward).ravel(), places
        along = np.sign(self._amperes[limits.conductor]).conj() / limits.limit_a
        parts = [
            sparse.csr_matrix(entries, (len(at), self._size)),
            self._currents[limits.conductor].multiply(along[:, None]),
        ]
        for source, sign, share in zip(
            limits.source, limits.reactive_sign, limits.reactive_share, strict=True
        ):
            active = share * np.where(wiring.by_source(self._flow.source_kva).real < 0, -1, 1)
            functionals = self._source_power((-1j * sign - active) / limits.size_kva)
            parts.append(sparse.csr_matrix(functionals[source]))
        return sparse.vstack(parts, format="csr")
