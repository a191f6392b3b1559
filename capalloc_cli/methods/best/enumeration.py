"""Price every plan, when there are few enough for that to take a moment."""

import itertools
import math

import numpy as np

from capalloc_cli.methods.best.search import Search

_MAX_WORK = 2_000_000  # plans times operating points times buses
_PLANS_PER_BATCH = 4096


def can_enumerate(search: Search) -> bool:
    rules = search.study.banks
    site_count = len(rules.candidates)
    option_count = len(search.menu.units)
    if search.switched:
        option_count = (rules.max_per_bus + 1) ** min(len(rules.sizes) * search.column_count, 64)
    most_plans = _MAX_WORK / (len(search.study.points) * search.bus_count)
    return 0 < site_count <= 32 and site_count * math.log(option_count) <= math.log(most_plans)


def enumerate_plans(search: Search) -> bool:
    """Whether every plan had a power-flow solution, so that none can have been missed."""
    rules = search.study.banks
    sites, shape = rules.candidates, search.best.counts.shape[1:]
    options = search.menu.counts[:, :, None]
    if search.switched:
        every = itertools.product(range(rules.max_per_bus + 1), repeat=shape[0] * shape[1])
        options = np.array(list(every)).reshape(-1, *shape)
        options = options[options.max(axis=2).sum(axis=1) <= rules.max_per_bus]
    plan_count, all_solved = len(options) ** len(sites), True
    for start in range(0, plan_count, _PLANS_PER_BATCH):
        search.seconds_left()
        plans = np.arange(start, min(start + _PLANS_PER_BATCH, plan_count))
        choices = np.column_stack(np.unravel_index(plans, (len(options),) * len(sites)))
        counts = np.zeros((len(plans), search.bus_count, *shape), np.int64)
        counts[:, sites] = options[choices]
        all_solved &= bool(np.isfinite(search.offer(counts).loss_cost).all())
    return all_solved
