"""Tabu search over moves and pairs of moves: ranked by the surrogate, judged by AC power flows."""

from collections.abc import Iterator

import numpy as np

from capalloc_cli.engine.evaluation.constraints import ResonanceLimit
from capalloc_cli.methods.search.descent import best_on_surrogate, descend
from capalloc_cli.methods.search.neighbours import Neighbours, Sites, least
from capalloc_cli.methods.search.problem import Design, PlacementProblem, Reference
from capalloc_cli.methods.search.resonance import steered_plans
from capalloc_cli.methods.search.search import Search, beats
from capalloc_cli.methods.search.surrogate import Surrogate
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.plan import Changes

# A walk is one run of tabu search. Its patience is the number of steps with no gain that end it.
BRIEF_PATIENCE = 8  # where a proof or other walks follow
EXCURSION = 20  # after this many steps with no gain, a walk goes back to its best plan
UPROOTING = 3  # and after this many, it must change an existing bank
SITE_STEPS = 4  # between choices of the buses in play
TENURES = (3, 5, 2, 7, 4)  # steps for which a move may not be undone; varied to break cycles
STEP_OVERHEAD = 150  # a step's work at each operating point, beside one unit for each bus
FEWEST_STEPS = 2
WIDTH = 20  # the plans solved in a step from each ranking
NEW_SOLVERS_PER_STEP = 2  # each set of changes to existing banks needs its own
PENALTY = 10  # times a plan's cost, for an excess of 1
RESONANCE_PENALTY = 0.5  # likewise; low, so that a walk can cross a band
STRICT_PENALTY = 1e3  # times either, to rank the plans within the limits first
PENALTY_STEP = 1.6  # the factor by which a penalty adapts in a step
PENALTY_RANGE = 100  # and in all
MOST_STARTS = 8  # of walks far from the best plan
HOPELESS_RATIO = 6  # a start that adds this many times what the best plan adds is dropped
# Walks in the region of a binding limit.
BINDING_SLACK = 0.005  # a limit with less has a region
FELT_SHARE = 0.05  # which is where a bank has this share of its greatest effect on that limit
REGION_PATIENCES = (2, 10)  # the easy gains everywhere first, in case the work runs out
WIDTH_IN_REGION = 5
# Where harmonics are avoided, few plans are solved in a step, and the scans take the time.
SCANNED_STEP_SHARE = 8  # a step's solves take this many times less work
WORK_PER_SCANNED_BUS = 120
# Where solves are slow.
SLOW_WALK_WORK = 3_000_000
FEWEST_SLOW_STEPS = 20
WORTHWHILE_SHARE = 2e-5  # of the cost: a smaller gain is not worth a solve
SURROGATE_ERROR = 0.05  # of its square term, by which the surrogate may overrate a plan's cost
# Where solves are slow, but a batch takes little longer than one plan.
BATCH_WIDTH = 8
BATCH_STEPS = 16  # the least that a walk is allowed
INFEASIBLE_STEP_SHARE = 4  # it gets this many times fewer until some plan fits
LEAST_PATIENCE = 3
PATIENCE_AT_ONE_POINT = 20  # the least, shared among the operating points
IDLE_WORK = 300_000  # allowed for the steps with no gain
RANKING_WORK = 8  # of ranking the moves, per bus and operating point


def tabu_search(search: Search, patience: int) -> None:
    """Walk from the best plan until `patience` steps in a row have not improved on it."""
    problem = search.problem
    has_moves = problem.existing.banks or (problem.allowed.any() and len(problem.choices.units) > 1)
    if not (has_moves and problem.settings.walk_work):
        return
    if problem.solves_are_slow:
        _Walk(search, search.best, 0).run()
    if patience or not (problem.is_large or problem.solves_are_slow):
        _Walk(search, search.best, patience).run()
    if patience and search.best.feasible and not problem.solves_are_slow:
        _walk_each_region(search)
    if patience or not search.coupled:
        search.walked_to = search.best


def walk_from(search: Search, counts: Ints) -> None:
    """Walk briefly from a plan that may be beyond the limits."""
    if search.solve(counts):
        _Walk(search, Design(counts, ()), BRIEF_PATIENCE).run()


def walk_from_afar(search: Search) -> None:
    """Walk from the plans that few moves would not reach, cheapest first: with other existing banks
    in service and the new ones refitted, or with the resonances between other harmonics."""
    problem = search.problem
    starts = {at.key: at for at in (_far_plans(search) if problem.settings.walk_work else ())}
    solved = [(at.total_cost, start) for start in starts.values() if (at := _solved(search, start))]
    patience = problem.settings.patience if problem.avoids_harmonics else BRIEF_PATIENCE
    floor = min((cost for cost, _ in solved), default=np.inf)
    for cost, start in sorted(solved, key=lambda each: each[0])[:MOST_STARTS]:
        if not search.origin or cost - floor <= HOPELESS_RATIO * (search.ceiling - floor):
            _Walk(search, start, patience * (not problem.solves_are_slow or search.coupled)).run()


def _far_plans(search: Search) -> Iterator[Design]:
    problem, existing = search.problem, search.problem.existing
    origin, starts = search.origin or search.best, []
    if existing.banks:
        yield Design(search.no_banks, ())
        removals = list(map(existing.taken_out, range(len(existing.banks))))
        largest_first = sorted(range(len(removals)), key=lambda at: -existing.banks[at].kvar)
        every: list[Changes] = [(), tuple(filter(None, removals))]
        for bank in largest_first[:MOST_STARTS]:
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
    slope = model.slope.sum(axis=1)
    curvature = problem.tree.path_sum(model.branch_curvature.sum(axis=1))
    for size, rating in enumerate(problem.space.size_kvar / BASE_KVA):
        buses = np.flatnonzero(problem.size_fits[:, size] & problem.allowed)
        buses = buses[np.argsort((slope + rating * curvature)[buses], kind="stable")]
        for bus in buses[np.unique(zone[buses], return_index=True)[1]]:
            plans.append(search.no_banks.copy())
            plans[-1][bus, size] = 1
    if not plans:
        return []
    costs = search.offer(np.array(plans))
    return [Design(plans[np.lexsort((costs.total_cost, costs.violation))[0]], ())]


def _solved(search: Search, plan: Design) -> Reference | None:
    return search.solve(plan.counts, plan.changes)


def _step_count(search: Search, walks: int = 1) -> int:
    """The steps for which this many walks have work."""
    problem = search.problem
    if problem.solves_are_slow:
        return max(FEWEST_SLOW_STEPS, SLOW_WALK_WORK // problem.plan_work)
    step_work = (problem.bus_count + STEP_OVERHEAD) * len(problem.study.points)
    if problem.avoids_harmonics:
        used = int((search.origin or search.best).counts.any(axis=(1, 2)).sum())
        step_work = step_work // SCANNED_STEP_SHARE + WORK_PER_SCANNED_BUS * used
    return max(FEWEST_STEPS, walks * problem.settings.walk_work // step_work)


def _pace(search: Search, patience: int, width: int) -> tuple[int, int, int]:
    """A walk's patience, width and most steps, as far as the solver's speed allows them."""
    problem, points = search.problem, len(search.problem.study.points)
    if not problem.batches_are_cheap:
        steps = _step_count(search)
        if problem.solves_are_slow:
            return patience or steps, 1, steps
        return patience, 1 if problem.avoids_harmonics else width, steps
    step_work = problem.plan_work + RANKING_WORK * problem.bus_count * points
    step_work *= SCANNED_STEP_SHARE if problem.avoids_harmonics else 1
    most = max(LEAST_PATIENCE, PATIENCE_AT_ONE_POINT // points, IDLE_WORK // step_work)
    patience = min(patience or LEAST_PATIENCE, most)
    steps = max(BATCH_STEPS, 3 * patience)
    if problem.avoids_harmonics:
        return patience, 1, steps
    steps //= 1 if search.best.feasible else INFEASIBLE_STEP_SHARE
    return patience, min(most, BATCH_WIDTH), steps


def _walk_each_region(search: Search) -> None:
    """One walk over many feeders would hide a gain on one behind its excursions on the others.

    A region is where banks move a group of binding limits. That with the most slack comes first.
    """
    reference, steps = _solved(search, search.best), _step_count(search, walks=2)
    if reference is None or search.problem.avoids_harmonics:
        return
    model, multipliers = Surrogate(search, reference), search.multipliers
    # Each row's slopes are as long as the network, so take no more than there are steps for.
    near = model.worst_rows(-BINDING_SLACK, steps // 2, peaks_only=True)
    rows = np.union1d(near, multipliers.rows[multipliers.on_rows > 0][: steps // 2])
    rows = rows[np.argsort(model.excess.flat[rows], kind="stable")]
    regions, covered = [], np.zeros(search.problem.bus_count, bool)
    for effect in np.abs(model.row_slopes(rows)):
        region = effect > FELT_SHARE * effect.max()
        if not covered[effect.argmax()] and (region & search.problem.allowed).any():
            regions.append(region)
            covered |= region
    for patience in REGION_PATIENCES if len(regions) > 1 else ():
        for region in regions:
            steps -= _Walk(search, search.best, patience, region).run(steps)


def _zones(problem: PlacementProblem) -> Floats | None:
    """Per bus and period, a random weight that is the same between two controlled banks."""
    grid, rng = problem.study.grid, np.random.default_rng(0)
    buses = [grid.bus_index[bank.bus] for bank in grid.existing_banks if bank.controlled]
    if not (buses and problem.batches_are_cheap):
        return None
    weights = np.zeros((problem.bus_count, problem.period_count))
    heads = [*grid.source_bus, *problem.tree.parent[buses]]
    weights[heads] = rng.random((len(heads), problem.period_count))
    return problem.tree.path_sum(weights)


class _Walk:
    """Where solves are slow, one with no patience is greedy: it solves only the plans that promise
    a gain, and stays at its best until none is left."""

    def __init__(
        self, search: Search, start: Design, patience: int, region: Bools | None = None
    ) -> None:
        self._search, self._centre, problem = search, start, search.problem
        self._region = np.ones(problem.bus_count, bool) if region is None else region
        self._is_greedy = problem.solves_are_slow and not patience
        width = WIDTH if region is None else WIDTH_IN_REGION
        self._patience, self._width, self._most_steps = _pace(search, patience, width)
        self._sites: Sites | None = None
        self._zones = _zones(problem)
        self._visited, self._step = {start.key}, 0
        self._record, self._least_cost, self._least_violation = start, np.inf, np.inf  # its best
        # Per direction (down, up), bus and period: the step from which it may move that way again.
        self._free_from = np.zeros((2, problem.bus_count, problem.period_count), np.int64)
        # Per constraint, for an excess of 1. It rises while that is broken, and falls otherwise.
        constraints, multipliers = problem.evaluator.constraints, search.multipliers.on_rows
        shares = [
            RESONANCE_PENALTY if isinstance(at, ResonanceLimit) else PENALTY for at in constraints
        ]
        self._usual = np.array(shares) * search.cost_scale
        if search.best.feasible and multipliers.any():
            self._usual[search.on_network] = min(PENALTY * search.cost_scale, multipliers.max())
        self._penalties = self._usual.copy()

    def run(self, most_steps: int | None = None) -> int:
        """Returns the number of steps taken."""
        search, idle = self._search, 0
        most_steps = self._most_steps if most_steps is None else most_steps
        while self._step < most_steps and idle <= self._patience:
            search.check_in()
            reference = _solved(search, self._centre)
            if reference is None:
                break
            record = self._record
            self._note(self._centre, reference.total_cost, float(reference.costs.violation[0]))
            uproots = not self._is_greedy and idle % UPROOTING == UPROOTING - 1
            uproots &= idle > BRIEF_PATIENCE or not search.coupled
            if not self._take_step(Surrogate(search, reference), uproots):
                break
            idle = idle + 1 if self._record is record else 0
            # Better plans along the edge of an avoided band lie further away than an excursion.
            returns = idle % EXCURSION == EXCURSION - 1 and not search.problem.avoids_harmonics
            if self._is_greedy or returns:
                self._centre = self._record  # visited plans stay barred: it goes another way
                self._free_from[:] = 0
        return self._step

    def _note(self, plan: Design, cost: float, violation: float) -> None:
        if beats(cost, violation, self._least_cost, self._least_violation):
            self._record, self._least_cost, self._least_violation = plan, cost, violation

    def _take_step(self, model: Surrogate, uproots: bool) -> bool:
        """Move to the best neighbour not yet visited, better or not. False if there is none."""
        search, sites = self._search, self._sites
        is_stale = sites and not sites.are_all and self._step % SITE_STEPS == 0
        if (
            not sites
            or is_stale
            or not sites.destinations.issuperset(model.reference.batch.arrivals)
            or not sites.bank_options.has(self._centre.changes)
        ):
            penalty = self._penalties[search.on_network].item()
            self._sites = sites = Sites(model, self._region, penalty, self._step)
        near = Neighbours(model, self._centre, sites, self._penalties)
        tabu = near.undoes(self._free_from > self._step)
        if uproots:
            near.keep_changes_to_existing_banks()
        plans = self._promising(near, tabu, model.reference)
        if not plans:
            return False
        record, pairs = self._record, list(plans)
        cost, violation, excess = self._costs(list(plans.values()))
        best = np.lexsort((cost, violation))[0]
        self._note(plans[pairs[best]], float(cost[best]), float(violation[best]))
        if self._record is record:
            merit = cost + self._penalties @ excess
            best = np.lexsort((merit, tabu[pairs], np.isinf(merit)))[0]
        self._step += 1
        buses, change = near.change_pu(pairs[best])
        for direction, moved in enumerate((change > 0, change < 0)):
            end, period = np.nonzero(moved)
            tenure = TENURES[self._step % len(TENURES)]
            self._free_from[direction, buses[end], period] = self._step + tenure
        pressure = self._penalties / self._usual * PENALTY_STEP ** np.where(excess[:, best], 1, -1)
        most = PENALTY_RANGE if search.best.feasible else np.inf
        self._penalties = self._usual * np.clip(pressure, 1 / PENALTY_RANGE, most)
        is_uprooted = plans[pairs[best]].changes != self._centre.changes
        self._centre = plans[pairs[best]]
        self._visited |= (
            {plan.key for plan in plans.values()} if self._is_greedy else {self._centre.key}
        )
        if is_uprooted and not self._is_greedy and (uproots or not search.coupled):
            self._refit()
        return True

    def _refit(self) -> None:
        """Few changes to existing banks pay until the new ones are fitted to them."""
        search, centre = self._search, self._centre
        if not (before := _solved(search, centre)):
            return
        counts = best_on_surrogate(Surrogate(search, before), centre.counts, search.multipliers)
        refitted = Design(counts, centre.changes)
        if refitted.key not in self._visited and (after := _solved(search, refitted)):
            added = self._penalties @ (after.costs.excess - before.costs.excess)[:, 0]
            if after.total_cost + added < before.total_cost:
                self._centre = refitted
                self._visited.add(refitted.key)

    def _promising(self, near: Neighbours, tabu: Bools, centre: Reference) -> dict[int, Design]:
        """By pair, the plans worth an AC power flow: the best that undo no recent move, and the
        best that keep to the limits."""
        strict = STRICT_PENALTY * np.maximum(self._penalties, self._search.cost_scale)

        def rankings() -> list[Floats]:
            within = near.merit(strict)
            if self._is_greedy:
                now = float(strict @ centre.costs.excess[:, 0])
                hope = within - now - SURROGATE_ERROR * near.square
                worthwhile = WORTHWHILE_SHARE * self._search.cost_scale
                return [np.where(hope < -worthwhile, within, np.inf)]
            if self._search.problem.avoids_harmonics and not self._least_violation:
                # A scan is slow: spend it on a plan that would be the best yet, if it is clear.
                within[centre.total_cost + near.cost_change >= self._least_cost] = np.inf
            return [np.where(tabu, np.inf, near.merit(self._penalties)), within]

        near.sharpen(rankings())
        plans: dict[object, tuple[int, Design]] = {}
        every = rankings()
        if self._zones is not None:  # the surrogate holds while no control has cause to switch
            every.append(np.where(abs(near.along(self._zones)) < 1e-9, every[-1], np.inf))
        is_sparing = self._width == 1 or self._search.problem.solves_are_slow
        for ranking in every:
            pairs = least(ranking, self._width + len(self._visited) * is_sparing)
            pairs = pairs[np.argsort(ranking[pairs], kind="stable")]
            fresh = (each for each in near.plans(pairs) if each[1].key not in self._visited)
            solvers = {centre.changes}
            for (pair, plan), _ in zip(fresh, range(self._width), strict=False):
                if plan.changes in solvers or len(solvers) <= NEW_SOLVERS_PER_STEP:
                    solvers.add(plan.changes)
                    plans.setdefault(plan.key, (pair, plan))
        return dict(sorted(plans.values(), key=lambda each: each[0]))

    def _costs(self, plans: list[Design]) -> tuple[Floats, Floats, Floats]:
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
                costs = self._search.offer(counts, plan.changes)
            elif reference := _solved(self._search, plan):  # its flows may serve the next step
                costs = reference.costs
            else:
                continue
            cost[own], excess[:, own] = costs.total_cost, costs.excess
            violation[own] = costs.violation_within_rules
        return cost, violation, excess
