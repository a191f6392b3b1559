"""Minimise the local model along the tree, price the result, expand there, and repeat."""

import numpy as np

from capalloc_cli.methods.best.search.local_model import LocalModel
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.search.problem import Reference
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.methods.best.search.trust_region import coarse_start, trust_region
from capalloc_cli.methods.best.tree.windows import Block
from capalloc_cli.model.arrays import Bools, Floats, Ints

_MAX_ROUNDS = 12


def descend_on_tree(
    search: Search, counts: Ints, reference: Reference, multipliers: Multipliers
) -> Reference:
    """Rounds of the tree programme from this plan until it settles. Returns the last plan."""
    seen, precision = {counts.tobytes()}, 1e-3 if search.problem.is_large else 1e-5
    model = coarse_start(LocalModel(search, reference), multipliers)
    for _ in range(_MAX_ROUNDS):
        proposed = best_on_model(model, counts, multipliers)
        if proposed.tobytes() in seen:
            break
        seen.add(proposed.tobytes())
        moved = search.incumbent.offer_as_reference(proposed)
        if moved is None:
            break
        settled = abs(moved.loss_cost - reference.loss_cost) < precision * reference.loss_cost
        counts, reference, model = proposed, moved, LocalModel(search, moved)
        if settled:
            break
    return reference


def best_on_model(model: LocalModel, counts: Ints, multipliers: Multipliers) -> Ints:
    """Fixed banks in one step. With switched ones, each column in turn, the others held."""
    problem = model.search.problem
    slope = model.priced_slope(multipliers)
    every = np.ones(problem.column_count, bool)
    if not problem.switched or not counts.any():
        return _best_for_columns(model, counts, slope, multipliers, every)
    for column in np.eye(problem.column_count, dtype=bool):
        counts = _best_for_columns(model, counts, slope, multipliers, column)
    return counts


def _best_for_columns(
    model: LocalModel, counts: Ints, slope: Floats, multipliers: Multipliers, columns: Bools
) -> Ints:
    """The best plan that has the same banks in service in all of these columns."""
    search, choices = model.search, model.search.problem.choices
    investment, bank_count = _option_outlay(search, counts[:, :, ~columns])
    option_cost = np.outer(slope[:, columns].sum(axis=1), choices.rating_pu)
    option_cost += investment * (
        search.problem.study.costs.ownership_factor + multipliers.budget_price
    )
    option_cost += np.where(bank_count > search.problem.study.banks.max_per_bus, np.inf, 0)
    option_cost += bank_count * search.problem.price_per_bank(multipliers)

    def branch_cost(block: Block) -> Floats:
        cost = np.zeros(len(block.units))
        for column in np.flatnonzero(columns).tolist():
            change = block.units * choices.unit_pu - block.spread(
                model.installed_below_pu[:, column]
            )
            cost += block.spread(model.branch_curvature[:, column]) * change**2
        return cost

    windows = trust_region(model, columns)
    search.budget.seconds_left()
    programme = search.problem.programme(windows, option_cost, windows.tabulate(branch_cost))
    counts = counts.copy()
    if programme.value < np.inf:
        counts[:, :, columns] = choices.counts[programme.options()][:, :, None]
    return counts


def _option_outlay(search: Search, held: Ints) -> tuple[Floats, Ints]:
    """A bus's investment and number of banks for each option, beside the columns that are held."""
    choices = search.problem.choices
    if not held.shape[2]:
        return choices.investment, choices.bank_count
    extremes = np.stack([held.min(axis=2), held.max(axis=2)], axis=2)
    distinct, which = np.unique(extremes, axis=0, return_inverse=True)
    schedules = np.empty((len(distinct), *choices.counts.shape, 3), np.int64)
    schedules[..., :2] = distinct[:, None]
    schedules[..., 2] = choices.counts
    return search.problem.space.site_investment(schedules)[which], schedules.max(axis=3).sum(
        axis=2
    )[which]
