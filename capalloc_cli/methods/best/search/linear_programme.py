"""The local model with fractions of banks: a linear programme whose duals price the limits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from capalloc_cli.methods.best.search.local_model import LocalModel
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.tree.windows import Windows
from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.network import BASE_KVA

_ROW_ROUNDS = 6
_NEW_ROWS = 30
_SETUP_PIVOTS, _PIVOTS_PER_EFFORT = 500, 5000  # for each variable
_NEAR_BINDING = 2.0  # scaled slack up to which a row is kept for next time
_MAX_COLUMNS = 80_000  # beyond this it can take minutes
_ROW_SCALE = 1e3  # one bank moves an excess by about a thousandth
# Breaking a limit by 1 costs this many times the losses, so that there is always a solution.
_ELASTIC_PRICE = 1e4
# Where the pieces of a branch's parabola meet, in grid units from the reference.
_KNOTS = np.array([1, 2, 3, 5, 8, 16, 64, 1 << 40])


@dataclass(frozen=True, eq=False)
class Fractional:
    counts: Floats  # in service, per bus, size and column
    rating_pu: Floats
    multipliers: Multipliers


def solve_fractional(model: LocalModel, windows: list[Windows], rows: Ints) -> Fractional | None:
    """Starts from these limit rows and adds those found broken. None if too large or unsolved."""
    problem = model.search.problem
    per_bus = 2 * len(_KNOTS) + len(problem.space.size_kvar)
    if per_bus * sum(np.count_nonzero(part.high) for part in windows) > _MAX_COLUMNS:
        return None
    limited = problem.limits.any
    if limited:
        rows = np.union1d(rows, model.worst_rows(model.excess, above=0, most=_NEW_ROWS))
    programme = _Programme(model, windows)
    solution = None
    for _ in range(_ROW_ROUNDS):
        solution = programme.solve(rows)
        if solution is None or not limited:
            break
        excess = model.predicted_excess(solution.rating_pu)
        excess.flat[rows] = -np.inf
        broken = model.worst_rows(excess, above=1e-7, most=_NEW_ROWS + len(rows) // 2)
        if not len(broken):
            break
        rows = np.append(rows, broken)
    return solution


class _Programme:
    """Variables: fixed banks, switched banks and those in service, ratings, pieces of parabolas."""

    def __init__(self, model: LocalModel, windows: list[Windows]) -> None:
        self._model, search = model, model.search
        self._buses = np.flatnonzero(np.max([part.high for part in windows], axis=0))
        self._costs: list[Floats] = []
        self._upper: list[Floats] = []
        self._equal, self._at_most = _Rows(), _Rows()
        rules, space = search.problem.study.banks, search.problem.space
        buses, sizes, columns = len(self._buses), len(space.size_kvar), search.problem.column_count
        most = max(1, int(search.problem.choices.bank_count.max()))
        room = np.outer(search.problem.allowed[self._buses] * float(most), np.ones(sizes))

        self._rating = self._variables(
            model.slope[self._buses] * search.problem.choices.unit_pu, np.inf
        )
        self._defining = self._equal.new(np.zeros((buses, columns)))
        self._equal.put(self._defining, self._rating, 1)
        size_units = space.size_kvar / BASE_KVA / search.problem.choices.unit_pu
        price = np.broadcast_to(space.size_price + rules.site_cost / most, room.shape)
        prices = [price]
        if (
            search.problem.switched
        ):  # the bound charges the columns for anything above the lowest price
            price = np.broadcast_to(
                search.problem.lowest_price_per_pu * space.size_kvar / BASE_KVA, room.shape
            )
            prices = [price, price + space.switch_price]
        banks = [
            self._variables(part * search.problem.study.costs.ownership_factor, room)
            for part in prices
        ]
        self._in_service = [np.repeat(banks[0][:, :, None], columns, axis=2)]
        if search.problem.switched:
            on = self._variables(np.zeros((buses, sizes, columns)), np.inf)
            installed = self._at_most.new(np.zeros(on.shape))
            self._at_most.put(installed, on, 1)
            self._at_most.put(installed, banks[1][:, :, None], -1)
            self._in_service.append(on)
        for part in self._in_service:
            self._equal.put(self._defining[:, None, :], part, -size_units[:, None])

        per_bus = self._at_most.new(np.full(buses, float(most)))
        self._budget = self._at_most.new(np.array([] if rules.budget is None else [rules.budget]))
        self._count = self._at_most.new(
            np.array([] if rules.max_total is None else [rules.max_total])
        )
        for part, part_price in zip(banks, prices, strict=True):
            self._at_most.put(per_bus[:, None], part, 1)
            self._at_most.put(self._budget[:, None, None], part, part_price)
            self._at_most.put(self._count[:, None, None], part, 1)
        self._elastic_price = _ELASTIC_PRICE * max(model.reference.loss_cost, price.max(initial=1))
        self._soften(self._budget, 1 / max(rules.budget or 0, 1))
        self._soften(self._count, 1 / max(rules.max_total or 0, 1))
        for column, own in enumerate(windows):
            self._add_tree(column, own)
        self._limit_rows: dict[int, int] = {}

    def solve(self, rows: Ints) -> Fractional | None:
        from scipy.optimize import linprog  # slow to import, and most studies never need it

        search, problem = self._model.search, self._model.search.problem
        self._add_limits(
            np.array([row for row in rows.tolist() if row not in self._limit_rows], int)
        )
        costs, upper = np.concatenate(self._costs), np.concatenate(self._upper)
        if not len(self._buses):
            return None
        result = linprog(
            costs,
            *self._at_most.system(len(costs)),
            *self._equal.system(len(costs)),
            bounds=np.column_stack([np.zeros(len(costs)), upper]),
            method="highs-ds",
            options={"time_limit": search.budget.seconds_left(), "presolve": False},
        )
        search.budget.spent += len(costs) * (result.nit + _SETUP_PIVOTS) // _PIVOTS_PER_EFFORT
        if result.status != 0:
            return None
        prices = np.maximum(-result.ineqlin.marginals, 0)
        placed = list(self._limit_rows.values())
        kept = result.ineqlin.residual[placed] < _NEAR_BINDING
        rating_price = np.zeros((problem.bus_count, problem.column_count))
        rating_price[self._buses] = (
            -result.eqlin.marginals[self._defining] / problem.choices.unit_pu
        )
        multipliers = Multipliers(
            rows=np.array(list(self._limit_rows), np.int64)[kept],
            row_prices=prices[placed][kept] * _ROW_SCALE,
            budget_price=float(prices[self._budget].sum()),
            count_price=float(prices[self._count].sum()),
            rating_price=rating_price if problem.switched else None,
        )
        counts = np.zeros(problem.plan_shape)
        counts[self._buses] = sum(result.x[part] for part in self._in_service)
        rating_pu = np.einsum("bsc,s->bc", counts, problem.space.size_kvar / BASE_KVA)
        return Fractional(counts, rating_pu, multipliers)

    def _variables(self, cost: Floats, upper: Floats | float) -> Ints:
        first = sum(map(len, self._costs))
        self._costs.append(cost.ravel())
        self._upper.append(np.broadcast_to(upper, cost.shape).ravel())
        return first + np.arange(cost.size).reshape(cost.shape)

    def _soften(self, rows: Ints, weight: float) -> None:
        slack = self._variables(np.full(len(rows), self._elastic_price * weight), np.inf)
        self._at_most.put(rows, slack, -1)

    def _add_tree(self, column: int, windows: Windows) -> None:
        """Units below a bus = its window's low end + its pieces = its own + its children's."""
        model, search, buses = self._model, self._model.search, self._buses
        unit_pu = search.problem.choices.unit_pu
        centre = model.installed_below_pu[buses, column, None] / unit_pu
        knots = np.rint(centre) + np.concatenate([-_KNOTS[::-1], [0], _KNOTS])
        knots = np.clip(knots, windows.low[buses, None], windows.high[buses, None])
        owner, piece = np.nonzero(np.diff(knots))
        start, end = knots[owner, piece], knots[owner, piece + 1]
        curvature = model.branch_curvature[buses[owner], column] * unit_pu**2
        pieces = self._variables(curvature * (start + end - 2 * centre[owner, 0]), end - start)

        low = windows.low.astype(float)
        row_of_bus = np.full(search.problem.bus_count, -1)
        row_of_bus[buses] = self._equal.new((search.problem.tree.children_sum(low) - low)[buses])
        self._equal.put(row_of_bus[buses], self._rating[:, column], -1)
        self._equal.put(row_of_bus[buses[owner]], pieces, 1)
        parent = search.problem.tree.parent[buses[owner]]
        self._equal.put(row_of_bus[parent[parent >= 0]], pieces[parent >= 0], -1)

    def _add_limits(self, rows: Ints) -> None:
        model = self._model
        slopes, columns = model.row_slopes(rows), model.row_columns(rows)
        at_reference = (slopes * model.reference.rating_pu[:, columns].T).sum(axis=1)
        excess = model.excess.flat[rows] if len(rows) else 0
        placed = self._at_most.new((at_reference - excess) * _ROW_SCALE)
        slopes = slopes[:, self._buses] * model.search.problem.choices.unit_pu * _ROW_SCALE
        self._at_most.put(placed[:, None], self._rating[:, columns].T, slopes)
        self._soften(placed, 1 / _ROW_SCALE)
        self._limit_rows.update(zip(rows.tolist(), placed.tolist(), strict=True))


class _Rows:
    """Constraints of one sense, gathered as sparse entries."""

    def __init__(self) -> None:
        self._right_side: list[Floats] = []
        self._entries: list[list[Any]] = []

    def new(self, right_side: Floats) -> Ints:
        first = sum(map(len, self._right_side))
        self._right_side.append(right_side.ravel())
        return first + np.arange(right_side.size).reshape(right_side.shape)

    def put(self, rows: Ints, variables: Ints, values: Floats | float) -> None:
        self._entries.append(
            [part.ravel() for part in np.broadcast_arrays(rows, variables, values)]
        )

    def system(self, variable_count: int) -> tuple[Any, Floats]:
        rows, variables, values = (
            np.concatenate(part) for part in zip(*self._entries, strict=True)
        )
        right_side = np.concatenate(self._right_side)
        used = values != 0
        entries = (values[used], (rows[used], variables[used]))
        return sparse.coo_matrix(entries, (len(right_side), variable_count)), right_side
