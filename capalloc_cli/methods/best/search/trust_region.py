"""The windows within which the search minimises its local model."""

import numpy as np

from capalloc_cli.methods.best.search.local_model import LocalModel
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.search.problem import PlacementProblem
from capalloc_cli.methods.best.search.regridding import ratings_on_grid
from capalloc_cli.methods.best.tree.windows import Windows
from capalloc_cli.methods.best.tuning import search as tuning
from capalloc_cli.model.arrays import Bools, Floats


def trust_region(model: LocalModel, periods: Bools) -> Windows:
    """Wide windows, or narrow ones around the reference where those have too many states."""
    problem = model.problem
    installed_pu = model.installed_below_pu[:, periods].max(axis=1)
    low, high = np.zeros(problem.bus_count), _wide(model, installed_pu)
    if _too_many(problem, high):
        centre = _buildable(problem, installed_pu / problem.choices.unit_pu)
        low = np.maximum(centre - _width(problem) / 2, 0)
        high = np.minimum(centre + _width(problem) / 2, problem.full_windows().high)
    return Windows(low.astype(np.int64), high.astype(np.int64)).within_parents(problem.tree)


def coarse_start(model: LocalModel, multipliers: Multipliers) -> LocalModel:
    """Where only narrow windows will do, come near the optimum first, on ever finer grids."""
    problem = model.problem
    low, high = np.zeros(problem.bus_count), _wide(model, model.installed_below_pu.max(axis=1))
    step = high.max() / _width(problem) if _too_many(problem, high) else 0
    while step > 1:
        rating_pu = ratings_on_grid(
            model, multipliers, step_units=step, low_units=low, high_units=high, chord_share=0 * low
        )
        periods = np.ones(problem.period_count)
        if rating_pu is None or not (reference := problem.reference(np.outer(rating_pu, periods))):
            break
        model = LocalModel(model.search, reference)
        centre = _buildable(problem, problem.units_below(rating_pu))
        reach = tuning.COARSE_REACH * step
        low, high, step = np.maximum(centre - reach, 0), centre + reach, 2 * reach / _width(problem)
    return model


def _wide(model: LocalModel, installed_pu: Floats) -> Floats:
    """Room to cancel the reactive load below each bus, and for a full bus more. A large network's
    smallest laterals are left out if the bus that they hang from can take a bank."""
    problem, choices = model.problem, model.problem.choices
    useful_pu = model.useful_pu(installed_pu)
    high: Floats = np.ceil(useful_pu / choices.unit_pu) + choices.units.max()
    if problem.is_large and not model.search.coupled:
        small = useful_pu < tuning.SMALL_LATERAL * choices.rating_pu[1:].min(initial=np.inf)
        high[small & problem.tree.at_parent(problem.allowed)] = 0
    return problem.tree.path_minimum(np.minimum(high, problem.full_windows().high))


def _width(problem: PlacementProblem) -> int:
    return max(tuning.NARROW_WIDTH, 2 * int(problem.choices.units.max()))


def _too_many(problem: PlacementProblem, high: Floats) -> bool:
    return bool(high.sum() > max(tuning.MAX_STATES, 2 * _width(problem) * problem.bus_count))


def _buildable(problem: PlacementProblem, units_below: Floats) -> Floats:
    """A coarse step can overfill a bus; what does not fit moves toward the source."""
    most = (problem.allowed * float(problem.choices.units.max())).tolist()
    wanted, parent = units_below.tolist(), problem.tree.parent.tolist()
    for bus in reversed(problem.tree.order.tolist()):
        most[bus] = min(most[bus], wanted[bus])
        if parent[bus] >= 0:
            most[parent[bus]] += most[bus]
    return np.array(most)
