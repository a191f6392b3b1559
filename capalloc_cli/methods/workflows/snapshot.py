"""The power flow that an export is written from, and the wiring of its controllers."""

from dataclasses import replace

from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.engine.solvers import solver_for
from capalloc_cli.model.errors import InputError, NoSolutionError, Problem
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.result import Result
from capalloc_cli.model.snapshot import Snapshot
from capalloc_cli.model.study import Costs, Level, Study
from capalloc_cli.model.words import listed


def export_level(study: Study, name: str | None) -> Level:
    """The level of this name, or by default the one with the most hours."""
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
    """Solve the level in the first year, at its own load even if it stands for many rows."""
    plan, level = result.plan, export_level(result.study, level_name)
    study = replace(result.study.level_alone(level).after(plan.changes), costs=Costs())
    on = (bank for bank in plan.banks if bank.on_levels is None or level.name in bank.on_levels)
    in_service = Plan(tuple(replace(bank, on_levels=None) for bank in on))
    solver, batch = solver_for(study), PlanBatch.of(study, in_service)
    solved = as_capacitors = solver.solve_plan(batch)
    if not solved.converged[0]:
        raise NoSolutionError(f"the power flow has no solution at level {level.name!r}")
    controlled = result.controls if controls else None
    commands = solver.export_commands(plan, controlled)
    if study.banks.model == "power" and commands is None:
        rules = replace(study.banks, model="impedance")
        as_capacitors = solver_for(replace(study, banks=rules)).solve_plan(batch)
    return Snapshot(
        result,
        level,
        solved.voltage_pu[:, 0],
        float(solved.loss_kw[0]),
        float(as_capacitors.loss_kw[0]) if as_capacitors.converged[0] else None,
        commands,
        solver.control_wiring(_sensed_buses(study, plan)) if controlled else None,
    )


def _sensed_buses(study: Study, plan: Plan) -> dict[str, int]:
    """The buses whose controllers need a sensor, on a study that has the plan's changes made."""
    labels = [bank.bus for bank in plan.rows(study.grid) if bank.switched]
    if study.banks.control != "kvar":  # a bank on three phases reads the voltage by itself
        retuned = (study.grid.existing_bank[change.name] for change in plan.retunes)
        labels = [bank.bus for bank in retuned if 0 < len(bank.phases) < 3]
    return {label: study.grid.bus_index[label] for label in labels}
