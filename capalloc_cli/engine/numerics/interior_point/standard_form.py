"""The program restated with equalities and simple bounds only.

    minimise f(x) + price·a   subject to   c(x) ± a = target,   gaps of w = (x, a) to its bounds ≥ 0

The auxiliaries a are the slack of each inequality, and the excess and shortfall of each row that
may be violated. Each is in one row, so it adds nothing to the size of the Newton system.
"""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.engine.numerics.interior_point.program import Bounds, Functions, Start
from capalloc_cli.model.arrays import Floats, Ints

NARROWEST_RANGE = 1e-10  # a fixed variable gets this much room, to have an interior


def gather(index: Ints, values: Floats, size: int) -> Floats:
    """Sums of the values that share an index."""
    return np.bincount(index, values, size).astype(np.float64, copy=False)


@dataclass(frozen=True, eq=False)
class Iterate:
    w: Floats
    gaps: Floats  # carried along, since w − bound loses its digits near the bound
    y: Floats
    z: Floats  # the multipliers of the gaps
    objective: float
    residual: Floats

    @property
    def barrier(self) -> float:
        return float(self.gaps @ self.z) / max(len(self.z), 1)


class StandardForm:
    def __init__(self, functions: Functions, bounds: Bounds, objective_weight: float = 1.0) -> None:
        self.functions = functions
        self.objective_weight = objective_weight
        price = bounds.violation_price
        if price is None:
            price = np.full(functions.row_count, np.inf)
        # Between crossed bounds the summed violation is constant, as it is between sorted ones.
        low = np.minimum(bounds.row_lower, bounds.row_upper)
        high = np.maximum(bounds.row_lower, bounds.row_upper)
        slack = self._slack_rows = np.flatnonzero(low < high)
        excess = np.flatnonzero(np.isfinite(price) & np.isfinite(high))
        shortfall = np.flatnonzero(np.isfinite(price) & np.isfinite(low))
        soft = np.concatenate([excess, shortfall])
        self.auxiliary_row = np.concatenate([slack, soft])
        self.auxiliary_sign = np.repeat([-1.0, 1.0], [len(slack) + len(excess), len(shortfall)])
        self._price = np.concatenate([np.zeros(len(slack)), price[soft]])
        self._target = np.where(low < high, 0.0, low)

        self._lower = np.concatenate([bounds.lower, low[slack], np.zeros(len(soft))])
        upper = np.concatenate([bounds.upper, high[slack], np.full(len(soft), np.inf)])
        self._upper = np.maximum(upper, self._lower + NARROWEST_RANGE)
        floored = np.flatnonzero(np.isfinite(self._lower))
        capped = np.flatnonzero(np.isfinite(self._upper))
        self.gap_index = np.concatenate([floored, capped])
        self.gap_sign = np.repeat([1.0, -1.0], [len(floored), len(capped)])
        self._gap_origin = np.concatenate([self._lower[floored], self._upper[capped]])
        self.size = len(self._lower)

    def values(self, w: Floats) -> tuple[float, Floats]:
        """The objective and the rows' residuals."""
        x, auxiliary = self.split(w)
        objective, rows = self.functions.values(x)
        residual = rows - self._target + self.sum_by_row(self.auxiliary_sign * auxiliary)
        return self.objective_weight * objective + float(self._price @ auxiliary), residual

    def derivatives(self, w: Floats) -> tuple[Floats, Floats]:
        """The objective's gradient in w and the Jacobian's entries in x."""
        gradient, jacobian = self.functions.derivatives(self.split(w)[0])
        return np.concatenate([self.objective_weight * gradient, self._price]), jacobian

    def row_forces(self, jacobian: Floats, y: Floats) -> Floats:
        """The gradient of y·residual in w."""
        rows, columns = self.functions.jacobian_pattern
        on_x = gather(columns, jacobian * y[rows], self.functions.variable_count)
        return np.concatenate([on_x, self.auxiliary_sign * y[self.auxiliary_row]])

    def gap_forces(self, z: Floats) -> Floats:
        """The gradient of z·gaps in w."""
        return gather(self.gap_index, self.gap_sign * z, self.size)

    def split(self, w: Floats) -> tuple[Floats, Floats]:
        return w[: self.functions.variable_count], w[self.functions.variable_count :]

    def sum_by_row(self, per_auxiliary: Floats) -> Floats:
        return gather(self.auxiliary_row, per_auxiliary, self.functions.row_count)

    def first_iterate(self, start: Start) -> Iterate:
        """The start moved inside its bounds, with every gap × multiplier at the barrier."""
        margin = np.minimum(min(start.barrier, 1.0) / 10, (self._upper - self._lower) / 4)
        floor, ceiling = self._lower + margin, self._upper - margin
        x = np.clip(start.x, self.split(floor)[0], self.split(ceiling)[0])
        rows = self.functions.values(x)[1]
        slack = slice(len(x), len(x) + len(self._slack_rows))
        inside = self._target.copy()
        inside[self._slack_rows] = np.clip(rows[self._slack_rows], floor[slack], ceiling[slack])
        soft = slice(len(self._slack_rows), None)
        price = self._price[soft]
        beyond = np.maximum(self.auxiliary_sign * (inside - rows)[self.auxiliary_row], 0)[soft]
        # A barrier far below what the start pays for its violations would allow only tiny steps.
        barrier = max(start.barrier, float(price @ beyond) / max(len(price), 1))
        w = np.concatenate([x, inside[self._slack_rows], beyond + barrier / price])
        gaps = self.gap_sign * (w[self.gap_index] - self._gap_origin)
        y = np.zeros(len(rows)) if start.multipliers is None else start.multipliers
        return Iterate(w, gaps, y, barrier / gaps, *self.values(w))
