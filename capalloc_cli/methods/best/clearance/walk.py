"""Tabu search on the model.

The best plans lie on the edge of an avoided band, so the walk goes along it, a little in and out.
It solves a power flow only to renew the model, and for a plan that would be its best yet.
"""

from itertools import islice

import numpy as np

from capalloc_cli.methods.best.clearance.neighbours import ClearanceModel, Neighbours
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.methods.best.tuning import clearance as tuning
from capalloc_cli.model.arrays import Bools, Ints


class Walk:
    def __init__(self, search: Search, counts: Ints, fits: Bools, seed: int) -> None:
        """From this plan, with banks only where they fit, per bus and size."""
        self._search, self._counts, self._fits = search, counts, fits
        self._random = np.random.default_rng(seed)
        plan_work = search.problem.pricer.solver.case_work * len(search.problem.study.points)
        self._flows_left = max(tuning.FLOW_WORK // plan_work, tuning.FEWEST_FLOWS)
        # Per direction (down, up), bus and period: the step from which it may move that way again.
        self._free_from = np.zeros((2, *counts[:, 0].shape), np.int64)
        self._visited = {hash(counts.tobytes())}
        self._scanned: set[int] = set()
        self._best_cost, self._idle = np.inf, 0
        self._pressure = 1.0  # it rises while limits are broken and falls while they are met

    def run(self) -> None:
        search, sites = self._search, int(self._counts.any(axis=(1, 2)).sum())
        model = None
        for step in range(min(tuning.STEPS, tuning.STEP_WORK // (sites + 1))):
            search.budget.seconds_left()
            if step % tuning.REMODEL_STEPS == 0:
                model = self._model()
            if model is None or self._idle > tuning.PATIENCE or self._flows_left <= 0:
                return
            scale = search.best.cost + search.problem.bank_price_scale
            penalty, frozen = self._pressure * tuning.PENALTY * scale, self._free_from > step
            found = model.neighbours(self._counts, frozen, penalty, self._best_cost)
            self._idle += 1
            self._price_a_record(model, found, penalty)
            if not self._move(found, step):
                return

    def _model(self) -> ClearanceModel | None:
        reference = self._search.incumbent.offer_as_reference(self._counts)
        if reference is None:
            return None
        self._note(reference.total_cost, feasible=reference.feasible)
        return ClearanceModel(self._search, reference, self._fits, self._random)

    def _note(self, cost: float, *, feasible: bool) -> None:
        self._flows_left -= 1
        if feasible and cost < self._best_cost:
            self._best_cost, self._idle = cost, 0

    def _price_a_record(self, model: ClearanceModel, found: Neighbours, penalty: float) -> None:
        hopeful = np.flatnonzero(
            (found.cost < self._best_cost) & (found.excess <= tuning.EDGE_EXCESS)
        )
        hopeful = hopeful[np.argsort(found.cost[hopeful] + penalty * found.excess[hopeful])]
        new = (
            each
            for each in map(found.counts, hopeful.tolist())
            if hash(each.tobytes()) not in self._scanned
        )
        for counts in islice(new, tuning.SCANNED):
            self._scanned.add(hash(counts.tobytes()))
            if model.is_clear(counts):
                prices = self._search.incumbent.offer(counts[None])
                self._note(float(prices.total_cost[0]), feasible=bool(prices.feasible[0]))
                return

    def _move(self, found: Neighbours, step: int) -> bool:
        """To the best neighbour not yet visited, better or not. False if there is none."""
        for neighbour, excess in enumerate(found.excess):
            counts = found.counts(neighbour)
            if hash(counts.tobytes()) not in self._visited:
                change = self._search.problem.space.kvar(counts - self._counts)
                tenure = tuning.TENURES[step % len(tuning.TENURES)]
                self._free_from[np.stack([change > 0, change < 0])] = step + 1 + tenure
                self._counts = counts
                self._visited.add(hash(counts.tobytes()))
                pressure = self._pressure * tuning.PENALTY_STEP ** (1 if excess > 0 else -1)
                self._pressure = min(max(pressure, 1 / tuning.PENALTY_RANGE), tuning.PENALTY_RANGE)
                return True
        return False
