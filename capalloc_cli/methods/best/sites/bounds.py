"""Lower bounds for several numbers of sites, from one under-estimate."""

import numpy as np

from capalloc_cli.methods.best.proof.branch_flow import BranchFlow
from capalloc_cli.methods.best.proof.cost_ceiling import first_enclosure
from capalloc_cli.methods.best.proof.enclosure import Enclosure, tighten
from capalloc_cli.methods.best.proof.relaxation import NUMERICAL_MARGIN, relax
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.search.problem import Reference
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.methods.best.tuning import search as tuning


def bounds_by_sites(
    search: Search, reference: Reference, numbers: range, ceiling: float
) -> dict[int, float]:
    """For fixed banks, and a quota that counts the sites. The windows and the enclosure hold every
    plan within the limits that costs no more than the ceiling, so no bound may pass that."""
    flow = BranchFlow(search.problem)
    known: Enclosure | None
    known, windows = first_enclosure(flow, ceiling)
    bounds = dict.fromkeys(numbers, 0.0)
    for rounds_left in reversed(range(tuning.SWEEP_BOUND_ROUNDS)):
        search.check_in()
        for _ in range(tuning.SWEEP_TIGHTENINGS):
            known = known and tighten(flow, known, windows)
        if known is None:
            break
        relaxation = relax(flow, reference, known, windows, Multipliers(), 1.0)
        if relaxation is None or relaxation.bound == np.inf:
            break
        (programme,) = relaxation.programmes
        for sites in numbers:
            least = relaxation.bound + programme.value_within(sites) - programme.value
            bounds[sites] = max(bounds[sites], min(least, ceiling * (1 - NUMERICAL_MARGIN)))
        if rounds_left:
            windows = [relaxation.windows_within(ceiling)[0].within_parents(search.problem.tree)]
        if windows[0].empty:
            break
    return {sites: bound for sites, bound in bounds.items() if bound > 0}
