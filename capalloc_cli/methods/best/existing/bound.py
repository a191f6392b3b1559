"""A bound over every way to keep, move or remove: the least of its relaxations' bounds."""

import math

from capalloc_cli.engine.pricing.pricer import Pricer
from capalloc_cli.methods.best.existing.relaxations import Relaxation
from capalloc_cli.methods.best.existing.trials import Trials, seconds_of, stop_if_interrupted
from capalloc_cli.methods.best.search.work_budget import WorkBudget
from capalloc_cli.methods.best.tuning import existing as tuning
from capalloc_cli.model.errors import InputError, NoSolutionError
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.progress import Progress
from capalloc_cli.model.proof import Proof, StopReason


def proved(least: float, stopped: StopReason = "done") -> Proof:
    return Proof(infeasible=True) if least == math.inf else Proof(least, stopped=stopped)


def bound_all(
    trials: Trials,
    keeping: Proof,
    parts: list[Relaxation],
    gap: float,
    budget: WorkBudget,
    progress: Progress,
) -> Proof:
    """`keeping` is the proof for the plans that change nothing."""
    if (least := _least(keeping)) is None:
        return Proof(reason=keeping.reason, stopped=keeping.stopped)
    stopped, best = keeping.stopped, trials.best
    enough = best.cost * (1 - gap) if best.violation == 0 else math.inf
    # The part that holds the best plan is hardest, and sets how far the others need go.
    names = {change.name for change in best.plan.changes}
    parts = sorted(
        parts,
        key=lambda at: (at.changes != best.plan.changes, {c.name for c in at.changes} != names),
    )
    for done, part in enumerate(parts):
        progress("Bounding the moves of existing banks", done, len(parts))
        share = WorkBudget(seconds_of(budget, 1 / (len(parts) - done)))
        wanted = min(least, enough) - part.offset
        try:
            proof = _bound_part(trials, part, wanted, gap, share, hard=bool(names and not done))
        except (InputError, NoSolutionError):
            return Proof(reason="the network cannot be studied without its existing banks")
        if (bound := _least(proof)) is None:
            return Proof(reason=proof.reason, stopped=proof.stopped)
        if bound + part.offset < least:
            least, stopped = bound + part.offset, proof.stopped
    return proved(least, stopped)


def _bound_part(
    trials: Trials, part: Relaxation, wanted: float, gap: float, budget: WorkBudget, *, hard: bool
) -> Proof:
    """Unless it is known to be hard, a quick bound may do."""
    starts: list[Plan] = []
    if not hard:
        seconds = seconds_of(budget, tuning.QUICK_TIME_SHARE)
        run = trials.search_new_banks(part.study, [], tuning.QUICK_GAP, seconds, tuning.QUICK_SHARE)
        stop_if_interrupted(run)
        if (_least(run.proof) or -math.inf) >= wanted:
            return run.proof
        starts, found = [run.plan], Pricer(part.study).evaluate(run.plan)
        if found.feasible and found.total_cost > 0:
            gap = max(tuning.GAP_MARGIN * (1 - wanted / found.total_cost), gap)
    work_share = 1.0 if hard else tuning.PART_SHARE
    run = trials.search_new_banks(part.study, starts, gap, seconds_of(budget), work_share)
    stop_if_interrupted(run)
    return run.proof


def _least(proof: Proof) -> float | None:
    return math.inf if proof.infeasible else proof.lower_bound
