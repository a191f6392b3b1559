"""The steps that look for cheaper plans, in their order. None of them proves anything but the
exhaustive search."""

from capalloc_cli.methods.proof.prover import why_no_proof
from capalloc_cli.methods.search.descent import descend
from capalloc_cli.methods.search.exhaustive import search_exhaustively
from capalloc_cli.methods.search.multipliers import find_multipliers
from capalloc_cli.methods.search.problem import LARGE_BUS_COUNT, SMALL_BUS_COUNT
from capalloc_cli.methods.search.search import Search
from capalloc_cli.methods.search.tabu import BRIEF_PATIENCE, tabu_search, walk_from_afar
from capalloc_cli.model.plan import Plan

TINY_BUS_COUNT = 60  # up to which the proof finds the best plans with no walk before it


def has_large_feeder(search: Search) -> bool:
    """Taking feeders together saves their overhead, which is nothing beside a large one's work."""
    return any(buses.sum() > LARGE_BUS_COUNT for buses in search.feeders)


def first_plans(search: Search) -> None:
    """The dynamic programme, blind to the network's limits; then every plan, if they are few."""
    if search.descended:
        return
    search.descended = search.solve(search.no_banks)
    if search.descended is None:
        search.problem.evaluator.evaluate(Plan())  # raises, saying where the power flow fails
    assert search.descended is not None
    if has_large_feeder(search):
        for part in search.parts:
            first_plans(part)
        search.join_parts()
        return
    search.descended = descend(search, search.no_banks, search.descended, search.multipliers)[1]
    search.coupled |= not search.descended.feasible
    if search.problem.has_few_candidates:
        search_exhaustively(search, search.problem.settings.quick_exhaustive_work)


def polish(search: Search) -> None:
    """Multipliers on the limits that bind, and tabu search."""
    first_plans(search)
    problem = search.problem
    if search.is_polished or search.is_settled_by(search.lower):
        return
    search.is_polished, has_proof = True, not why_no_proof(search) and not problem.avoids_harmonics
    if has_large_feeder(search) or (search.feeders and (search.coupled or not has_proof)):
        for part in search.parts:
            polish(part)
        search.join_parts()
        return
    assert search.descended is not None
    binds = search.descended.costs.excess[search.on_network].any() or problem.has_sum_limit
    if search.coupled and (binds or not problem.batches_are_cheap):
        search.multipliers = find_multipliers(search, search.descended)
    walk_from_afar(search)
    tabu_search(search, _patience(search, has_proof))


def _patience(search: Search, has_proof: bool) -> int:
    """The usual, unless something else finds the best plans sooner or a walk would take long."""
    problem = search.problem
    if problem.existing.banks:
        return problem.settings.patience
    walks_slowly = problem.solves_are_slow and not problem.batches_are_cheap
    if (has_proof or walks_slowly) and not search.coupled:
        return 0
    if problem.avoids_harmonics:
        return BRIEF_PATIENCE  # each start has had a patient walk
    is_small = problem.bus_count <= SMALL_BUS_COUNT
    if has_proof and search.best.feasible and is_small and len(problem.study.points) > 1:
        return BRIEF_PATIENCE * (problem.bus_count > TINY_BUS_COUNT)
    return problem.settings.patience
