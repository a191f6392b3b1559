"""What a circuit's file has set, as far as a plan or a load level has to build on it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from capalloc_cli.engine.opendss.copies import on_copy, once_per_circuit
from capalloc_cli.model.network import Circuit

_CONTROL_MODES = {-1: "off", 0: "static", 1: "event", 2: "time", 3: "multirate"}
_CONTROLS_ACT = ("solve", "solveall", "_docontrolactions")
PLAIN_KINDS = {
    *("vsource", "isource", "line", "transformer", "autotrans", "reactor", "capacitor"),
    *("load", "generator", "pvsystem", "regcontrol", "capcontrol"),
    *("fuse", "recloser", "relay"),  # until one of them acts
}
_HOLDS_VOLTAGE = 3  # a generator's model
_VARIABLE, _FIXED = 0, 1  # a load's status; the third is exempt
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
    """Before any of the circuit's `changes`."""
    verbs = {command.text.split(None, 1)[0].lower() for command in circuit.commands}
    return on_copy(circuit, _read, not verbs.isdisjoint(_CONTROLS_ACT))


def starting_positions(circuit: Circuit) -> list[str]:
    """Commands that undo what the file's own solutions over time have moved."""
    return on_copy(circuit, _positions) if circuit.skips_solutions else []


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


def each(collection: Any) -> Iterator[str]:
    """Make each enabled element of a class the active one in turn, and give its name."""
    found = collection.First()
    while found:
        yield collection.Name()
        found = collection.Next()


def protection_has_acted(dss: Any) -> list[str]:
    """The fuses, reclosers and relays that have opened by themselves, if only for a moment."""
    if not (dss.Fuses.Count() or dss.Reclosers.Count() or dss.Relays.Count()):
        return []
    return _TRIP.findall("\n".join(dss.Solution.EventLog()))


def tripped(dss: Any) -> tuple[str, ...]:
    """Those that are open still."""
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
