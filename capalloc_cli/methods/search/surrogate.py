"""Costs and limits near a reference plan, approximately. It guides; it proves nothing."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capalloc_cli.engine.solver import Linearisation
from capalloc_cli.methods.search.problem import Multipliers, Reference
from capalloc_cli.methods.search.search import Search
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.network import BASE_KVA

HEADROOM = 1.25  # a range of kvar reaches this many times what is installed


@dataclass(frozen=True, eq=False)
class Kinks:
    """Where a cost that is paid only above zero starts or stops. Past that point it leaves its
    tangent, so each source at each operating point is like a limit with a finite penalty."""

    excess: Floats  # in per unit; not above zero at the reference
    slopes: Floats  # per row and bus
    price: Floats
    source: Ints
    period: Ints
    is_paid: Bools | None  # at the reference, per source and operating point

    def paid_share(self, multipliers: Floats) -> Floats | None:
        """The share of the price that these multipliers on the rows amount to."""
        if self.is_paid is None:
            return None
        share = np.clip(multipliers / np.maximum(self.price, np.finfo(float).tiny), 0, 1)
        return np.abs(self.is_paid - share.reshape(self.is_paid.shape))


class Surrogate:
    def __init__(self, search: Search, reference: Reference) -> None:
        self.search, self.problem, self.reference = search, search.problem, reference
        self._point_count = len(self.problem.study.points)
        self._linearisations: dict[int, Linearisation] = {}

    @cached_property
    def slope(self) -> Floats:
        """Of the cost terms in the rating of new banks, per bus and period."""
        slope = np.zeros((self.problem.bus_count, self._point_count))
        for term in self.problem.evaluator.cost_terms:
            for point in np.flatnonzero(term.price).tolist():
                slope[:, point] += term.slope(self.reference.solved, point, self._at(point))
        return self.problem.by_period(slope * BASE_KVA)

    @cached_property
    def kinks(self) -> Kinks:
        problem, solved = self.problem, self.reference.solved
        term = next((each for each in problem.evaluator.cost_terms if each.only_above_zero), None)
        if term is None:
            none, no_slopes = np.zeros(0, np.int64), np.zeros((0, problem.bus_count))
            return Kinks(np.zeros(0), no_slopes, np.zeros(0), none, none, None)
        value_pu = term.quantity(solved) / BASE_KVA
        source, point = np.indices(value_pu.shape).reshape(2, -1)
        gradients = [term.gradient(self._at(at), solved.source_kva[:, at]) for at in solved.point]
        slopes = np.stack(gradients, axis=1) * np.where(value_pu > 0, -1, 1)[:, :, None]
        price, period = term.price[point] * BASE_KVA, problem.period_of_point[point]
        excess = -np.abs(value_pu).ravel()
        return Kinks(excess, slopes[source, point], price, source, period, value_pu > 0)

    def kink_cost(self, buses: Ints, below_pu: Floats, periods: Bools) -> Floats:
        """What the kinks add with these ratings below these buses, each of which has all of its
        source's banks below it. The dynamic programme knows only that total, so each slope is
        taken at its mean."""
        kinks, source_of = self.kinks, self.problem.source_of_bus
        cost = np.zeros(len(buses))
        for row in np.flatnonzero(periods[kinks.period]).tolist():
            fed = source_of == kinks.source[row]
            if (sites := fed & self.problem.allowed).any():
                change = below_pu - self.installed_below_pu[buses, kinks.period[row]]
                excess = kinks.excess[row] + kinks.slopes[row, sites].mean() * change
                cost += kinks.price[row] * np.maximum(excess, 0) * fed[buses]
        return cost

    def cost_change(self, counts: Ints) -> float:
        """The predicted change in cost, from the reference to a plan with these new banks."""
        problem, reference = self.problem, self.reference
        change = problem.space.kvar(counts) / BASE_KVA - reference.rating_pu
        flows = self.slope * change + self.branch_curvature * problem.tree.subtree_sum(change) ** 2
        banks = problem.space.batch(counts[None], reference.changes).bank_cost(problem.study)
        kinks = self.kinks
        excess = kinks.excess + (kinks.slopes * change.T[kinks.period]).sum(axis=1)
        banks += kinks.price @ np.maximum(excess, 0)
        return float(flows.sum() + banks[0] - reference.costs.bank_cost[0])

    @cached_property
    def installed_below_pu(self) -> Floats:
        return self.problem.tree.subtree_sum(self.reference.rating_pu)

    @cached_property
    def branch_curvature(self) -> Floats:
        """Per bus and period, the weight of the squared change in what is installed below it."""
        curvature = [self._at(point).edge_curvature() for point in range(self._point_count)]
        return self.problem.by_period(np.column_stack(curvature) * self.problem.loss_price)

    def useful_pu(self, installed_below_pu: Floats) -> Floats:
        """About the most worth having below each bus: its reactive load, or more than it has."""
        study = self.problem.study
        load_pu = self.problem.tree.subtree_sum(np.abs(study.grid.load_kva.imag) / BASE_KVA)
        highest_pu = load_pu * float(study.points.reactive_scale.max())
        return np.maximum(installed_below_pu * HEADROOM, highest_pu)

    def site_curvature(self, buses: Ints) -> Floats:
        """Per period, H among these buses, such that ratings c add about cᵀ·H·c to the cost."""
        problem = self.problem
        curvature = np.zeros((problem.period_count, len(buses), len(buses)))
        for period, price in enumerate(problem.by_period(problem.loss_price)):
            point = int(np.argmax(problem.loss_price * (problem.period_of_point == period)))
            curvature[period] = price * self._at(point).loss_curvature(buses)
        return curvature

    @cached_property
    def excess(self) -> Floats:
        """Per limit row and operating point. A row of Multipliers indexes it flat."""
        return self.problem.excess(self.reference)

    def predicted_excess(self, rating_pu: Floats) -> Floats:
        change = rating_pu - self.reference.rating_pu
        excess = self.excess.copy()
        for point, period in enumerate(self.problem.period_of_point.tolist()):
            if np.isfinite(excess[:, point]).any():
                excess[:, point] += self._at(point).excess_change(change[:, period])
        return excess

    def row_periods(self, rows: Ints) -> Ints:
        return self.problem.period_of_point[rows % self._point_count]

    def row_slopes(self, rows: Ints) -> Floats:
        """Per row and bus, the slope of the excess in the rating of that row's period."""
        limit, points = np.divmod(rows, self._point_count)
        slopes = np.zeros((len(rows), self.problem.bus_count))
        for point in np.unique(points).tolist():
            own = points == point
            slopes[own] = self._at(point).excess_gradients(limit[own])
        return slopes

    def lagrangian_slope(self, multipliers: Multipliers) -> Floats:
        """The slope of the cost terms, plus those of the limits times their multipliers."""
        slope = self.slope.copy()
        limit, points = np.divmod(multipliers.rows, self._point_count)
        for point in np.unique(points).tolist():
            own = points == point
            weights = multipliers.on_rows[own]
            period = self.problem.period_of_point[point]
            slope[:, period] += self._at(point).weighted_excess_gradient(limit[own], weights)
        return slope

    def worst_rows(
        self, above: float, most: int, *, excess: Floats | None = None, peaks_only: bool = False
    ) -> Ints:
        """Rows with the highest excess. Voltages worse than their neighbours' go first, since
        those along one lateral all say the same thing."""
        excess = self.excess if excess is None else excess
        below = np.flatnonzero(self.problem.limits.upstream >= 0)
        over = self.problem.limits.upstream[below]
        outdone = np.zeros(excess.shape, bool)
        outdone[below] = excess[over] > excess[below]
        worse, point = np.nonzero(excess[below] >= excess[over])
        outdone[over[worse], point] = True
        rows = np.flatnonzero((excess > above) & ~(outdone & peaks_only))
        return rows[np.lexsort((-excess.flat[rows], outdone.flat[rows]))[:most]]

    def _at(self, point: int) -> Linearisation:
        if point not in self._linearisations:
            self._linearisations[point] = self.reference.solved.linearise(point)
        return self._linearisations[point]
