"""Minimise the local model along the tree, price the result, expand there, and repeat."""

import numpy as np

from capalloc_cli.methods.best.search.local_model import LocalModel
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.search.problem import PlacementProblem, Reference
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.methods.best.search.trust_region import coarse_start, trust_region
from capalloc_cli.methods.best.tree.programme import TreeProgramme
from capalloc_cli.methods.best.tree.quota import NO_QUOTA, Quota
from capalloc_cli.methods.best.tree.windows import Block, Windows
from capalloc_cli.methods.best.tuning import search as tuning
from capalloc_cli.model.arrays import Bools, Floats, Ints


def descend_on_tree(
    search: Search, counts: Ints, reference: Reference, multipliers: Multipliers
) -> Reference:
    """Rounds of the tree programme from this plan until it settles. Returns the last plan."""
    seen = {counts.tobytes()}
    rough = search.problem.is_large or search.problem.solves_are_dear
    precision = tuning.SETTLED_ROUGHLY if rough else tuning.SETTLED
    model = coarse_start(LocalModel(search, reference), multipliers)
    for _ in range(tuning.DESCENT_ROUNDS):
        plan = best_on_model(model, counts, multipliers)
        if plan.tobytes() in seen or not (moved := search.incumbent.offer_as_reference(plan)):
            break
        seen.add(plan.tobytes())
        settled = abs(moved.loss_cost - reference.loss_cost) < precision * reference.loss_cost
        counts, reference, model = plan, moved, LocalModel(search, moved)
        if settled:
            break
    return reference


def best_on_model(model: LocalModel, counts: Ints, multipliers: Multipliers) -> Ints:
    """Fixed banks in one step. With switched ones, each period in turn, the others held."""
    problem = model.problem
    slope = model.priced_slope(multipliers)
    every = np.ones(problem.period_count, bool)
    if not problem.switched or not counts.any():
        return _best_for_periods(model, counts, slope, multipliers, every)
    for period in np.eye(problem.period_count, dtype=bool):
        counts = _best_for_periods(model, counts, slope, multipliers, period)
    return counts


def best_afresh(model: LocalModel, multipliers: Multipliers) -> Ints:
    """From no banks: fixed ones, which the periods then part if they may be switched."""
    counts = best_on_model(model, np.zeros(model.problem.plan_shape, np.int64), multipliers)
    return best_on_model(model, counts, multipliers) if model.problem.switched else counts


def _best_for_periods(
    model: LocalModel, counts: Ints, slope: Floats, multipliers: Multipliers, periods: Bools
) -> Ints:
    """The best plan that has the same banks in service in all of these periods."""
    problem = model.problem
    buses, quota, most_sites = problem.skeleton.buses, problem.quota, problem.study.banks.max_sites
    held = counts[buses][:, :, ~periods]
    if held.size and quota.sites is not None and most_sites is not None:
        in_use = held.any(axis=(1, 2))
        opens_site = np.outer(~in_use, problem.choices.units > 0)
        quota = NO_QUOTA.and_sites(max(most_sites - int(in_use.sum()), 0), opens_site)
    programme = model_programme(model, held, slope, multipliers, periods, quota)
    counts = counts.copy()
    if programme.value < np.inf:
        counts[buses[:, None], :, np.flatnonzero(periods)] = problem.choices.counts[
            programme.options()
        ][:, None]
    return counts


def model_programme(
    model: LocalModel,
    held: Ints,
    slope: Floats,
    multipliers: Multipliers,
    periods: Bools,
    quota: Quota,
) -> TreeProgramme:
    """On the skeleton, whose buses hold the banks in `held` in the other periods."""
    problem, choices, skeleton = model.problem, model.problem.choices, model.problem.skeleton
    investment, bank_count = _option_outlay(problem, held)
    option_cost = np.outer(slope[skeleton.buses][:, periods].sum(axis=1), choices.rating_pu)
    option_cost += problem.bank_cost(investment, bank_count, multipliers)
    option_cost += np.where(bank_count > problem.study.banks.max_per_bus, np.inf, 0)
    option_cost[~problem.allowed[skeleton.buses], 1:] = np.inf
    centre_pu = model.installed_below_pu[skeleton.buses]
    curvature = skeleton.along_edges(model.branch_curvature)

    def branch_cost(block: Block) -> Floats:
        cost, rating_pu = np.zeros(len(block.units)), block.units * choices.unit_pu
        for period in np.flatnonzero(periods).tolist():
            change = rating_pu - block.spread(centre_pu[:, period])
            cost += block.spread(curvature[:, period]) * change**2
        return cost

    region = trust_region(model, periods)
    windows = Windows(region.low[skeleton.buses], region.high[skeleton.buses])
    model.search.check_in()
    return TreeProgramme(
        skeleton.tree,
        choices,
        windows,
        option_cost=option_cost,
        branch_cost=windows.tabulate(branch_cost),
        total_units=problem.most_units(),
        quota=quota,
    )


def _option_outlay(problem: PlacementProblem, held: Ints) -> tuple[Floats, Ints]:
    """A bus's investment and number of banks for each option, beside the periods that are held."""
    choices = problem.choices
    if not held.shape[2]:
        return choices.investment, choices.bank_count
    extremes = np.stack([held.min(axis=2), held.max(axis=2)], axis=2)
    distinct, which = np.unique(extremes, axis=0, return_inverse=True)
    schedules = np.empty((len(distinct), *choices.counts.shape, 3), np.int64)
    schedules[..., :2] = distinct[:, None]
    schedules[..., 2] = choices.counts
    bank_count = schedules.max(axis=3).sum(axis=2)
    return problem.space.site_investment(schedules)[which], bank_count[which]
