"""Settle a study by trying every plan, where that takes little enough work.

What a period costs depends only on the banks then in service. So each state of the banks is solved
once, and the periods' states are put together by dynamic programming.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from capalloc_cli.engine.evaluation.constraints import rule_excess
from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.engine.plan_space import PlanSpace
from capalloc_cli.methods.search.problem import NUMERICAL_MARGIN, PlacementProblem
from capalloc_cli.methods.search.search import Search
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.plan import Changes

# Work is counted as `Settings` counts it.
SOLVER_WORK = 6000  # of making the solver for one set of changes
SCAN_WORK = 6000  # of one frequency scan
BATCH_WORK = 200_000  # solved at a time
PAIRS_PER_STATE = 20  # this many pairs of states are compared for one unit of work


class _TooMuchWork(Exception):
    pass


def search_exhaustively(search: Search, work: float) -> None:
    """Sets `search.lower`, unless it would take more work than this."""
    problem, sets = search.problem, search.problem.existing.count
    if search.is_settled_by(search.lower) or sets * SOLVER_WORK > work:
        return
    states = _states(problem, (work / sets - SOLVER_WORK) / problem.plan_work)
    if states is None:
        return
    enumeration = _Enumeration(search, states, work)
    try:
        lower = min([*map(enumeration.least_cost, problem.existing), search.ceiling])
    except _TooMuchWork:
        return
    # A plan whose power flow was not solved has no cost, but it might be within the limits.
    if lower < np.inf:
        search.lower = max(search.lower, lower - NUMERICAL_MARGIN * abs(lower))
    elif enumeration.all_solved:
        search.lower = np.inf


def _states(problem: PlacementProblem, most: float) -> Ints | None:
    """All that the rules let be in service together, as counts[state, candidate, size]."""
    rules = problem.study.banks
    if len(rules.candidates) > most:
        return None
    options: Ints | None = problem.choices.counts[:, :, None]
    if problem.switched or problem.existing.banks:  # dearer banks may then save a switch or a place
        options = problem.bus_schedules(1, most)
    if options is None:
        return None
    fits = problem.fitting(options)[rules.candidates]
    if not problem.has_sum_limit and np.log(fits.sum(axis=1)).sum() > np.log(max(most, 1)):
        return None
    count = options.sum(axis=(1, 2))
    use = np.column_stack([problem.space.site_investment(options), count, count > 0])
    used, steps = np.zeros((1, 3)), []
    for own in fits:
        added = np.flatnonzero(own)[1:]
        if len(used) * len(added) > PAIRS_PER_STATE * most:
            return None
        total = used[:, None] + use[added]
        old, new = np.nonzero(rule_excess(rules, *np.moveaxis(total, 2, 0)) == 0)
        steps.append((len(used) + np.arange(len(old)), old, added[new]))
        used = np.concatenate([used, total[old, new]])
        if len(used) > most:
            return None
    states = np.zeros((len(used), len(fits), options.shape[1]), np.int16)
    for site, (state, old, option) in enumerate(steps):
        states[state] = states[old]
        states[state, site] = options[option, :, 0]
    return cast(Ints, states)  # narrow, since there may be millions


class _Enumeration:
    def __init__(self, search: Search, states: Ints, work: float) -> None:
        self._search, self._problem, self._states = search, search.problem, states
        self._space = PlanSpace(self._problem.study, self._problem.study.banks.candidates)
        self._pairs_left, self._scans_left = work, work / SCAN_WORK
        self.all_solved = True

    def least_cost(self, changes: Changes) -> float:
        """A bound on the plans with these changes that beat the best, which it offers."""
        search, evaluator = self._search, self._problem.evaluator.after(changes)
        # A frequency scan is slow, so only the states that might win get one, the cheapest first.
        limits = replace(evaluator.study.limits, avoid_harmonics=())
        unscanned = Evaluator(replace(evaluator.study, limits=limits), evaluator.solver)
        cost, violation, banks = self._solve(unscanned, np.arange(len(self._states)), changes)
        is_known = np.full(len(cost), not self._problem.avoids_harmonics)
        while found := self._best_schedule(cost, violation, banks, changes):
            picks, least = found
            if is_known[picks].all():
                counts = search.no_banks.copy()
                counts[self._space.sites] = np.moveaxis(self._states[picks], 0, 2)
                search.solve(counts, changes)
            if is_known[picks].all() or self._scans_left <= 0:
                return least
            regret = np.where(violation > violation[picks].diagonal(), np.inf, cost)
            regret = (regret - cost[picks].diagonal()).min(axis=1) + banks
            order = np.argsort(np.where(is_known, np.inf, regret), kind="stable")
            scanned = np.union1d(picks, order[: min(is_known.sum(), int(self._scans_left))])
            violation[scanned] = self._solve(evaluator, scanned, changes)[1]
            is_known[scanned] = True
            self._scans_left -= len(scanned)
        return np.inf

    def _solve(
        self, evaluator: Evaluator, own: Ints, changes: Changes
    ) -> tuple[Floats, Floats, Floats]:
        """Per state and period, its cost and its violation; and per state, what its banks cost."""
        periods = len(evaluator.study.levels) if self._problem.switched else 1
        cost, violation = np.full((2, len(own), periods), np.inf)
        banks = np.full(len(own), np.inf)
        size = max(BATCH_WORK // self._problem.plan_work, 1)
        for place in np.split(np.arange(len(own)), range(size, len(own), size)):
            self._search.check_in()
            counts = self._states[own[place], :, :, None]
            batch = self._space.batch(counts, changes)
            if not (kept := evaluator.rule_excess(batch) == 0).all():
                place, batch = place[kept], self._space.batch(counts[kept], changes)
            if len(place):
                self._search.count(len(place))
                costs = evaluator.costs(batch, thorough=True)
                self.all_solved &= bool(np.isfinite(costs.loss_cost).all())
                banks[place], shape = costs.bank_cost, (len(place), periods, -1)
                cost[place] = costs.level_cost.reshape(shape).sum(axis=2)
                violation[place] = costs.level_violation.reshape(shape).sum(axis=2)
        return cost, violation, banks

    def _best_schedule(
        self, cost: Floats, violation: Floats, banks: Floats, changes: Changes
    ) -> tuple[Ints, float] | None:
        """Each period's state in the best plan, and its cost if it is within the limits.

        What the banks cost depends on the most and the fewest of each kind in service. So of the
        schedules so far that agree in those, only the best goes on. None if no plan beats the best.
        """
        floors = np.stack([cost.min(axis=0), violation.min(axis=0)], axis=1)
        if not np.isfinite(floors).all():
            return None
        states, picks = self._states, np.zeros((1, 0), np.int64)
        # Per schedule: with every later period at its floor, and the least that its banks cost.
        totals, outlay = floors.sum(axis=0)[None], np.zeros(1)
        for period, floor in enumerate(floors):
            self._search.check_in()
            added = np.column_stack([cost[:, period], violation[:, period]]) - floor
            live = np.flatnonzero(self._may_win(floors.sum(axis=0) + added, banks))
            self._spend(len(picks) * len(live) / PAIRS_PER_STATE)
            after = totals[:, None] + added[live]
            old, new = np.nonzero(self._may_win(after, np.maximum(outlay[:, None], banks[live])))
            self._spend(len(old) * states[0].size * bool(period))
            picks, totals = np.column_stack([picks[old], live[new]]), after[old, new]
            if not len(picks):
                return None
            if not period:
                outlay = banks[picks[:, 0]]
                continue
            extremes = np.stack([states[picks].max(axis=1), states[picks].min(axis=1)], axis=3)
            batch = self._space.batch(extremes, changes)
            outlay = batch.bank_cost(self._problem.study)
            kept = self._may_win(totals, outlay) & (self._problem.evaluator.rule_excess(batch) == 0)
            order = np.flatnonzero(kept)[np.lexsort(totals[kept].T)]
            if not len(order):
                return None
            kinds = extremes[order].reshape(len(order), -1)
            order = order[np.unique(kinds.view(f"V{kinds[0].nbytes}"), return_index=True)[1]]
            picks, totals, outlay = picks[order], totals[order], outlay[order]
        best = np.lexsort((totals[:, 0] + outlay, totals[:, 1]))[0]
        return picks[best], np.inf if totals[best, 1] else float(totals[best, 0] + outlay[best])

    def _may_win(self, totals: Floats, outlay: Floats) -> Bools:
        """The last axis of `totals` holds the cost of the flows, and the violation."""
        best, cost, violation = self._search.best, totals[..., 0] + outlay, totals[..., 1]
        wins: Bools = (violation < best.violation) | ((violation == 0) & (cost < best.cost))
        return wins

    def _spend(self, work: float) -> None:
        self._pairs_left -= work
        if self._pairs_left < 0:
            raise _TooMuchWork
