"""The best plan on an unbalanced circuit: ranked at set points, and bounded only by enumeration."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from capalloc_cli.engine.solvers import for_ranking
from capalloc_cli.model.study import Study
from capalloc_cli.model.words import counted

if TYPE_CHECKING:
    from capalloc_cli.methods.best import BestRun

TOO_MANY_PLANS = "on an unbalanced circuit that takes pricing every plan"


def best_on_circuit(
    study: Study, time_limit_s: float | None, search: Callable[[Study, float | None], "BestRun"]
) -> "BestRun":
    """The plan is the best at set points. A bound holds for the costs with the file's controls."""
    started, ranked = time.monotonic(), for_ranking(study)
    run = search(ranked, time_limit_s)
    if run.proof.lower_bound is not None and ranked.at_set_points:
        left = time_limit_s and max(time_limit_s - (time.monotonic() - started), 0.0)
        reported = search(replace(study, at_set_points=False), left)
        run = replace(run, proof=reported.proof, flow_count=run.flow_count + reported.flow_count)
    if run.proof.lower_bound is not None or run.proof.infeasible:
        return run
    priced = counted(run.flow_count // len(study.points), "plan")
    buses = counted(len(study.banks.candidates), "candidate bus")
    reason = (
        f"{TOO_MANY_PLANS}. A linear model ranked the {buses}, "
        f"OpenDSS priced {priced} that it put forward, and this is the best of those"
    )
    return replace(run, proof=replace(run.proof, reason=reason))
