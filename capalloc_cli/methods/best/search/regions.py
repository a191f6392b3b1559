"""Parts of the network whose limits hardly feel each other's banks, such as separate feeders."""

import numpy as np

from capalloc_cli.methods.best.search.local_model import LocalModel
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.tuning import search as tuning
from capalloc_cli.model.arrays import Bools


def separate_regions(model: LocalModel, multipliers: Multipliers, most_rows: int) -> list[Bools]:
    """For each group of binding limits, the buses whose banks move them. Most slack comes first."""
    problem = model.problem
    near = model.worst_rows(-tuning.BINDING_SLACK, most_rows, peaks_only=True)
    rows = np.union1d(near, multipliers.rows[multipliers.row_prices > 0][:most_rows])
    rows = rows[np.argsort(model.excess.flat[rows], kind="stable")]
    regions: list[Bools] = []
    covered = np.zeros(problem.bus_count, bool)
    for effect in np.abs(model.row_slopes(rows)):
        region = effect > tuning.FELT_SHARE * effect.max()
        if not covered[effect.argmax()] and (region & problem.allowed).any():
            regions.append(region)
            covered |= region
    return regions
