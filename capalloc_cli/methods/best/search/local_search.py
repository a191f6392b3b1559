"""Tabu search over moves and pairs of moves: ranked by the local model, priced by AC flows."""

import numpy as np

from capalloc_cli.methods.best.search.frugal_search import improve_frugally
from capalloc_cli.methods.best.search.local_model import LocalModel
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.search.neighbours import Neighbourhood
from capalloc_cli.methods.best.search.regions import separate_regions
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.methods.best.tuning import search as tuning
from capalloc_cli.model.arrays import Bools, Ints


def improve_locally(search: Search, multipliers: Multipliers, *, patience: int) -> None:
    """Walk from the best plan until `patience` steps in a row have not improved on it."""
    problem = search.problem
    if not problem.allowed.any() or len(problem.choices.units) == 1:
        return
    everywhere = np.ones(problem.bus_count, bool)
    if problem.solves_are_dear:
        improve_frugally(search)
        if search.coupled:  # a binding limit leaves many local optima: walk with the work left
            plans = tuning.WORK_IF_DEAR // problem.plan_work - len(search.incumbent.priced)
            walk = _Walk(search, multipliers, everywhere, tuning.PRICED_IF_DEAR)
            walk.run(tuning.PATIENCE_IF_DEAR, plans // (2 * tuning.PRICED_IF_DEAR))
        return
    step_work = (problem.bus_count + tuning.STEP_OVERHEAD) * len(problem.study.points)
    steps = max(tuning.FEWEST_STEPS, tuning.WALK_WORK // step_work)
    _Walk(search, multipliers, everywhere, tuning.PRICED_PER_STEP).run(patience, steps)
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
            steps -= _Walk(search, multipliers, region, tuning.PRICED_IN_REGION).run(
                patience, steps
            )


class _Walk:
    def __init__(self, search: Search, multipliers: Multipliers, region: Bools, width: int) -> None:
        self._search = search
        self._neighbourhood = Neighbourhood(search.problem, region)
        self._priced_per_step = width  # in each of its two rankings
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

    def run(self, patience: int, most_steps: int) -> int:
        """Returns the number of steps taken."""
        search, idle = self._search, 0
        while self._step < most_steps and idle <= patience:
            search.check_in()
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
        if self._step % tuning.SITE_STEPS == 0:
            self._neighbourhood.choose_sites(model, self._counts, self._penalty, self._step)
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

    def _promising_neighbours(self, model: LocalModel) -> tuple[Ints, Bools]:
        """Plans worth an AC power flow, and which of them undo a recent move."""
        near = self._neighbourhood.around(model, self._counts, self._penalty)
        frozen, change = self._free_from[:, near.bus] > self._step, near.moves.rating_change_pu
        undoes = ((frozen[0] & (change < 0)) | (frozen[1] & (change > 0))).any(axis=1)
        tabu = (undoes[near.first, None] | undoes[near.second]).ravel()
        rankings = [np.where(tabu, np.inf, near.cost_change + self._penalty * near.violation)]
        if tabu.any() or near.violation.any():
            strict = tuning.STRICT_PENALTY * max(self._penalty, self._search.best.cost)
            rankings.append(near.cost_change + strict * near.violation)
        plans = {
            counts.tobytes(): (counts, tabu[pair])
            for ranking in rankings
            for pair, counts in near.best_few(ranking, self._priced_per_step)
            if counts.tobytes() not in self._visited
        }
        kept = np.array([plan for plan, _ in plans.values()])
        return kept, np.array([is_tabu for _, is_tabu in plans.values()])
