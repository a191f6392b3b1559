"""The cheapest plan that can be found, with a proof of how close it is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from capalloc_cli.methods.best.circuits import best_on_circuit
from capalloc_cli.methods.best.proof.prover import Prover
from capalloc_cli.methods.best.search.enumeration import all_options, enumerate_plans
from capalloc_cli.methods.best.search.limit_prices import price_the_limits
from capalloc_cli.methods.best.search.local_search import improve_locally
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.search.problem import Reference
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.methods.best.search.tree_search import descend_on_tree
from capalloc_cli.methods.best.tuning import proof as tuning
from capalloc_cli.model.circuit import Circuit
from capalloc_cli.model.defaults import DEFAULT_GAP
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.progress import OutOfTime, Progress, no_progress
from capalloc_cli.model.proof import Proof, StopReason
from capalloc_cli.model.study import Study


@dataclass(frozen=True)
class BestRun:
    plan: Plan  # the least violating one if none within the limits was found
    proof: Proof
    flow_count: int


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

    def run(study: Study, time_limit_s: float | None) -> BestRun:
        search = Search.of(study, time_limit_s)
        return _run(search, Prover(search, gap, progress, work_share), starts, progress)

    if isinstance(study.network, Circuit):
        return best_on_circuit(study, time_limit_s, run)
    return run(study, time_limit_s)


def _run(search: Search, prover: Prover, starts: Sequence[Plan], progress: Progress) -> BestRun:
    base = search.incumbent.offer_as_reference(search.best.counts)
    if base is None:
        search.problem.pricer.evaluate(Plan())  # raises, saying where the power flow fails
    assert base is not None
    stopped: StopReason
    try:
        stopped = _search_and_prove(search, prover, base, starts, progress)
    except KeyboardInterrupt:
        stopped = "interrupted"
    except OutOfTime:
        stopped = "time_limit"
    plan = search.problem.space.plan(search.best.counts)
    return BestRun(plan, prover.proof(stopped), search.problem.pricer.flow_count)


def _search_and_prove(
    search: Search, prover: Prover, base: Reference, starts: Sequence[Plan], progress: Progress
) -> StopReason:
    progress("Searching", 0, None)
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
    if search.coupled:
        multipliers = price_the_limits(search, reference)
    _polish(search, multipliers, hard=bool(prover.obstacle))
    searched = search.best
    stopped = prover.run(search, multipliers)
    if search.best is not searched:
        _polish(search, multipliers, hard=prover.goal.limits_bind)
    return stopped


def _polish(search: Search, multipliers: Multipliers, *, hard: bool) -> None:
    if hard or search.coupled:
        improve_locally(search, multipliers, patience=tuning.POLISH_PATIENCE)
    elif not search.problem.is_large:
        improve_locally(search, multipliers, patience=0)
