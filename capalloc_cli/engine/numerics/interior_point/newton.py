"""Newton directions for the barrier problem, by Mehrotra's predictor and corrector."""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.engine.numerics.interior_point.kkt import KktSystem
from capalloc_cli.engine.numerics.interior_point.standard_form import Iterate, StandardForm, gather
from capalloc_cli.model.arrays import Floats

LEAST_CURVATURE = 1e-12
ROW_REGULARISATION = 1e-10  # lets dependent rows through


@dataclass(frozen=True, eq=False)
class Direction:
    w: Floats
    gaps: Floats
    y: Floats
    z: Floats


def step_to_boundary(values: Floats, change: Floats, share: float) -> float:
    """The longest step up to 1 that uses no more than `share` of any value."""
    return share / max(share, -float((change / values).min(initial=0.0)))


class NewtonSystem:
    """The optimality conditions, linearised at one iterate."""

    def __init__(self, form: StandardForm, point: Iterate) -> None:
        self._form = form
        self._point = point
        self.gradient, self._jacobian = form.derivatives(point.w)
        self.lagrangian_gradient = self.gradient + form.row_forces(self._jacobian, point.y)

    def factorise(self, kkt: KktSystem, regularisation: float) -> bool:
        form, point, functions = self._form, self._point, self._form.functions
        self._hessian = functions.hessian(form.split(point.w)[0], form.objective_weight, point.y)
        diagonal = gather(form.gap_index, point.z / point.gaps, form.size)
        diagonal += regularisation + LEAST_CURVATURE
        if len(functions.saturating):
            rows, columns = functions.hessian_pattern
            own = gather(rows, self._hessian * (rows == columns), functions.variable_count)
            diagonal[functions.saturating] -= 2 * np.minimum(own[functions.saturating], 0)
        self._diagonal = diagonal
        on_x, on_auxiliary = form.split(diagonal)
        on_rows = form.sum_by_row(1 / on_auxiliary) + (ROW_REGULARISATION if regularisation else 0)
        solve = kkt.factorise(self._hessian, self._jacobian, np.concatenate([on_x, -on_rows]))
        if solve is not None:
            self._solve = solve
        return solve is not None

    def direction(self, products: Floats | float) -> Direction:
        """The step that aims each gap × multiplier at `products`."""
        form, point = self._form, self._point
        force = form.gap_forces(products / point.gaps) - self.lagrangian_gradient
        on_x, on_auxiliary = form.split(force)
        give = form.auxiliary_sign / form.split(self._diagonal)[1]
        on_rows = -point.residual - form.sum_by_row(give * on_auxiliary)
        dx, dy = form.split(self._solve(np.concatenate([on_x, on_rows])))
        auxiliary = give * (form.auxiliary_sign * on_auxiliary - dy[form.auxiliary_row])
        dw = np.concatenate([dx, auxiliary])
        gaps = form.gap_sign * dw[form.gap_index]
        return Direction(dw, gaps, dy, (products - point.z * gaps) / point.gaps - point.z)

    def corrected_direction(self, least_barrier: float) -> tuple[Direction, float]:
        """Predict with no barrier, choose the barrier by how far that gets, and correct."""
        point = self._point
        predictor = self.direction(0.0)
        if not len(point.z):
            return predictor, 0.0
        primal = step_to_boundary(point.gaps, predictor.gaps, 1.0)
        dual = step_to_boundary(point.z, predictor.z, 1.0)
        reached = (point.gaps + primal * predictor.gaps) @ (point.z + dual * predictor.z)
        centring = min(float(reached / (point.gaps @ point.z)), 1.0) ** 3
        barrier = max(centring * point.barrier, least_barrier)
        # The second-order term is weighted by how much of the predictor could be taken.
        second_order = primal * dual * predictor.gaps * predictor.z
        return self.direction(barrier - second_order), barrier

    def curves_upward(self, direction: Direction) -> bool:
        """Whether the model is convex along the step: LU factors do not tell the inertia."""
        rows, columns = self._form.functions.hessian_pattern
        dw = direction.w
        curvature = self._hessian @ (dw[rows] * dw[columns]) + self._diagonal @ dw**2
        # The part of the step that only restores the rows may curve either way.
        allowance = np.abs((self._point.y + direction.y) * self._point.residual).sum()
        return bool(np.isfinite(curvature) and curvature + allowance >= 0)
