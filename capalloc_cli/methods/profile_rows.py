"""Making levels of the profile rows at which a plan breaks a limit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.study import Profile, Study

ROWS_PER_ROUND = 4


def worst_rows(profile: Profile, violation_by_point: Floats) -> list[int]:
    """The worst offending row of each level, worst first, unless it is a level already."""
    violation = violation_by_point.reshape(-1, len(profile.level)).max(axis=0)
    rows_in_level = np.bincount(profile.level)
    worst_of_level: dict[int, int] = {}
    for row in np.argsort(-violation, kind="stable")[: np.count_nonzero(violation > 0)]:
        if rows_in_level[profile.level[row]] > 1:
            worst_of_level.setdefault(int(profile.level[row]), int(row))
    return list(worst_of_level.values())[:ROWS_PER_ROUND]


def promote_rows(study: Study, rows: Sequence[int]) -> Study:
    """The study with each row, and its hours, taken out of its level to be a level itself."""
    profile = study.profile
    if profile is None or not rows:
        return study
    levels, level_of_row = list(study.levels), profile.level.copy()
    for row in rows:
        parent, hours = levels[level_of_row[row]], float(profile.hours[row])
        levels[level_of_row[row]] = replace(parent, hours=max(parent.hours - hours, 0.0))
        level_of_row[row] = len(levels)
        levels.append(
            replace(
                parent,
                name=f"row-{row + 1}",
                scale=float(profile.scale[row]),
                generation_scale=float(profile.generation_scale[row]),
                hours=hours,
            )
        )
    return replace(study, levels=tuple(levels), profile=replace(profile, level=level_of_row))
