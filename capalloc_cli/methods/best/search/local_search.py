"""Tabu search over moves and pairs of moves: ranked by the local model, priced by AC flows."""

from typing import Any

import numpy as np

from capalloc_cli.engine.pricing.violations import rule_excess
from capalloc_cli.methods.best.search.local_model import LocalModel
from capalloc_cli.methods.best.search.moves import Moves
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.search.regions import separate_regions
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.methods.best.tuning import search as tuning
from capalloc_cli.model.arrays import Bools, Floats, Ints


def improve_locally(search: Search, multipliers: Multipliers, *, patience: int) -> None:
    """Walk from the best plan until `patience` steps in a row have not improved on it."""
    problem = search.problem
    if not problem.allowed.any() or len(problem.choices.units) == 1:
        return
    step_work = (problem.bus_count + tuning.STEP_OVERHEAD) * len(problem.study.points)
    steps = max(tuning.FEWEST_STEPS, tuning.WALK_WORK // step_work)
    _Walk(search, multipliers, np.ones(problem.bus_count, bool)).run(patience, steps)
    if patience and search.best.feasible:
        _improve_regions(search, multipliers, tuning.REGION_WORK // step_work)


def _improve_regions(search: Search, multipliers: Multipliers, steps: int) -> None:
    """One walk over many feeders would hide a gain on one behind its excursions on the others."""
    reference = search.incumbent.offer_as_reference(search.best.counts)
    if reference is None:
        return
    # Each row's slopes are as long as the network, so take no more than there are steps for.
    regions = separate_regions(LocalModel(search, reference), multipliers, steps // 2)
    if len(regions) < 2:
        return
    for patience in tuning.REGION_PATIENCES:
        for region in regions:
            steps -= _Walk(search, multipliers, region).run(patience, steps)


class _Walk:
    def __init__(self, search: Search, multipliers: Multipliers, region: Bools) -> None:
        self._search = search
        self._allowed = search.problem.allowed & region
        self._priced_per_step = tuning.PRICED_PER_STEP if region.all() else tuning.PRICED_IN_REGION
        self._own_rows = region[search.problem.limits.bus]
        self._counts = search.best.counts
        self._visited = {self._counts.tobytes()}
        self._step = 0
        # Per direction (down, up), bus and period: the step from which it may move that way again.
        self._free_from = np.zeros((2, *self._counts[:, 0].shape), np.int64)
        # For a violation of 1. It rises while limits are broken and falls while they are met.
        self._usual_penalty = tuning.PENALTY * (search.best.cost + search.problem.bank_price_scale)
        if search.best.feasible and multipliers.row_prices.any():
            self._usual_penalty = min(self._usual_penalty, float(multipliers.row_prices.max()))
        self._penalty = self._usual_penalty
        self._sites, self._curvature = np.zeros(0, np.int64), np.zeros(0)

    def run(self, patience: int, most_steps: int) -> int:
        """Returns the number of steps taken."""
        search, idle = self._search, 0
        while self._step < most_steps and idle <= patience:
            search.budget.seconds_left()
            before = search.best
            if not self._take_step():
                break
            idle = idle + 1 if search.best is before else 0
            if idle % tuning.EXCURSION == tuning.EXCURSION - 1:
                self._counts = search.best.counts  # visited plans stay barred: it goes another way
                self._free_from[:] = 0
        return self._step

    def _take_step(self) -> bool:
        """Move to the best neighbour not yet visited, better or not. False if there is none."""
        search = self._search
        reference = search.incumbent.offer_as_reference(self._counts)
        if reference is None:
            return False
        model = LocalModel(search, reference)
        if len(self._sites) < self._allowed.sum() and self._step % tuning.SITE_STEPS == 0:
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
        tenure = tuning.TENURES[self._step % len(tuning.TENURES)]
        self._free_from[np.stack([change > 0, change < 0])] = self._step + tenure
        self._penalty *= tuning.PENALTY_STEP ** (-1 if feasible else 1)
        self._penalty = max(self._penalty, self._usual_penalty / tuning.PENALTY_RANGE)
        if search.best.feasible:
            self._penalty = min(self._penalty, self._usual_penalty * tuning.PENALTY_RANGE)
        self._counts = chosen
        self._visited.add(chosen.tobytes())
        return True

    def _choose_sites(self, model: LocalModel) -> Ints:
        """All allowed buses, or on a large network those in use, beside them and most promising."""
        problem = self._search.problem
        allowed = np.flatnonzero(self._allowed)
        if len(allowed) <= tuning.MAX_SITES:
            return allowed
        broken = model.worst_rows(0, tuning.WATCHED_ROWS)
        gain = -model.slope.sum(axis=1) - self._penalty * model.row_slopes(broken).sum(axis=0)
        third = tuning.MAX_SITES // 3
        used = np.flatnonzero(self._counts.any(axis=(1, 2)) & self._allowed)
        used = np.roll(used, -self._step * tuning.SITE_TURNOVER)[:third]  # each gets its turn
        near = np.isin(problem.tree.parent, used)
        near[problem.tree.parent[used]] = True
        beside = np.flatnonzero(near & self._allowed)[:third]
        promising = allowed[np.argsort(-gain[allowed], kind="stable")[:third]]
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
            strict = tuning.STRICT_PENALTY * max(self._penalty, self._search.best.cost)
            rankings.append(cost + strict * violation)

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
        rows = np.zeros(0, np.int64)
        if problem.limits.any:
            own_excess = np.where(self._own_rows[:, None], model.excess, -np.inf)
            rows = np.union1d(
                model.worst_rows(-tuning.WATCHED_SLACK, tuning.WATCHED_ROWS, excess=own_excess),
                model.worst_rows(-tuning.WATCHED_SLACK_ELSEWHERE, tuning.WATCHED_ROWS),
            )
        excess, slopes = model.excess.ravel()[rows], model.row_slopes(rows)[:, sites[moves.site]]
        excess_change = slopes * change.T[model.row_periods(rows)]

        merit = alone + self._penalty * np.maximum(excess[:, None] + excess_change, 0).sum(axis=0)
        merit[0] = -np.inf
        first = _best_few(merit[: moves.first_addition], int(np.sqrt(tuning.MAX_PAIRS)))
        second = _best_few(merit, tuning.MAX_PAIRS // len(first))
        cost = alone[first, None] + alone[second]
        for period in range(problem.period_count):
            coupling = self._curvature[period, moves.site[first]][:, moves.site[second]]
            cost += 2 * coupling * np.outer(change[first, period], change[second, period])
        same_bus = (moves.site[first, None] == moves.site[second]) & (first[:, None] > 0)
        # A pair of two removals is listed both ways round, and one with the null move too.
        repeated = (
            (second < moves.first_addition)
            & (second <= first[:, None])
            & np.isin(first, second)[:, None]
            & np.isin(second, first)
        )
        cost[(same_bus & (second > 0)) | repeated] = np.inf

        def after(held: Any, change: Any) -> Any:
            return held + change[first, None] + change[second]

        batch = model.reference.batch
        investment = after(batch.investment, moves.investment_change)
        bank_count = after(batch.bank_count, moves.count_change)
        site_count = after(batch.site_count, moves.site_change)
        violation = rule_excess(problem.study.banks, investment, bank_count, site_count)
        for at_start, row_change in zip(excess, excess_change, strict=True):
            if at_start + 2 * row_change.max() > 0:
                violation += np.maximum(after(at_start, row_change), 0)
        return first, second, cost, violation


def _best_few(merit: Floats, most: int) -> Ints:
    return np.sort(np.argsort(merit, kind="stable")[:most])
