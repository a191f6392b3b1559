"""Signs in a solved circuit that its model is wrong, and their likely causes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from capalloc_cli.engine.opendss import commands
from capalloc_cli.engine.opendss.commands import file_state
from capalloc_cli.engine.opendss.process import on_copy
from capalloc_cli.model.evaluation import LevelState
from capalloc_cli.model.grid import Grid
from capalloc_cli.model.network import Circuit
from capalloc_cli.model.study import Study
from capalloc_cli.model.words import listed

# The IEEE 34-bus feeder, a very long one, loses 15%.
_MOST_LOSS_SHARE = 0.25
_COLLAPSED_PU = 0.75
_CIRCULATING_RATIO = 2  # of a transformer's current to what the whole load would draw through it


def large_losses(study: Study, circuit: Circuit, levels: tuple[LevelState, ...]) -> Iterator[str]:
    """At the highest load, since at a light one the transformers' iron may well lose that much."""
    peak = int(np.argmax([level.scale for level in study.levels]))
    state, load_kva = levels[peak], study.grid.load_kva.sum() * study.levels[peak].scale
    if load_kva.real <= 0 or state.loss_kw <= _MOST_LOSS_SHARE * max(
        load_kva.real, -state.source_kw
    ):
        return
    file, loading = (
        file_state(circuit),
        commands.Loading.at(study.level_alone(study.levels[peak]), 0),
    )
    shapes = None if loading.shape_step is None else circuit.shapes
    setup = [*commands.mode_commands(file, shapes), *commands.load_commands(file, shapes, loading)]
    yield (
        f"The circuit loses {state.loss_kw:,.0f} kW on a load of {load_kva.real:,.0f} kW (level "
        f"{state.name}), which no working feeder does. "
        + on_copy(circuit, _cause_of_losses, setup, abs(load_kva))
    )


def _cause_of_losses(dss: Any, setup: list[str], load_kva: float) -> str:
    """Runs in the engine's process."""
    dss.Text.Commands([*setup, "Solve"])
    loss_kw, element = {}, dss.CktElement
    circulating, more = [], dss.PDElements.First()
    while more:
        if not dss.PDElements.IsShunt():
            loss_kw[element.Name()] = element.Losses()[0] / 1000
        if element.Name().startswith(("Transformer.", "AutoTrans.")):
            through_kva = np.abs(element.Powers().view(complex)[: element.NumConductors()]).sum()
            circulating += [element.Name()] * bool(through_kva > _CIRCULATING_RATIO * load_kva)
        more = dss.PDElements.Next()
    worst = max(loss_kw, key=loss_kw.__getitem__)
    if circulating:
        return (
            f"Far more than the load flows through {listed(circulating, 3)} and round {worst}: "
            "look for a closed bypass, or for transformers of unequal ratio or phase in parallel."
        )
    return (
        f"{worst} loses most, {loss_kw[worst]:,.0f} kW: check its length and units, its impedance "
        "or rating, and the kW of the loads beyond it."
    )


def collapse(grid: Grid, levels: tuple[LevelState, ...]) -> Iterator[str]:
    """At a load, whether or not the limits reach its bus."""
    lowest_pu = np.full((len(levels), grid.bus_count), np.inf)
    for at_level, state in zip(lowest_pu, levels, strict=True):
        np.minimum.at(at_level, grid.node_bus, state.voltage_pu)
    at_loads = np.where(grid.load_kva != 0, lowest_pu, np.inf)
    level, bus = np.unravel_index(at_loads.argmin(), at_loads.shape)
    if at_loads[level, bus] >= _COLLAPSED_PU:
        return
    pu, labels = np.minimum(lowest_pu[level], 2), grid.bus_labels
    fall = np.abs(pu[grid.from_bus] - pu[grid.to_bus]) * (pu[grid.from_bus] + pu[grid.to_bus] < 3)
    edge = int(fall.argmax())
    if fall[edge] < 1 - pu[grid.source_bus].min():
        cause = "It is lost in the source: check its pu, basekv and short-circuit strength"
    else:
        cause = (
            f"It falls most in the {'transformer' if grid.is_transformer[edge] else 'line'} from "
            f"{labels[grid.from_bus[edge]]} to {labels[grid.to_bus[edge]]}: check that, and what "
            "flows through it"
        )
    yield (
        f"The voltage collapses to {pu[bus]:.2f} pu at bus {labels[bus]} (level "
        f"{levels[level].name}). {cause}."
    )
