"""The windows within which the search minimises its local model."""

import numpy as np

from capalloc_cli.methods.best.search.local_model import LocalModel
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.search.regridding import ratings_on_grid
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.methods.best.tree.windows import Windows
from capalloc_cli.model.arrays import Bools, Floats

_MAX_STATES = 2_000_000
_NARROW_WIDTH = 48
_SMALL_LATERAL_SHARE = 0.25
_COARSE_REACH = 3  # in steps of the grid before


def trust_region(model: LocalModel, columns: Bools) -> Windows:
    """Wide windows, or narrow ones around the reference where those have too many states."""
    search, problem = model.search, model.search.problem
    installed_pu = model.installed_below_pu[:, columns].max(axis=1)
    low, high = np.zeros(problem.bus_count), _wide(model, installed_pu)
    if _too_many(search, high):
        centre, half = (
            _buildable(search, installed_pu / problem.choices.unit_pu),
            _width(search) / 2,
        )
        low, high = (
            np.maximum(centre - half, 0),
            np.minimum(centre + half, problem.full_windows().high),
        )
    return Windows(low.astype(np.int64), high.astype(np.int64)).within_parents(problem.tree)


def coarse_start(model: LocalModel, multipliers: Multipliers) -> LocalModel:
    """Where only narrow windows will do, come near the optimum first, on ever finer grids."""
    search, problem = model.search, model.search.problem
    low, high = np.zeros(problem.bus_count), _wide(model, model.installed_below_pu.max(axis=1))
    step = high.max() / _width(search) if _too_many(search, high) else 0
    while step > 1:
        rating_pu = ratings_on_grid(
            model, multipliers, step_units=step, low_units=low, high_units=high, chord_share=0 * low
        )
        if rating_pu is None:
            break
        reference = problem.reference(np.outer(rating_pu, np.ones(problem.column_count)))
        if reference is None:
            break
        model = LocalModel(search, reference)
        centre = _buildable(search, problem.units_below(rating_pu))
        low, high = np.maximum(centre - _COARSE_REACH * step, 0), centre + _COARSE_REACH * step
        step *= 2 * _COARSE_REACH / _width(search)
    return model


def _wide(model: LocalModel, installed_pu: Floats) -> Floats:
    """Room to cancel the reactive load below each bus, and for a full bus more.

    On a large network, laterals that draw far less than a bank are left out if the bus that they
    hang from can take it. The proof still covers them.
    """
    search, choices = model.search, model.search.problem.choices
    useful_pu = model.useful_pu(installed_pu)
    high: Floats = np.ceil(useful_pu / choices.unit_pu) + choices.units.max()
    if search.problem.is_large and not search.coupled:
        small = useful_pu < _SMALL_LATERAL_SHARE * choices.rating_pu[1:].min(initial=np.inf)
        high[small & search.problem.tree.at_parent(search.problem.allowed)] = 0
    np.minimum(high, search.problem.full_windows().high, out=high)
    return search.problem.tree.path_minimum(high)


def _width(search: Search) -> int:
    return max(_NARROW_WIDTH, 2 * int(search.problem.choices.units.max()))


def _too_many(search: Search, high: Floats) -> bool:
    return bool(high.sum() > max(_MAX_STATES, 2 * _width(search) * search.problem.bus_count))


def _buildable(search: Search, units_below: Floats) -> Floats:
    """A coarse step can overfill a bus; what does not fit moves toward the source."""
    most = (search.problem.allowed * float(search.problem.choices.units.max())).tolist()
    wanted, parent = units_below.tolist(), search.problem.tree.parent.tolist()
    for bus in reversed(search.problem.tree.order.tolist()):
        most[bus] = min(most[bus], wanted[bus])
        if parent[bus] >= 0:
            most[parent[bus]] += most[bus]
    return np.array(most)
