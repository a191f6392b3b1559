"""The plans one or two moves away from a plan, with what the surrogate predicts of each."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from capalloc_cli.engine.evaluation import constraints
from capalloc_cli.engine.evaluation.constraints import over_limit
from capalloc_cli.methods.search.problem import Design, PlacementProblem
from capalloc_cli.methods.search.resonance import modes_of
from capalloc_cli.methods.search.surrogate import Surrogate
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.plan import Change, Changes

MAX_SITES = 160  # the buses in play at a time
SITE_TURNOVER = 5  # of more sites in use than can be in play, those that come in at each step
MAX_PAIRS = 60_000  # of moves in a step
LEADING_OPTIONS = 8  # an existing bank's best moves, which are paired with all others
WATCHED_ROWS = 12  # the limits whose excess is predicted, in the walk's region and outside it
WATCHED_SLACK = 0.05  # a limit in the region with more is not watched
WATCHED_SLACK_ELSEWHERE = 0.002
EIGENVALUE_WORK = 30_000  # pairs whose resonances are found, times their buses squared
SHARPENED = (8, 400)  # the fewest and the most such pairs


class BankOptions:
    """All that may be done with the existing banks among some buses, as arrays."""

    def __init__(
        self, problem: PlacementProblem, buses: Ints, destinations: Ints, changes: Changes
    ) -> None:
        existing, study, periods = problem.existing, problem.study, problem.period_count
        self.options: list[tuple[int, Change | None]] = [
            (bank, option)
            for bank, now in enumerate(existing.chosen(changes))
            for option in existing.options(bank, destinations, now)
        ]
        self.place = {option: place for place, option in enumerate(self.options)}
        self.bank = np.array([bank for bank, _ in self.options], np.int64)
        stands = [existing.in_service(*option, periods) for option in self.options]
        self.site = np.searchsorted(buses, [bus for bus, _ in stands])
        self.rating_pu = np.reshape([kvar for _, kvar in stands], (-1, periods)) / BASE_KVA
        self.arrives = np.array([bool(at and at.is_move) for _, at in self.options], np.int64)
        outlays = [study.change_outlay(at) if at else (0, 0) for _, at in self.options]
        self.work, self.equipment = np.reshape(outlays, (-1, 2)).T

    def has(self, changes: Changes) -> bool:
        return {option for _, option in self.options}.issuperset(changes)


@dataclass(frozen=True, eq=False)
class Moves:
    """Single moves. The first changes nothing. Those of new banks come next, and change one bus.
    Those of existing banks have two ends: where the bank leaves, and where it arrives."""

    owner: Ints  # two moves of one bus's new banks, or of one existing bank, cannot be paired
    site: Ints  # per move and end: a position among the buses that the moves were made for
    rating_change_pu: Floats  # per move, end and period
    held_change: Ints  # per move and end, of the new and moved banks there
    equipment_change: Floats  # without the sites' own cost
    work_change: Floats
    count_change: Ints  # of the banks bought
    takes_away: Bools
    counts: Ints  # per move of new banks: what its bus then holds, per size and period
    options: list[tuple[int, Change | None]]  # per move of an existing bank

    @classmethod
    def of(
        cls, problem: PlacementProblem, plan: Design, buses: Ints, banks: BankOptions
    ) -> "Moves":
        held, space = plan.counts[buses], problem.space
        site, counts, takes_away = _of_new_banks(problem, held, buses)
        count_change = (counts.max(axis=2) - held.max(axis=2)[site]).sum(axis=1)
        equipment = space.site_investment(counts) - space.site_investment(held)[site]
        opened = np.sign(counts.sum(axis=(1, 2))) - np.sign(held.sum(axis=(1, 2)))[site]
        equipment -= problem.study.banks.site_cost * opened

        chosen = enumerate(problem.existing.chosen(plan.changes))
        old = np.array([banks.place[option] for option in chosen], np.int64)[banks.bank]
        new = np.flatnonzero(old != np.arange(len(old)))
        old = old[new]

        def by_end(own: Any, arriving: Any, leaving: Any) -> Any:
            if not len(new):
                return own[:, None]
            return np.concatenate([np.stack([own, 0 * own], 1), np.stack([arriving, leaving], 1)])

        change_pu = space.kvar(counts - held[site]) / BASE_KVA
        return cls(
            owner=np.append(site, len(buses) + banks.bank[new]),
            site=by_end(site, banks.site[new], banks.site[old]),
            rating_change_pu=by_end(change_pu, banks.rating_pu[new], -banks.rating_pu[old]),
            held_change=by_end(count_change, banks.arrives[new], -banks.arrives[old]),
            equipment_change=np.append(equipment, banks.equipment[new] - banks.equipment[old]),
            work_change=np.append(0.0 * site, banks.work[new] - banks.work[old]),
            count_change=np.append(count_change, 0 * new),
            takes_away=np.append(takes_away, np.zeros(len(new), bool)),
            counts=counts,
            options=[banks.options[option] for option in new.tolist()],
        )

    def along(self, slopes: Floats) -> Floats:
        """Per move, the change in what has these slopes per site and period."""
        change: Floats = (slopes[self.site] * self.rating_change_pu).sum(axis=(1, 2))
        return change


def _of_new_banks(problem: PlacementProblem, held: Ints, buses: Ints) -> tuple[Ints, Ints, Bools]:
    """Per move: its site, what that then holds, and whether a bank is taken away."""
    sites, sizes, periods = held.shape
    removed_at, removed = _removals(held, problem.switched)
    steps = np.einsum("st,pc->sptc", np.eye(sizes, dtype=np.int64), _schedules(problem, held))
    steps = steps.reshape(-1, sizes, periods)

    def with_each_step(site: Ints, counts: Ints) -> tuple[Ints, Ints]:
        return np.repeat(site, len(steps)), (counts[:, None] + steps).reshape(-1, sizes, periods)

    count = held.max(axis=2).sum(axis=1)
    full, empty = np.flatnonzero(count > 1), np.flatnonzero(count == 0)
    kinds = np.unique(held[full], axis=0)
    parts = [
        (np.zeros(1, np.int64), held[:1]),
        (full, np.zeros_like(held[full])),
        (removed_at, removed),
        with_each_step(removed_at, removed),
        with_each_step(np.arange(sites), held),
        (np.repeat(empty, len(kinds)), np.tile(kinds, (len(empty), 1, 1))),
    ]
    site, counts = (np.concatenate(part) for part in zip(*parts, strict=True))
    takes_away = np.arange(len(site)) < sum(len(own) for own, _ in parts[:4])
    kept = counts.max(axis=2).sum(axis=1) <= problem.study.banks.max_per_bus
    kept &= problem.space.largest_kvar(counts) <= problem.largest_kvar[buses[site]]
    kept &= (counts != held[site]).any(axis=(1, 2))
    kept[0] = True
    return site[kept], counts[kept], takes_away[kept]


def _schedules(problem: PlacementProblem, held: Ints) -> Ints:
    """When a new bank may be on: always, at one level, above some load, or when another is."""
    periods = held.shape[2]
    always = np.ones((1, periods), np.int64)
    if not problem.switched:
        return always
    scale = np.array([level.scale for level in problem.study.levels])
    banks = held[held.any(axis=2)]
    with_another = banks == banks.max(axis=1, keepdims=True)
    schedules = [always, np.eye(periods), scale >= scale[:, None], with_another]
    return np.unique(np.vstack(schedules).astype(np.int64), axis=0)


def _removals(held: Ints, switched: bool) -> tuple[Ints, Ints]:
    """Take out the bank that is on least or most, or switch one off at one level."""
    site, size = np.nonzero(held.any(axis=2))
    schedule = held[site, size]
    steps = [schedule > 0]
    if switched:
        steps.append(schedule == schedule.max(axis=1, keepdims=True))
        steps += [(schedule > 0) & level for level in np.eye(held.shape[2], dtype=bool)]
    distinct = np.unique(np.vstack([np.column_stack([site, size, step]) for step in steps]), axis=0)
    distinct = distinct[distinct[:, 2:].any(axis=1)]
    counts = held[distinct[:, 0]]
    counts[np.arange(len(distinct)), distinct[:, 1]] -= distinct[:, 2:]
    return distinct[:, 0], counts


class Sites:
    """The buses in play: all of a region's candidates, or on a large network those in use, beside
    them and most promising. The `penalty` is for an excess of 1 over the network's limits."""

    def __init__(self, model: Surrogate, region: Bools, penalty: float, turn: int) -> None:
        problem, grid = model.problem, model.problem.study.grid
        allowed = region & (problem.largest_kvar > 0)
        buses = np.flatnonzero(allowed)
        self.are_all = len(buses) <= MAX_SITES
        if not self.are_all:
            broken = model.worst_rows(0, WATCHED_ROWS)
            gain = -model.slope.sum(axis=1) - penalty * model.row_slopes(broken).sum(axis=0)
            third = MAX_SITES // 3
            used = np.flatnonzero(model.reference.rating_pu.any(axis=1) & allowed)
            used = np.roll(used, -turn * SITE_TURNOVER)[:third]  # each gets its turn
            near = np.isin(problem.tree.parent, used)
            near[problem.tree.parent[used]] = True
            beside = np.flatnonzero(near & allowed)[:third]
            promising = buses[np.argsort(-gain[buses], kind="stable")[:third]]
            spread = buses[turn % third :: len(buses) // third]  # a resonance needs places afar
            buses = np.concatenate(
                [used, beside, promising, spread[: third * model.problem.avoids_harmonics]]
            )
        destinations = np.union1d(buses, model.reference.batch.arrivals).astype(np.int64)
        homes = [grid.bus_index[bank.bus] for bank in problem.existing.banks]
        self.buses = np.union1d(destinations, homes).astype(np.int64)
        self.destinations, self.rows = set(destinations.tolist()), region[problem.limits.bus]
        self.curvature = model.site_curvature(self.buses)
        self.bank_options = BankOptions(problem, self.buses, destinations, model.reference.changes)


class Neighbours:
    """The plans that a first and a second move reach. The surrogate must be at the centre."""

    cost_change: Floats  # inf where the pair is not a plan, or repeats another
    square: Floats  # the part of that which is of second order
    _excess: list[Any]  # per constraint

    def __init__(self, model: Surrogate, centre: Design, sites: Sites, penalties: Floats) -> None:
        """The penalties are for an excess of 1, per constraint."""
        self._model, self._centre, self._sites = model, centre, sites
        self._problem = problem = model.problem
        self._moves = moves = Moves.of(problem, centre, sites.buses, sites.bank_options)
        arrivals = np.searchsorted(sites.buses, model.reference.batch.arrivals)
        self._held = centre.counts[sites.buses].max(axis=2).sum(axis=1)
        self._held += np.bincount(arrivals, minlength=len(self._held))
        self._row_changes, kinks = self._watched_rows(), model.kinks
        rows = zip(
            kinks.price, kinks.excess, self._changes(kinks.slopes, kinks.period), strict=True
        )
        self._kinks = [(price, now, by) for price, now, by in rows if now + 2 * by.max() > 0]
        self._modes = []
        if problem.avoids_harmonics:
            self._modes = modes_of(problem, model.reference, model.reference.rating_pu)
        change, self._mode_changes = moves.rating_change_pu, []
        for modes in self._modes:
            slopes = modes.slopes(modes.in_reach)[sites.buses[moves.site]]
            self._mode_changes.append(np.einsum("mek,me->mk", slopes, change[:, :, modes.period]))
        among = sites.curvature[:, moves.site[:, :, None], moves.site[:, None, :]]
        self._square = np.einsum("pmab,map,mbp->m", among, change, change)

        self._first, self._second = np.zeros(1, np.int64), np.arange(len(moves.owner))
        self._predict()
        merit = self.merit(penalties * self._is_about_flows())
        self._first, self._second = self._shortlists(merit)
        self._predict()

    def merit(self, penalties: Floats) -> Floats:
        """Per pair, the change in cost plus the penalties for what it breaks; lower is better."""
        added = (own * excess for own, excess in zip(penalties, self._excess, strict=True))
        merit: Floats = self.cost_change + sum(each for each in added if np.any(each))
        return merit

    def undoes(self, frozen: Bools) -> Bools:
        """Per pair, whether it goes a way that is `frozen`: per (down, up), bus and period."""
        down, up = frozen[:, self._sites.buses[self._moves.site]]
        change = self._moves.rating_change_pu
        undoes = ((down & (change < 0)) | (up & (change > 0))).any(axis=(1, 2))
        either: Bools = self._paired(undoes)
        return either

    def keep_changes_to_existing_banks(self) -> None:
        """Rule out the other pairs, if there are any such."""
        changes = self._paired(self._moves.owner >= len(self._held))
        if np.isfinite(self.cost_change[changes]).any():
            self.cost_change[~changes] = np.inf

    def along(self, slopes: Floats) -> Floats:
        """Per pair, the change in what has these slopes per bus and period."""
        change: Floats = self._paired(self._moves.along(slopes[self._sites.buses]))
        return change

    def change_pu(self, pair: int) -> tuple[Ints, Floats]:
        """The buses at a pair's ends, and the change at each per period."""
        both = [self._first[pair // len(self._second)], self._second[pair % len(self._second)]]
        change = self._moves.rating_change_pu[both]
        buses = self._sites.buses[self._moves.site[both]]
        return buses.ravel(), change.reshape(-1, change.shape[2])

    def sharpen(self, rankings: list[Floats]) -> None:
        """Slopes say little of a resonance after a large change. So keep only the best pairs in
        these rankings, and find their eigenvalues."""
        if not self._modes:
            return
        used = len(self._modes[0].values) + 2
        most = int(np.clip(EIGENVALUE_WORK // used**2, *SHARPENED))
        kept = np.unique(np.concatenate([least(ranking, most) for ranking in rankings]))
        first, second = np.divmod(kept, len(self._second))
        both = np.column_stack([self._first[first], self._second[second]])
        ends = self._moves.site[both].reshape(len(kept), 2 * self._moves.site.shape[1])
        buses = self._sites.buses[ends]
        excess, cost = np.zeros(len(self.cost_change)), np.full(len(self.cost_change), np.inf)
        for modes in self._modes:
            change = self._moves.rating_change_pu[both][..., modes.period].reshape(buses.shape)
            excess[kept] += modes.excess(modes.values_after(buses, change))
        cost[kept] = self.cost_change[kept]
        self.cost_change = cost
        for place, constraint in enumerate(self._problem.evaluator.constraints):
            if isinstance(constraint, constraints.ResonanceLimit):
                self._excess[place] = excess

    def plans(self, pairs: Ints) -> Iterator[tuple[int, Design]]:
        moves = self._moves
        for pair in pairs.tolist():
            counts, changes = self._centre.counts.copy(), self._centre.changes
            first, second = divmod(pair, len(self._second))
            for move in filter(None, (self._first[first], self._second[second])):
                if move < len(moves.counts):
                    counts[self._sites.buses[moves.owner[move]]] = moves.counts[move]
                else:
                    option = moves.options[move - len(moves.counts)]
                    changes = self._problem.existing.put(changes, *option)
            yield pair, Design(counts, changes)

    def _is_about_flows(self) -> Bools:
        """Per constraint, whether it ranks single moves. A rule on banks does not, since a second
        move may well mend what the first breaks."""
        kinds = constraints.NetworkLimits, constraints.ResonanceLimit
        return np.array([isinstance(each, kinds) for each in self._problem.evaluator.constraints])

    def _shortlists(self, merit: Floats) -> tuple[Ints, Ints]:
        """The first and the second moves, all of whose pairs are ranked."""
        moves, merit = self._moves, np.append(-np.inf, merit[1:])
        may_lead = moves.takes_away.copy()
        if self._modes:  # it may take two additions to cross a band
            may_lead[: len(moves.counts)] |= self._held[moves.site[: len(moves.counts), 0]] > 0
        for bank in range(len(self._problem.existing.banks)):
            own = np.where(moves.owner == len(self._held) + bank, merit, np.inf)
            may_lead[least(own, LEADING_OPTIONS)] = True
        first = least(np.where(may_lead, merit, np.inf), int(np.sqrt(MAX_PAIRS)))
        # An existing bank may take the place of new ones, which is of no merit alone.
        takes_over = (moves.owner >= len(self._held)) & (self._held[moves.site[:, 0]] > 0)
        most = MAX_PAIRS // len(first)
        if self._modes:  # any move may be the one that makes up for another's shift of a resonance
            random = np.random.default_rng(zlib.crc32(self._centre.key[0]))
            merit, most = np.append(-np.inf, random.random(len(merit) - 1)), most // 3
        return first, least(np.where(takes_over, -np.inf, merit), most)

    def _predict(self) -> None:
        moves, problem, first, second = self._moves, self._problem, self._first, self._second
        change, ends = moves.rating_change_pu, range(moves.site.shape[1])
        cross = np.zeros((len(first), len(second)))
        for period, curvature in enumerate(self._sites.curvature):
            pull = np.einsum("me,mes->ms", change[first, :, period], curvature[moves.site[first]])
            for end in ends:
                cross += pull[:, moves.site[second, end]] * change[second, end, period]
        self.square = self._paired(self._square) + 2 * cross.ravel()
        opened = self._by_site(np.sign)
        equipment = self._paired(moves.equipment_change) + problem.study.banks.site_cost * opened
        cost = self._paired(moves.along(self._model.slope[self._sites.buses]) + moves.work_change)
        for price, excess, by_move in self._kinks:
            cost += price * np.maximum(excess + self._paired(by_move), 0)
        cost += self.square + equipment * problem.study.costs.ownership_factor
        clash = (moves.owner[first, None] == moves.owner[second]) & (first[:, None] > 0)
        # Two moves that are on both lists make one pair, not two.
        on_both = np.isin(first, second)[:, None] & np.isin(second, first)
        twice = on_both & (second <= first[:, None])
        cost[((clash & (second > 0)) | twice).ravel()] = np.inf
        self.cost_change = cost
        batch = self._model.reference.batch
        uses = {
            "max_total": lambda: batch.bank_count + self._paired(moves.count_change),
            "max_sites": lambda: batch.site_count + opened,
            "budget": lambda: batch.investment + equipment + self._paired(moves.work_change),
        }
        self._excess = [self._excess_over(each, uses) for each in problem.evaluator.constraints]

    def _excess_over(self, constraint: constraints.Constraint, uses: dict[str, Any]) -> Any:
        """Per pair, or 0 where no move can break the constraint."""
        match constraint:
            case constraints.SumLimit():
                return over_limit(uses[constraint.kind](), constraint.most)
            case constraints.BanksPerBus() if self._moves.options:
                most = self._problem.study.banks.max_per_bus
                over = np.maximum(self._held - most, 0).sum()
                return over + self._by_site(lambda held: np.maximum(held - most, 0))
            case constraints.NetworkLimits():
                rows = self._row_changes
                return sum(np.maximum(now + self._paired(change), 0) for now, change in rows)
            case constraints.ResonanceLimit():
                pairs = zip(self._modes, self._mode_changes, strict=True)
                return sum(at.excess(at.values[at.in_reach] + self._paired(by)) for at, by in pairs)
        return 0.0

    def _watched_rows(self) -> list[tuple[float, Floats]]:
        """Of each limit that a pair of moves could break: its excess, and each move's change."""
        model = self._model
        if not self._problem.limits.any:
            return []
        own_excess = np.where(self._sites.rows[:, None], model.excess, -np.inf)
        rows = np.union1d(
            model.worst_rows(-WATCHED_SLACK, WATCHED_ROWS, excess=own_excess),
            model.worst_rows(-WATCHED_SLACK_ELSEWHERE, WATCHED_ROWS),
        )
        changes = self._changes(model.row_slopes(rows), model.row_periods(rows))
        pairs = zip(model.excess.flat[rows], changes, strict=True)
        return [(now, change) for now, change in pairs if now + 2 * change.max() > 0]

    def _changes(self, slopes: Floats, periods: Ints) -> Floats:
        """Per row and move, of what has these slopes per bus in the rating of a period."""
        change = np.moveaxis(self._moves.rating_change_pu, 2, 0)[periods]
        total: Floats = (slopes[:, self._sites.buses[self._moves.site]] * change).sum(axis=2)
        return total

    def _paired(self, per_move: Any) -> Any:
        both = per_move[self._first, None] + per_move[self._second]
        return both.reshape(len(self._first) * len(self._second), *per_move.shape[1:])

    def _by_site(self, measure: Any) -> Any:
        """Per pair, the change in the sum over the sites of a measure of the banks held there."""
        moves, first, second = self._moves, self._first, self._second
        held, change = self._held[moves.site], moves.held_change
        alone = measure(held + change) - measure(held)
        total = self._paired(alone.sum(axis=1))
        if moves.options:  # two moves may then meet at one site
            meet = moves.site[first, None, :, None] == moves.site[second, None, :]
            meet &= (change[first, None, :, None] != 0) & (change[second, None, :] != 0)
            row, column, end, other_end = np.nonzero(meet)
            one, other = (first[row], end), (second[column], other_end)
            both = measure(held[one] + change[one] + change[other]) - measure(held[one])
            np.add.at(total, row * len(second) + column, both - alone[one] - alone[other])
        return total


def least(values: Floats, most: int) -> Ints:
    """The places of the least few that are not inf, ascending."""
    kept = np.argpartition(values, most)[:most] if most < len(values) else np.arange(len(values))
    return np.sort(kept[values[kept] < np.inf])
