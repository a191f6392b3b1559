"""Price every plan, when there are few enough for that to take a moment."""

import itertools

import numpy as np

from capalloc_cli.methods.best.search import Search

_MAX_WORK = 2_000_000  # plans times operating points times buses
_PLANS_PER_BATCH = 4096


def enumerate_if_small(search: Search) -> None:
    rules = search.study.banks
    sites, shape = rules.candidates, search.best.counts.shape[1:]
    most_plans = _MAX_WORK // (len(search.study.points) * search.bus_count)
    if not len(sites) or len(sites) > np.log2(most_plans + 1):
        return
    if search.switched:
        if (rules.max_per_bus + 1) ** min(shape[0] * shape[1], 64) > most_plans:
            return
        every = itertools.product(range(rules.max_per_bus + 1), repeat=shape[0] * shape[1])
        options = np.array(list(every)).reshape(-1, *shape)
        options = options[options.max(axis=2).sum(axis=1) <= rules.max_per_bus]
    else:
        options = search.menu.counts[:, :, None]
    plan_count = len(options) ** len(sites)
    if plan_count > most_plans:
        return
    for start in range(0, plan_count, _PLANS_PER_BATCH):
        search.seconds_left()
        plans = np.arange(start, min(start + _PLANS_PER_BATCH, plan_count))
        choices = np.column_stack(np.unravel_index(plans, (len(options),) * len(sites)))
        counts = np.zeros((len(plans), search.bus_count, *shape), np.int64)
        counts[:, sites] = options[choices]
        search.offer(counts)
