"""The switch CH(x) of equation (1), composed with quadratic functions by the chain rule."""

import numpy as np

from capalloc_cli.engine.balanced.opf.quadratic import QuadraticRows
from capalloc_cli.engine.numerics.interior_point import Pattern
from capalloc_cli.engine.numerics.interior_point.standard_form import gather
from capalloc_cli.model.arrays import Floats

# The paper's ranges of x.
FREE = (0.0, 20.0)
CLOSED = (11.0, 20.0)
OPEN = (0.0, 0.001)


def switch(x: Floats) -> Floats:
    """CH(x) = (eˣ − 1)/(eˣ + 1)."""
    return np.tanh(x / 2)


class SwitchedFunctions:
    """Quadratics in u, where u = rating·CH(x) for the first variables and u = x for the others.

    The objective is loss_price·losses(u) + switch_price·u. The prices and ratings may be changed
    between solves.
    """

    def __init__(
        self, losses: QuadraticRows, rows: QuadraticRows, shape: tuple[int, int], switch_count: int
    ) -> None:
        self.row_count, self.variable_count = shape
        self.loss_price = 1.0
        self.rating: Floats = np.zeros(switch_count)
        self.switch_price: Floats = np.zeros(switch_count)
        self.saturating = np.arange(switch_count)
        self._switches = slice(switch_count)
        self._losses, self._rows = losses, rows
        self.jacobian_pattern = rows.jacobian_pattern
        sides = zip(losses.hessian_pattern, rows.hessian_pattern, strict=True)
        self._inner_pattern = Pattern(*map(np.concatenate, sides))
        self.hessian_pattern = Pattern(
            *(np.append(side, self.saturating) for side in self._inner_pattern)
        )

    def losses(self, x: Floats) -> float:
        return float(self._losses.values(self._inner(x))[0])

    def values(self, x: Floats) -> tuple[float, Floats]:
        u = self._inner(x)
        cost = self.loss_price * self._losses.values(u)[0] + self.switch_price @ u[self._switches]
        return float(cost), self._rows.values(u)

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        u, slope = self._inner(x), self._slope(x)
        columns = self._losses.jacobian_pattern.columns
        gradient = self.loss_price * gather(columns, self._losses.jacobian(u), len(x))
        gradient[self._switches] += self.switch_price
        return gradient * slope, self._rows.jacobian(u) * slope[self.jacobian_pattern.columns]

    def hessian(self, x: Floats, objective_weight: float, multipliers: Floats) -> Floats:
        """u′·(the Hessian in u)·u′, plus (the gradient in u)·u″ on the switches' diagonal."""
        slope = self._slope(x)
        of_losses = self._losses.hessian(np.array([objective_weight * self.loss_price]))
        inner = np.append(of_losses, self._rows.hessian(multipliers))
        inner *= slope[self._inner_pattern.rows] * slope[self._inner_pattern.columns]
        rows, columns = self.jacobian_pattern
        pull = gather(columns, self._rows.jacobian(self._inner(x)) * multipliers[rows], len(x))
        pull = pull[self._switches] + objective_weight * self.switch_price
        bend = -switch(x[self._switches]) * slope[self._switches]  # CH″ = −CH·CH′
        return np.append(inner, pull * bend)

    def _inner(self, x: Floats) -> Floats:
        u = x.copy()
        u[self._switches] = self.rating * switch(x[self._switches])
        return u

    def _slope(self, x: Floats) -> Floats:
        slope = np.ones(len(x))
        slope[self._switches] = self.rating / (1 + np.cosh(x[self._switches]))
        return slope
