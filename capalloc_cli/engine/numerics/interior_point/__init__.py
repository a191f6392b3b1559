"""A primal-dual interior-point solver for sparse nonlinear programs. It knows nothing of grids."""

from capalloc_cli.engine.numerics.interior_point.program import (
    Bounds,
    Functions,
    Pattern,
    Solution,
    Start,
)
from capalloc_cli.engine.numerics.interior_point.solver import InteriorPoint

__all__ = ["Bounds", "Functions", "InteriorPoint", "Pattern", "Solution", "Start"]
