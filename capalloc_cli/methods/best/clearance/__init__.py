"""The cheapest plan that keeps clear of resonance and of large voltage steps.

The search and the proof run first without these limits. That gives what keeping clear costs, and a
bound: leaving out a limit can only lower the least cost.
"""

from collections.abc import Sequence
from typing import Protocol

from capalloc_cli.methods.best import BestRun
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.progress import Progress
from capalloc_cli.model.resonance import Unrestricted
from capalloc_cli.model.study import Study


class Finder(Protocol):
    def __call__(
        self,
        study: Study,
        *,
        gap: float,
        time_limit_s: float | None,
        starts: Sequence[Plan],
        progress: Progress,
    ) -> BestRun: ...


def find_clear_plan(
    find: Finder,
    study: Study,
    *,
    gap: float,
    time_limit_s: float | None,
    starts: Sequence[Plan],
    progress: Progress,
) -> tuple[BestRun, Unrestricted | None]:
    """As `find`, which need know nothing of these limits."""
    limits = study.limits
    if not limits.enforce or not (limits.avoid_harmonics or limits.max_voltage_step_percent):
        run = find(study, gap=gap, time_limit_s=time_limit_s, starts=starts, progress=progress)
        return run, None
    from capalloc_cli.methods.best.clearance.stages import Clearance

    return Clearance(find, study, gap, time_limit_s, progress).run(starts)
