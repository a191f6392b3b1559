"""A circuit's elements, with OpenDSS's admittances for them at the fundamental and at harmonics.

This runs in the engine's process. Nodes have OpenDSS's numbers at the fundamental; the ground is 0.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from capalloc_cli.engine.opendss.process import each
from capalloc_cli.engine.opendss.regulators import Regulator, Taps
from capalloc_cli.model.arrays import Bools, Complexes, Floats, Ints

_DEFAULT_LINE_AMPS = (400.0, 600.0)  # normal and emergency


@dataclass(frozen=True, eq=False)
class Elements:
    """Conductors are numbered element by element, and within one terminal by terminal."""

    names: list[str]
    first_conductor: Ints  # per element, and one past the last
    terminal_size: Ints  # per element
    phase_count: Ints
    node: Ints  # per conductor
    admittance: Complexes  # each element's primitive matrix in turn, column by column

    def spread(self, per_element: Any) -> Any:
        """Each element's value, repeated for each of its conductors."""
        return np.repeat(per_element, np.diff(self.first_conductor))

    @cached_property
    def owner(self) -> Ints:
        """Per conductor, its element."""
        return np.repeat(np.arange(len(self.names)), np.diff(self.first_conductor))

    @cached_property
    def entries(self) -> tuple[Ints, Ints]:
        """Per value of `admittance`, the conductors of its row and its column."""
        size = np.diff(self.first_conductor)
        element = np.repeat(np.arange(len(size)), size**2)
        place = np.arange(len(element)) - (np.cumsum(size**2) - size**2)[element]
        column, row = np.divmod(place, size[element])
        return self.first_conductor[element] + row, self.first_conductor[element] + column


@dataclass(frozen=True, eq=False)
class SeriesElements(Elements):
    """Lines, transformers and series reactors: those whose losses OpenDSS sums."""

    reported: Ints  # per conductor, its place among the currents that OpenDSS reports
    rating_a: Floats  # per element; inf where the file gives none
    is_line: Bools


def primitive_admittance(dss: Any) -> Complexes:
    """The active element's primitive matrix in siemens, column by column."""
    values: Complexes = dss.CktElement.YPrim().view(complex)
    return values


def read_elements(dss: Any, collection: Any) -> Elements:
    return joined([active_element(dss) for _ in each(collection)])


def read_series(dss: Any) -> SeriesElements:
    delivery, element = dss.PDElements, dss.CktElement
    sizes = delivery.AllNumConductors() * delivery.AllNumTerminals()
    start = dict(zip(delivery.AllNames(), (np.cumsum(sizes) - sizes).tolist(), strict=True))
    rated_codes = {code for code in each(dss.LineCodes) if _sets_its_rating(dss)}
    rows, ratings = [], []
    for name in each(delivery):
        if delivery.IsShunt():
            continue
        rows.append(active_element(dss))
        kind, amps = name.split(".")[0], element.NormalAmps()
        rated = kind in ("Line", "Transformer", "AutoTrans") and amps > 0
        if kind == "Line" and (amps, element.EmergAmps()) == _DEFAULT_LINE_AMPS:
            code = dss.Properties.Value("LineCode")
            rated = code.lower() in rated_codes if code else _sets_its_rating(dss)
        ratings.append(amps if rated else np.inf)
    elements = joined(rows)
    shift = np.array([start[name] for name in elements.names], int) - elements.first_conductor[:-1]
    return SeriesElements(
        **vars(elements),
        reported=np.arange(len(elements.node)) + elements.spread(shift),
        rating_a=np.array(ratings, float),
        is_line=np.array([name.startswith("Line.") for name in elements.names], bool),
    )


def _sets_its_rating(dss: Any) -> bool:
    """Whether the active object does: its JSON holds only the properties that were given."""
    return '"NormAmps"' in dss.Element.ToJSON()


def active_element(dss: Any) -> tuple[Any, ...]:
    element = dss.CktElement
    sizes = element.NumConductors(), element.NumPhases()
    return element.Name(), *sizes, element.NodeRef(), primitive_admittance(dss)


def joined(rows: list[tuple[Any, ...]]) -> Elements:
    names, terminal_size, phase_count, nodes, admittances = (
        [row[column] for row in rows] for column in range(5)
    )
    return Elements(
        names=names,
        first_conductor=np.cumsum([0, *map(len, nodes)]),
        terminal_size=np.array(terminal_size, np.int64),
        phase_count=np.array(phase_count, np.int64),
        node=np.concatenate([np.zeros(0, np.int64), *nodes]),
        admittance=np.concatenate([np.zeros(0, complex), *admittances]),
    )


# Capacitors and reactors that make up one bank, and the admittance that its bus sees.
#
# A node is *inner* if it belongs to the bank alone: its neutral, or the joint between a filter's
# capacitor and reactor. Nodes may be numbers or names, and the ground is 0.


Node = TypeVar("Node", bound=Hashable)


def capacitors_and_reactors(dss: Any) -> dict[str, Complexes]:
    """The admittance of each, by its name in lower case."""
    found = {}
    for collection in (dss.Capacitors, dss.Reactors):
        for _ in each(collection):
            found[dss.CktElement.Name().lower()] = primitive_admittance(dss)
    return found


def banks_among(nodes: Mapping[str, Sequence[Node]], inner: Collection[Node]) -> list[list[str]]:
    """The groups of elements that share inner nodes, each with a capacitor first."""
    at_node, groups, seen = defaultdict[Node, list[str]](list), [], set()
    for name, own in nodes.items():
        for node in own:
            at_node[node] += [name] * (node in inner)
    for first in nodes:
        if first.startswith("capacitor.") and first not in seen:
            groups.append(group := [first])
            seen.add(first)
            for name in group:
                joined = dict.fromkeys(other for node in nodes[name] for other in at_node[node])
                group += [other for other in joined if other not in seen]
                seen.update(joined)
    return groups


def seen_from_outside(
    parts: Sequence[tuple[Sequence[Node], Complexes]], inner: Collection[Node]
) -> tuple[list[Node], Complexes]:
    """The other nodes of these elements and the admittance among them, by Kron's reduction."""
    nodes = dict.fromkeys(node for own, _ in parts for node in own if node)
    outer = [node for node in nodes if node not in inner]
    order = [*outer, *(node for node in nodes if node in inner)]
    whole = np.zeros((len(order), len(order)), complex)
    for own, admittance in parts:
        at_node = np.array([[node == other for other in order] for node in own], float)
        whole += at_node.T @ admittance.reshape(len(own), -1) @ at_node
    kept, gone = slice(len(outer)), slice(len(outer), None)
    through_inner = whole[kept, gone] @ np.linalg.pinv(whole[gone, gone]) @ whole[gone, kept]
    return outer, np.asarray(whole[kept, kept] - through_inner, complex)


Entries = tuple[Complexes, Ints, Ints]  # of a matrix over the nodes: values, rows and columns
Primitive = tuple[Ints, Complexes]  # an element's nodes, per terminal, and its admittance

_WHOLE_MATRIX = 2
_LEFT_OUT = ("Load", "Generator", "PVSystem", "Storage", "Isource", "IndMach012")
_STEP_ORDERS = (0.5, 1.0)  # two, to part a step's capacitance from a reactor of its own
_RANK_TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class CapacitorStep:
    """One mode of a step of a shunt bank, which acts as a capacitor, a reactor and a resistor."""

    row: int  # in `steps_on`
    nodes: Ints
    pattern: Floats  # per node; its squared length is the susceptance at the fundamental
    series: complex  # its own R + jX, times its susceptance


@dataclass(frozen=True, eq=False)
class HarmonicSurvey:
    admittances: list[Entries]  # per order: without loads, generators and shunt capacitors
    loads: Entries  # at the fundamental, and the power that their own definitions give
    steps: list[CapacitorStep]
    taps: Floats  # per regulator
    regulated: list[dict[str, Primitive]]  # per order, the regulators' transformers


def steps_on(dss: Any) -> Bools:
    """Whether each step of each capacitor is on, in the order in which they were defined."""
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
    node_names: Sequence[str],
    regulators: tuple[Regulator, ...],
    inner: set[int],
    orders: Sequence[float],
) -> HarmonicSurvey:
    """`inner` holds the nodes that belong to one bank alone."""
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
    nodes, loads = build(1.0), read_elements(dss, dss.Loads)
    rows, columns = nodes[loads.node][np.array(loads.entries)]
    of_loads = loads.admittance, rows, columns
    for kind in _LEFT_OUT:
        dss.Text.Command(f"BatchEdit {kind}..* Enabled=No")
    steps, shunts = _shunt_steps(dss, build, node_names, inner)
    for name in shunts:
        dss.Circuit.Disable(name)
    admittances, regulated = [], []
    for order in orders:
        nodes = build(order)
        regulated.append(_transformers(dss, regulators, nodes))
        values, rows, starts = dss.YMatrix.getYsparse(True)
        admittances.append((values, nodes[1:][rows], np.repeat(nodes[1:], np.diff(starts))))
    return HarmonicSurvey(admittances, of_loads, steps, Taps(dss, regulators).ratio, regulated)


def _transformers(dss: Any, regulators: tuple[Regulator, ...], nodes: Ints) -> dict[str, Primitive]:
    """An autotransformer's windings share turns, so its taps do not merely scale them."""
    found = {}
    for name in dict.fromkeys(regulator.transformer for regulator in regulators):
        if name.lower().startswith("transformer."):
            dss.Circuit.SetActiveElement(name)
            own = nodes[dss.CktElement.NodeRef()].reshape(dss.CktElement.NumTerminals(), -1)
            found[name] = own, primitive_admittance(dss).reshape(own.size, own.size)
    return found


def _shunt_steps(
    dss: Any, build: Callable[[float], Ints], node_names: Sequence[str], inner: set[int]
) -> tuple[list[CapacitorStep], list[str]]:
    """The banks' steps and their elements' names. A series capacitor stays in the network."""
    capacitors, numbers, nodes = dss.Capacitors, build(1.0), {}
    for name in capacitors_and_reactors(dss):
        dss.Circuit.SetActiveElement(name)
        nodes[name] = numbers[dss.CktElement.NodeRef()].tolist()

    def buses(bank: list[str]) -> set[str]:
        outer = {node for name in bank for node in nodes[name] if node and node not in inner}
        return {node_names[node - 1].rpartition(".")[0] for node in outer}

    banks = [bank for bank in banks_among(nodes, inner) if len(buses(bank)) <= 1]
    shunts, rows, row_count = [name for bank in banks for name in bank], {}, 0
    for name in each(capacitors):
        rows[f"capacitor.{name}"] = range(row_count, row_count := row_count + capacitors.NumSteps())
    # A step is what closing it adds: in OpenDSS that need not be what it draws alone.
    steps: list[CapacitorStep] = []
    before: dict[str, Complexes] = {}
    for step in range(max(map(len, rows.values()), default=0)):
        for name in each(capacitors):
            if f"capacitor.{name}" in shunts:
                dss.CktElement.Close(1, 0)
                capacitors.States([int(other <= step) for other in range(capacitors.NumSteps())])
        samples = []
        for order in _STEP_ORDERS:
            build(order)
            samples.append(capacitors_and_reactors(dss))
        for bank in (bank for bank in banks if step < len(rows[bank[0]])):
            seen = [seen_from_outside([(nodes[n], at[n]) for n in bank], inner) for at in samples]
            whole = np.array([admittance for _, admittance in seen])
            added, before[bank[0]] = whole - before.get(bank[0], 0), whole
            steps += _modes(rows[bank[0]][step], np.array(seen[0][0], int), added)
    return steps, shunts


def _modes(row: int, nodes: Ints, admittances: Complexes) -> Iterator[CapacitorStep]:
    """A mode's impedance at order h is (r + j(hx − 1/h)) / b."""
    orders = np.array(_STEP_ORDERS)
    sizes, axes = np.linalg.eigh(admittances[0].imag)
    for axis in axes.T[sizes > max(_RANK_TOLERANCE * sizes.max(initial=0), 1e-12)]:
        impedance = 1 / (axis @ admittances @ axis)
        x_over_b, over_b = np.linalg.solve(np.column_stack([orders, -1 / orders]), impedance.imag)
        series = complex(impedance[0].real, x_over_b) / over_b
        yield CapacitorStep(row, nodes, axis / np.sqrt(over_b), series)
