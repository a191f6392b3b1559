"""Costs and limits near a reference plan, approximately. It guides; it proves nothing."""

from functools import cached_property
from typing import Any

import numpy as np

from capalloc_cli.engine.balanced.flow import squared_magnitude
from capalloc_cli.engine.balanced.sensitivity import Sensitivity
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.search.state import Reference, Search
from capalloc_cli.model.arrays import Floats, Ints


class LocalModel:
    def __init__(self, search: Search, reference: Reference) -> None:
        self.search, self.reference = search, reference
        self._point_count = len(search.study.points)
        self._sensitivities: dict[int, Sensitivity] = {}
        self._row_functionals: dict[int, Any] = {}

    @cached_property
    def slope(self) -> Floats:
        """Of the cost of losses, per bus and column."""
        slope = np.zeros((self.search.bus_count, self._point_count))
        for point in np.flatnonzero(self.search.loss_price).tolist():
            slope[:, point] = self._sensitivity(point).loss_gradient()
        return self.search.by_column(slope * self.search.loss_price)

    @cached_property
    def installed_below_pu(self) -> Floats:
        return self.search.tree.subtree_sum(self.reference.rating_pu)

    @cached_property
    def branch_curvature(self) -> Floats:
        """Per bus and column, the weight of the squared change in what is installed below it.

        Loops and generators that hold a voltage offer other paths, so there it is too high.
        """
        search = self.search
        squared_voltage = squared_magnitude(self.reference.flow.voltage_pu)
        power = 1 if search.study.banks.model == "impedance" else -1
        per_point = _feeding_resistance(search)[:, None] * squared_voltage**power
        return search.by_column(per_point * search.loss_price)

    def useful_pu(self, installed_below_pu: Floats) -> Floats:
        """About the most worth having below each bus: its reactive load, or more than it has."""
        study = self.search.study
        load_pu = self.search.tree.subtree_sum(np.abs(study.network.load_pu.imag))
        return np.maximum(installed_below_pu * 1.25, load_pu * float(study.points.scale.max()))

    def site_curvature(self, buses: Ints) -> Floats:
        """Per column, the loss cost's H among these buses, on the network as it is."""
        search = self.search
        curvature = np.zeros((search.column_count, len(buses), len(buses)))
        for column, price in enumerate(search.by_column(search.loss_price)):
            point = int(np.argmax(search.loss_price * (search.column_of_point == column)))
            curvature[column] = price * self._sensitivity(point).loss_curvature(buses)
        return curvature

    @cached_property
    def excess(self) -> Floats:
        """Per limit row and operating point. A row of Multipliers indexes it flat."""
        return self.search.excess(self.reference)

    def predicted_excess(self, rating_pu: Floats) -> Floats:
        change = rating_pu - self.reference.rating_pu
        excess = self.excess.copy()
        for point, column in enumerate(self.search.column_of_point.tolist()):
            if np.isfinite(excess[:, point]).any():
                response = self._sensitivity(point).response(change[:, [column]])
                excess[:, point] += (self._functionals(point) @ response.conj()).real[:, 0]
        return excess

    def row_columns(self, rows: Ints) -> Ints:
        return self.search.column_of_point[rows % self._point_count]

    def row_slopes(self, rows: Ints) -> Floats:
        """Per row and bus, the slope of the excess in the rating of that row's column."""
        limit, points = np.divmod(rows, self._point_count)
        slopes = np.zeros((len(rows), self.search.bus_count))
        for point in np.unique(points).tolist():
            own = points == point
            functionals = self._functionals(point)[limit[own]].toarray()
            slopes[own] = self._sensitivity(point).gradients(functionals)
        return slopes

    def priced_slope(self, multipliers: Multipliers) -> Floats:
        """Of the cost of losses plus the priced limits."""
        slope = self.slope.copy()
        limit, points = np.divmod(multipliers.rows, self._point_count)
        for point in np.unique(points).tolist():
            own = points == point
            functional = multipliers.row_prices[own] @ self._functionals(point)[limit[own]]
            column = self.search.column_of_point[point]
            slope[:, column] += self._sensitivity(point).gradients(functional[None])[0]
        return slope

    def worst_rows(
        self, excess: Floats, *, above: float, most: int, peaks_only: bool = False
    ) -> Ints:
        """Rows with the highest excess. Voltages worse than their neighbours' go first, since
        those along one lateral all say the same thing."""
        parent = self.search.tree.parent
        child = np.flatnonzero(parent >= 0)
        outdone = np.zeros(excess.shape, bool)
        for offset in (0, self.search.bus_count):
            below, over = child + offset, parent[child] + offset
            outdone[below] |= excess[over] > excess[below]
            worse, point = np.nonzero(excess[below] >= excess[over])
            outdone[over[worse], point] = True
        rows = np.flatnonzero((excess > above) & ~(outdone & peaks_only))
        return rows[np.lexsort((-excess.flat[rows], outdone.flat[rows]))[:most]]

    def _sensitivity(self, point: int) -> Sensitivity:
        if point not in self._sensitivities:
            pricer, reference = self.search.pricer, self.reference
            demand = pricer.demand(reference.batch, np.zeros(1, np.int64), np.array([point]))
            self._sensitivities[point] = Sensitivity(pricer, demand, reference.flow.select([point]))
        return self._sensitivities[point]

    def _functionals(self, point: int) -> Any:
        if point not in self._row_functionals:
            flow = self.reference.flow.select([point])
            self._row_functionals[point] = self.search.pricer.limits.gradient(flow)
        return self._row_functionals[point]


def _feeding_resistance(search: Search) -> Floats:
    """Per bus, that of the tree's branch into it."""
    radial, branches = search.pricer.power_flow.radial, search.study.network.branches
    if radial is not None:
        return np.maximum(radial.impedance_pu.real, 0) * radial.squared_ratio
    resistance = np.zeros(search.bus_count)
    for near, far in ((branches.from_bus, branches.to_bus), (branches.to_bus, branches.from_bus)):
        feeds = search.tree.parent[far] == near
        resistance[far[feeds]] = branches.impedance_pu.real[feeds]
    return np.maximum(resistance, 0)
