"""Parts of the network whose limits hardly feel each other's banks, such as separate feeders."""

import numpy as np

from capalloc_cli.methods.best.search.local_model import LocalModel
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.model.arrays import Bools

_NEAR_LIMIT = 0.005  # the slack within which a limit counts as binding
_FELT_SHARE = 0.05  # of the effect that a bank has on a limit from the best place


def separate_regions(model: LocalModel, multipliers: Multipliers, most_rows: int) -> list[Bools]:
    """For each group of binding limits, the buses whose banks move them. Most slack comes first."""
    problem = model.search.problem
    if not problem.limits.any:
        return []
    near = model.worst_rows(model.excess, above=-_NEAR_LIMIT, most=most_rows, peaks_only=True)
    rows = np.union1d(near, multipliers.rows[multipliers.row_prices > 0][:most_rows])
    rows = rows[np.argsort(model.excess.flat[rows], kind="stable")]
    regions: list[Bools] = []
    covered = np.zeros(problem.bus_count, bool)
    for effect in np.abs(model.row_slopes(rows)):
        region = effect > _FELT_SHARE * effect.max()
        if not covered[effect.argmax()] and (region & problem.allowed).any():
            regions.append(region)
            covered |= region
    return regions
