"""Plans with fewer sites than a given one, found by charging more for each site."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from capalloc_cli.methods.best.search.local_model import LocalModel
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.methods.best.search.tree_search import best_afresh
from capalloc_cli.model.arrays import Ints
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.plan import Plan


def plans_with_fewer_sites(
    search: Search, plan: Plan, saving: float, share: float
) -> Iterator[Plan]:
    """Those that the model expects to keep this share of the plan's saving, the fewest sites first.

    The charge is the slope of the chord between a plan with too few sites and one with enough. The
    best plan at that charge lies between the two, if any lies below the chord.
    """
    problem = search.problem
    nothing = np.zeros(problem.plan_shape, np.int64)
    reference = search.incumbent.offer_as_reference(nothing + problem.space.counts(plan))
    if reference is None:
        return
    model, few, few_loss = LocalModel(search, reference), 0, saving
    enough = [(len({bank.bus for bank in plan.banks}), 0.0, nothing)]  # by falling number of sites
    while enough:
        many, many_loss, _ = enough[-1]
        charge = Multipliers(site_price=max(few_loss - many_loss, 0) / max(many - few, 1))
        counts = best_afresh(model, charge)
        sites, loss = int(counts.any(axis=(1, 2)).sum()), _extra_cost(model, counts)
        if not few < sites < many:
            few, few_loss, counts = enough.pop()  # if another is asked for, this one fell short
            if enough:
                yield replace(problem.space.plan(counts), changes=plan.changes)
        elif loss <= (1 - share) * saving:
            enough.append((sites, loss, counts))
        else:
            few, few_loss = sites, loss


def _extra_cost(model: LocalModel, counts: Ints) -> float:
    problem, reference = model.problem, model.reference
    change = problem.space.kvar(counts) / BASE_KVA - reference.rating_pu
    losses = model.slope * change + model.branch_curvature * problem.tree.subtree_sum(change) ** 2
    investment = problem.space.site_investment(counts).sum() - reference.batch.investment[0]
    return float(losses.sum() + investment * problem.study.costs.ownership_factor)
