"""The cheapest plan when existing banks may be kept, moved or removed."""

from collections.abc import Sequence

from capalloc_cli.methods.best import BestRun, find_best_plan
from capalloc_cli.model.defaults import DEFAULT_GAP
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.progress import Progress, no_progress
from capalloc_cli.model.study import Study


def find_best_work_order(
    study: Study,
    *,
    gap: float = DEFAULT_GAP,
    time_limit_s: float | None = None,
    starts: Sequence[Plan] = (),
    progress: Progress = no_progress,
    work_share: float = 1.0,
) -> BestRun:
    """As `find_best_plan`, which leaves existing banks alone, but honouring `banks.existing`."""
    if study.banks.existing and not all(bank.pinned for bank in study.grid.existing_banks):
        from capalloc_cli.methods.best.existing.joint_search import JointSearch

        return JointSearch(study, gap, time_limit_s, progress, work_share).run(starts)
    return find_best_plan(
        study,
        gap=gap,
        time_limit_s=time_limit_s,
        starts=starts,
        progress=progress,
        work_share=work_share,
    )
