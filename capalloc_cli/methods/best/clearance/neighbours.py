"""The plans two moves away, ranked on a model of the costs, the limits and the resonances."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from capalloc_cli.engine.pricing.violations import rule_excess
from capalloc_cli.methods.best.clearance.modes import Modes, situations, true_excess
from capalloc_cli.methods.best.search.local_model import LocalModel
from capalloc_cli.methods.best.search.moves import Moves
from capalloc_cli.methods.best.search.problem import Reference
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.methods.best.tuning import clearance as tuning
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.network import BASE_KVA

_MODE_REACH = 1.5  # modes up to this many times the highest avoided order are followed by slopes


@dataclass(frozen=True, eq=False)
class Neighbours:
    start: Ints  # per bus, size and period
    buses: Ints  # for which the moves were made
    moves: Moves
    pairs: Ints  # per neighbour, its two moves
    cost: Floats
    excess: Floats

    def counts(self, neighbour: int) -> Ints:
        counts = self.start.copy()
        for move in self.pairs[neighbour][self.pairs[neighbour] > 0]:
            counts[self.buses[self.moves.site[move]]] = self.moves.counts[move]
        return counts


class ClearanceModel:
    """About one plan, on the buses that it uses and those that are in play."""

    def __init__(
        self, search: Search, reference: Reference, fits: Bools, random: np.random.Generator
    ) -> None:
        self.problem, self._reference, self._random = search.problem, reference, random
        local, used = LocalModel(search, reference), reference.rating_pu.sum(axis=1) > 0
        in_play = _in_play(local, used, fits.sum(axis=1) > 0, random)
        self.buses = np.flatnonzero(used | in_play)
        self._fits, self._in_play = fits[self.buses], in_play[self.buses]
        self._slope, self._curvature = local.slope[self.buses], local.site_curvature(self.buses)
        rows = local.worst_rows(-tuning.WATCHED_SLACK, tuning.WATCHED_ROWS)
        self._row_excess, self._row_period = local.excess.flat[rows], local.row_periods(rows)
        self._row_slopes = local.row_slopes(rows)[:, self.buses]
        self._cases = situations(self.problem, reference)

    def is_clear(self, counts: Ints) -> bool:
        limits, rating_pu = self.problem.pricer.bank_limits, self._rating_pu(counts[self.buses])
        return true_excess(limits, self._cases, self.buses, rating_pu) == 0

    def neighbours(
        self, counts: Ints, frozen: Bools, penalty: float, best_cost: float
    ) -> Neighbours:
        """The most promising, best first. `frozen` is per direction (down, up), bus and period."""
        held = counts[self.buses]
        problem, moves = self.problem, Moves.of(self.problem, held)
        pairs = self._pairs(moves, held)
        places, change = moves.site[pairs], moves.rating_change_pu[pairs]
        cost, other = self._cost_and_excess(held, moves, pairs)
        rating_pu, limits = self._rating_pu(held), problem.pricer.bank_limits
        every = [Modes(limits, case, self.buses, rating_pu) for case in self._cases]
        excess = other + sum(self._by_slopes(modes, moves, pairs) for modes in every)
        down, up = frozen[:, self.buses[moves.site]]
        undoes = (down & (moves.rating_change_pu < 0)) | (up & (moves.rating_change_pu > 0))
        tabu = undoes.any(axis=1)[pairs].any(axis=1)

        def merit(cost: Floats, excess: Floats, tabu: Bools) -> Floats:
            record = (cost < best_cost) & (excess == 0)
            return np.where(tabu & ~record, np.inf, cost + penalty * excess)

        count = np.clip(
            tuning.RANKED_WORK // (held.any(axis=(1, 2)).sum() + 2) ** 2, *tuning.RANKED
        )
        strict = np.where(cost < best_cost, excess, np.inf)
        kept = np.union1d(_least(merit(cost, excess, tabu), count), _least(strict, count // 4))
        excess = other[kept]
        for modes in every:
            values = modes.values_after(places[kept], change[kept, :, modes.period])
            excess = excess + modes.excess(values)
        ranked = np.argsort(merit(cost[kept], excess, tabu[kept]), kind="stable")
        return Neighbours(
            counts, self.buses, moves, pairs[kept[ranked]], cost[kept[ranked]], excess[ranked]
        )

    def _rating_pu(self, held: Ints) -> Floats:
        return self.problem.space.kvar(held) / BASE_KVA

    def _pairs(self, moves: Moves, held: Ints) -> Ints:
        """A move at a bus in use, or none, with any other. Where there are too many, a sample."""
        fit = (self._fits[moves.site] | ~moves.counts.any(axis=2)).all(axis=1)
        usable = np.flatnonzero(fit & self._in_play[moves.site])
        usable = self._random.permutation(usable[usable > 0])
        in_use = held[moves.site[usable]].any(axis=(1, 2))
        first = usable[in_use][: tuning.MAX_FIRST_MOVES]
        second = usable[: tuning.MAX_PAIRS // max(len(first), 1)]
        rank = np.full(len(moves.site), len(first))
        rank[first] = np.arange(len(first))
        apart = moves.site[first, None] != moves.site[second]
        at, other = np.nonzero(apart & (rank[first, None] < rank[second]))
        return np.column_stack([np.append(0 * usable, first[at]), np.append(usable, second[other])])

    def _cost_and_excess(self, held: Ints, moves: Moves, pairs: Ints) -> tuple[Floats, Floats]:
        """Per pair of moves. The excess is over all limits but resonance."""
        problem, reference, change = self.problem, self._reference, moves.rating_change_pu
        moved = self._rating_pu(held) - reference.rating_pu[self.buses]
        pull = np.einsum("pab,bp->ap", self._curvature, moved)
        slope = (self._slope + 2 * pull)[moves.site]
        alone = (slope + self._curvature[:, moves.site, moves.site].T * change) * change

        def after(now: Any, per_move: Any) -> Any:
            return now + per_move[pairs[:, 0]] + per_move[pairs[:, 1]]

        investment = after(problem.space.site_investment(held).sum(), moves.investment_change)
        cost = after(reference.loss_cost + ((self._slope + pull) * moved).sum(), alone.sum(axis=1))
        cost += investment * problem.study.costs.ownership_factor
        first, second = pairs.T
        for curvature, own in zip(self._curvature, change.T, strict=True):
            cost += 2 * curvature[moves.site[first], moves.site[second]] * own[first] * own[second]
        bank_count = after(held.max(axis=2).sum(), moves.count_change)
        site_count = after(held.any(axis=(1, 2)).sum(), moves.site_change)
        excess = rule_excess(problem.study.banks, investment, bank_count, site_count)
        rows = zip(self._row_excess, self._row_slopes, self._row_period, strict=True)
        for at_reference, slopes, period in rows:
            now = at_reference + slopes @ moved[:, period]
            per_move = slopes[moves.site] * change[:, period]
            if now + 2 * per_move.max() > 0:
                excess += tuning.ROW_WEIGHT * np.maximum(after(now, per_move), 0)
        return cost, excess

    def _by_slopes(self, modes: Modes, moves: Moves, pairs: Ints) -> Floats:
        reach = _MODE_REACH * max(self.problem.study.limits.avoid_harmonics)
        count = int((modes.values > reach**-2).sum())
        per_move = modes.slopes(count)[moves.site] * moves.rating_change_pu[:, [modes.period]]
        return modes.excess(modes.values[:count] + per_move[pairs[:, 0]] + per_move[pairs[:, 1]])


def _least(values: Floats, count: int) -> Ints:
    kept = np.argpartition(values, count)[:count] if count < len(values) else np.arange(len(values))
    return kept[values[kept] < np.inf]


def _in_play(local: LocalModel, used: Bools, allowed: Bools, random: np.random.Generator) -> Bools:
    """All allowed buses, or on a large network some that are in use, beside them, or promising."""
    if allowed.sum() <= tuning.MAX_SITES:
        return allowed
    parent, share = local.problem.tree.parent, tuning.MAX_SITES // 4
    beside = used[parent] & (parent >= 0)
    beside[parent[used & (parent >= 0)]] = True
    chosen = np.zeros(len(used), bool)
    chosen[np.argsort(np.where(allowed, local.slope.sum(axis=1), np.inf))[:share]] = True
    for kind in (used, beside, allowed):
        chosen[random.permutation(np.flatnonzero(kind & allowed))[:share]] = True
    return chosen
