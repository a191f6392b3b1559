"""Signs in a solved circuit that its model is wrong, and their likely causes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from capalloc_cli.engine.opendss.commands import Loading, file_state, point_commands
from capalloc_cli.engine.opendss.process import each, engine_for
from capalloc_cli.model.evaluation import LevelState
from capalloc_cli.model.grid import Grid
from capalloc_cli.model.study import Study
from capalloc_cli.model.words import listed

# The IEEE 34-bus feeder, a very long one, loses 15%.
_MOST_LOSS_SHARE = 0.25
_COLLAPSED_PU = 0.75
_CIRCULATING_RATIO = 2  # of a transformer's current to what the whole load would draw through it


def large_losses(study: Study, levels: tuple[LevelState, ...]) -> Iterator[str]:
    """Judged at the highest load, since at a light one transformers' iron may lose that much."""
    peak = int(np.argmax([level.scale for level in study.levels]))
    state, load_kva = levels[peak], study.grid.load_kva.sum() * study.levels[peak].scale
    if load_kva.real <= 0 or state.loss_kw <= _MOST_LOSS_SHARE * max(
        load_kva.real, -state.source_kw
    ):
        return
    loading = Loading.at(study.level_alone(study.levels[peak]), 0)
    setup = [*point_commands(file_state(study.circuit), loading), "Solve"]
    yield (
        f"The circuit loses {state.loss_kw:,.0f} kW on a load of {load_kva.real:,.0f} kW (level "
        f"{state.name}), which no working feeder does. "
        + engine_for(study.circuit).on_copy(_cause_of_losses, abs(load_kva), setup=setup)
    )


def _cause_of_losses(dss: Any, load_kva: float) -> str:
    """Runs in the engine's process."""
    loss_kw, element = {}, dss.CktElement
    circulating = []
    for _ in each(dss.PDElements):
        if not dss.PDElements.IsShunt():
            loss_kw[element.Name()] = element.Losses()[0] / 1000
        if element.Name().startswith(("Transformer.", "AutoTrans.")):
            through_kva = np.abs(element.Powers().view(complex)[: element.NumConductors()]).sum()
            circulating += [element.Name()] * bool(through_kva > _CIRCULATING_RATIO * load_kva)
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
    """A collapsed voltage at any load, whether or not the limits reach its bus."""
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
