"""A bound for switched banks from each level alone, as a study of fixed banks.

The banks that a plan has in service at a level keep to the rules, and cost no more than all of its
banks. So if the levels pay shares of the prices that add up to 1, their bounds add up to a bound.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from capalloc_cli.methods.best.run import BestRun, Clock
from capalloc_cli.methods.best.tuning import proof as tuning
from capalloc_cli.model.study import Study


def with_bound_by_level(
    study: Study, run: BestRun, clock: Clock, search: Callable[[Study, float | None], BestRun]
) -> BestRun:
    """The run, with that bound if it is higher."""
    points, lower, flow_count = study.points, 0.0, run.flow_count
    by_point = points.price_per_kw * points.scale**tuning.SAVING_BY_SCALE + np.finfo(float).tiny
    saving = np.bincount(points.level, by_point)
    for level, share in enumerate((saving / saving.sum()).tolist()):
        own = search(_alone(study, level, share), clock.share(1 / (len(saving) - level)))
        flow_count += own.flow_count
        if own.proof.stopped == "interrupted":
            return replace(run, proof=replace(run.proof, stopped="interrupted"))
        if own.proof.lower_bound is None:
            return run
        lower += own.proof.lower_bound
    proof = replace(run.proof, lower_bound=max(lower, run.proof.lower_bound or 0.0))
    return replace(run, proof=proof, flow_count=flow_count)


def _alone(study: Study, level: int, share: float) -> Study:
    rules, costs = study.banks, study.costs
    rules = replace(
        rules,
        sizes=tuple(
            replace(size, cost_per_kvar=size.cost_per_kvar * share) for size in rules.sizes
        ),
        site_cost=rules.site_cost * share,
        budget=None if rules.budget is None else rules.budget * share,
        switched_extra_cost=None,
    )
    if level != np.argmax([each.scale for each in study.levels]):
        costs = replace(costs, demand_per_kw=0.0, capacity_per_kva=0.0)
    limits = replace(
        study.limits, enforce=study.limits.enforce and bool(study.points.limited[level])
    )
    return replace(study.level_alone(study.levels[level]), banks=rules, costs=costs, limits=limits)
