"""Rows of a profile at which the search holds the limits, beside the levels themselves."""

from dataclasses import replace

import numpy as np

from capalloc_cli.engine.solvers import solver_for
from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.study import Study


def with_first_guards(study: Study) -> Study:
    """A switched bank is on or off for all of a level's hours, so each level's ends matter."""
    profile = study.profile
    if (
        profile is None
        or study.banks.switched_extra_cost is None
        or not solver_for(study).limits.any
    ):
        return study
    return _with_highest(_with_highest(study, profile.scale), -profile.scale)


def with_more_guards(study: Study, violation_by_row: Floats) -> Study | None:
    """Each level's worst row joins the guards, if that can help: None if a guard is broken too."""
    if violation_by_row[list(study.guard_rows)].any():
        return None
    guarded = _with_highest(study, np.where(violation_by_row > 0, violation_by_row, -np.inf))
    return guarded if guarded.guard_rows != study.guard_rows else None


def _with_highest(study: Study, score: Floats) -> Study:
    assert study.profile is not None
    rows = set(study.guard_rows)
    for level in range(len(study.levels)):
        own = np.flatnonzero(study.profile.level == level)
        if len(own) > 1 and score[own].max() > -np.inf:
            rows.add(int(own[score[own].argmax()]))
    return replace(study, guard_rows=tuple(sorted(rows)))
