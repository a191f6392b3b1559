"""Tabu search over moves and pairs of moves: ranked by the local model, priced by AC flows."""

import numpy as np

from capalloc_cli.engine.pricing.violations import rule_excess
from capalloc_cli.methods.best.search.local_model import LocalModel
from capalloc_cli.methods.best.search.moves import Moves
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.search.regions import separate_regions
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.model.arrays import Bools, Floats, Ints

_MAX_SITES = 160
_MAX_PAIRS = 60_000
_PRICED_PER_STEP = 20
_PRICED_PER_REGION_STEP = 5
_WATCHED_ROWS = 12
_TENURES = (3, 5, 2, 7, 4)  # steps for which a move may not be undone; varied to break cycles
_PENALTY_STEP = 1.6
_PENALTY_RANGE = 100
_EXCURSION = 20  # steps with no gain, before going back to the best plan
# The work of a step is about this many buses' worth, on top of the network's own.
_STEP_OVERHEAD = 150
_WORK = 250_000
_REGION_WORK = 500_000
_REGION_PATIENCES = (2, 10)  # the easy gains everywhere first, in case the work runs out


def improve_locally(search: Search, multipliers: Multipliers, *, patience: int) -> None:
    """Walk from the best plan until `patience` steps in a row have not improved on it."""
    if not search.problem.allowed.any() or len(search.problem.choices.units) == 1:
        return
    step_work = (search.problem.bus_count + _STEP_OVERHEAD) * len(search.problem.study.points)
    everywhere = np.ones(search.problem.bus_count, bool)
    _Walk(search, multipliers, everywhere).run(patience, max(2, _WORK // step_work))
    if patience and search.best.feasible:
        _improve_regions(search, multipliers, _REGION_WORK // step_work)


def _improve_regions(search: Search, multipliers: Multipliers, steps: int) -> None:
    """One walk over many feeders would hide a gain on one behind its excursions on the others."""
    reference = search.incumbent.offer_as_reference(search.best.counts)
    if reference is None:
        return
    # Each row's slopes are as long as the network, so take no more than there are steps for.
    regions = separate_regions(LocalModel(search, reference), multipliers, steps // 2)
    if len(regions) < 2:
        return
    for patience in _REGION_PATIENCES:
        for region in regions:
            steps -= _Walk(search, multipliers, region).run(patience, steps)


class _Walk:
    def __init__(self, search: Search, multipliers: Multipliers, region: Bools) -> None:
        self._search = search
        self._allowed = search.problem.allowed & region
        self._priced_per_step = _PRICED_PER_STEP if region.all() else _PRICED_PER_REGION_STEP
        self._own_rows = region[search.problem.limits.bus]
        self._counts = search.best.counts
        self._visited = {self._counts.tobytes()}
        self._step = 0
        # Per direction (down, up), bus and column: the step from which it may move that way again.
        self._free_from = np.zeros(
            (2, search.problem.bus_count, search.problem.column_count), np.int64
        )
        # For a violation of 1. It rises while limits are broken and falls while they are met.
        self._usual_penalty = 10 * (search.best.cost + search.problem.bank_price_scale)
        if search.best.feasible and multipliers.row_prices.any():
            self._usual_penalty = min(self._usual_penalty, float(multipliers.row_prices.max()))
        self._penalty = self._usual_penalty
        self._sites = np.zeros(0, np.int64)
        self._curvature = np.zeros(0)

    def run(self, patience: int, most_steps: int) -> int:
        """Returns the number of steps taken."""
        search, idle = self._search, 0
        while self._step < most_steps and idle <= patience:
            search.budget.seconds_left()
            before = search.best
            if not self._take_step():
                break
            idle = idle + 1 if search.best is before else 0
            if idle % _EXCURSION == _EXCURSION - 1:
                self._return_to_best()
        return self._step

    def _take_step(self) -> bool:
        """Move to the best neighbour not yet visited, better or not. False if there is none."""
        search = self._search
        reference = search.incumbent.offer_as_reference(self._counts)
        if reference is None:
            return False
        model = LocalModel(search, reference)
        if self._step == 0 or (len(self._sites) < self._allowed.sum() and self._step % 4 == 0):
            self._sites = self._choose_sites(model)
            self._curvature = model.site_curvature(self._sites)
        plans, tabu = self._promising_neighbours(model)
        if not len(plans):
            return False
        before = search.best
        prices = search.incumbent.offer(plans)
        merit = prices.total_cost + self._penalty * prices.violation
        if search.best is not before:
            chosen, feasible = search.best.counts, search.best.feasible
        else:
            index = np.lexsort((merit, tabu, np.isinf(merit)))[0]
            chosen, feasible = plans[index], bool(prices.feasible[index])
        change = search.problem.space.kvar(chosen - self._counts)
        self._step += 1
        self._free_from[np.stack([change > 0, change < 0])] = (
            self._step + _TENURES[self._step % len(_TENURES)]
        )
        self._penalty *= _PENALTY_STEP ** (-1 if feasible else 1)
        self._penalty = max(self._penalty, self._usual_penalty / _PENALTY_RANGE)
        if search.best.feasible:
            self._penalty = min(self._penalty, self._usual_penalty * _PENALTY_RANGE)
        self._counts = chosen
        self._visited.add(chosen.tobytes())
        return True

    def _return_to_best(self) -> None:
        """The plans visited stay barred, so the next excursion goes another way."""
        self._counts = self._search.best.counts
        self._free_from[:] = 0

    def _choose_sites(self, model: LocalModel) -> Ints:
        """All allowed buses, or on a large network those in use, beside them and most promising."""
        problem = self._search.problem
        allowed = np.flatnonzero(self._allowed)
        if len(allowed) <= _MAX_SITES:
            return allowed
        gain = -model.slope.sum(axis=1)
        if problem.limits.any:
            broken = model.worst_rows(model.excess, above=0, most=_WATCHED_ROWS)
            gain -= self._penalty * model.row_slopes(broken).sum(axis=0)
        used = np.flatnonzero(self._counts.any(axis=(1, 2)) & self._allowed)
        used = np.roll(used, -self._step * 5)[: _MAX_SITES // 3]  # the rest get their turn later
        near = np.isin(problem.tree.parent, used)
        near[problem.tree.parent[used]] = True
        beside = np.flatnonzero(near & self._allowed)[: _MAX_SITES // 3]
        promising = allowed[np.argsort(-gain[allowed], kind="stable")[: _MAX_SITES // 3]]
        return np.unique(np.concatenate([used, beside, promising]))

    def _promising_neighbours(self, model: LocalModel) -> tuple[Ints, Bools]:
        """Plans worth an AC power flow, and which of them undo a recent move."""
        moves = Moves.of(self._search.problem, self._counts[self._sites])
        first, second, cost, violation = self._predict(model, moves)
        frozen = self._free_from[:, self._sites[moves.site]] > self._step
        change = moves.rating_change_pu
        undoes = ((frozen[0] & (change < 0)) | (frozen[1] & (change > 0))).any(axis=1)
        tabu = (undoes[first, None] | undoes[second]).ravel()
        cost, violation = cost.ravel(), violation.ravel()
        rankings = [np.where(tabu, np.inf, cost + self._penalty * violation)]
        if tabu.any() or violation.any():
            rankings.append(cost + 1e3 * max(self._penalty, self._search.best.cost) * violation)

        plans: dict[bytes, tuple[Ints, bool]] = {}
        for ranking in rankings:
            count = min(self._priced_per_step, len(ranking))
            for pair in np.sort(np.argpartition(ranking, count - 1)[:count]).tolist():
                counts = self._counts.copy()
                for move in (first[pair // len(second)], second[pair % len(second)]):
                    if move:
                        counts[self._sites[moves.site[move]]] = moves.counts[move]
                if ranking[pair] < np.inf and counts.tobytes() not in self._visited:
                    plans[counts.tobytes()] = counts, tabu[pair]
        kept = np.array([plan for plan, _ in plans.values()])
        return kept, np.array([is_tabu for _, is_tabu in plans.values()])

    def _predict(self, model: LocalModel, moves: Moves) -> tuple[Ints, Ints, Floats, Floats]:
        """Two lists of moves, and for each pair of them the change in cost and the violation."""
        problem, sites, change = self._search.problem, self._sites, moves.rating_change_pu
        own_curvature = self._curvature[:, moves.site, moves.site].T
        alone = ((model.slope[sites[moves.site]] + own_curvature * change) * change).sum(axis=1)
        alone += moves.investment_change * problem.study.costs.ownership_factor
        excess, excess_change = np.zeros(0), np.zeros((0, len(alone)))
        if problem.limits.any:
            own_excess = np.where(self._own_rows[:, None], model.excess, -np.inf)
            rows = np.union1d(
                model.worst_rows(own_excess, above=-0.05, most=_WATCHED_ROWS),
                model.worst_rows(model.excess, above=-0.002, most=_WATCHED_ROWS),
            )
            excess = model.excess.flat[rows]
            excess_change = (
                model.row_slopes(rows)[:, sites[moves.site]] * change.T[model.row_columns(rows)]
            )

        merit = alone + self._penalty * np.maximum(excess[:, None] + excess_change, 0).sum(axis=0)
        merit[0] = -np.inf
        first = _best_few(merit[: moves.first_addition], int(np.sqrt(_MAX_PAIRS)))
        second = _best_few(merit, _MAX_PAIRS // len(first))
        cost = alone[first, None] + alone[second]
        for column in range(problem.column_count):
            coupling = self._curvature[column, moves.site[first]][:, moves.site[second]]
            cost += 2 * coupling * np.outer(change[first, column], change[second, column])
        same_bus = (moves.site[first, None] == moves.site[second]) & (first[:, None] > 0)
        # A pair of two removals is listed both ways round, and one with the null move too.
        repeated = (
            (second < moves.first_addition)
            & (second <= first[:, None])
            & np.isin(first, second)[:, None]
            & np.isin(second, first)
        )
        cost[(same_bus & (second > 0)) | repeated] = np.inf

        batch = model.reference.batch
        violation = rule_excess(
            problem.study.banks,
            (
                batch.investment
                + moves.investment_change[first, None]
                + moves.investment_change[second]
            ).ravel(),
            (
                batch.bank_count + moves.count_change[first, None] + moves.count_change[second]
            ).ravel(),
        ).reshape(cost.shape)
        for at_start, row_change in zip(excess, excess_change, strict=True):
            if at_start + 2 * row_change.max() > 0:
                violation += np.maximum(at_start + row_change[first, None] + row_change[second], 0)
        return first, second, cost, violation


def _best_few(merit: Floats, most: int) -> Ints:
    return np.sort(np.argsort(merit, kind="stable")[:most])
