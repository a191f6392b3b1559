"""Price every plan without a scan, then scan from the cheapest up until one is clear."""

import itertools
import math
from dataclasses import replace

import numpy as np

from capalloc_cli.engine.pricing.pricer import Pricer
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.methods.best.tuning import clearance as tuning
from capalloc_cli.model.arrays import Bools, Ints


def enumerated_bound(search: Search, fits: Bools) -> float | None:
    """No plan within the limits costs less: inf if there is none. None if they are too many."""
    problem, study = search.problem, search.problem.study
    most = tuning.ENUMERATION_WORK // (len(study.points) * problem.pricer.solver.case_work)
    sites = np.flatnonzero(fits.any(axis=1))
    options = _options(search, most) if len(sites) <= math.log2(max(most, 1)) else None
    if options is None:
        return None
    own = [options[~options[:, ~fits[site]].any(axis=(1, 2))] for site in sites]
    count = math.prod(map(len, own))
    if count > most:
        return None

    def plans(numbers: Ints) -> Ints:
        counts = np.zeros((len(numbers), *problem.plan_shape), np.int64)
        for site, choices in zip(sites, own, strict=True):
            numbers, choice = np.divmod(numbers, len(choices))
            counts[:, site] = choices[choice]
        return counts

    unscanned = replace(study, limits=replace(study.limits, avoid_harmonics=()))
    pricer, cost = Pricer(unscanned, problem.pricer.solver), np.zeros(count)
    for part in np.array_split(np.arange(count), -(-count // tuning.ENUMERATION_BATCH)):
        search.budget.seconds_left()
        prices = pricer.price(problem.space.batch(plans(part)))
        problem.pricer.flow_count += len(part) * len(study.points)
        if np.isinf(prices.loss_cost).any():
            return None  # a plan that was hard to solve may yet be within the limits
        cost[part] = np.where(prices.feasible, prices.total_cost, np.inf)
    cheapest_first = np.argsort(cost, kind="stable")[: np.isfinite(cost).sum()]
    for start in range(0, len(cheapest_first), tuning.SCANNED_BATCH):
        search.budget.seconds_left()
        part = cheapest_first[start : start + tuning.SCANNED_BATCH]
        if start >= tuning.MOST_SCANNED:
            return float(cost[part[0]])
        if (clear := search.incumbent.offer(plans(part)).feasible).any():
            return float(cost[part[clear.argmax()]])
    return math.inf


def _options(search: Search, most: int) -> Ints | None:
    """Every way to fill a bus: a dearer set of smaller banks may be the one within a step limit."""
    _, sizes, periods = search.problem.plan_shape
    per_bus = search.problem.study.banks.max_per_bus
    if (per_bus + 1) ** periods > most:
        return None
    schedules = np.array(list(itertools.product(range(per_bus + 1), repeat=periods)))
    options = np.zeros((1, 0, periods), np.int64)
    for _ in range(sizes):
        if len(options) * len(schedules) > most * (per_bus + 1):
            return None
        room = per_bus - options.max(axis=2).sum(axis=1)
        kept, added = np.nonzero(schedules.max(axis=1) <= room[:, None])
        options = np.concatenate([options[kept], schedules[added, None]], axis=1)
    return options
