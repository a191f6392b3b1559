"""What a circuit's file has set, and the commands that lay a plan and a load over that.

The solver runs these commands and the export writes them, so both give the same figures.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np

from capalloc_cli.engine.opendss.elements import Elements
from capalloc_cli.engine.opendss.process import each, engine_for, once_per_circuit
from capalloc_cli.model.arrays import Bools
from capalloc_cli.model.checks import ControlledPlan, ControlWiring, Sensor
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.network import Circuit, Shapes, quoted
from capalloc_cli.model.plan import Change, Plan
from capalloc_cli.model.snapshot import CircuitCommands
from capalloc_cli.model.study import Study

if TYPE_CHECKING:  # the engine's process loads this module, and should not wait for scipy
    from capalloc_cli.engine.opendss.wiring import Wiring

_CONTROL_MODES = {-1: "off", 0: "static", 1: "event", 2: "time", 3: "multirate"}
_CONTROLS_ACT = ("solve", "solveall", "_docontrolactions")
PLAIN_KINDS = {
    *("vsource", "isource", "line", "transformer", "autotrans", "reactor", "capacitor"),
    *("load", "generator", "pvsystem", "regcontrol", "capcontrol"),
    *("fuse", "recloser", "relay"),  # until one of them acts
}
_HOLDS_VOLTAGE = 3  # a generator's model
# A load's status. The third is exempt.
_VARIABLE = 0
_FIXED = 1
_TRIP = re.compile(r"Element=((?:Fuse|Recloser|Relay)\..*), Action=.*(?:BLOWN|OPENED)", re.I)


@dataclass(frozen=True)
class BankWiring:
    buses: tuple[str, ...]  # per terminal, with their nodes
    steps: int
    controls: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class PassedBy:
    """The load that LoadMult does not reach."""

    load_kva: dict[str, complex]
    shapes: list[str]  # that give kW in place of a multiplier


@dataclass(frozen=True, eq=False)
class FileState:
    """What the file has set, as far as a plan or a load level has to build on it."""

    mode: str
    control_mode: str
    load_multiplier: float
    generator_multiplier: float
    variable_load_kva: dict[str, complex]  # the loads that LoadMult scales
    passed_by: dict[str, PassedBy]  # by mode
    irradiance: dict[str, float]  # per PV system
    set_points: list[tuple[str, str, float]]  # of sources and regulators: element, property, value
    banks: dict[str, BankWiring]  # by the capacitor's name, in lower case
    can_be_put_back: bool  # whether a solve alters nothing but taps and the banks' switches


@once_per_circuit
def file_state(circuit: Circuit) -> FileState:
    """As the file leaves the circuit, before any of its `changes`."""
    verbs = {command.text.split(None, 1)[0].lower() for command in circuit.commands}
    return engine_for(circuit).on_copy(_read, not verbs.isdisjoint(_CONTROLS_ACT))


def starting_positions(circuit: Circuit) -> list[str]:
    """Commands that undo what the file's own solutions over time have moved."""
    return engine_for(circuit).on_copy(_positions) if circuit.skips_solutions else []


def _positions(dss: Any) -> list[str]:
    value, commands = dss.Properties.Value, []
    tapped = dict.fromkeys(value("Transformer") for _ in each(dss.RegControls))
    for kind, names, properties in (
        ("Transformer", tapped, ["Taps"]),
        ("AutoTrans", tapped, ["Taps"]),
        ("Capacitor", list(each(dss.Capacitors)), ["States"]),
        ("Storage", list(each(dss.Storages)), ["kWhStored", "State"]),
    ):
        for name in names:
            if dss.Circuit.SetActiveElement(f"{kind}.{name}") < 0:
                continue
            settings = " ".join(f"{key}={value(key)}" for key in properties)
            commands.append(f'Edit "{kind}.{name}" {settings}')
            if kind == "Capacitor":
                commands.append(
                    f'{"Open" if dss.CktElement.IsOpen(1, 0) else "Close"} "{kind}.{name}" 1'
                )
    if any(
        name.startswith(("InvControl.", "ExpControl.")) for name in dss.Circuit.AllElementNames()
    ):
        commands.append("! Inverter controls cannot be put back: expect slightly other losses.")
    return commands


def protection_has_acted(dss: Any) -> list[str]:
    """The fuses, reclosers and relays that have opened by themselves, if only for a moment."""
    if not (dss.Fuses.Count() or dss.Reclosers.Count() or dss.Relays.Count()):
        return []
    return _TRIP.findall("\n".join(dss.Solution.EventLog()))


def tripped(dss: Any) -> tuple[str, ...]:
    """The fuses, reclosers and relays that have opened by themselves and are open still."""
    found = []
    for name in dict.fromkeys(protection_has_acted(dss)):
        dss.Circuit.SetActiveElement(name)
        found += [name] * ("open" in dss.Properties.Value("State"))
    return tuple(found)


def _read(dss: Any, controls_have_acted: bool) -> FileState:
    solution, loads = dss.Solution, dss.Loads
    controls: dict[str, list[str]] = {}
    for name in each(dss.CapControls):
        controls.setdefault(dss.CapControls.Capacitor().lower(), []).append(f"CapControl.{name}")
    banks, may_have_opened = {}, False
    for name in each(dss.Capacitors):
        is_open = dss.CktElement.IsOpen(1, 0) or not dss.Capacitors.States().all()
        may_have_opened |= controls_have_acted and name in controls and is_open
        buses = dss.CktElement.BusNames()[: 1 if dss.Capacitors.IsDelta() else 2]
        banks[name] = BankWiring(
            tuple(buses), dss.Capacitors.NumSteps(), tuple(controls.get(name, ()))
        )
    return FileState(
        mode=solution.ModeID().lower(),
        control_mode=_CONTROL_MODES[int(solution.ControlMode())],
        load_multiplier=solution.LoadMult(),
        generator_multiplier=solution.GenMult(),
        variable_load_kva={
            f"Load.{name}": complex(loads.kW(), loads.kvar())
            for name in each(loads)
            if loads.Status() == _VARIABLE
        },
        passed_by={mode: _passed_by(dss, mode) for mode in ("snap", "daily", "yearly")},
        irradiance={f"PVSystem.{name}": dss.PVsystems.Irradiance() for name in each(dss.PVsystems)},
        set_points=[
            *((f"Vsource.{name}", "pu", dss.Vsources.PU()) for name in each(dss.Vsources)),
            *(
                (f"RegControl.{name}", key, float(dss.Properties.Value(key)))
                for name in each(dss.RegControls)
                for key in ("Vreg", "RevVreg")
            ),
        ],
        banks=banks,
        # A capacitor's controller can be reset, but not to the memory of having opened it.
        can_be_put_back=not may_have_opened and _has_no_other_memory(dss),
    )


def _passed_by(dss: Any, mode: str) -> PassedBy:
    loads, load_kva, shapes = dss.Loads, {}, dict[str, None]()
    actual = {name for name in each(dss.LoadShape) if dss.LoadShape.UseActual()}
    for name in each(loads):
        status = loads.Status()
        shape = actual and mode != "snap" and status != _FIXED and dss.Properties.Value(mode)
        if shape and shape in actual:
            shapes[f"LoadShape.{shape}"] = None
        elif status == _FIXED or (status != _VARIABLE and mode != "yearly"):
            load_kva[f"Load.{name}"] = complex(loads.kW(), loads.kvar())
    return PassedBy(load_kva, list(shapes))


def _has_no_other_memory(dss: Any) -> bool:
    kinds = {name.partition(".")[0].lower() for name in dss.Circuit.AllElementNames()}
    value = dss.Properties.Value
    return (
        kinds <= PLAIN_KINDS
        and not dss.CtrlQueue.QueueSize()  # actions that the script's solutions left waiting
        and all(value("Reversible") == value("Cogen") == "No" for _ in each(dss.RegControls))
        and all(value("%CutIn") == value("%CutOut") for _ in each(dss.PVsystems))
        and all(dss.Generators.Model() != _HOLDS_VOLTAGE for _ in each(dss.Generators))
    )


# A file's own tolerance can be wider than the saving of a bank. Newton's algorithm finds the same
# solution as the normal one, except after a direct solution: then it takes loads as impedances.
ACCURACY = "Set Algorithm=Normal Tolerance=1e-7 MaxIterations=300 MaxControlIter=200"


@dataclass(frozen=True)
class Loading:
    """An operating point, as multiples of what the file sets."""

    scale: float = 1.0
    reactive_scale: float = 1.0
    generation_scale: float = 1.0
    shape_step: int | None = None
    growth: float = 1.0  # the part of the scales that every load follows, whatever its status
    set_point_scale: float = 1.0
    banks_off: tuple[str, ...] = ()  # of the retuned ones
    shapes: Shapes | None = None  # given with `shape_step`

    @classmethod
    def at(cls, study: Study, point: int) -> "Loading":
        points, growth = study.points, float(study.points.growth[point])
        level = study.levels[points.level[point]]
        settings = level.set_point_scale or 1.0, level.banks_off
        if points.shape_step[point] >= 0:
            step = int(points.shape_step[point])
            return cls(growth, growth, 1.0, step, growth, *settings, study.circuit.shapes)
        scales = points.scale, points.reactive_scale, points.generation_scale
        scale, reactive, generation = (float(each[point]) for each in scales)
        return cls(scale, reactive, generation, None, growth, *settings)


def new_bank(study: Study, name: str, bus: int, kvar: float) -> str:
    """Three-phase, of constant impedance, rated at the bus's base voltage. A wye is grounded."""
    label, kv = study.grid.bus_labels[bus], study.grid.base_kv[bus]
    return (
        f"New Capacitor.{name} Bus1={quoted(label + '.1.2.3')} Phases=3 "
        f"Conn={study.connection_at(label)} kV={kv:.10g} kvar={kvar:.10g}"
    )


def resize_bank(name: str, kvar: float) -> str:
    """For a bank that `new_bank` added. With 0 kvar it is as good as gone."""
    return f"Edit Capacitor.{name} kvar={kvar:.10g}"


def change_commands(state: FileState, changes: Sequence[Change]) -> list[str]:
    """A moved bank becomes a fixed one: its controller was set for the flows at its old place.

    A retuned one loses its controller too, and is on until a loading switches it off.
    """
    commands = []
    for change in changes:
        bank = state.banks.get(change.name.lower())
        if bank is None:
            message = "the circuit has no such capacitor; use a name as the circuit spells it"
            raise InputError(Problem("plan", change.name, message))
        element = quoted(f"Capacitor.{change.name}")
        commands += [f"Edit {quoted(control)} Enabled=No" for control in bank.controls]
        if change.action == "remove":
            commands.append(f"Edit {element} Enabled=No")
            continue
        if change.to_bus and change.is_move:
            terminals = [bus.split(".") for bus in bank.buses]
            moved = {terminals[0][0]: change.to_bus}  # a neutral's own bus keeps its name
            ends = " ".join(
                f"Bus{at}={quoted('.'.join([moved.get(bus, bus), *nodes]))}"
                for at, (bus, *nodes) in enumerate(terminals, 1)
            )
            commands.append(f"Edit {element} {ends}")
        commands += switch_commands(state, [change.name], on=True)
    return commands


def switch_commands(state: FileState, names: Iterable[str], *, on: bool) -> list[str]:
    """Switch every step of these existing banks."""
    commands = []
    for name in names:
        element, steps = quoted(f"Capacitor.{name}"), state.banks[name.lower()].steps
        commands.append(f"Edit {element} States=[{' '.join(f'{on:d}' * steps)}]")
        commands.append(f"{'Close' if on else 'Open'} {element} 1")
    return commands


def mode_commands(state: FileState, shapes: Shapes | None, *, in_order: bool = False) -> list[str]:
    """Make each Solve one snapshot, or one step of the shapes. Setting a mode resets controls."""
    mode = shapes.mode if shapes else "snap"
    commands = [] if state.mode == mode else [f"Set Mode={mode}"]
    if shapes:
        commands.append(f"Set StepSize={shapes.step_hours * 3600:.10g}s Number=1")
    # Controls that wait out their delays would never act in a lone solve.
    keep = state.control_mode == "off" or (in_order and shapes)
    return [*commands, f"Set ControlMode={state.control_mode if keep else 'static'}", ACCURACY]


def point_commands(state: FileState, loading: Loading) -> list[str]:
    """From the file's own state to a lone solution at this operating point."""
    return [*mode_commands(state, loading.shapes), *load_commands(state, loading)]


def load_commands(state: FileState, loading: Loading, before: Loading | None = None) -> list[str]:
    """From the loading `before`, or from the file's own, to this one."""
    before, shapes = before or Loading(), loading.shapes
    multiplier = loading.scale or loading.reactive_scale
    commands = [f"Set LoadMult={state.load_multiplier * multiplier:.12g}"]
    if loading.scale != loading.reactive_scale or before.scale != before.reactive_scale:
        active, reactive = (
            scale / multiplier if multiplier else 1.0
            for scale in (loading.scale, loading.reactive_scale)
        )
        commands += _scaled(state.variable_load_kva, active, reactive)
    if loading.growth != before.growth:
        mode = shapes.mode if shapes else "snap"
        commands += _scaled(state.passed_by[mode].load_kva, loading.growth, loading.growth)
        divisor = before.growth / loading.growth
        commands += [
            f"Edit {quoted(name)} PBase={divisor!r} QBase={divisor!r} "
            "Action=Normalize UseActual=Yes"
            for name in state.passed_by[mode].shapes
        ]
    if loading.generation_scale != before.generation_scale:
        commands.append(f"Set GenMult={state.generator_multiplier * loading.generation_scale:.12g}")
        commands += [
            f"Edit {quoted(name)} Irradiance={irradiance * loading.generation_scale:.12g}"
            for name, irradiance in state.irradiance.items()
        ]
    if loading.set_point_scale != before.set_point_scale:
        commands += [
            f"Edit {quoted(name)} {key}={value * loading.set_point_scale:.12g}"
            for name, key, value in state.set_points
        ]
    if loading.banks_off != before.banks_off:
        commands += switch_commands(state, before.banks_off, on=True)
        commands += switch_commands(state, loading.banks_off, on=False)
    if shapes and loading.shape_step is not None:
        hour, seconds = divmod(round(loading.shape_step * shapes.step_hours * 3600, 6), 3600)
        commands.append(f"Set Hour={hour:.0f} Sec={seconds:.10g}")  # Solve then takes one step
    return commands


def _scaled(load_kva: dict[str, complex], active: float, reactive: float) -> list[str]:
    return [
        f"Edit {quoted(name)} kW={kva.real * active:.12g} kvar={kva.imag * reactive:.12g}"
        for name, kva in load_kva.items()
    ]


_CONTROLS = ("RegControl", "CapControl", "InvControl", "ExpControl", "StorageController")
_STEPS_NOTE = "! OpenDSS switches this bank step by step, and capalloc whole: expect other losses."
_LINK_OHM = 1e-6


def plan_commands(study: Study, plan: Plan, controls: ControlledPlan | None) -> CircuitCommands:
    circuit = study.circuit
    state, loading = file_state(circuit), Loading.at(study, 0)
    if not circuit.ends_in_snapshot:
        state = replace(state, mode="")  # so that the export sets the mode
    # The circuit may hold banks that an earlier run exported.
    names = (name for number in count(1) if (name := f"capalloc_{number}") not in state.banks)
    bus_index = study.grid.bus_index
    changes = {change.name: change_commands(state, [change]) for change in plan.changes}
    for row, name in enumerate((change.name for change in plan.retunes), len(plan.banks)):
        on = controls.controllers[row].is_on[-1, 0] if controls else name not in loading.banks_off
        switching = switch_commands(state, [name], on=bool(on))
        changes[name][-len(switching) :] = switching
        if controls and state.banks[name].steps > 1:
            changes[name].append(_STEPS_NOTE)
    loading = replace(loading, banks_off=())
    return CircuitCommands(
        changes,
        {
            name: new_bank(study, name, bus_index[bank.bus], bank.count * bank.kvar)
            for bank, name in zip(plan.banks, names, strict=False)
        },
        point_commands(state, loading),
        (*starting_positions(circuit), *circuit.assumed),
    )


def control_wiring(wiring: "Wiring", state: FileState, buses: dict[str, int]) -> ControlWiring:
    commands = [ACCURACY]
    if state.control_mode == "off":  # the file's own controls must stay idle
        commands += [f"BatchEdit {kind}..* Enabled=No" for kind in _CONTROLS]
        commands.append("Set ControlMode=static")
    # The circuit may hold sensors that an earlier run exported.
    names = (n for k in count(1) if (n := f"capalloc_sensor_{k}") not in wiring.grid.bus_index)
    sensors = {}
    for (label, bus), name in zip(buses.items(), names, strict=False):
        commands += _sensor_commands(wiring, bus, name)
        sensors[label] = Sensor("Line", name, 1)
    return ControlWiring(sensors, commands)


def _sensor_commands(wiring: "Wiring", bus: int, name: str) -> list[str]:
    """A link of next to no impedance before the bus: Line.`name`, from a new bus of that name.

    A CapControl reads what enters an element, which at the far end of a line has the wrong sign,
    and at the near end includes the line's own kvar.
    """
    grid = wiring.grid
    elements: Elements = wiring.series
    feeds = wiring.feeding
    if bus in grid.source_bus:
        elements, feeds = wiring.sources, np.ones(len(wiring.sources.node), bool)
    feeds = feeds & (wiring.bus[elements.node] == bus)
    nodes = np.unique(wiring.phase[elements.node[feeds]]).tolist()
    ends = "".join(f".{node}" for node in nodes)
    return [
        *_moved(wiring, elements, feeds, name),
        f"New Line.{name} Phases={len(nodes)} Bus1={name}{ends} "
        f"Bus2=[{grid.bus_labels[bus]}{ends}] R1={_LINK_OHM:g} R0={_LINK_OHM:g} "
        "X1=0 X0=0 C1=0 C0=0 Length=1 Units=none NormAmps=0 EmergAmps=0",
        "MakeBusList",
        f"SetkVBase Bus={name} kVLL={grid.base_kv[bus]:.10g}",
    ]


def _moved(wiring: "Wiring", elements: Elements, feeds: Bools, to_bus: str) -> list[str]:
    """Each terminal that has a feeding conductor goes to the same nodes of another bus."""
    commands = []
    for conductor in np.flatnonzero(feeds).tolist():
        element = elements.owner[conductor]
        first, size = elements.first_conductor[element], elements.terminal_size[element]
        terminal = (conductor - first) // size
        nodes = wiring.phase[elements.node[first + terminal * size :][:size]]
        name, end = elements.names[element], ".".join([to_bus, *map(str, nodes.tolist())])
        is_wound = name.lower().startswith(("transformer.", "autotrans."))
        key = f"Wdg={terminal + 1} Bus" if is_wound else f"Bus{terminal + 1}"
        commands.append(f"Edit [{name}] {key}={end}")
    return list(dict.fromkeys(commands))
