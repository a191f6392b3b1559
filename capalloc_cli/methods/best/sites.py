"""What each further site is worth: plans and bounds for many numbers of sites at once."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from capalloc_cli.engine.solver import Solver
from capalloc_cli.methods.proof.branch_flow import BranchFlow
from capalloc_cli.methods.proof.enclosure import Enclosure, first_enclosure, tighten
from capalloc_cli.methods.proof.prover import why_no_proof
from capalloc_cli.methods.proof.relaxation import relax
from capalloc_cli.methods.search.descent import best_afresh, surrogate_programme
from capalloc_cli.methods.search.problem import NUMERICAL_MARGIN, Multipliers, Reference
from capalloc_cli.methods.search.search import Budget, Search
from capalloc_cli.methods.search.surrogate import Surrogate
from capalloc_cli.model.arrays import Ints
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.study import Study

SWEEP_RANGE = 0.7  # a range of numbers of sites reaches down to this share of its highest
SWEEP_ROUNDS = 2  # of the dynamic programme, for each range
SWEEP_BOUND_ROUNDS = 2  # of the relaxation
SWEEP_TIGHTENINGS = 3  # of the enclosure, in each of those


@dataclass(frozen=True)
class SweptPlan:
    most_sites: int
    plan: Plan  # chosen with no regard to the network's limits
    lower_bound: float | None


def sweep_sites(
    study: Study, solver: Solver, best: Plan, most: int, budget: Budget
) -> Iterator[SweptPlan]:
    """From `most` sites down. One programme serves all numbers, but its surrogate is only good near
    its own plan, so the numbers are taken in ranges.

    It yields nothing where the proof does not cover the network, or the tables would be too large.
    """
    candidates = _shortlist(study, solver, best)
    prove = len(candidates) == len(study.banks.candidates)
    counts = None
    while most:
        rules = replace(study.banks, candidates=candidates, max_sites=most)
        search = Search(replace(study, banks=rules), budget, solver)
        problem = search.problem
        problem.counted = problem.counted_beside(np.zeros(1, bool), 0.0, any_sites=True)
        if problem.switched or problem.counted.sites is None or why_no_proof(search):
            return
        numbers = range(most, int(most * SWEEP_RANGE), -1)
        counts = problem.space.counts(best) if counts is None else counts
        found = _plans_for(search, numbers, counts)
        if len(found) < len(numbers):
            return
        costs, counts = [cost for cost, _ in found.values()], found[numbers[len(numbers) // 2]][1]
        reference = search.solve(counts) if prove else None
        bounds = (
            {} if reference is None else _bounds_by_sites(search, reference, numbers, max(costs))
        )
        for sites, (_, plan) in found.items():
            yield SweptPlan(sites, problem.space.plan(plan), bounds.get(sites))
        most = numbers.stop


def _plans_for(search: Search, numbers: range, counts: Ints) -> dict[int, tuple[float, Ints]]:
    """For each number of sites the cheapest plan solved, expanding at the one in the middle."""
    problem, every = search.problem, np.ones(1, bool)
    buses, found = problem.skeleton.buses, dict[int, tuple[float, Ints]]()
    for _ in range(SWEEP_ROUNDS):
        reference = search.solve(counts)
        if reference is None:
            break
        model, nothing_held = Surrogate(search, reference), counts[buses, :, :0]
        programme = surrogate_programme(
            model, nothing_held, model.slope, Multipliers(), every, problem.counted
        )
        if programme.value_within(numbers[-1]) == np.inf:
            break
        plans = np.zeros((len(numbers), *problem.plan_shape), np.int64)
        options = [programme.options(sites) for sites in numbers]
        plans[:, buses] = problem.choices.counts[np.array(options)][..., None]
        costs = search.offer(plans).total_cost.tolist()
        for sites, cost, plan in zip(numbers, costs, plans, strict=True):
            if cost < found.get(sites, (np.inf,))[0]:
                found[sites] = cost, plan
        counts = plans[len(numbers) // 2]
    return found


def _shortlist(study: Study, solver: Solver, best: Plan) -> Ints:
    """On a large network: the best plan's buses, and an even spread of those that carry most."""
    candidates, grid = study.banks.candidates, study.grid
    if len(candidates) <= study.settings.sweep_candidates:
        return candidates
    carried_kvar = solver.tree.subtree_sum(np.abs(grid.load_kva.imag))[candidates]
    enough = carried_kvar >= min(study.banks.sizes[0].kvar / 2, carried_kvar.max())
    main_line = candidates[enough][np.argsort(-carried_kvar[enough], kind="stable")]
    spread = main_line[:: -(-len(main_line) // study.settings.sweep_shortlist)]
    return np.union1d(spread, [grid.bus_index[bus] for bus in best.sites]).astype(np.int64)


def _bounds_by_sites(
    search: Search, reference: Reference, numbers: range, ceiling: float
) -> dict[int, float]:
    """By number of sites, for fixed banks. The kvar ranges and the enclosure hold only the plans
    within the limits that cost no more than the ceiling, so no bound may pass that."""
    flow = BranchFlow(search.problem)
    known: Enclosure | None
    known, ranges = first_enclosure(flow, ceiling)
    bounds = dict.fromkeys(numbers, floor := search.problem.study.costs.least_total)
    for rounds_left in reversed(range(SWEEP_BOUND_ROUNDS)):
        search.check_in()
        for _ in range(SWEEP_TIGHTENINGS):
            known = known and tighten(flow, known, ranges)
        if known is None:
            break
        relaxation = relax(flow, reference, known, ranges, Multipliers(), 1.0)
        if relaxation is None or relaxation.bound == np.inf:
            break
        (programme,) = relaxation.programmes
        for sites in numbers:
            least = relaxation.bound + programme.value_within(sites) - programme.value
            bounds[sites] = max(
                bounds[sites], min(least, ceiling - NUMERICAL_MARGIN * abs(ceiling))
            )
        if rounds_left:
            ranges = [relaxation.ranges_within(ceiling)[0].within_parents(search.problem.tree)]
        if ranges[0].empty:
            break
    return {sites: bound for sites, bound in bounds.items() if bound > floor}


def plans_with_fewer_sites(
    search: Search, plan: Plan, saving: float, share: float
) -> Iterator[Plan]:
    """Those expected to keep this share of the plan's saving, the fewest sites first.

    The multiplier on sites is the slope of the chord between a plan with too few and one with
    enough. The best plan at that multiplier lies between the two, if any lies below the chord.
    """
    problem = search.problem
    nothing = np.zeros(problem.plan_shape, np.int64)
    reference = search.solve(nothing + problem.space.counts(plan))
    if reference is None:
        return
    model, few, few_loss = Surrogate(search, reference), 0, saving
    enough = [(len({bank.bus for bank in plan.banks}), 0.0, nothing)]  # by falling number of sites
    while enough:
        many, many_loss, _ = enough[-1]
        charge = Multipliers(on_sites=max(few_loss - many_loss, 0) / max(many - few, 1))
        counts = best_afresh(model, charge)
        sites, loss = int(counts.any(axis=(1, 2)).sum()), model.cost_change(counts)
        if not few < sites < many:
            few, few_loss, counts = enough.pop()  # if another is asked for, this one fell short
            if enough:
                yield replace(problem.space.plan(counts), changes=plan.changes)
        elif loss <= (1 - share) * saving:
            enough.append((sites, loss, counts))
        else:
            few, few_loss = sites, loss
