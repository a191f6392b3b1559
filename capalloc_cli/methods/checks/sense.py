"""Whether the model is one that a plan can rest on, and if not, the likely cause."""

import numpy as np

from capalloc_cli.engine.solvers import solver_for
from capalloc_cli.model.result import Result
from capalloc_cli.model.study import Study
from capalloc_cli.model.words import counted, listed


def cautions(result: Result) -> tuple[str, ...]:
    no_site = [_no_site(result.study)] if result.has_no_site else []
    return *no_site, *solver_for(result.study).cautions(result.base.levels)


def _no_site(study: Study) -> str:
    grid = study.grid
    three_phase = np.bincount(grid.node_bus, np.where(grid.node_phase, 1, 3)) == 3
    three_phase[grid.source_bus] = False
    if not three_phase.any():
        return "No bus beyond the source has the three live phases that a new bank needs."
    voltages = listed([f"{kv:.4g}" for kv in np.unique(grid.base_kv[three_phase])])
    default = (
        ", and by default a circuit's are of 1 to 40 kV, outside its substation and regulators"
    )
    return (
        f"There is no candidate among the {counted(int(three_phase.sum()), 'three-phase bus')}, at "
        f"{voltages} kV: banks.candidates and banks.forbidden choose them"
        f"{default * grid.is_unbalanced}. Name some in banks.candidates."
    )
