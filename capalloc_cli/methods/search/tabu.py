"""Tabu search over moves and pairs of moves: ranked by the surrogate, priced by AC power flows."""

from collections.abc import Iterator

import numpy as np

from capalloc_cli.engine.evaluation.constraints import NetworkLimits, ResonanceLimit
from capalloc_cli.methods.search import settings
from capalloc_cli.methods.search.descent import best_on_model, descend
from capalloc_cli.methods.search.neighbours import Neighbours, Sites, least
from capalloc_cli.methods.search.problem import Design, PlacementProblem, Reference
from capalloc_cli.methods.search.resonance import steered_plans
from capalloc_cli.methods.search.search import Search, beats
from capalloc_cli.methods.search.surrogate import Surrogate
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.plan import Changes


def tabu_search(search: Search, patience: int) -> None:
    """Walk from the best plan until `patience` steps in a row have not improved on it."""
    problem = search.problem
    if not (problem.existing.banks or (problem.allowed.any() and len(problem.choices.units) > 1)):
        return
    if problem.solves_are_slow:
        _Walk(search, search.best).run(0, _step_count(search))
    if patience or not (problem.is_large or problem.solves_are_slow):
        _Walk(search, search.best).run(patience, _step_count(search))
    if patience and search.best.feasible and not problem.solves_are_slow:
        _walk_each_region(search)
    if patience or not search.coupled:
        search.walked_to = search.best


def walk_from(search: Search, counts: Ints) -> None:
    """Briefly, from a plan that may be beyond the limits."""
    if search.solve(counts):
        _Walk(search, Design(counts, ())).run(settings.BRIEF_PATIENCE, _step_count(search))


def walk_from_afar(search: Search) -> None:
    """From the plans that few moves would not reach, cheapest first: with other existing banks in
    service and the new ones refitted, or with the resonances between other harmonics."""
    starts = {start.key: start for start in _far_plans(search)}.values()
    priced = [(at.total_cost, start) for start in starts if (at := _solved(search, start))]
    steps = _step_count(search)
    patience = settings.PATIENCE if search.problem.avoids_harmonics else settings.BRIEF_PATIENCE
    floor = min((cost for cost, _ in priced), default=np.inf)
    for cost, start in sorted(priced, key=lambda each: each[0])[: settings.MOST_STARTS]:
        if not search.origin or cost - floor <= settings.HOPELESS_RATIO * (search.ceiling - floor):
            _Walk(search, start).run(
                patience * (not search.problem.solves_are_slow or search.coupled), steps
            )


def _far_plans(search: Search) -> Iterator[Design]:
    problem, existing = search.problem, search.problem.existing
    origin, starts = search.origin or search.best, []
    if existing.banks:
        yield Design(search.no_banks, ())
        removals = list(map(existing.taken_out, range(len(existing.banks))))
        largest_first = sorted(range(len(removals)), key=lambda at: -existing.banks[at].kvar)
        every: list[Changes] = [(), tuple(filter(None, removals))]
        for bank in largest_first[: settings.MOST_STARTS]:
            is_removed = removals[bank] in origin.changes
            every.append(existing.put(origin.changes, bank, None if is_removed else removals[bank]))
        for changes in dict.fromkeys(every):
            if reference := search.solve(origin.counts, changes):
                starts.append(descend(search, origin.counts, reference, search.multipliers)[0])
    yield from starts
    yield from _lone_bank(search)
    if problem.avoids_harmonics:
        for start in (origin, *starts[:2]):
            if reference := _solved(search, start):
                yield start
                yield from steered_plans(search, start.counts, reference)


def _lone_bank(search: Search) -> list[Design]:
    """The surrogate cannot see a control switch its bank, which depends on the kvar in each zone.
    So this is the best of one fixed bank of each size, at the best bus of each zone."""
    problem, zones = search.problem, _zones(search.problem)
    if zones is None or not (base := search.solve(search.no_banks)):
        return []
    model, zone, plans = Surrogate(search, base), zones[:, 0], []
    slope, curvature = (
        model.slope.sum(axis=1),
        problem.tree.path_sum(model.branch_curvature.sum(axis=1)),
    )
    for size, rating in enumerate(problem.space.size_kvar / BASE_KVA):
        buses = np.flatnonzero(problem.size_fits[:, size] & problem.allowed)
        buses = buses[np.argsort((slope + rating * curvature)[buses], kind="stable")]
        for bus in buses[np.unique(zone[buses], return_index=True)[1]]:
            plans.append(search.no_banks.copy())
            plans[-1][bus, size] = 1
    if not plans:
        return []
    prices = search.offer(np.array(plans))
    return [Design(plans[np.lexsort((prices.total_cost, prices.violation))[0]], ())]


def _solved(search: Search, plan: Design) -> Reference | None:
    return search.solve(plan.counts, plan.changes)


def _step_count(search: Search, work: int = settings.WALK_WORK) -> int:
    problem = search.problem
    if problem.solves_are_slow:
        return max(settings.FEWEST_SLOW_STEPS, settings.SLOW_WALK_WORK // problem.plan_work)
    step_work = (problem.bus_count + settings.STEP_OVERHEAD) * len(problem.study.points)
    if problem.avoids_harmonics:  # few plans are priced in a step; the scans take the time
        used = int((search.origin or search.best).counts.any(axis=(1, 2)).sum())
        step_work = step_work // settings.SCANNED_STEP_SHARE + settings.WORK_PER_SCANNED_BUS * used
    return max(settings.FEWEST_STEPS, work // step_work)


def _patience_on_equivalent(problem: PlacementProblem) -> int:
    work = problem.plan_work + settings.BUS_WORK * problem.bus_count * len(problem.study.points)
    work *= settings.SCANNED_STEP_SHARE if problem.avoids_harmonics else 1
    by_points = settings.PATIENCE_AT_ONE_POINT // len(problem.study.points)
    return max(settings.LEAST_PATIENCE, by_points, settings.EQUIVALENT_WALK_WORK // work)


def _walk_each_region(search: Search) -> None:
    """One walk over many feeders would hide a gain on one behind its excursions on the others.

    A region is where banks move a group of binding limits. That with the most slack comes first.
    """
    reference, steps = _solved(search, search.best), _step_count(search, 2 * settings.WALK_WORK)
    if reference is None or search.problem.avoids_harmonics:
        return
    model, multipliers = Surrogate(search, reference), search.multipliers
    # Each row's slopes are as long as the network, so take no more than there are steps for.
    near = model.worst_rows(-settings.BINDING_SLACK, steps // 2, peaks_only=True)
    rows = np.union1d(near, multipliers.rows[multipliers.row_prices > 0][: steps // 2])
    rows = rows[np.argsort(model.excess.flat[rows], kind="stable")]
    regions, covered = [], np.zeros(search.problem.bus_count, bool)
    for effect in np.abs(model.row_slopes(rows)):
        region = effect > settings.FELT_SHARE * effect.max()
        if not covered[effect.argmax()] and (region & search.problem.allowed).any():
            regions.append(region)
            covered |= region
    for patience in settings.REGION_PATIENCES if len(regions) > 1 else ():
        for region in regions:
            steps -= _Walk(search, search.best, region).run(patience, steps)


def _zones(problem: PlacementProblem) -> Floats | None:
    """Per bus and period, a random weight that is the same between two controlled banks."""
    grid, rng = problem.study.grid, np.random.default_rng(0)
    buses = [grid.bus_index[bank.bus] for bank in grid.existing_banks if bank.controlled]
    if not (buses and problem.study.on_equivalent):
        return None
    weights = np.zeros((problem.bus_count, problem.period_count))
    heads = [*grid.source_bus, *problem.tree.parent[buses]]
    weights[heads] = rng.random((len(heads), problem.period_count))
    return problem.tree.path_sum(weights)


class _Walk:
    def __init__(self, search: Search, start: Design, region: Bools | None = None) -> None:
        self._search, self._centre, problem = search, start, search.problem
        self._region = np.ones(problem.bus_count, bool) if region is None else region
        self._width = settings.PRICED_PER_STEP if region is None else settings.PRICED_IN_REGION
        if problem.solves_are_slow or problem.avoids_harmonics:
            self._width = 1
        if problem.study.on_equivalent and not problem.avoids_harmonics:
            self._width = min(_patience_on_equivalent(problem), settings.PRICED_ON_EQUIVALENT)
        self._sites: Sites | None = None
        self._zones = _zones(problem)
        self._visited, self._step = {start.key}, 0
        self._record, self._record_price = start, (np.inf, np.inf)  # its violation and cost
        # Per direction (down, up), bus and period: the step from which it may move that way again.
        self._free_from = np.zeros((2, problem.bus_count, problem.period_count), np.int64)
        # Per constraint, for an excess of 1. It rises while that is broken, and falls otherwise.
        self._usual = np.full(
            len(problem.evaluator.constraints), settings.PENALTY * search.cost_scale
        )
        for place, constraint in enumerate(problem.evaluator.constraints):
            if isinstance(constraint, ResonanceLimit):
                self._usual[place] = settings.RESONANCE_PENALTY * search.cost_scale
            elif isinstance(constraint, NetworkLimits):
                self._network = place
                if search.best.feasible and (prices := search.multipliers.row_prices).any():
                    self._usual[place] = min(self._usual[place], prices.max())
        self._penalties = self._usual.copy()

    def run(self, patience: int, most_steps: int) -> int:
        """Returns the number of steps taken. Where solves are slow, a walk with no patience prices
        only the plans that promise a gain, and stays at its best until none is left."""
        idle, stays = 0, self._search.problem.solves_are_slow and not patience
        problem = self._search.problem
        if problem.study.on_equivalent:
            patience = min(patience or settings.LEAST_PATIENCE, _patience_on_equivalent(problem))
            most_steps = max(settings.STEPS_ON_EQUIVALENT, 3 * patience)
            if self._width > 1 and not self._search.best.feasible:
                most_steps //= settings.INFEASIBLE_STEP_SHARE
        elif stays:
            patience = most_steps
        while self._step < most_steps and idle <= patience:
            self._search.check_in()
            reference = _solved(self._search, self._centre)
            if reference is None:
                break
            record = self._record
            self._note(self._centre, reference.total_cost, float(reference.prices.violation[0]))
            uproots = not stays and idle % settings.UPROOTING == settings.UPROOTING - 1
            uproots &= idle > settings.BRIEF_PATIENCE or not self._search.coupled
            if not self._take_step(Surrogate(self._search, reference), stays, uproots):
                break
            idle = idle + 1 if self._record is record else 0
            # Along the edge of a band, better plans lie further from the best than that.
            returns = idle % settings.EXCURSION == settings.EXCURSION - 1
            if stays or (returns and not problem.avoids_harmonics):
                self._centre = self._record  # visited plans stay barred: it goes another way
                self._free_from[:] = 0
        return self._step

    def _note(self, plan: Design, cost: float, violation: float) -> None:
        least_violation, least_cost = self._record_price
        if beats(cost, violation, least_cost, least_violation):
            self._record, self._record_price = plan, (violation, cost)

    def _take_step(self, model: Surrogate, only_gains: bool, uproots: bool) -> bool:
        """Move to the best neighbour not yet visited, better or not. False if there is none."""
        search, sites = self._search, self._sites
        is_stale = sites and not sites.are_all and self._step % settings.SITE_STEPS == 0
        if (
            not sites
            or is_stale
            or not sites.destinations.issuperset(model.reference.batch.arrivals)
            or not sites.bank_options.has(self._centre.changes)
        ):
            penalty = float(self._penalties[self._network])
            self._sites = sites = Sites(model, self._region, penalty, self._step)
        near = Neighbours(model, self._centre, sites, self._penalties)
        tabu = near.undoes(self._free_from > self._step)
        if uproots:
            near.keep_changes_to_existing_banks()
        plans = self._promising(near, tabu, model.reference, only_gains)
        if not plans:
            return False
        record, pairs = self._record, list(plans)
        cost, violation, excess = self._price(list(plans.values()))
        best = np.lexsort((cost, violation))[0]
        self._note(plans[pairs[best]], float(cost[best]), float(violation[best]))
        if self._record is record:
            merit = cost + self._penalties @ excess
            best = np.lexsort((merit, tabu[pairs], np.isinf(merit)))[0]
        self._step += 1
        buses, change = near.change_pu(pairs[best])
        for direction, moved in enumerate((change > 0, change < 0)):
            end, period = np.nonzero(moved)
            tenure = settings.TENURES[self._step % len(settings.TENURES)]
            self._free_from[direction, buses[end], period] = self._step + tenure
        pressure = (
            self._penalties
            / self._usual
            * settings.PENALTY_STEP ** np.where(excess[:, best], 1, -1)
        )
        most = settings.PENALTY_RANGE if search.best.feasible else np.inf
        self._penalties = self._usual * np.clip(pressure, 1 / settings.PENALTY_RANGE, most)
        is_uprooted = plans[pairs[best]].changes != self._centre.changes
        self._centre = plans[pairs[best]]
        self._visited |= {plan.key for plan in plans.values()} if only_gains else {self._centre.key}
        if is_uprooted and not only_gains and (uproots or not search.coupled):
            self._refit()
        return True

    def _refit(self) -> None:
        """Few changes to existing banks pay until the new ones are fitted to them."""
        search, centre = self._search, self._centre
        if not (before := _solved(search, centre)):
            return
        counts = best_on_model(Surrogate(search, before), centre.counts, search.multipliers)
        refitted = Design(counts, centre.changes)
        if refitted.key not in self._visited and (after := _solved(search, refitted)):
            added = self._penalties @ (after.prices.excess - before.prices.excess)[:, 0]
            if after.total_cost + added < before.total_cost:
                self._centre = refitted
                self._visited.add(refitted.key)

    def _promising(
        self, near: Neighbours, tabu: Bools, centre: Reference, only_gains: bool
    ) -> dict[int, Design]:
        """By pair, the plans worth an AC power flow: the best that undo no recent move, and the
        best that keep to the limits."""
        strict = settings.STRICT_PENALTY * np.maximum(self._penalties, self._search.cost_scale)

        def rankings() -> list[Floats]:
            within = near.merit(strict)
            if only_gains:
                now = float(strict @ centre.prices.excess[:, 0])
                hope = within - now - settings.SURROGATE_ERROR * near.square
                return [
                    np.where(
                        hope < -settings.WORTHWHILE_SHARE * self._search.cost_scale, within, np.inf
                    )
                ]
            if self._search.problem.avoids_harmonics and not self._record_price[0]:
                # A scan is slow: spend it on a plan that would be the best yet, if it is clear.
                within[centre.total_cost + near.cost_change >= self._record_price[1]] = np.inf
            return [np.where(tabu, np.inf, near.merit(self._penalties)), within]

        near.sharpen(rankings())
        plans: dict[object, tuple[int, Design]] = {}
        every = rankings()
        if self._zones is not None:  # the surrogate holds while no control has cause to switch
            every.append(np.where(abs(near.along(self._zones)) < 1e-9, every[-1], np.inf))
        for ranking in every:
            pairs = least(
                ranking,
                self._width
                + len(self._visited) * (self._width == 1 or self._search.problem.solves_are_slow),
            )
            pairs = pairs[np.argsort(ranking[pairs], kind="stable")]
            fresh = (each for each in near.plans(pairs) if each[1].key not in self._visited)
            solvers = {centre.changes}
            for (pair, plan), _ in zip(fresh, range(self._width), strict=False):
                if plan.changes in solvers or len(solvers) <= settings.NEW_SOLVERS_PER_STEP:
                    solvers.add(plan.changes)
                    plans.setdefault(plan.key, (pair, plan))
        return dict(sorted(plans.values(), key=lambda each: each[0]))

    def _price(self, plans: list[Design]) -> tuple[Floats, Floats, Floats]:
        """Per plan its cost and its violation, and per constraint and plan the excess."""
        cost, violation = np.full((2, len(plans)), np.inf)
        excess = np.zeros((len(self._usual), len(plans)))
        groups: dict[object, list[int]] = {}
        for place, plan in enumerate(plans):
            groups.setdefault(plan.changes if self._width > 1 else place, []).append(place)
        for own in groups.values():
            plan = plans[own[0]]
            if self._width > 1:
                counts = np.array([plans[place].counts for place in own])
                prices = self._search.offer(counts, plan.changes)
            elif reference := _solved(self._search, plan):  # its flows may serve the next step
                prices = reference.prices
            else:
                continue
            cost[own], excess[:, own] = prices.total_cost, prices.excess
            violation[own] = prices.violation_within_rules
        return cost, violation, excess
