"""An under-estimate of every plan's cost that the tree programme can minimise exactly."""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.engine.violations import BUDGET_TOLERANCE
from capalloc_cli.methods.best.local_model import Multipliers
from capalloc_cli.methods.best.proof.branch_flow import BranchFlow, State
from capalloc_cli.methods.best.proof.curvature import Curvature, separable_curvature
from capalloc_cli.methods.best.proof.enclosure import Enclosure, output_steps, rating_below
from capalloc_cli.methods.best.proof.expansion import Expansion, expand
from capalloc_cli.methods.best.proof.interval import Interval
from capalloc_cli.methods.best.proof.lagrangian import lagrangian
from capalloc_cli.methods.best.search import Reference, Search
from capalloc_cli.methods.best.tree_programme import TreeProgramme
from capalloc_cli.methods.best.windows import Windows
from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.network import BASE_KVA

# Taken off every bound, as a share of the terms that make it up, for the power flow's error.
NUMERICAL_MARGIN = 2e-8


@dataclass(frozen=True, eq=False)
class Relaxation:
    """One tree programme for each column, and a constant."""

    search: Search
    windows: list[Windows]
    programmes: list[TreeProgramme]
    constant: float

    @property
    def bound(self) -> float:
        return self.constant + sum(programme.value for programme in self.programmes)

    def plan(self) -> Ints:
        """Counts per bus, size and column at which the under-estimate is least."""
        return np.stack(
            [self.search.menu.counts[part.options()] for part in self.programmes], axis=2
        )

    def windows_within(self, cost_ceiling: float) -> list[Windows]:
        slack = cost_ceiling - self.bound
        return [
            windows.where(programme.min_marginals(), programme.value + slack)
            for windows, programme in zip(self.windows, self.programmes, strict=True)
        ]


def relax(
    flow: BranchFlow,
    reference: Reference,
    known: Enclosure,
    windows: list[Windows],
    multipliers: Multipliers,
    cost_weight: float,
) -> Relaxation | None:
    """With a cost weight of 0 only the priced limits are left, and a bound above 0 means that no
    plan meets them. None if the expansion cannot be found."""
    search = flow.search
    state = flow.state(reference)
    objective = lagrangian(flow, reference, known, multipliers, cost_weight)
    expansion = expand(flow, state, objective)
    if expansion is None:
        return None
    output = known.voltage2.map(flow.bank_output)
    rating_then = flow.tree.subtree_sum(state.rating)
    change = (rating_below(flow, windows) - rating_then).largest_magnitude
    curvature = separable_curvature(flow, state, known, expansion.curvature, change * output.high)
    remainder, remainder_output = _current_load_remainder(flow, state, known, expansion)
    dead_zone = curvature.dead_zone + remainder_output + _output_error(flow, known, windows, change)

    slope = output * -expansion.demand_price.imag
    slope = slope.map(search.by_column)
    bank_costs, bank_constant = _bank_costs(search, slope, multipliers, cost_weight)
    programmes = []
    for column, part in enumerate(windows):
        added = search.menu.rating_pu - reference.rating_pu[:, column, None]
        option_cost = np.minimum(
            slope.low[:, column, None] * added, slope.high[:, column, None] * added
        )
        branch_cost = np.zeros(len(part.states))
        for point in np.flatnonzero(search.column_of_point == column).tolist():
            moved = np.abs(part.states * search.menu.unit_pu - part.spread(rating_then[:, point]))
            moved = moved * part.spread(output.low[:, point]) - part.spread(dead_zone[:, point])
            branch_cost += _huber(part, curvature, point, np.maximum(moved, 0))
        programmes.append(search.programme(part, option_cost + bank_costs[column], branch_cost))

    terms = objective.terms(state)
    margin = NUMERICAL_MARGIN * float(
        np.abs(terms).sum() + np.abs(expansion.demand_price * state.power).max()
    )
    constant = (
        objective.constant + float(terms.sum()) + curvature.constant + remainder + bank_constant
    )
    return Relaxation(search, windows, programmes, constant - margin)


def _huber(windows: Windows, curvature: Curvature, point: int, moved: Floats) -> Floats:
    """The largest of weight·(2·t·moved − t²) for t up to the reach."""
    within = np.minimum(moved, windows.spread(curvature.reach[:, point]))
    return windows.spread(curvature.weight[:, point]) * within * (2 * moved - within)


def _current_load_remainder(
    flow: BranchFlow, state: State, known: Enclosure, expansion: Expansion
) -> tuple[float, Floats]:
    """What √v leaves beyond its tangent: the least it adds, and the most it moves reactive flows."""
    if flow.current is None:
        return 0.0, np.zeros_like(state.voltage2)
    magnitude = np.sqrt(state.voltage2)
    most = (known.voltage2.map(np.sqrt) - magnitude).largest_magnitude ** 2 / (2 * magnitude)
    price = np.maximum((expansion.demand_price.conj() * flow.current).real, 0)
    return -float((price * most).sum()), flow.tree.subtree_sum(np.abs(flow.current.imag) * most)


def _output_error(
    flow: BranchFlow, known: Enclosure, windows: list[Windows], change: Floats
) -> Floats:
    """How far the change in output below a bus can be from its grid change times its own output."""
    search = flow.search
    units = np.column_stack([part.high for part in windows])[:, search.column_of_point]
    error = units * search.menu.unit_error_pu * flow.bank_output(known.voltage2.high)
    if flow.impedance_banks:
        error += flow.tree.descendants_sum(change * output_steps(flow, known).largest_magnitude)
    return error


def _bank_costs(
    search: Search, slope: Interval, multipliers: Multipliers, cost_weight: float
) -> tuple[list[Floats], float]:
    """Per column, what an option is charged; and the part of the bound that no column carries."""
    rules, menu, space = search.study.banks, search.menu, search.space
    per_invested = cost_weight * search.study.costs.ownership_factor + multipliers.budget_price
    per_bank = multipliers.count_price if search.counted_banks is None else 0.0
    constant = -multipliers.budget_price * ((rules.budget or 0) + BUDGET_TOLERANCE)
    constant -= per_bank * (rules.max_total or 0)
    if not search.switched:
        return [per_invested * menu.investment + per_bank * menu.bank_count], constant

    # Each column rents what it has in service, and each bus builds whatever its rents best repay.
    rent = multipliers.rent
    if rent is None:
        benefit = np.maximum(-slope.low, 0) + 1e-30
        rent = benefit / benefit.sum(axis=1, keepdims=True) * per_invested
        rent *= (space.size_price / space.size_kvar).min() * BASE_KVA
    size_pu = space.size_kvar / BASE_KVA
    price = per_invested * space.size_price + per_bank
    fixed = price - np.outer(rent.sum(axis=1), size_pu)
    switched = (
        price
        + per_invested * space.switch_price
        - np.outer(np.maximum(rent, 0).sum(axis=1), size_pu)
    )
    best_bank = np.minimum(fixed, switched).min(axis=1)[search.allowed]
    full_bus = per_invested * rules.site_cost + rules.max_per_bus * np.minimum(best_bank, 0)
    constant += float(np.minimum(full_bus, 0).sum())
    return [np.outer(column, menu.rating_pu) for column in rent.T], constant
