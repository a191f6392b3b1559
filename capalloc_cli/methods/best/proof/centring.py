"""A better point to expand around when the under-estimate keeps little of the curvature.

The under-estimate is exact where it is expanded and falls off with distance. Where two plans are
nearly as cheap, a point between them, with fractions of banks, loses far less on both.
"""

import numpy as np

from capalloc_cli.methods.best.local_model import LocalModel
from capalloc_cli.methods.best.menu import Menu
from capalloc_cli.methods.best.multipliers import Multipliers
from capalloc_cli.methods.best.tree_programme import TreeProgramme
from capalloc_cli.methods.best.windows import Windows
from capalloc_cli.model.arrays import Floats

_STEPS_PER_BANK = 8


def central_ratings(
    model: LocalModel, multipliers: Multipliers, windows: Windows, kept: Floats
) -> Floats:
    """For fixed banks. Minimises the local model with the `kept` share of each branch's parabola
    replaced by its chords between whole units, which is the dual of choosing that point."""
    search, menu = model.search, model.search.menu
    fineness = -(-_STEPS_PER_BANK // int(menu.units[1:].min()))
    steps = np.arange(fineness * menu.units.max() + 1)
    step_pu = menu.unit_pu / fineness
    per_invested = search.study.costs.ownership_factor + multipliers.budget_price
    price = per_invested * menu.investment[1:] + multipliers.count_price * menu.bank_count[1:]
    price_per_pu = (price / menu.rating_pu[1:]).min()
    fine_menu = Menu(
        steps[:, None], steps * step_pu, steps, steps * step_pu * price_per_pu, step_pu, 0.0
    )
    option_cost = np.outer(
        model.priced_slope(multipliers)[:, 0] + price_per_pu, fine_menu.rating_pu
    )
    option_cost[~search.allowed, 1:] = np.inf

    centre = model.installed_below_pu[:, 0]
    high = np.minimum(
        windows.high * fineness, np.ceil(model.useful_pu(centre) / step_pu).astype(np.int64)
    )
    fine = Windows(np.zeros_like(high), high).within_parents(search.tree)
    fraction = fine.states / fineness % 1
    chord = fine.spread(kept) * menu.unit_pu**2 * fraction * (1 - fraction)
    squared_change = (fine.states * step_pu - fine.spread(centre)) ** 2
    programme = TreeProgramme(
        search.tree,
        fine_menu,
        fine,
        option_cost=option_cost,
        branch_cost=fine.spread(model.branch_curvature[:, 0]) * (squared_change + chord),
        total_units=search.most_units() * fineness,
    )
    return fine_menu.rating_pu[programme.options(), None]
