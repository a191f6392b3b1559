"""The problem put to the solver, and its answer.

    minimise f(x)   subject to   lower ≤ x ≤ upper,   row_lower ≤ c(x) ≤ row_upper

The Lagrangian is f + y·c, so raising a row's function by ε raises the optimum by y·ε.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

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
    # What the objective pays per unit by which a row leaves its bounds; inf where it may not.
    violation_price: Floats | None = None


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
