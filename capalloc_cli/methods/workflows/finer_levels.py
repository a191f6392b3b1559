"""A switched bank is on or off for a whole level, so a profile's levels can be too coarse for any
plan to fit, though the rows themselves have one."""

import re
from dataclasses import replace

import numpy as np

from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.study import Level, Profile, Study

MOST_LEVELS = 48


def ties_rows_together(study: Study) -> bool:
    """Whether some level makes rows that differ share one switching state."""
    if study.profile is None or study.banks.switched_extra_cost is None:
        return False
    return any(_is_mixed(study.profile, level) for level in range(len(study.levels)))


def on_rows_alone(study: Study, violation: Floats) -> Study:
    """Each level's worst row and the profile's extremes, each switched as it likes. If no plan
    fits these, none fits the profile, however its banks are switched."""
    profile = study.profile
    assert profile is not None
    points = _points(profile)
    rows = {*points.argmin(axis=0).tolist(), *points.argmax(axis=0).tolist()}
    for level in np.unique(profile.level[violation > 0]).tolist():
        rows.add(int(np.where(profile.level == level, violation, -1).argmax()))
    distinct = np.array(sorted(rows))[np.unique(points[sorted(rows)], axis=0, return_index=True)[1]]
    levels = tuple(
        _level(profile, np.array([row]), study.levels[profile.level[row]], f"row{row}")
        for row in distinct.tolist()
    )
    return replace(study, levels=levels, profile=None, guard_rows=())


def with_finer_levels(study: Study, violation: Floats) -> Study | None:
    """Halve the levels in which a limit is broken or, if those are single rows, all the others."""
    profile = study.profile
    assert profile is not None
    mixed = [level for level in range(len(study.levels)) if _is_mixed(profile, level)]
    broken = [level for level in mixed if violation[profile.level == level].any()]
    halved = (broken or mixed)[: max(MOST_LEVELS - len(study.levels), 0)]
    return _halved(study, halved) if halved else None


def with_levels_of(study: Study, plan: Plan) -> Study:
    """The levels split as they were for this plan: a half is named after its level, plus a or b."""
    names = {name for bank in plan.banks for name in bank.on_levels or ()}
    while (profile := study.profile) and (
        halved := [
            number
            for number, level in enumerate(study.levels)
            if any(re.fullmatch(re.escape(level.name) + "[ab]+", name) for name in names)
            and _is_mixed(profile, number)
        ]
    ):
        study = _halved(study, halved)
    return study


def _halved(study: Study, halved: list[int]) -> Study:
    profile = study.profile
    assert profile is not None
    levels: list[Level] = []
    level_of_row = np.empty_like(profile.level)
    for number, level in enumerate(study.levels):
        rows = np.flatnonzero(profile.level == number)
        parts = [(rows, level)]
        if number in halved:
            points = _points(profile)[rows]
            widest = points[:, np.ptp(points, axis=0).argmax()]
            upper = widest > widest.min() + np.ptp(widest) / 2
            halves = zip((rows[upper], rows[~upper]), "ab", strict=True)
            parts = [(own, _level(profile, own, level, level.name + end)) for own, end in halves]
        for own, part in parts:
            level_of_row[own] = len(levels)
            levels.append(part)
    profile = replace(profile, level=level_of_row)
    return replace(study, levels=tuple(levels), profile=profile, guard_rows=())


def _points(profile: Profile) -> Floats:
    """Per row, all that tells one operating state from another."""
    steps = [] if profile.shape_step is None else [profile.shape_step * np.finfo(float).eps]
    return np.column_stack([profile.scale, profile.kvar_scale, profile.generation_scale, *steps])


def _is_mixed(profile: Profile, level: int) -> bool:
    points = _points(profile)[profile.level == level]
    return bool((points != points[:1]).any())


def _level(profile: Profile, rows: Ints, like: Level, name: str) -> Level:
    """At the rows' mean. A circuit's load shapes have none, so there it is the nearest row."""
    points = _points(profile)[rows, :3]
    mean = np.average(points, axis=0, weights=profile.hours[rows] + np.finfo(float).eps)
    mean, step = np.clip(mean, points.min(axis=0), points.max(axis=0)), None
    if profile.shape_step is not None:
        nearest = np.abs(points - mean).sum(axis=1).argmin()
        mean, step = points[nearest], int(profile.shape_step[rows[nearest]])
    return replace(
        like,
        name=name,
        scale=float(mean[0]),
        reactive_scale=None if profile.reactive_scale is None else float(mean[1]),
        generation_scale=float(mean[2]),
        hours=float(profile.hours[rows].sum()),
        shape_step=step,
    )
