"""The local model minimised on a finer or coarser grid than the banks', at one price per kvar."""

import numpy as np

from capalloc_cli.methods.best.search.local_model import LocalModel
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.tree.bus_choices import ROUNDING, BusChoices
from capalloc_cli.methods.best.tree.programme import TreeProgramme
from capalloc_cli.methods.best.tree.windows import Block, Windows
from capalloc_cli.model.arrays import Floats


def ratings_on_grid(
    model: LocalModel,
    multipliers: Multipliers,
    *,
    period: int | None = None,
    step_units: float,
    low_units: Floats,
    high_units: Floats,
    chord_share: Floats,
) -> Floats | None:
    """Per bus, a rating in whole steps, with the units below each bus in the given range.

    It is for fixed banks or, with a `period`, for the switched ones in service then.
    The `chord_share` of each branch's parabola is replaced by its chords between whole units,
    which draws the result toward whole banks. None if the ranges admit no plan.
    """
    problem, choices = model.problem, model.problem.choices
    model.search.budget.seconds_left()
    steps = np.arange(np.ceil(choices.units.max() / step_units - ROUNDING) + 1, dtype=np.int64)
    step_pu = step_units * choices.unit_pu
    grid = BusChoices(steps[:, None], steps * step_pu, steps, np.zeros(len(steps)), step_pu, 0.0)
    periods = slice(None) if period is None else slice(period, period + 1)
    slope = model.priced_slope(multipliers)[:, periods].sum(axis=1)
    if period is not None and multipliers.rating_price is not None:
        slope += multipliers.rating_price[:, period]
    else:
        price = problem.bank_cost(choices.investment, choices.bank_count, multipliers)
        slope += (price[1:] / choices.rating_pu[1:]).min()
    option_cost = np.outer(slope, grid.rating_pu)
    option_cost[~problem.allowed, 1:] = np.inf

    low, high = np.floor(low_units / step_units), np.ceil(high_units / step_units)
    windows = Windows(low.astype(np.int64), high.astype(np.int64)).within_parents(problem.tree)
    if windows.empty:
        return None
    centre = model.installed_below_pu[:, period or 0] / choices.unit_pu
    curvature = model.branch_curvature[:, periods].sum(axis=1) * choices.unit_pu**2

    def branch_cost(block: Block) -> Floats:
        units = block.units * step_units
        chord = block.spread(chord_share) * (units % 1) * (1 - units % 1)
        cost: Floats = block.spread(curvature) * ((units - block.spread(centre)) ** 2 + chord)
        return cost

    programme = TreeProgramme(
        problem.tree,
        grid,
        windows,
        option_cost=option_cost,
        branch_cost=windows.tabulate(branch_cost),
        total_units=int(problem.most_units() / step_units),
    )
    return grid.rating_pu[programme.options()] if programme.value < np.inf else None
