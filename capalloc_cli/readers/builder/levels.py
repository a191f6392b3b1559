"""A profile's rows, and their reduction to a few levels that keep its extremes and its losses.

A point is a row's scales: load, generation and, if it has its own, reactive load. Losses, and what
a bank saves of them, are close to a quadratic in the point. Levels with the rows' total hours, mean
and covariance therefore cost nearly what the rows do, whatever the network and the plan.
"""

from dataclasses import replace

import numpy as np

from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.study import Level, Profile
from capalloc_cli.readers.builder.topology import Columns
from capalloc_cli.readers.findings import Findings
from capalloc_cli.readers.schema import LEAP_YEAR_HOURS, YEAR_HOURS, ProfileSection

_ROWS_PER_HOUR = (1, 2, 4, 6, 12, 60)
_CLUSTERING_ROUNDS = 25
_SPREADING_ROUNDS = 20
_DECIMALS = 6  # levels are then the same on every machine


def profile_levels(
    section: ProfileSection, load: float, generation: float, findings: Findings
) -> tuple[tuple[Level, ...], Profile | None]:
    """No levels after an error. `load` and `generation` are the network's, in any one unit."""
    rows = Columns([dict(row) for row in section.rows])
    hours = rows.numbers("hours")
    if np.isnan(hours).any():
        try:
            hours[np.isnan(hours)] = row_hours(len(rows), section.hours_per_row, "")
        except InputError as error:
            findings.add(("profile",), str(error))
            return (), None
    scale, reactive_scale = rows.numbers("scale"), rows.numbers("reactive_scale")
    is_given = ~np.isnan(reactive_scale)
    levels, profile = reduce_profile(
        scale,
        rows.numbers("generation_scale", 1),
        hours,
        section.levels,
        generation_share=float(generation / load) if load > 0 else 1.0,
        reactive_scale=np.where(is_given, reactive_scale, scale) if is_given.any() else None,
    )
    if len(levels) > section.levels:
        note = f"Keeping the profile's extremes takes {len(levels)} levels, not {section.levels}."
        findings.notes.append(note)
    step = section.step_hours or _usual_step_hours(scale, hours)
    step_hours = None if step is None else np.full(len(scale), step)
    return levels, replace(profile, step_hours=step_hours)


def row_hours(row_count: int, hours_per_row: float | None, file: str) -> float:
    """The hours of a year that each row stands for."""
    if hours_per_row is not None:
        if 0 < row_count * hours_per_row <= LEAP_YEAR_HOURS * (1 + 1e-4):
            return hours_per_row
        flaw = f"{row_count:,} rows of {hours_per_row:g} hours do not fit in a year"
    else:
        for per_hour in _ROWS_PER_HOUR:
            if row_count in (YEAR_HOURS * per_hour, LEAP_YEAR_HOURS * per_hour):
                return 1 / per_hour
        flaw = f"has {row_count:,} rows, and a year of hours has {YEAR_HOURS} or {LEAP_YEAR_HOURS}"
    cure = f"set profile.hours_per_row to {YEAR_HOURS / max(row_count, 1):.6g} to make them a year"
    raise InputError(Problem(file, "", f"{flaw}; mend the rows, or {cure}"))


def _usual_step_hours(scale: Floats, hours: Floats) -> float | None:
    """The step of rows that make a day, a week or a year; None for a load duration curve."""
    changes = np.diff(scale)
    if np.ptp(hours) > 0 or (changes >= 0).all() or (changes <= 0).all():
        return None
    for per_hour in _ROWS_PER_HOUR:
        if len(scale) / per_hour / 24 in (1, 7, 365, 366):
            return 1 / per_hour
    return None


def reduce_profile(
    scale: Floats,
    generation_scale: Floats,
    hours: Floats,
    level_count: int,
    *,
    generation_share: float = 1.0,
    reactive_scale: Floats | None = None,
) -> tuple[tuple[Level, ...], Profile]:
    """Levels by falling load: more than `level_count` if the extremes need more.

    `generation_share` is the network's generation over its load.
    """
    columns = [scale, generation_scale, *([] if reactive_scale is None else [reactive_scale])]
    points, point_of_row = _distinct(np.column_stack(columns))
    point_hours = np.bincount(point_of_row, hours)
    extremes = _extremes(points, generation_share)
    centres = points[list(extremes)]
    group_of_point = np.full(len(points), -1)
    group_of_point[list(extremes)] = range(len(extremes))
    others = np.flatnonzero(group_of_point < 0)
    if others.size:
        weights = np.maximum(point_hours[others], 1e-9)  # rows of no duration still need a level
        count = max(level_count - len(extremes), 1)
        importance = (1, generation_share, 1)[: len(columns)]
        clusters = _cluster(points[others] * importance, weights, count)
        group_of_point[others] = len(extremes) + clusters
        centres = np.vstack([centres, _representatives(points[others], weights, clusters)])

    order = np.lexsort((np.arange(len(centres)), -centres[:, 0]))
    middle_names = (f"mid{number}" for number in range(1, len(centres) + 1))
    names = list(extremes.values())
    group_hours = np.bincount(group_of_point, point_hours)
    levels = tuple(
        Level(
            name=names[group] if group < len(names) else next(middle_names),
            scale=float(centres[group, 0]),
            hours=float(group_hours[group]),
            generation_scale=float(centres[group, 1]),
            reactive_scale=None if reactive_scale is None else float(centres[group, 2]),
        )
        for group in order
    )
    level_of_row = np.argsort(order)[group_of_point[point_of_row]]
    return levels, Profile(scale, generation_scale, hours, level_of_row, reactive_scale)


def _distinct(rows: Floats) -> tuple[Floats, Ints]:
    """As np.unique along the first axis, which is much slower."""
    order = np.lexsort(rows.T[::-1])
    is_new = np.append(True, np.diff(rows[order], axis=0).any(axis=1))
    index = np.empty(len(rows), np.int64)
    index[order] = np.cumsum(is_new) - 1
    return rows[order[is_new]], index


def _extremes(points: Floats, generation_share: float) -> dict[int, str]:
    """Level names by point. Ties go to the point that stresses the network more."""
    load, generation, reactive = points[:, 0], points[:, 1], points[:, 2:].sum(axis=1)
    orders = {
        "": np.lexsort((reactive, -generation, load)),
        "net-": np.lexsort((reactive, load, load - generation_share * generation)),
    }
    if points.shape[1] > 2:
        orders["kvar-"] = np.lexsort((-generation, load, reactive))
    extremes: dict[int, str] = {}
    for prefix, order in orders.items():
        extremes.setdefault(int(order[-1]), prefix + "peak")
        extremes.setdefault(int(order[0]), prefix + "low")
    return extremes


def _cluster(points: Floats, weights: Floats, count: int) -> Ints:
    """Weighted k-means, started by halving the most spread cluster along its longest axis."""
    clusters = np.zeros(len(points), np.int64)
    for new in range(1, count):
        offsets = points - _means(points, weights, clusters)[clusters]
        spread = np.bincount(clusters, weights * (offsets**2).sum(axis=1))
        members = np.flatnonzero(clusters == spread.argmax())
        axis = np.linalg.eigh(_covariance(offsets[members], weights[members]))[1][:, -1]
        is_beyond = offsets[members] @ (axis * np.sign(axis[abs(axis).argmax()])) > 0
        if is_beyond.all() or not is_beyond.any():
            break
        clusters[members[is_beyond]] = new
    for _ in range(_CLUSTERING_ROUNDS):
        moved = _nearest(points, _means(points, weights, clusters))
        if (moved == clusters).all() or len(np.unique(moved)) <= clusters.max():
            break
        clusters = moved
    return clusters


def _nearest(points: Floats, centres: Floats) -> Ints:
    nearest = np.zeros(len(points), np.int64)
    least = np.full(len(points), np.inf)
    for index, centre in enumerate(centres):
        distance = sum((values - at) ** 2 for values, at in zip(points.T, centre, strict=True))
        nearest[distance < least] = index
        least = np.minimum(least, distance)
    return nearest


def _representatives(points: Floats, weights: Floats, clusters: Ints) -> Floats:
    """The clusters' means, moved apart until they vary as much as the points do.

    Means alone lose the variance within each cluster, and so understate the losses. Each level
    stays within the range of its own rows.
    """
    sizes = np.bincount(clusters, weights).astype(float)
    members = [points[clusters == cluster] for cluster in range(len(sizes))]
    lowest, highest = [m.min(axis=0) for m in members], [m.max(axis=0) for m in members]
    if len(sizes) == 1:
        centres = np.sqrt(_means(points**2, weights, clusters))
    else:
        mean = np.average(points, axis=0, weights=weights)
        wanted = _covariance(points - mean, weights)
        centres = _means(points, weights, clusters)
        for _ in range(_SPREADING_ROUNDS):
            offsets = centres - np.average(centres, axis=0, weights=sizes)
            stretched = offsets @ _stretch(_covariance(offsets, sizes), wanted)
            centres = np.clip(mean + stretched, lowest, highest)
    return np.clip(centres.round(_DECIMALS), lowest, highest)


def _stretch(present: Floats, wanted: Floats) -> Floats:
    """The linear map that turns one covariance into another and moves points least."""
    root = _matrix_root(present)
    inverse = np.linalg.pinv(root, rcond=1e-4, hermitian=True)
    return np.asarray(inverse @ _matrix_root(root @ wanted @ root) @ inverse)


def _matrix_root(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)


def _means(points: Floats, weights: Floats, clusters: Ints) -> Floats:
    sums = np.column_stack([np.bincount(clusters, weights * values) for values in points.T])
    return np.asarray(sums / np.bincount(clusters, weights)[:, None])


def _covariance(offsets: Floats, weights: Floats) -> Floats:
    return np.asarray((offsets.T * weights) @ offsets / weights.sum())
