"""A circuit's admittances at harmonic frequencies, as OpenDSS builds them.

This runs in the engine's process, on a copy. Nodes have their numbers at the fundamental.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from capalloc_cli.engine.opendss.elements import primitive_admittance
from capalloc_cli.engine.opendss.file_state import each
from capalloc_cli.engine.opendss.regulators import Regulator, Taps
from capalloc_cli.model.arrays import Bools, Complexes, Floats, Ints

Entries = tuple[Complexes, Ints, Ints]  # of a matrix over the nodes: values, rows and columns
Primitive = tuple[Ints, Complexes]  # an element's nodes, per terminal, and its admittance

_WHOLE_MATRIX = 2
_LEFT_OUT = ("Load", "Generator", "PVSystem", "Storage", "Isource", "IndMach012")
_STEP_ORDERS = (0.5, 1.0)  # two, to part a step's capacitance from a reactor of its own


@dataclass(frozen=True, eq=False)
class Step:
    """Of a shunt capacitor."""

    row: int  # in `steps_on`
    nodes: Ints
    susceptance: Floats  # among its nodes, at the fundamental
    series: complex  # its own R + jX, times its susceptance


@dataclass(frozen=True, eq=False)
class HarmonicSurvey:
    admittances: list[Entries]  # per order: without loads, generators and shunt capacitors
    loads: Entries  # at the fundamental, and the power that their own definitions give
    steps: list[Step]
    taps: Floats  # per regulator
    regulated: list[dict[str, Primitive]]  # per order, the regulators' transformers


def steps_on(dss: Any) -> Bools:
    """Per step of each capacitor, in the order in which they were defined."""
    return np.array(
        [
            bool(state) and not dss.CktElement.IsOpen(1, 0)
            for _ in each(dss.Capacitors)
            for state in dss.Capacitors.States()
        ],
        bool,
    )


def survey_harmonics(
    dss: Any,
    commands: Sequence[str],
    known: tuple[Sequence[str], tuple[Regulator, ...]],
    orders: Sequence[float],
) -> HarmonicSurvey:
    """`known` holds the names of the nodes, and the regulators."""
    node_names, regulators = known
    for command in ["BatchEdit EnergyMeter..* Enabled=No", *commands]:
        dss.Text.Command(command)
    try:
        dss.Solution.Solve()
    except dss.DSSException:  # controls that hunt: any of their taps will do
        dss.Text.Command("Set ControlMode=off")
    number = {name: node for node, name in enumerate(node_names, 1)}
    fundamental_hz = dss.Solution.Frequency()

    def build(order: float) -> Ints:
        dss.Solution.Frequency(order * fundamental_hz)
        dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
        return np.array([0, *(number[name.lower()] for name in dss.Circuit.YNodeOrder())])

    dss.Text.Command("Set LoadMult=1")
    loads = _load_entries(dss, build(1.0))
    for kind in _LEFT_OUT:
        dss.Text.Command(f"BatchEdit {kind}..* Enabled=No")
    steps, shunts = _shunt_steps(dss, build)
    for name in shunts:
        dss.Circuit.Disable(f"Capacitor.{name}")
    admittances, regulated = [], []
    for order in orders:
        nodes = build(order)
        regulated.append(_transformers(dss, regulators, nodes))
        values, rows, starts = dss.YMatrix.getYsparse(True)
        admittances.append((values, nodes[1:][rows], np.repeat(nodes[1:], np.diff(starts))))
    return HarmonicSurvey(admittances, loads, steps, Taps(dss, regulators).ratio, regulated)


def _transformers(dss: Any, regulators: tuple[Regulator, ...], nodes: Ints) -> dict[str, Primitive]:
    """An autotransformer's windings share turns, so its taps do not merely scale them."""
    found = {}
    for name in dict.fromkeys(regulator.transformer for regulator in regulators):
        if name.lower().startswith("transformer."):
            dss.Circuit.SetActiveElement(name)
            own = nodes[dss.CktElement.NodeRef()].reshape(dss.CktElement.NumTerminals(), -1)
            found[name] = own, primitive_admittance(dss).reshape(own.size, own.size)
    return found


def _load_entries(dss: Any, nodes: Ints) -> Entries:
    values, rows, columns = [np.zeros(0, complex)], [nodes[:0]], [nodes[:0]]
    for _ in each(dss.Loads):
        own = nodes[dss.CktElement.NodeRef()]
        values.append(primitive_admittance(dss))
        rows.append(own.repeat(len(own)))
        columns.append(own[None].repeat(len(own), axis=0).ravel())
    return np.concatenate(values), np.concatenate(rows), np.concatenate(columns)


def _shunt_steps(dss: Any, build: Any) -> tuple[list[Step], list[str]]:
    """And the names of their capacitors. A series capacitor stays part of the network."""
    capacitors, element = dss.Capacitors, dss.CktElement
    rows: dict[str, range] = {}
    row_count = 0
    for name in each(capacitors):
        buses = [bus.partition(".") for bus in element.BusNames()]
        grounded = buses[-1][2] and not buses[-1][2].strip("0.")
        if capacitors.IsDelta() or buses[0][0] == buses[-1][0] or grounded:
            rows[name] = range(row_count, row_count + capacitors.NumSteps())
            element.Close(1, 0)
        row_count += capacitors.NumSteps()
    # A step is what closing it adds: in OpenDSS that need not be what it draws alone.
    steps: list[Step] = []
    before: dict[str, Complexes] = {}
    for step in range(max(map(len, rows.values()), default=0)):
        names = [name for name in rows if step < len(rows[name])]
        for name in names:
            capacitors.Name(name)
            capacitors.States([int(other <= step) for other in range(len(rows[name]))])
        found: dict[str, list[Complexes]] = {name: [] for name in names}
        for order in _STEP_ORDERS:
            nodes = build(order)
            for name in names:
                capacitors.Name(name)
                found[name].append(primitive_admittance(dss))
        for name in names:
            capacitors.Name(name)
            added, before[name] = np.array(found[name]) - before.get(name, 0), np.array(found[name])
            if added[0, 0]:
                steps.append(_step(rows[name][step], nodes[element.NodeRef()], added))
    return steps, list(rows)


def _step(row: int, nodes: Ints, admittances: Complexes) -> Step:
    """A branch's impedance at order h is (r + j(hx − 1/h)) / b."""
    orders = np.array(_STEP_ORDERS)
    impedance = 1 / admittances[:, 0]
    x_over_b, over_b = np.linalg.solve(np.column_stack([orders, -1 / orders]), impedance.imag)
    susceptance = (admittances[0] * impedance[0]).real.reshape(len(nodes), -1) / over_b
    return Step(row, nodes, susceptance, complex(impedance[0].real, x_over_b) / over_b)
