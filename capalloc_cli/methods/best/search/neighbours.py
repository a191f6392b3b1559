"""The plans one or two moves away from a plan, with what the local model predicts of each."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from capalloc_cli.engine.pricing.violations import rule_excess
from capalloc_cli.methods.best.search.local_model import LocalModel
from capalloc_cli.methods.best.search.moves import Moves
from capalloc_cli.methods.best.search.problem import PlacementProblem
from capalloc_cli.methods.best.tuning import search as tuning
from capalloc_cli.model.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Neighbours:
    """One for each pair of a first and a second move."""

    centre: Ints
    moves: Moves
    bus: Ints  # per move
    first: Ints
    second: Ints
    cost_change: Floats  # inf where the pair is not a plan, or repeats another
    square: Floats  # the part of that which is of second order
    violation: Floats

    def best_few(self, ranking: Floats, most: int) -> Iterator[tuple[int, Ints]]:
        """Pairs and their plans, in no particular order."""
        count = min(most, len(ranking))
        for pair in np.sort(np.argpartition(ranking, count - 1)[:count]).tolist():
            counts, (first, second) = self.centre.copy(), divmod(pair, len(self.second))
            for move in filter(None, (self.first[first], self.second[second])):
                counts[self.bus[move]] = self.moves.counts[move]
            if ranking[pair] < np.inf:
                yield pair, counts


class Neighbourhood:
    """Moves among some of a region's buses. A `penalty` is the price of a violation of 1."""

    def __init__(self, problem: PlacementProblem, region: Bools) -> None:
        self._problem, self._allowed = problem, problem.allowed & region
        self._own_rows = region[problem.limits.bus]
        self._sites, self._curvature = np.zeros(0, np.int64), np.zeros(0)

    def choose_sites(self, model: LocalModel, counts: Ints, penalty: float, turn: int) -> None:
        """All allowed buses, or on a large network those in use, beside them and most promising."""
        problem, sites = self._problem, np.flatnonzero(self._allowed)
        if len(self._sites) == len(sites):
            return
        if len(sites) > tuning.MAX_SITES:
            broken = model.worst_rows(0, tuning.WATCHED_ROWS)
            gain = -model.slope.sum(axis=1) - penalty * model.row_slopes(broken).sum(axis=0)
            third = tuning.MAX_SITES // 3
            used = np.flatnonzero(counts.any(axis=(1, 2)) & self._allowed)
            used = np.roll(used, -turn * tuning.SITE_TURNOVER)[:third]  # each gets its turn
            near = np.isin(problem.tree.parent, used)
            near[problem.tree.parent[used]] = True
            beside = np.flatnonzero(near & self._allowed)[:third]
            promising = sites[np.argsort(-gain[sites], kind="stable")[:third]]
            sites = np.unique(np.concatenate([used, beside, promising]))
        self._sites, self._curvature = sites, model.site_curvature(sites)

    def around(self, model: LocalModel, counts: Ints, penalty: float) -> Neighbours:
        """The model must be at this plan."""
        problem, sites = self._problem, self._sites
        moves = Moves.of(problem, counts[sites])
        change = moves.rating_change_pu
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

        merit = alone + penalty * np.maximum(excess[:, None] + excess_change, 0).sum(axis=0)
        merit[0] = -np.inf
        first = _best_few(merit[: moves.first_addition], int(np.sqrt(tuning.MAX_PAIRS)))
        second = _best_few(merit, tuning.MAX_PAIRS // len(first))
        cost, own_square = (
            alone[first, None] + alone[second],
            (own_curvature * change**2).sum(axis=1),
        )
        square = own_square[first, None] + own_square[second]
        for period in range(problem.period_count):
            coupling = self._curvature[period, moves.site[first]][:, moves.site[second]]
            cross = 2 * coupling * np.outer(change[first, period], change[second, period])
            cost, square = cost + cross, square + cross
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
        per_pair = cost.ravel(), square.ravel(), violation.ravel()
        return Neighbours(counts, moves, sites[moves.site], first, second, *per_pair)


def _best_few(merit: Floats, most: int) -> Ints:
    return np.sort(np.argsort(merit, kind="stable")[:most])
