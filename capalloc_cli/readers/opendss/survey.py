"""What the engine built, as plain data. These functions run in its process."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from capalloc_cli.engine.opendss.commands import tripped
from capalloc_cli.engine.opendss.elements import capacitors_and_reactors
from capalloc_cli.engine.opendss.process import each
from capalloc_cli.model.arrays import Complexes

OPEN = -1
_KM_PER_UNIT = (np.nan, 1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6)
_TIE_OHM = 0.005  # a line of less is a switch or a busbar
_UNGROUNDED_RATIO = 100  # of a source's zero-sequence impedance to its positive-sequence one
_UNGROUNDED_OHM = 100  # a neutral behind more floats: high-resistance or resonant grounding
_MOST_OFF_RATING = 4  # between a capacitor's kvar and its first conductor's, by its connection
_GENERATING = ("generator", "pvsystem", "storage")


class Terminal(NamedTuple):
    bus: str
    nodes: tuple[int, ...]  # by conductor; 0 is the ground, and OPEN leads nowhere


class Winding(NamedTuple):
    kv: float
    is_delta: bool
    grounds_its_neutral: bool  # through a low impedance of its own


class Branch(NamedTuple):
    """A line, transformer, reactor or capacitor, with its closed terminals."""

    name: str  # with its class
    phase_count: int
    terminals: dict[int, Terminal]
    length_km: float = 0.0  # NaN where the script gives no unit
    is_tie: bool = True
    windings: tuple[Winding, ...] = ()
    is_substation: bool = False
    can_ground: bool = True  # False for a reactor of too many ohms to hold a neutral


class Load(NamedTuple):
    name: str
    terminal: Terminal
    kva: complex
    is_fixed: bool  # the load multiplier passes it by
    is_constant_power: bool
    rated_kv: float
    is_line_to_line: bool  # as its rated_kv is


class Shunt(NamedTuple):
    """A capacitor with all its steps on, or a reactor. It may yet prove to be in series."""

    terminals: list[Terminal]
    admittance: Complexes  # among its conductors
    rated_kvar: float = 0.0  # 0 where the script gives none
    step_count: int = 1


class Source(NamedTuple):
    terminal: Terminal
    base_kv: float  # line to line
    is_grounded: bool


@dataclass(frozen=True)
class CircuitSurvey:
    name: str
    base_kv: dict[str, float]  # by bus, line to line; 0 where it has none
    node_names: list[str]
    node_kv: Complexes  # to ground, with loads as constant impedances; NaN at some dead nodes
    branches: list[Branch]
    sources: list[Source]
    loads: list[Load]
    shunts: dict[str, Shunt]  # by name, with its class
    generating_buses: list[str]
    generation_kw: float
    regulators: set[str]  # transformers, with their class
    controlled_capacitors: set[str]
    timed_banks: dict[str, str]  # by the controller's name
    solar: dict[str, tuple[str, ...]]  # by PV system or generator with shapes, their modes
    storage: list[str]
    load_multiplier: float
    year: int  # of load growth
    frequency_hz: float
    source_hz: float
    is_positive_sequence: bool
    unsound: list[str]  # elements whose admittance is no number, if there is no solution
    controls_are_off: bool
    tripped: tuple[str, ...]
    shape_modes: tuple[str, ...]  # daily and yearly, if some load has such a shape

    @cached_property
    def branches_at(self) -> dict[str, list[tuple[Branch, int]]]:
        """By bus, the branches that end there, each with the index of that terminal."""
        at_bus = defaultdict(list)
        for branch in self.branches:
            for index, terminal in branch.terminals.items():
                if any(terminal.nodes):
                    at_bus[terminal.bus].append((branch, index))
        return at_bus


def take_survey(dss: Any) -> CircuitSurvey:
    """Run it on a copy of the engine, since it changes the circuit."""
    circuit, element = dss.Circuit, dss.CktElement
    if any(kind.Count() for kind in (dss.SwtControls, dss.Fuses, dss.Relays, dss.Reclosers)):
        # These act only in a solution.
        dss.Solution.ControlMode(min(dss.Solution.ControlMode(), 0))  # static, unless it is off
        with suppress(dss.DSSException):
            dss.Text.Command("Solve Algorithm=Normal MaxIterations=100 MaxControlIter=100")
        dss.Text.Command("_SolveDirect")
    node_kv = circuit.AllBusVolts().view(complex) / 1000
    base_kv = {}
    for index, bus in enumerate(circuit.AllBusNames()):
        circuit.SetActiveBusi(index)
        base_kv[bus] = dss.Bus.kVBase() * np.sqrt(3)
    generating = [
        _terminals(element)[0].bus for kind in _GENERATING for _ in _each_of_class(dss, kind)
    ]
    generation_kw = sum(dss.Generators.kW() for _ in each(dss.Generators))
    generation_kw += sum(dss.PVsystems.Pmpp() for _ in each(dss.PVsystems))
    regulated = [dss.RegControls.Transformer().lower() for _ in each(dss.RegControls)]
    return CircuitSurvey(
        name=circuit.Name(),
        base_kv=base_kv,
        node_names=list(circuit.AllNodeNames()),
        node_kv=node_kv,
        branches=list(_branches(dss)),
        sources=[_source(dss) for _ in each(dss.Vsources)],
        loads=[_load(dss) for _ in each(dss.Loads)],
        generating_buses=generating,
        generation_kw=generation_kw,
        regulators={
            f"{kind}.{name}" for name in regulated for kind in ("transformer", "autotrans")
        },
        controlled_capacitors={dss.CapControls.Capacitor().lower() for _ in each(dss.CapControls)},
        timed_banks={
            dss.CapControls.Name(): dss.CapControls.Capacitor()
            for _ in each(dss.CapControls)
            if dss.Properties.Value("type").lower() in ("time", "follow")
            and dss.Solution.ControlMode() >= 0
        },
        solar=dict(_solar(dss)),
        storage=[element.Name() for _ in _each_of_class(dss, "storage")],
        load_multiplier=dss.Solution.LoadMult(),
        year=dss.Solution.Year(),
        frequency_hz=dss.Solution.Frequency(),
        source_hz=dss.Vsources.Frequency() if dss.Vsources.First() else dss.Solution.Frequency(),
        is_positive_sequence=dss.Settings.CktModel() != 0,
        unsound=[] if np.isfinite(node_kv[0]) else list(_unsound(dss)),
        controls_are_off=dss.Solution.ControlMode() < 0,
        tripped=tripped(dss),
        shape_modes=tuple(
            mode
            for mode, shape in (("daily", dss.Loads.Daily), ("yearly", dss.Loads.Yearly))
            if any(shape() for _ in each(dss.Loads))
        ),
        shunts=_shunts(dss),  # last, since it switches them on
    )


def _each_of_class(dss: Any, kind: str) -> Iterator[None]:
    dss.Basic.SetActiveClass(kind)
    for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else ():
        dss.Circuit.SetActiveElement(f"{kind}.{name}")
        if dss.CktElement.Enabled():
            yield


def _terminals(element: Any) -> list[Terminal]:
    buses, nodes = element.BusNames(), element.NodeOrder().tolist()
    count = len(nodes) // len(buses)
    return [
        Terminal(bus.partition(".")[0], tuple(nodes[i * count : (i + 1) * count]))
        for i, bus in enumerate(buses)
    ]


def _branch(element: Any, **details: Any) -> Branch:
    phase_count, closed = element.NumPhases(), {}
    for index, terminal in enumerate(_terminals(element)):
        if element.IsOpen(index + 1, 0):  # some conductor is
            nodes = [
                OPEN if element.IsOpen(index + 1, at + 1) else node
                for at, node in enumerate(terminal.nodes)
            ]
            terminal = Terminal(terminal.bus, tuple(nodes))
        if set(terminal.nodes[:phase_count]) != {OPEN}:
            closed[index] = terminal
    return Branch(element.Name().lower(), phase_count, closed, **details)


def _branches(dss: Any) -> Iterator[Branch]:
    element, lines = dss.CktElement, dss.Lines
    code_units = {dss.LineCodes.Name(): dss.LineCodes.Units() for _ in each(dss.LineCodes)}
    for _ in each(lines):
        # The impedance as solved, whichever way the line was defined.
        admittance = element.YPrim()[:2]
        is_tie = lines.IsSwitch() or np.hypot(*admittance) * _TIE_OHM > 1
        length_km = (
            lines.Length() * _KM_PER_UNIT[lines.Units() or code_units.get(lines.LineCode(), 0)]
        )
        yield _branch(
            element,
            length_km=0 if is_tie and np.isnan(length_km) else length_km,
            is_tie=bool(is_tie),
        )
    for _ in each(dss.Transformers):
        is_substation = dss.Properties.Value("sub").lower().startswith(("y", "t"))
        yield _branch(element, windings=_windings(dss.Transformers), is_substation=is_substation)
    for _ in _each_of_class(dss, "autotrans"):
        kvs = dss.Properties.Value("kvs").strip("[] ").replace(",", " ").split()
        yield _branch(element, windings=tuple(Winding(float(kv), False, False) for kv in kvs))
    for kind in ("reactor", "capacitor", "fault", "upfc", "gicline"):
        for _ in _each_of_class(dss, kind):
            is_weak = kind == "reactor" and np.hypot(*element.YPrim()[:2]) * _UNGROUNDED_OHM < 1
            yield _branch(element, can_ground=not is_weak)


def _windings(transformers: Any) -> tuple[Winding, ...]:
    active, windings = transformers.Wdg(), []
    for number in range(1, transformers.NumWindings() + 1):
        transformers.Wdg(number)
        ohm = complex(transformers.Rneut(), transformers.Xneut())
        grounds = ohm.real >= 0 and abs(ohm) < _UNGROUNDED_OHM
        windings.append(Winding(transformers.kV(), transformers.IsDelta(), grounds))
    transformers.Wdg(active)
    return tuple(windings)


def _source(dss: Any) -> Source:
    z1, z0 = (
        np.hypot(float(dss.Properties.Value(f"r{n}")), float(dss.Properties.Value(f"x{n}")))
        for n in (1, 0)
    )
    first, second = _terminals(dss.CktElement)
    is_grounded = not any(second.nodes) and z0 < max(_UNGROUNDED_RATIO * z1, _UNGROUNDED_OHM)
    to_line = np.sqrt(3) if dss.CktElement.NumPhases() == 1 else 1
    return Source(first, dss.Vsources.BasekV() * to_line, bool(is_grounded))


def _load(dss: Any) -> Load:
    loads = dss.Loads
    kva = complex(loads.kW(), loads.kvar())
    terminal, has_one_phase = _terminals(dss.CktElement)[0], loads.Phases() == 1
    across = not has_one_phase or all(0 < node <= 3 for node in terminal.nodes)
    return Load(
        loads.Name(), terminal, kva, loads.Status() != 0, loads.Model() == 1, loads.kV(), across
    )


def _shunts(dss: Any) -> dict[str, Shunt]:
    banks, element, ratings = dss.Capacitors, dss.CktElement, {}
    for _ in each(banks):
        element.Close(1, 0)
        banks.States([1] * banks.NumSteps())
    if banks.Count():
        dss.Solution.BuildYMatrix(2, False)  # the whole matrix
    for _ in each(banks):
        # A bank given by its capacitance keeps a kvar that means nothing.
        own_kvar = element.YPrim()[1] * banks.kV() ** 2 * 1000
        is_rated = own_kvar / _MOST_OFF_RATING <= banks.kvar() <= own_kvar * _MOST_OFF_RATING
        ratings[element.Name().lower()] = float(banks.kvar() * is_rated), banks.NumSteps()
    found = {}
    for name, admittance in capacitors_and_reactors(dss).items():
        dss.Circuit.SetActiveElement(name)
        found[name] = Shunt(_terminals(element), admittance, *ratings.get(name, ()))
    return found


def _solar(dss: Any) -> Iterator[tuple[str, tuple[str, ...]]]:
    for group, output in ((dss.PVsystems, "irradiance"), (dss.Generators, "kw")):
        for _ in each(group):
            daily, yearly = map(dss.Properties.Value, ("daily", "yearly"))
            modes = ("daily", "yearly") if daily else ("yearly",) if yearly else ()
            if float(dss.Properties.Value(output)) > 0 and (modes or output == "irradiance"):
                yield dss.CktElement.Name(), modes


def _unsound(dss: Any) -> Iterator[str]:
    for name in dss.Circuit.AllElementNames():
        dss.Circuit.SetActiveElement(name)
        if dss.CktElement.Enabled() and not np.isfinite(dss.CktElement.YPrim()).all():
            yield name
