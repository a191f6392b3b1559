"""The power flow that an export is written from, and the wiring of its controllers."""

from dataclasses import replace
from itertools import count

import numpy as np

from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.engine.solver import Solved
from capalloc_cli.engine.solvers import solver_for
from capalloc_cli.model.checks import ControlledPlan, ControlWiring, Sensor
from capalloc_cli.model.errors import InputError, NoSolutionError, Problem
from capalloc_cli.model.network import Circuit
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.result import Result
from capalloc_cli.model.snapshot import CircuitCommands, Snapshot
from capalloc_cli.model.study import Costs, Level, Study
from capalloc_cli.model.words import listed

_CONTROLS = ("RegControl", "CapControl", "InvControl", "ExpControl", "StorageController")
_STEPS_NOTE = "! OpenDSS switches this bank step by step, and capalloc whole: expect other losses."


def export_level(study: Study, name: str | None) -> Level:
    """By default, the level with the most hours."""
    if name is None:
        return study.longest_level
    for level in study.levels:
        if level.name == name:
            return level
    names = listed([level.name for level in study.levels])
    message = f"no level is called {name!r}; choose {names}"
    raise InputError(Problem("--export-level", "", message))


def take_snapshot(
    result: Result, level_name: str | None = None, *, controls: bool = False
) -> Snapshot:
    """In the first year, on the level itself even where it stands for rows of a profile."""
    plan, level = result.plan, export_level(result.study, level_name)
    study = replace(result.study.level_alone(level).after(plan.changes), costs=Costs())
    on = (bank for bank in plan.banks if bank.on_levels is None or level.name in bank.on_levels)
    in_service = Plan(tuple(replace(bank, on_levels=None) for bank in on))
    solved = as_capacitors = _solve(study, in_service)
    if not solved.converged[0]:
        raise NoSolutionError(f"the power flow has no solution at level {level.name!r}")
    controlled = result.controls if controls else None
    commands = _circuit_commands(study, plan, controlled) if study.grid.is_unbalanced else None
    if study.banks.model == "power" and commands is None:
        rules = replace(study.banks, model="impedance")
        as_capacitors = _solve(replace(study, banks=rules), in_service)
    return Snapshot(
        result,
        level,
        solved.voltage_pu[:, 0],
        float(solved.loss_kw[0]),
        float(as_capacitors.loss_kw[0]) if as_capacitors.converged[0] else None,
        commands,
        _control_wiring(study, plan) if controlled else None,
    )


def _circuit_commands(study: Study, plan: Plan, controls: ControlledPlan | None) -> CircuitCommands:
    from capalloc_cli.engine.opendss import commands
    from capalloc_cli.engine.opendss.file_state import file_state, starting_positions

    assert isinstance(study.network, Circuit)
    state, loading = file_state(study.network), commands.Loading.at(study, 0)
    if not study.network.ends_in_snapshot:
        state = replace(state, mode="")  # so that the export sets the mode
    shapes = None if loading.shape_step is None else study.network.shapes
    # The circuit may hold banks that an earlier run exported.
    names = (name for number in count(1) if (name := f"capalloc_{number}") not in state.banks)
    bus_index = study.grid.bus_index
    changes = {change.name: commands.change_commands(state, [change]) for change in plan.changes}
    for row, name in enumerate((change.name for change in plan.retunes), len(plan.banks)):
        on = controls.controllers[row].is_on[-1, 0] if controls else name not in loading.banks_off
        switching = commands.switch_commands(state, [name], on=bool(on))
        changes[name][-len(switching) :] = switching
        if controls and state.banks[name].steps > 1:
            changes[name].append(_STEPS_NOTE)
    loading = replace(loading, banks_off=())
    return CircuitCommands(
        changes,
        {
            name: commands.new_bank(study, name, bus_index[bank.bus], bank.count * bank.kvar)
            for bank, name in zip(plan.banks, names, strict=False)
        },
        [*commands.mode_commands(state, shapes), *commands.load_commands(state, shapes, loading)],
        (*starting_positions(study.network), *study.network.assumed),
    )


def _solve(study: Study, plan: Plan) -> Solved:
    return solver_for(study).solve_plan(PlanBatch.of(study, plan))


def _control_wiring(study: Study, plan: Plan) -> ControlWiring:
    """On a study that has the plan's changes made."""
    labels = [bank.bus for bank in plan.rows(study.grid) if bank.switched]
    if study.banks.control != "kvar":  # a bank on three phases reads the voltage by itself
        retuned = (study.grid.existing_bank[change.name] for change in plan.retunes)
        labels = [bank.bus for bank in retuned if 0 < len(bank.phases) < 3]
    buses = {label: study.grid.bus_index[label] for label in labels}
    if not isinstance(study.network, Circuit):
        sensors = {label: _feeding_branch(study, bus) for label, bus in buses.items()}
        return ControlWiring({label: each for label, each in sensors.items() if each}, [])
    from capalloc_cli.engine.opendss.commands import ACCURACY
    from capalloc_cli.engine.opendss.surveyed import surveyed
    from capalloc_cli.engine.opendss.wiring import sensor_commands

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
