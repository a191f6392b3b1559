"""Where an exported controller reads its kvar, and what else it needs in order to run."""

from itertools import count

import numpy as np

from capalloc_cli.engine.solvers import solver_for
from capalloc_cli.model.circuit import Circuit
from capalloc_cli.model.controls import ControlWiring, Sensor
from capalloc_cli.model.study import Study

_CONTROLS = ("RegControl", "CapControl", "InvControl", "ExpControl", "StorageController")


def control_wiring(study: Study, labels: list[str]) -> ControlWiring:
    """For controllers at these buses, on a study that has the plan's changes made."""
    buses = {label: study.grid.bus_index[label] for label in labels}
    if study.banks.control != "kvar":
        buses = {}
    if not isinstance(study.network, Circuit):
        sensors = {label: _feeding_branch(study, bus) for label, bus in buses.items()}
        return ControlWiring({label: each for label, each in sensors.items() if each}, [])
    from capalloc_cli.engine.opendss.commands import ACCURACY
    from capalloc_cli.engine.opendss.sensors import sensor_commands
    from capalloc_cli.engine.opendss.surveyed import surveyed

    circuit, commands = surveyed(study.network), [ACCURACY]
    if circuit.state.control_mode == "off":  # the file's own controls must stay idle
        commands += [f"BatchEdit {kind}..* Enabled=No" for kind in _CONTROLS]
        commands.append("Set ControlMode=static")
    # The circuit may hold sensors that an earlier run exported.
    names = (n for k in count(1) if (n := f"capalloc_sensor_{k}") not in study.grid.bus_index)
    named = dict(zip(buses, names, strict=False))
    for label, name in named.items():
        commands += sensor_commands(circuit.wiring, buses[label], name)
    return ControlWiring(
        {label: Sensor("Line", name, 1) for label, name in named.items()}, commands
    )


def _feeding_branch(study: Study, bus: int) -> Sensor | None:
    """Its end nearer the source. None at a source's own bus."""
    grid, parent = study.grid, solver_for(study).tree.parent[bus]
    for terminal, near, far in ((1, grid.from_bus, grid.to_bus), (2, grid.to_bus, grid.from_bus)):
        for edge in np.flatnonzero((near == parent) & (far == bus)).tolist():
            kind = "Transformer" if grid.is_transformer[edge] else "Line"
            return Sensor(kind, study.balanced.branches.labels[edge], terminal)
    return None
