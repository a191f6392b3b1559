"""A primal-dual interior-point method for smooth nonlinear programmes:

    minimise f(x)   subject to   lower ≤ x ≤ upper,   row_lower ≤ c(x) ≤ row_upper

The Lagrangian is f + y·c, so raising a row's function by ε raises the optimum by y·ε.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Protocol

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from capalloc_cli.model.arrays import Floats, Ints

# "optimal" and "infeasible" are local statements, as with any solver of nonconvex problems.
Status = Literal["optimal", "infeasible", "iteration_limit", "stalled"]


class Pattern(NamedTuple):
    """Where a sparse matrix may be nonzero. Values given for the same place are added."""

    rows: Ints
    columns: Ints


class Functions(Protocol):
    """f and c with their exact derivatives, on sparsity patterns that never change."""

    variable_count: int
    row_count: int
    jacobian_pattern: Pattern
    hessian_pattern: Pattern  # both triangles
    # Variables that enter through a function that flattens out. Newton's method would run uphill
    # where their own curvature is negative, so the solver takes its absolute value.
    saturating: Ints

    def values(self, x: Floats) -> tuple[float, Floats]:
        """f and c."""

    def derivatives(self, x: Floats) -> tuple[Floats, Floats]:
        """The gradient of f and the entries of the Jacobian of c."""

    def hessian(self, x: Floats, objective_weight: float, multipliers: Floats) -> Floats:
        """The entries of the Hessian of objective_weight·f + multipliers·c."""


@dataclass(frozen=True, eq=False)
class Bounds:
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    penalty: Floats  # for each unit by which a row leaves its bounds; inf where it may not


@dataclass(frozen=True, eq=False)
class Start:
    """For a warm start, give a solution's x and multipliers, and a small barrier."""

    x: Floats
    multipliers: Floats | None = None
    barrier: float = 0.1  # the first μ


@dataclass(frozen=True, eq=False)
class Solution:
    status: Status
    x: Floats  # when infeasible, a point of least violation
    objective: float
    multipliers: Floats  # y
    bound_multipliers: Floats  # ∇f + Jᵀy: positive at a lower bound, negative at an upper one
    violation: float  # the most by which a row leaves its bounds
    iterations: int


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
    """The programme restated in w = (x, a), with equalities and simple bounds only:

        minimise f(x) + penalty·a   subject to   c(x) ± a = target,   gaps of w to its bounds ≥ 0

    The auxiliaries a are the slack of each inequality, and the excess and shortfall of each row
    that may be violated. Each is in one row, so it adds nothing to the size of the Newton system.
    """

    def __init__(self, functions: Functions, bounds: Bounds, objective_weight: float) -> None:
        self.functions = functions
        self.objective_weight = objective_weight
        # Between crossed bounds the summed violation is constant, as it is between sorted ones.
        low = np.minimum(bounds.row_lower, bounds.row_upper)
        high = np.maximum(bounds.row_lower, bounds.row_upper)
        slack = self._slack_rows = np.flatnonzero(low < high)
        excess = np.flatnonzero(np.isfinite(bounds.penalty) & np.isfinite(high))
        shortfall = np.flatnonzero(np.isfinite(bounds.penalty) & np.isfinite(low))
        soft = np.concatenate([excess, shortfall])
        self.auxiliary_row = np.concatenate([slack, soft])
        self.auxiliary_sign = np.repeat([-1.0, 1.0], [len(slack) + len(excess), len(shortfall)])
        self._penalty = np.concatenate([np.zeros(len(slack)), bounds.penalty[soft]])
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
        return self.objective_weight * objective + float(self._penalty @ auxiliary), residual

    def derivatives(self, w: Floats) -> tuple[Floats, Floats]:
        """The objective's gradient in w and the Jacobian's entries in x."""
        gradient, jacobian = self.functions.derivatives(self.split(w)[0])
        return np.concatenate([self.objective_weight * gradient, self._penalty]), jacobian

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
        penalty = self._penalty[soft]
        beyond = np.maximum(self.auxiliary_sign * (inside - rows)[self.auxiliary_row], 0)[soft]
        # A barrier far below what the start pays for its violations would allow only tiny steps.
        barrier = max(start.barrier, float(penalty @ beyond) / max(len(penalty), 1))
        w = np.concatenate([x, inside[self._slack_rows], beyond + barrier / penalty])
        gaps = self.gap_sign * (w[self.gap_index] - self._gap_origin)
        y = np.zeros(len(rows)) if start.multipliers is None else start.multipliers
        return Iterate(w, gaps, y, barrier / gaps, *self.values(w))


LinearSolve = Callable[[Floats], Floats]


class KktSystem:
    """[[H, Jᵀ], [J, 0]] plus a diagonal."""

    def __init__(self, functions: Functions) -> None:
        self._size = functions.variable_count + functions.row_count
        hessian, jacobian = functions.hessian_pattern, functions.jacobian_pattern
        below = jacobian.rows + functions.variable_count
        diagonal = np.arange(self._size)
        self._rows = np.concatenate([hessian.rows, below, jacobian.columns, diagonal])
        self._columns = np.concatenate([hessian.columns, jacobian.columns, below, diagonal])
        self._ordered = False
        self._lay_out(diagonal)

    def factorise(self, hessian: Floats, jacobian: Floats, diagonal: Floats) -> LinearSolve | None:
        """A function that solves the system, or None if it is singular."""
        entries = np.concatenate([hessian, jacobian, jacobian, diagonal])
        self._matrix.data = np.bincount(self._slot, entries)
        ordering = "NATURAL" if self._ordered else "COLAMD"
        try:
            # Networks give no dense blocks worth gathering: narrow panels are faster.
            factors = splu(self._matrix, ordering, relax=1, panel_size=1)
        except RuntimeError:
            return None
        position = self._position
        if not self._ordered:
            self._ordered = True
            self._lay_out(factors.perm_c.astype(np.int64))
        return lambda right_side: np.asarray(factors.solve(right_side)[position])

    def _lay_out(self, position: Ints) -> None:
        """Find each entry's slot in the compressed matrix, with column k moved to position[k]."""
        size = self._size
        keys, self._slot = np.unique(
            position[self._columns] * size + self._rows, return_inverse=True
        )
        starts = np.searchsorted(keys, np.arange(size + 1) * size).astype(np.intc)
        rows = (keys % size).astype(np.intc)
        self._matrix = csc_array((np.zeros(len(keys)), rows, starts), shape=(size, size))
        self._position = position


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


REGULARISATIONS = (0.0, *np.logspace(-6, 8, 15))  # added to the diagonal, in turn
HALVINGS = 12  # of a step, in the line search
SUFFICIENT_GAIN = 1e-5  # the share of the infeasibility that a whole step must remove
SHORT_STEP = 1e-3
MOST_SHORT_STEPS = 8  # in a row: the sign that the rows cannot be met from here


def _largest(values: Floats) -> float:
    return float(np.abs(values).max(initial=0.0))


class Iteration:
    """Newton steps with a line search, from one start."""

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
            point, newton = self.point, NewtonSystem(self._form, self.point)
            scale = max(1.0, _largest(point.y) / 100)
            stationarity = newton.lagrangian_gradient - self._form.gap_forces(point.z)
            error = _largest(np.append(stationarity / scale, point.residual))
            complementarity = _largest(point.gaps * point.z) / scale
            if error <= self._tolerance and complementarity <= self._tolerance:
                return "optimal"
            if self.count == max_iterations:
                return "iteration_limit"
            self.count += 1
            # A barrier that vanishes before the other errors pins the iterate to the wrong bounds.
            least_barrier = max(min(point.barrier, error) / 100, self._tolerance / 100)
            if self._short_steps == MOST_SHORT_STEPS or not self._advance(newton, least_barrier):
                return "stalled"

    def _advance(self, newton: NewtonSystem, least_barrier: float) -> bool:
        """Take a step, with the least regularisation that gives an acceptable one."""
        for regularisation in REGULARISATIONS:
            if not newton.factorise(self._kkt, regularisation):
                continue
            direction, barrier = newton.corrected_direction(least_barrier)
            if not newton.curves_upward(direction):
                continue
            # Unlike the plain Newton step, the corrected one need not lead downhill.
            if self._search(direction, barrier, halvings=2):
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
        # Rounding, and the cost of restoring the rows, are no fault of the step.
        allowance = 1e-13 * max(1.0, abs(point.objective)) + np.abs(trial.y * point.residual).sum()
        return bool(rise <= allowance)


# In the search for a feasible point, rows that may be violated count for next to nothing.
SOFT_ROW_SHARE = 1e-6


class InteriorPoint:
    """Solves any number of programmes that share their sparsity."""

    def __init__(
        self, functions: Functions, *, tolerance: float = 1e-8, max_iterations: int = 150
    ) -> None:
        self._functions = functions
        self._kkt = KktSystem(functions)
        self._tolerance = tolerance
        self._max_iterations = max_iterations

    def minimise(self, bounds: Bounds, start: Start) -> Solution:
        if np.any(bounds.lower > bounds.upper):
            raise ValueError("a variable's lower bound is above its upper bound")
        first = self._iterate(bounds, start)
        if first.status == "optimal":
            return first
        # Find the point of least violation, and start again from there if it is feasible.
        penalty = np.where(np.isinf(bounds.penalty), 1.0, SOFT_ROW_SHARE)
        nearest = self._iterate(replace(bounds, penalty=penalty), Start(start.x), 0.0)
        spent = first.iterations + nearest.iterations
        if nearest.status != "optimal":
            return replace(first, iterations=spent)
        if self._breaks_hard_rows(bounds, nearest.x):
            return replace(nearest, status="infeasible", iterations=spent)
        second = self._iterate(bounds, Start(nearest.x))
        return replace(second, iterations=spent + second.iterations)

    def _iterate(self, bounds: Bounds, start: Start, objective_weight: float = 1.0) -> Solution:
        form = StandardForm(self._functions, bounds, objective_weight)
        # Trial points may overflow or leave a function's domain: the line search turns them down.
        with np.errstate(all="ignore"):
            iteration = Iteration(form, self._kkt, start, self._tolerance)
            status = iteration.run(self._max_iterations)
            x = form.split(iteration.point.w)[0]
            if status == "optimal" and self._breaks_hard_rows(bounds, x):
                status = "infeasible"  # a row's bounds are crossed
            return Solution(
                status=status,
                x=x,
                objective=self._functions.values(x)[0],
                multipliers=iteration.point.y,
                bound_multipliers=form.split(form.gap_forces(iteration.point.z))[0],
                violation=float(self._violations(bounds, x).max(initial=0.0)),
                iterations=iteration.count,
            )

    def _violations(self, bounds: Bounds, x: Floats) -> Floats:
        rows = self._functions.values(x)[1]
        return np.maximum(bounds.row_lower - rows, rows - bounds.row_upper)

    def _breaks_hard_rows(self, bounds: Bounds, x: Floats) -> bool:
        broken = self._violations(bounds, x) > 100 * self._tolerance
        return bool(np.any(broken & np.isinf(bounds.penalty)))
