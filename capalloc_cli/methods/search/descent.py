"""Minimise the surrogate by the dynamic programme, solve the result, expand there, and repeat."""

import numpy as np

from capalloc_cli.engine.numerics.tree import Tree
from capalloc_cli.methods.search.dynamic_programme import (
    ROUNDING,
    Block,
    BusChoices,
    CardinalityLimit,
    DynamicProgramme,
    KvarRanges,
)
from capalloc_cli.methods.search.problem import Design, Multipliers, PlacementProblem, Reference
from capalloc_cli.methods.search.search import Search
from capalloc_cli.methods.search.surrogate import Surrogate
from capalloc_cli.model.arrays import Bools, Floats, Ints

DESCENT_ROUNDS = 12
SETTLED = 1e-5  # the relative change in the losses that ends a descent
SETTLED_ROUGHLY = 1e-3  # likewise, on a large network or where solves are slow
SMALL_LATERAL = 0.25  # of the smallest bank: a large network's laterals that draw less get none
NARROW_WIDTH = 48  # in units, of each range of kvar where wide ones have too many states
COARSE_REACH = 3  # of the ranges on a finer grid, in steps of the grid before


def descend(
    search: Search, counts: Ints, reference: Reference, multipliers: Multipliers
) -> tuple[Design, Reference]:
    """Rounds of the dynamic programme from this plan until it settles. Returns the last plan."""
    seen = {counts.tobytes()}
    rough = search.problem.is_large or search.problem.solves_are_slow
    precision = SETTLED_ROUGHLY if rough else SETTLED
    model = _coarse_start(Surrogate(search, reference), multipliers)
    for _ in range(DESCENT_ROUNDS):
        plan = best_on_surrogate(model, counts, multipliers)
        if plan.tobytes() in seen or not (moved := search.solve(plan, reference.changes)):
            break
        seen.add(plan.tobytes())
        settled = abs(moved.loss_cost - reference.loss_cost) < precision * abs(reference.loss_cost)
        counts, reference, model = plan, moved, Surrogate(search, moved)
        if settled:
            break
    return Design(counts, reference.changes), reference


def best_on_surrogate(model: Surrogate, counts: Ints, multipliers: Multipliers) -> Ints:
    """The plan that is best on the surrogate: for fixed banks in one step, and for switched ones a
    period at a time, with the others held."""
    problem = model.problem
    slope = model.lagrangian_slope(multipliers)
    every = np.ones(problem.period_count, bool)
    if not problem.switched or not counts.any():
        return _best_for_periods(model, counts, slope, multipliers, every)
    for period in np.eye(problem.period_count, dtype=bool):
        counts = _best_for_periods(model, counts, slope, multipliers, period)
    return counts


def best_afresh(model: Surrogate, multipliers: Multipliers) -> Ints:
    """Likewise from no banks: first fixed ones, which each period then changes if it may."""
    counts = best_on_surrogate(model, np.zeros(model.problem.plan_shape, np.int64), multipliers)
    return best_on_surrogate(model, counts, multipliers) if model.problem.switched else counts


def _best_for_periods(
    model: Surrogate, counts: Ints, slope: Floats, multipliers: Multipliers, periods: Bools
) -> Ints:
    """The best plan that has the same banks in service in all of these periods."""
    problem, batch = model.problem, model.reference.batch
    buses, counted = problem.skeleton.buses, problem.counted
    held = counts[buses][:, :, ~periods]
    if problem.has_sum_limit and (held.size or batch.changes):
        in_use = held.any(axis=(1, 2)) | np.isin(buses, batch.arrivals)
        work = problem.space.batch(0 * counts[None], batch.changes)
        counted = problem.counted_beside(in_use, float(work.investment[0]))
    programme = surrogate_programme(model, held, slope, multipliers, periods, counted)
    counts = counts.copy()
    if programme.value < np.inf:
        counts[buses[:, None], :, np.flatnonzero(periods)] = problem.choices.counts[
            programme.options()
        ][:, None]
    return counts


def surrogate_programme(
    model: Surrogate,
    held: Ints,
    slope: Floats,
    multipliers: Multipliers,
    periods: Bools,
    counted: CardinalityLimit,
) -> DynamicProgramme:
    """For these periods, over the skeleton. Its buses have the banks in `held` in the others."""
    problem, choices, skeleton = model.problem, model.problem.choices, model.problem.skeleton
    investment, bank_count = _option_outlay(problem, held)
    option_cost = np.outer(slope[skeleton.buses][:, periods].sum(axis=1), choices.rating_pu)
    option_cost += problem.bank_cost(investment, bank_count, multipliers)
    rules, arrivals = problem.study.banks, list(model.reference.batch.arrivals)
    moved = np.bincount(arrivals, minlength=problem.bus_count)[skeleton.buses, None]
    option_cost += np.where(bank_count > (rules.max_per_bus - moved).clip(0), np.inf, 0)
    option_cost += problem.barred[skeleton.buses]
    if arrivals:  # their sites are paid for
        site_cost = rules.site_cost * problem.study.costs.ownership_factor
        option_cost -= site_cost * (moved > 0) * (bank_count > 0)
    centre_pu = model.installed_below_pu[skeleton.buses]
    curvature = skeleton.along_edges(model.branch_curvature)

    def branch_cost(block: Block) -> Floats:
        cost, rating_pu = np.zeros(len(block.units)), block.units.astype(float) * choices.unit_pu
        for period in np.flatnonzero(periods).tolist():
            change = rating_pu - block.spread(centre_pu[:, period])
            cost += block.spread(curvature[:, period]) * change**2
        return cost + _kink_cost(model, block, skeleton.buses, skeleton.tree, rating_pu, periods)

    region = _trust_region(model, periods)
    ranges = KvarRanges(region.low[skeleton.buses], region.high[skeleton.buses])
    model.search.check_in()
    return DynamicProgramme(
        skeleton.tree,
        choices,
        ranges,
        option_cost=option_cost,
        branch_cost=ranges.tabulate(branch_cost),
        total_units=problem.most_units(),
        counted=counted,
    )


def _kink_cost(
    model: Surrogate, block: Block, buses: Ints, tree: Tree, rating_pu: Floats, periods: Bools
) -> Floats:
    """What the surrogate's kinks add, per state of a tree over these buses; all at the roots."""
    cost = np.zeros(len(rating_pu))
    if len(model.kinks.price):
        at_root = block.spread(tree.parent) < 0
        cost[at_root] = model.kink_cost(block.spread(buses)[at_root], rating_pu[at_root], periods)
    return cost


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


def _trust_region(model: Surrogate, periods: Bools) -> KvarRanges:
    """Wide ranges, or narrow ones around the reference where those have too many states."""
    problem = model.problem
    installed_pu = model.installed_below_pu[:, periods].max(axis=1)
    low, high = np.zeros(problem.bus_count), _wide(model, installed_pu)
    if _too_many(problem, high):
        centre = _buildable(problem, installed_pu / problem.choices.unit_pu)
        low = np.maximum(centre - _width(problem) / 2, 0)
        high = np.minimum(centre + _width(problem) / 2, problem.full_ranges().high)
    return KvarRanges(low.astype(np.int64), high.astype(np.int64)).within_parents(problem.tree)


def _coarse_start(model: Surrogate, multipliers: Multipliers) -> Surrogate:
    """Where only narrow ranges will do, come near the optimum first, on ever finer grids."""
    problem = model.problem
    low, high = np.zeros(problem.bus_count), _wide(model, model.installed_below_pu.max(axis=1))
    step = high.max() / _width(problem) if _too_many(problem, high) else 0
    while step > 1:
        rating_pu = ratings_on_grid(
            model, multipliers, step_units=step, low_units=low, high_units=high, chord_share=0 * low
        )
        if rating_pu is None:
            break
        in_service = np.outer(rating_pu, np.ones(problem.period_count))
        if not (reference := problem.reference(in_service, model.reference.changes)):
            break
        model = Surrogate(model.search, reference)
        centre = _buildable(problem, problem.units_below(rating_pu))
        reach = COARSE_REACH * step
        low, high, step = np.maximum(centre - reach, 0), centre + reach, 2 * reach / _width(problem)
    return model


def _wide(model: Surrogate, installed_pu: Floats) -> Floats:
    """Per bus, units to cancel the reactive load below it, and a full bus more. A large network's
    smallest laterals are left out if the bus that they hang from can take a bank."""
    problem, choices = model.problem, model.problem.choices
    useful_pu = model.useful_pu(installed_pu)
    high: Floats = np.ceil(useful_pu / choices.unit_pu) + choices.units.max()
    if problem.is_large and not model.search.coupled:
        small = useful_pu < SMALL_LATERAL * choices.rating_pu[1:].min(initial=np.inf)
        high[small & problem.tree.at_parent(problem.allowed)] = 0
    return problem.tree.path_minimum(np.minimum(high, problem.full_ranges().high))


def _width(problem: PlacementProblem) -> int:
    return max(NARROW_WIDTH, 2 * int(problem.choices.units.max()))


def _too_many(problem: PlacementProblem, high: Floats) -> bool:
    return bool(
        high.sum() > max(problem.settings.most_states, 2 * _width(problem) * problem.bus_count)
    )


def _buildable(problem: PlacementProblem, units_below: Floats) -> Floats:
    """A coarse step can overfill a bus; what does not fit moves toward the source."""
    most = (problem.allowed * float(problem.choices.units.max())).tolist()
    wanted, parent = units_below.tolist(), problem.tree.parent.tolist()
    for bus in reversed(problem.tree.order.tolist()):
        most[bus] = min(most[bus], wanted[bus])
        if parent[bus] >= 0:
            most[parent[bus]] += most[bus]
    return np.array(most)


def ratings_on_grid(
    model: Surrogate,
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
    periods = (np.arange(problem.period_count) == period) | (period is None)
    slope = model.lagrangian_slope(multipliers)[:, periods].sum(axis=1)
    if period is not None and multipliers.on_rating is not None:
        slope += multipliers.on_rating[:, period]
    else:
        cost = problem.bank_cost(choices.investment, choices.bank_count, multipliers)
        slope += (cost[1:] / choices.rating_pu[1:]).min()
    option_cost = np.outer(slope, grid.rating_pu)
    option_cost[~problem.allowed, 1:] = np.inf

    low, high = np.floor(low_units / step_units), np.ceil(high_units / step_units)
    ranges = KvarRanges(low.astype(np.int64), high.astype(np.int64)).within_parents(problem.tree)
    if ranges.empty:
        return None
    centre = model.installed_below_pu[:, period or 0] / choices.unit_pu
    curvature = model.branch_curvature[:, periods].sum(axis=1) * choices.unit_pu**2

    def branch_cost(block: Block) -> Floats:
        units = block.units * step_units
        chord = block.spread(chord_share) * (units % 1) * (1 - units % 1)
        cost: Floats = block.spread(curvature) * ((units - block.spread(centre)) ** 2 + chord)
        buses, rating_pu = np.arange(problem.bus_count), units * choices.unit_pu
        return cost + _kink_cost(model, block, buses, problem.tree, rating_pu, periods)

    programme = DynamicProgramme(
        problem.tree,
        grid,
        ranges,
        option_cost=option_cost,
        branch_cost=ranges.tabulate(branch_cost),
        total_units=int(problem.most_units() / step_units),
    )
    return grid.rating_pu[programme.options()] if programme.value < np.inf else None
