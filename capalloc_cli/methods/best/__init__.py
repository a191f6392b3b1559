"""The cheapest plan that can be found, with a proof of how close it is."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from capalloc_cli.engine.pricing.pricer import Pricer
from capalloc_cli.methods.best.circuits import best_on_circuit
from capalloc_cli.methods.best.feeders import best_of_each, separate_feeders
from capalloc_cli.methods.best.levels_alone import with_bound_by_level
from capalloc_cli.methods.best.proof.goal import Request
from capalloc_cli.methods.best.proof.prover import Prover
from capalloc_cli.methods.best.run import BestRun, Clock
from capalloc_cli.methods.best.search.enumeration import all_options, enumerate_plans
from capalloc_cli.methods.best.search.limit_prices import price_the_limits
from capalloc_cli.methods.best.search.local_search import improve_locally
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.search.problem import Reference
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.methods.best.search.tree_search import descend_on_tree
from capalloc_cli.methods.best.tuning import proof as tuning
from capalloc_cli.methods.best.tuning.search import LARGE_BUS_COUNT
from capalloc_cli.model.circuit import Circuit
from capalloc_cli.model.defaults import DEFAULT_GAP
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.progress import OutOfTime, Progress, no_progress
from capalloc_cli.model.proof import StopReason
from capalloc_cli.model.study import Study

__all__ = ["BestRun", "find_best_plan"]


def find_best_plan(
    study: Study,
    *,
    gap: float = DEFAULT_GAP,
    time_limit_s: float | None = None,
    starts: Sequence[Plan] = (),
    progress: Progress = no_progress,
    work_share: float = 1.0,
) -> BestRun:
    """Search, then prove until the gap is met. Ctrl-C and the time limit return what there is.

    With no time limit the proof stops after a fixed amount of work, so results repeat exactly;
    `work_share` scales that amount.
    """
    request = Request(gap, progress, work_share)
    if isinstance(study.network, Circuit):
        return best_on_circuit(
            study, time_limit_s, lambda own, seconds: _as_one(own, seconds, starts, request)
        )
    if study.banks.switched_extra_cost is not None and len(study.levels) > 1:
        return _with_switching(study, Clock(time_limit_s), starts, request)
    return _by_feeder(study, time_limit_s, starts, request)


def _with_switching(
    study: Study, clock: Clock, starts: Sequence[Plan], request: Request
) -> BestRun:
    """Unless its plan is proved the very best, two more searches may improve it or its bound."""
    run = _by_feeder(study, clock.share(tuning.SWITCHED_TIME_SHARE), starts, request)
    if run.proof.infeasible or run.proof.stopped == "interrupted":
        return run
    pricer, lower = Pricer(study), run.proof.lower_bound
    found = pricer.evaluate(run.plan)
    cost = found.total_cost if found.feasible else math.inf
    if lower is not None and lower >= cost * (1 - tuning.SMALLEST_GAP):
        return run

    # Any plan of fixed banks is allowed too, so the answer must be no dearer than theirs.
    fixed = replace(study, banks=replace(study.banks, switched_extra_cost=None))
    own = [plan for plan in starts if not any(bank.switched for bank in plan.banks)]
    is_large = study.grid.bus_count > tuning.SMALL_BUS_COUNT
    seconds = clock.share(1 / (1 + is_large))
    other = _by_feeder(fixed, seconds, own, replace(request, of_interest_below=cost))
    run = replace(run, flow_count=run.flow_count + other.flow_count)
    if (rival := pricer.evaluate(other.plan)).feasible and rival.total_cost < cost:
        if not found.feasible:  # there was no plan to bound
            return _by_feeder(study, clock.share(1), [other.plan], request)
        run, cost = replace(run, plan=other.plan), rival.total_cost
    if other.proof.stopped == "interrupted":
        return replace(run, proof=replace(run.proof, stopped="interrupted"))
    if not is_large or lower is None or lower >= cost * (1 - max(request.gap, tuning.FAIR_GAP)):
        return run
    brief = replace(request, gap=tuning.FAIR_GAP / 2)
    return with_bound_by_level(study, run, clock, partial(_by_feeder, starts=(), request=brief))


def _by_feeder(
    study: Study, time_limit_s: float | None, starts: Sequence[Plan], request: Request
) -> BestRun:
    """Separate feeders are taken apart, unless the gap is met at once with them together."""
    feeders, clock = separate_feeders(study), Clock(time_limit_s)
    if not feeders:
        return _as_one(study, time_limit_s, starts, request)
    flow_count = 0
    # Together saves each feeder's overhead, which is nothing beside a large feeder's own work.
    if max(buses.sum() for buses in feeders) <= LARGE_BUS_COUNT:
        first = _as_one(study, time_limit_s, starts, replace(request, only_if_easy=True))
        if first.proof.stopped != "effort":
            return first
        starts, flow_count = [*starts, first.plan], first.flow_count
    run = best_of_each(study, feeders, starts, clock, partial(_as_one, request=request))
    run = run or _as_one(study, clock.share(1), starts, request)
    return replace(run, flow_count=run.flow_count + flow_count)


def _as_one(
    study: Study, time_limit_s: float | None, starts: Sequence[Plan], request: Request
) -> BestRun:
    search = Search.of(study, time_limit_s, progress=request.progress)
    prover = Prover(search, request)
    base = search.incumbent.offer_as_reference(search.best.counts)
    if base is None:
        search.problem.pricer.evaluate(Plan())  # raises, saying where the power flow fails
    assert base is not None
    stopped: StopReason
    try:
        stopped = _search_and_prove(search, prover, base, starts, request)
    except KeyboardInterrupt:
        stopped = "interrupted"
    except OutOfTime:
        stopped = "time_limit"
    plan = search.problem.space.plan(search.best.counts)
    return BestRun(plan, prover.proof(stopped), search.problem.pricer.flow_count)


def _search_and_prove(
    search: Search, prover: Prover, base: Reference, starts: Sequence[Plan], request: Request
) -> StopReason:
    request.progress("Searching", 0, None)
    no_banks = search.best.counts
    for plan in starts:
        search.incumbent.offer((no_banks + search.problem.space.counts(plan))[None])
    multipliers = Multipliers()
    reference = descend_on_tree(search, no_banks, base, multipliers)
    options = all_options(search)
    if options is not None and enumerate_plans(search, options):
        prover.accept_enumeration()
        return "done"

    search = replace(search, coupled=search.coupled or not reference.feasible)
    if request.only_if_easy and (search.coupled or prover.obstacle):
        return "effort"
    if search.coupled:
        multipliers = price_the_limits(search, reference)
    full = tuning.POLISH_PATIENCE
    # Where each plan is slow to price, a small network's proof finds the best ones sooner.
    brief = not prover.obstacle and search.problem.bus_count <= tuning.SMALL_BUS_COUNT
    brief &= len(search.problem.study.points) > 1
    hard = search.coupled or bool(prover.obstacle)
    _polish(search, multipliers, 0 if not hard or (brief and search.best.feasible) else full)
    searched = search.best
    stopped = prover.run(search, multipliers)
    if not prover.is_exact and (search.best is not searched or (brief and search.coupled)):
        patience = tuning.BRIEF_PATIENCE if prover.goal.uses_diagram else full
        _polish(search, multipliers, patience if prover.goal.limits_bind else 0)
    if search.best.feasible and not prover.goal.cost_weight:  # only that found a plan to bound
        return prover.run(search, Multipliers())
    return stopped


def _polish(search: Search, multipliers: Multipliers, patience: int) -> None:
    if patience or not search.problem.is_large:
        improve_locally(search, multipliers, patience=patience)
