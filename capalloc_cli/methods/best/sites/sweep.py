"""A plan of fixed banks for every number of sites, from tree programmes that count the sites."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from capalloc_cli.engine.solver import Solver
from capalloc_cli.methods.best.proof.prover import obstacle
from capalloc_cli.methods.best.search.incumbent import Incumbent
from capalloc_cli.methods.best.search.local_model import LocalModel
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.search.problem import PlacementProblem
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.methods.best.search.tree_search import model_programme
from capalloc_cli.methods.best.search.work_budget import WorkBudget
from capalloc_cli.methods.best.sites.bounds import bounds_by_sites
from capalloc_cli.methods.best.tree.quota import Quota
from capalloc_cli.methods.best.tuning import search as tuning
from capalloc_cli.model.arrays import Ints
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.study import Study


@dataclass(frozen=True)
class SweptPlan:
    most_sites: int
    plan: Plan  # chosen with no regard to the network's limits
    lower_bound: float | None


class _CountingSites(PlacementProblem):
    @cached_property
    def quota(self) -> Quota:
        return self.quota_with_sites(self.study.banks.max_sites or 0)


def sweep_sites(
    study: Study, solver: Solver, best: Plan, most: int, budget: WorkBudget
) -> Iterator[SweptPlan]:
    """From `most` sites down. One programme serves all numbers, but its model is only good near
    its own plan, so the numbers are taken in ranges.

    It yields nothing where the proof does not cover the network, or the tables would be too large.
    """
    candidates = _shortlist(study, solver, best)
    prove = len(candidates) == len(study.banks.candidates)
    counts = None
    while most:
        rules = replace(study.banks, candidates=candidates, max_sites=most)
        problem = _CountingSites(replace(study, banks=rules), solver)
        search = Search(problem, Incumbent(problem), budget, coupled=False)
        if problem.switched or problem.quota.sites is None or obstacle(search):
            return
        numbers = range(most, int(most * tuning.SWEEP_RANGE), -1)
        counts = problem.space.counts(best) if counts is None else counts
        found = _plans_for(search, numbers, counts)
        if len(found) < len(numbers):
            return
        costs, counts = [cost for cost, _ in found.values()], found[numbers[len(numbers) // 2]][1]
        reference = search.incumbent.offer_as_reference(counts) if prove else None
        bounds = (
            {} if reference is None else bounds_by_sites(search, reference, numbers, max(costs))
        )
        for sites, (_, plan) in found.items():
            yield SweptPlan(sites, problem.space.plan(plan), bounds.get(sites))
        most = numbers.stop


def _plans_for(search: Search, numbers: range, counts: Ints) -> dict[int, tuple[float, Ints]]:
    """For each number of sites the cheapest plan priced, expanding at the one in the middle."""
    problem, every = search.problem, np.ones(1, bool)
    buses, found = problem.skeleton.buses, dict[int, tuple[float, Ints]]()
    for _ in range(tuning.SWEEP_ROUNDS):
        reference = search.incumbent.offer_as_reference(counts)
        if reference is None:
            break
        model, nothing_held = LocalModel(search, reference), counts[buses, :, :0]
        programme = model_programme(
            model, nothing_held, model.slope, Multipliers(), every, problem.quota
        )
        if programme.value_within(numbers[-1]) == np.inf:
            break
        plans = np.zeros((len(numbers), *problem.plan_shape), np.int64)
        options = [programme.options(sites) for sites in numbers]
        plans[:, buses] = problem.choices.counts[np.array(options)][..., None]
        costs = search.incumbent.offer(plans).total_cost.tolist()
        for sites, cost, plan in zip(numbers, costs, plans, strict=True):
            if cost < found.get(sites, (np.inf,))[0]:
                found[sites] = cost, plan
        counts = plans[len(numbers) // 2]
    return found


def _shortlist(study: Study, solver: Solver, best: Plan) -> Ints:
    """On a large network: the best plan's buses, and an even spread of those that carry most."""
    candidates, grid = study.banks.candidates, study.grid
    if len(candidates) <= tuning.SWEEP_CANDIDATES:
        return candidates
    carried_kvar = solver.tree.subtree_sum(np.abs(grid.load_kva.imag))[candidates]
    enough = carried_kvar >= min(study.banks.sizes[0].kvar / 2, carried_kvar.max())
    main_line = candidates[enough][np.argsort(-carried_kvar[enough], kind="stable")]
    spread = main_line[:: -(-len(main_line) // tuning.SWEEP_SHORTLIST)]
    return np.union1d(spread, [grid.bus_index[bus] for bus in best.sites]).astype(np.int64)
