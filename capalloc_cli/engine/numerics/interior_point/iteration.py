"""The iteration on one standard form: regularise, step, search along the step, test."""

import numpy as np

from capalloc_cli.engine.numerics.interior_point.kkt import KktSystem
from capalloc_cli.engine.numerics.interior_point.newton import (
    Direction,
    NewtonSystem,
    step_to_boundary,
)
from capalloc_cli.engine.numerics.interior_point.program import Start, Status
from capalloc_cli.engine.numerics.interior_point.standard_form import Iterate, StandardForm
from capalloc_cli.model.arrays import Floats

REGULARISATIONS = (0.0, *np.logspace(-6, 8, 15))
HALVINGS = 12
SUFFICIENT_GAIN = 1e-5
SHORT_STEP = 1e-3
MOST_SHORT_STEPS = 8  # in a row: the sign that the rows cannot be met from here


def _largest(values: Floats) -> float:
    return float(np.abs(values).max(initial=0.0))


class Iteration:
    def __init__(self, form: StandardForm, kkt: KktSystem, start: Start, tolerance: float) -> None:
        self._form = form
        self._kkt = kkt
        self._tolerance = tolerance
        self.point = form.first_iterate(start)
        self.count = 0
        self._short_steps = 0
        self._most_infeasibility = 10 * max(1.0, float(np.abs(self.point.residual).sum()))

    def run(self, max_iterations: int) -> Status:
        while True:
            newton = NewtonSystem(self._form, self.point)
            error = self._error(newton)
            if error <= self._tolerance and self._complementarity() <= self._tolerance:
                return "optimal"
            if self.count == max_iterations:
                return "iteration_limit"
            self.count += 1
            # A barrier that vanishes before the other errors pins the iterate to the wrong bounds.
            least_barrier = max(min(self.point.barrier, error) / 100, self._tolerance / 100)
            if self._short_steps == MOST_SHORT_STEPS or not self._advance(newton, least_barrier):
                return "stalled"

    def _multiplier_scale(self) -> float:
        return max(1.0, _largest(self.point.y) / 100)

    def _error(self, newton: NewtonSystem) -> float:
        stationarity = newton.lagrangian_gradient - self._form.gap_forces(self.point.z)
        errors = [_largest(stationarity) / self._multiplier_scale(), _largest(self.point.residual)]
        return float(np.max(errors))

    def _complementarity(self) -> float:
        return _largest(self.point.gaps * self.point.z) / self._multiplier_scale()

    def _advance(self, newton: NewtonSystem, least_barrier: float) -> bool:
        """Take a step, with the least regularisation that gives an acceptable one."""
        for regularisation in REGULARISATIONS:
            if not newton.factorise(self._kkt, regularisation):
                continue
            direction, barrier = newton.corrected_direction(least_barrier)
            if not newton.curves_upward(direction):
                continue
            # Unlike the plain Newton step, the corrected one need not lead downhill.
            if self._search(direction, barrier, 2):
                return True
            if self._search(newton.direction(barrier), barrier, HALVINGS):
                return True
        return False

    def _search(self, direction: Direction, barrier: float, halvings: int) -> bool:
        point = self.point
        share = min(max(0.99, 1 - barrier), 0.9999)
        primal = step_to_boundary(point.gaps, direction.gaps, share)
        dual = step_to_boundary(point.z, direction.z, share)
        for _ in range(halvings):
            w = point.w + primal * direction.w
            trial = Iterate(
                w,
                point.gaps + primal * direction.gaps,
                point.y + dual * direction.y,
                point.z + dual * direction.z,
                *self._form.values(w),
            )
            if self._improves(trial, barrier, primal):
                self.point = trial
                self._short_steps = self._short_steps + 1 if primal < SHORT_STEP else 0
                return True
            primal, dual = primal / 2, dual / 2
        return False

    def _improves(self, trial: Iterate, barrier: float, step: float) -> bool:
        """A step must lower the infeasibility or the barrier objective."""
        point = self.point
        before, after = np.abs(point.residual).sum(), np.abs(trial.residual).sum()
        if not (np.isfinite(trial.objective) and after <= self._most_infeasibility):
            return False
        if before > self._tolerance and after <= (1 - SUFFICIENT_GAIN * step) * before:
            return True
        rise = trial.objective - point.objective - barrier * np.log(trial.gaps / point.gaps).sum()
        # Rounding, and the price of restoring the rows, are no fault of the step.
        allowance = 1e-13 * max(1.0, abs(point.objective)) + np.abs(trial.y * point.residual).sum()
        return bool(rise <= allowance)
