"""Price every plan, when there are few enough for that to take a moment."""

import numpy as np

from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.methods.best.tuning import search as tuning
from capalloc_cli.model.arrays import Ints


def all_options(search: Search) -> Ints | None:
    """All that a bus can hold, as counts[option, size, period]; None if too many plans result."""
    problem = search.problem
    rules = problem.study.banks
    most_plans = tuning.ENUMERATION_WORK / problem.plan_work
    if not 0 < len(rules.candidates) <= np.log2(most_plans):
        return None
    most_options = most_plans ** (1 / len(rules.candidates))
    if problem.switched:
        return problem.bus_schedules(min(most_options, tuning.ENUMERATION_BATCH))
    options = problem.choices.counts[:, :, None]
    return options if len(options) <= most_options else None


def enumerate_plans(search: Search, options: Ints) -> bool:
    """Whether every plan had a power-flow solution, so that none can have been missed."""
    sites, shape = search.problem.study.banks.candidates, search.problem.plan_shape
    plan_count, all_solved = len(options) ** len(sites), True
    for start in range(0, plan_count, tuning.ENUMERATION_BATCH):
        search.check_in()
        plans = np.arange(start, min(start + tuning.ENUMERATION_BATCH, plan_count))
        choices = np.column_stack(np.unravel_index(plans, (len(options),) * len(sites)))
        counts = np.zeros((len(plans), *shape), np.int64)
        counts[:, sites] = options[choices]
        all_solved &= bool(np.isfinite(search.incumbent.offer(counts).loss_cost).all())
    return all_solved
