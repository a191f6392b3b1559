"""The solver on problems of Hock and Schittkowski (1981), with CasADi's derivatives."""

import casadi as ca
import numpy as np
import pytest

from capalloc_cli.engine.numerics.interior_point import Bounds, InteriorPoint, Pattern, Start

INF = np.inf
ZERO, POSITIVE = (0, 0), (0, INF)


class DenseFunctions:
    def __init__(self, statement, size):
        x = ca.SX.sym("x", size)
        objective, rows = statement(*ca.vertsplit(x))
        self.row_bounds = np.array([bounds for _, bounds in rows], float).reshape(-1, 2)
        c = ca.vertcat(ca.SX(0, 1), *(row for row, _ in rows))
        weight, y = ca.SX.sym("weight"), ca.SX.sym("y", len(rows))
        self.variable_count, self.row_count = size, len(rows)
        self.jacobian_pattern = Pattern(*np.indices((len(rows), size)).reshape(2, -1))
        self.hessian_pattern = Pattern(*np.indices((size, size)).reshape(2, -1))
        self.saturating = np.zeros(0, int)
        self._values = ca.Function("v", [x], [objective, c])
        self._first = ca.Function("d", [x], [ca.gradient(objective, x), ca.jacobian(c, x)])
        hessian = ca.hessian(weight * objective + ca.dot(y, c), x)[0]
        self._second = ca.Function("h", [x, weight, y], [hessian])

    def values(self, x):
        objective, rows = self._values(x)
        return float(objective), rows.full().ravel()

    def derivatives(self, x):
        return tuple(part.full().ravel() for part in self._first(x))

    def hessian(self, x, objective_weight, multipliers):
        return self._second(x, objective_weight, multipliers).full().ravel()


def solve(statement, start, lower=-INF, upper=INF, *, penalty=INF, warm=None, **options):
    functions = DenseFunctions(statement, len(start))
    ones = np.ones(len(start))
    bounds = Bounds(
        ones * lower, ones * upper, *functions.row_bounds.T, np.ones(functions.row_count) * penalty
    )
    return InteriorPoint(functions, **options).minimise(bounds, warm or Start(ones * start))


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2, []


def hs6(a, b):
    return (1 - a) ** 2, [(10 * (b - a**2), ZERO)]


def hs7(a, b):
    return ca.log(1 + a**2) - b, [((1 + a**2) ** 2 + b**2 - 4, ZERO)]


def hs10(a, b):
    return a - b, [(-3 * a**2 + 2 * a * b - b**2 + 1, POSITIVE)]


def hs14(a, b):
    rows = [(a - 2 * b + 1, ZERO), (1 - a**2 / 4 - b**2, POSITIVE)]
    return (a - 2) ** 2 + (b - 1) ** 2, rows


def hs21(a, b):
    return a**2 / 100 + b**2 - 100, [(10 * a - b - 10, POSITIVE)]


def hs36(a, b, c):
    return -a * b * c, [(72 - a - 2 * b - 2 * c, POSITIVE)]


def hs39(a, b, c, d):
    return -a, [(b - a**3 - c**2, ZERO), (a**2 - b - d**2, ZERO)]


def hs40(a, b, c, d):
    return -a * b * c * d, [(a**3 + b**2 - 1, ZERO), (a**2 * d - c, ZERO), (d**2 - b, ZERO)]


def hs65(a, b, c):
    objective = (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2
    return objective, [(48 - a**2 - b**2 - c**2, POSITIVE)]


def hs71(a, b, c, d, product=25):
    rows = [(a * b * c * d, (product, INF)), (a**2 + b**2 + c**2 + d**2, (40, 40))]
    return a * d * (a + b + c) + c, rows


def twice_the_same_row(a, b):
    return a**2 + b**2, [(a + b - 2, ZERO), (2 * a + 2 * b - 4, ZERO)]


def double_well(a):
    return a**4 - 2 * a**2, []


def disc_and_distant_line(a, b):
    return a + 2 * b, [(a**2 + b**2, (-INF, 1)), (a + b, (3, INF))]


HS71 = (hs71, [1, 5, 5, 1], 1, 5)
PROBLEMS = {
    "rosenbrock": ((rosenbrock, [-1.2, 1]), 0),
    "hs1": ((rosenbrock, [-2, 1], [-INF, -1.5]), 0),
    "hs6": ((hs6, [-1.2, 1]), 0),
    "hs7": ((hs7, [2, 2]), -(3**0.5)),
    "hs10": ((hs10, [-10, 10]), -1),
    "hs14": ((hs14, [2, 2]), 9 - 2.875 * 7**0.5),
    "hs21": ((hs21, [-1, -1], [2, -50], 50), -99.96),
    "hs36": ((hs36, [10, 10, 10], 0, [20, 11, 42]), -3300),
    "hs39": ((hs39, [2, 2, 2, 2]), -1),
    "hs40": ((hs40, [0.8] * 4), -0.25),
    "hs65": ((hs65, [-5, 5, 0], [-4.5, -4.5, -5], [4.5, 4.5, 5]), 0.9535288567),
    "hs71": (HS71, 17.0140173),
    "dependent rows": ((twice_the_same_row, [5, -1]), 2),
    "start beside a maximum": ((double_well, [0.01]), -1),
    "fixed variable": ((rosenbrock, [0, 0], [2, -INF], [2, INF]), 1),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_reaches_the_known_optimum(name):
    problem, optimum = PROBLEMS[name]
    solution = solve(*problem)
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(optimum, abs=1e-6)
    assert solution.violation < 1e-7


def test_multipliers_are_the_slopes_of_the_optimum():
    solution, step = solve(*HS71), 1e-4
    assert solution.x == pytest.approx([1, 4.7429996, 3.8211500, 1.3794083], abs=1e-6)
    tighter_row = solve(lambda *x: hs71(*x, product=25 + step), *HS71[1:])
    tighter_bound = solve(hs71, [1, 5, 5, 1], [1 + step, 1, 1, 1], 5)
    slopes = (
        np.array([tighter_row.objective, tighter_bound.objective]) - solution.objective
    ) / step
    assert [-solution.multipliers[0], solution.bound_multipliers[0]] == pytest.approx(slopes, 1e-3)


def test_a_warm_start_saves_iterations():
    cold = solve(*HS71)
    warm = solve(*HS71, warm=Start(cold.x, cold.multipliers, barrier=1e-6))
    assert warm.objective == pytest.approx(cold.objective)
    assert warm.iterations <= cold.iterations / 2


@pytest.mark.parametrize(
    ("problem", "least_violation"),
    [
        ((disc_and_distant_line, [0, 0]), 3 - 2**0.5),
        ((lambda a: (a, [(a**2 + 1, ZERO)]), [3]), 1),
        ((lambda a: (a, [(a, (2, 2))]), [0], 0, 1), 1),
    ],
)
def test_reports_infeasibility_with_the_least_violation(problem, least_violation):
    solution = solve(*problem)
    assert solution.status == "infeasible"
    assert solution.violation == pytest.approx(least_violation, abs=1e-5)


def test_a_soft_row_gives_way_at_its_penalty():
    solution = solve(disc_and_distant_line, [0, 0], penalty=np.array([INF, 10.0]))
    assert solution.status == "optimal"
    assert solution.x == pytest.approx(np.array([9, 8]) / np.hypot(9, 8), abs=1e-6)
    assert solution.multipliers[1] == pytest.approx(-10)


def test_never_calls_an_unfinished_or_unbounded_run_optimal():
    assert solve(rosenbrock, [-1.2, 1], max_iterations=3).status == "iteration_limit"
    assert solve(lambda a: (-(a**2), []), [1]).status in ("iteration_limit", "stalled")


def test_crossed_row_bounds_are_infeasible():
    assert solve(lambda a: (a, [(a, (2, 1))]), [0]).status == "infeasible"
