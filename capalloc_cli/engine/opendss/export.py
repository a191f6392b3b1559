"""The commands of an export: a plan on top of a circuit's own file, and its controls' sensors."""

from dataclasses import replace
from itertools import count

import numpy as np

from capalloc_cli.engine.opendss.commands import (
    ACCURACY,
    FileState,
    Loading,
    change_commands,
    file_state,
    new_bank,
    point_commands,
    starting_positions,
    switch_commands,
)
from capalloc_cli.engine.opendss.elements import Elements
from capalloc_cli.engine.opendss.wiring import Wiring
from capalloc_cli.model.arrays import Bools
from capalloc_cli.model.checks import ControlledPlan, ControlWiring, Sensor
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.snapshot import CircuitCommands
from capalloc_cli.model.study import Study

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


def control_wiring(wiring: Wiring, state: FileState, buses: dict[str, int]) -> ControlWiring:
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


def _sensor_commands(wiring: Wiring, bus: int, name: str) -> list[str]:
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


def _moved(wiring: Wiring, elements: Elements, feeds: Bools, to_bus: str) -> list[str]:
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
