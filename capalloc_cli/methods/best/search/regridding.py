"""The local model minimised on a finer or coarser grid than the banks', at one price per kvar."""

import numpy as np

from capalloc_cli.methods.best.search.local_model import LocalModel
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.methods.best.tree.menu import Menu
from capalloc_cli.methods.best.tree.programme import TreeProgramme
from capalloc_cli.methods.best.tree.windows import Block, Windows
from capalloc_cli.model.arrays import Floats


def ratings_on_grid(
    model: LocalModel,
    multipliers: Multipliers,
    *,
    column: int | None = None,
    step_units: float,
    low_units: Floats,
    high_units: Floats,
    chord_share: Floats,
) -> Floats | None:
    """Per bus, a rating in whole steps, with the units below each bus in the given range.

    It is for fixed banks or, with a `column`, for what that column rents of switched ones.
    The `chord_share` of each branch's parabola is replaced by its chords between whole units,
    which draws the result toward whole banks. None if the ranges admit no plan.
    """
    search, menu = model.search, model.search.menu
    search.seconds_left()
    steps = np.arange(np.ceil(menu.units.max() / step_units - 1e-9) + 1, dtype=np.int64)
    step_pu = step_units * menu.unit_pu
    grid = Menu(steps[:, None], steps * step_pu, steps, np.zeros(len(steps)), step_pu, 0.0)
    columns = slice(None) if column is None else slice(column, column + 1)
    slope = model.priced_slope(multipliers)[:, columns].sum(axis=1) + _price_per_pu(
        search, multipliers, column
    )
    option_cost = np.outer(slope, grid.rating_pu)
    option_cost[~search.allowed, 1:] = np.inf

    low, high = np.floor(low_units / step_units), np.ceil(high_units / step_units)
    windows = Windows(low.astype(np.int64), high.astype(np.int64)).within_parents(search.tree)
    if windows.empty:
        return None
    centre = model.installed_below_pu[:, column or 0] / menu.unit_pu
    curvature = model.branch_curvature[:, columns].sum(axis=1) * menu.unit_pu**2

    def branch_cost(block: Block) -> Floats:
        units = block.units * step_units
        chord = block.spread(chord_share) * (units % 1) * (1 - units % 1)
        cost: Floats = block.spread(curvature) * ((units - block.spread(centre)) ** 2 + chord)
        return cost

    programme = TreeProgramme(
        search.tree,
        grid,
        windows,
        option_cost=option_cost,
        branch_cost=windows.tabulate(branch_cost),
        total_units=int(search.most_units() / step_units),
    )
    return grid.rating_pu[programme.options()] if programme.value < np.inf else None


def _price_per_pu(search: Search, multipliers: Multipliers, column: int | None) -> Floats | float:
    if column is not None and multipliers.rent is not None:
        return multipliers.rent[:, column]
    menu = search.menu
    per_invested = search.study.costs.ownership_factor + multipliers.budget_price
    price = per_invested * menu.investment[1:] + multipliers.count_price * menu.bank_count[1:]
    return float((price / menu.rating_pu[1:]).min())
