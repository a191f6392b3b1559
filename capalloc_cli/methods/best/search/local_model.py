"""Costs and limits near a reference plan, approximately. It guides; it proves nothing."""

from functools import cached_property

import numpy as np

from capalloc_cli.engine.solver import Linearisation
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.search.problem import Reference
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.network import BASE_KVA


class LocalModel:
    def __init__(self, search: Search, reference: Reference) -> None:
        self.search, self.reference = search, reference
        self._point_count = len(search.problem.study.points)
        self._linearisations: dict[int, Linearisation] = {}

    @cached_property
    def slope(self) -> Floats:
        """Of the cost of losses, per bus and column."""
        slope = np.zeros((self.search.problem.bus_count, self._point_count))
        for point in np.flatnonzero(self.search.problem.loss_price).tolist():
            slope[:, point] = self._at(point).loss_gradient()
        slope *= self.search.problem.loss_price
        kva_price = self.search.problem.study.points.price_per_kva * BASE_KVA
        for point in np.flatnonzero(kva_price).tolist():
            slope[:, point] += kva_price[point] * self._at(point).source_kva_gradient()
        return self.search.problem.by_column(slope)

    @cached_property
    def installed_below_pu(self) -> Floats:
        return self.search.problem.tree.subtree_sum(self.reference.rating_pu)

    @cached_property
    def branch_curvature(self) -> Floats:
        """Per bus and column, the weight of the squared change in what is installed below it."""
        curvature = [self._at(point).edge_curvature() for point in range(self._point_count)]
        return self.search.problem.by_column(
            np.column_stack(curvature) * self.search.problem.loss_price
        )

    def useful_pu(self, installed_below_pu: Floats) -> Floats:
        """About the most worth having below each bus: its reactive load, or more than it has."""
        study = self.search.problem.study
        load_pu = self.search.problem.tree.subtree_sum(np.abs(study.grid.load_kva.imag) / BASE_KVA)
        return np.maximum(installed_below_pu * 1.25, load_pu * float(study.points.scale.max()))

    def site_curvature(self, buses: Ints) -> Floats:
        """Per column, the loss cost's H among these buses, on the network as it is."""
        problem = self.search.problem
        curvature = np.zeros((problem.column_count, len(buses), len(buses)))
        for column, price in enumerate(problem.by_column(problem.loss_price)):
            point = int(np.argmax(problem.loss_price * (problem.column_of_point == column)))
            curvature[column] = price * self._at(point).loss_curvature(buses)
        return curvature

    @cached_property
    def excess(self) -> Floats:
        """Per limit row and operating point. A row of Multipliers indexes it flat."""
        return self.search.problem.excess(self.reference)

    def predicted_excess(self, rating_pu: Floats) -> Floats:
        change = rating_pu - self.reference.rating_pu
        excess = self.excess.copy()
        for point, column in enumerate(self.search.problem.column_of_point.tolist()):
            if np.isfinite(excess[:, point]).any():
                excess[:, point] += self._at(point).excess_change(change[:, column])
        return excess

    def row_columns(self, rows: Ints) -> Ints:
        return self.search.problem.column_of_point[rows % self._point_count]

    def row_slopes(self, rows: Ints) -> Floats:
        """Per row and bus, the slope of the excess in the rating of that row's column."""
        limit, points = np.divmod(rows, self._point_count)
        slopes = np.zeros((len(rows), self.search.problem.bus_count))
        for point in np.unique(points).tolist():
            own = points == point
            slopes[own] = self._at(point).excess_gradients(limit[own])
        return slopes

    def priced_slope(self, multipliers: Multipliers) -> Floats:
        """Of the cost of losses plus the priced limits."""
        slope = self.slope.copy()
        limit, points = np.divmod(multipliers.rows, self._point_count)
        for point in np.unique(points).tolist():
            own = points == point
            prices = multipliers.row_prices[own]
            column = self.search.problem.column_of_point[point]
            slope[:, column] += self._at(point).weighted_excess_gradient(limit[own], prices)
        return slope

    def worst_rows(
        self, excess: Floats, *, above: float, most: int, peaks_only: bool = False
    ) -> Ints:
        """Rows with the highest excess. Voltages worse than their neighbours' go first, since
        those along one lateral all say the same thing."""
        below = np.flatnonzero(self.search.problem.limits.upstream >= 0)
        over = self.search.problem.limits.upstream[below]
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
