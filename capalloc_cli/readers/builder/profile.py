"""A case's profile rows as a study's levels and profile."""

from dataclasses import replace

import numpy as np

from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.errors import InputError
from capalloc_cli.model.study import Level, Profile
from capalloc_cli.readers.builder.columns import Columns
from capalloc_cli.readers.case.schema import ProfileSection
from capalloc_cli.readers.findings import Findings


def profile_levels(
    section: ProfileSection, load: float, generation: float, findings: Findings
) -> tuple[tuple[Level, ...], Profile | None]:
    """The network's powers at scale 1 are in any one unit. No levels after an error."""
    from capalloc_cli.readers.formats.profile import reduce_profile, row_hours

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
    reduced = reduce_profile(
        scale,
        rows.numbers("generation_scale", 1),
        hours,
        section.levels,
        generation_share=float(generation / load) if load > 0 else 1.0,
        reactive_scale=np.where(is_given, reactive_scale, scale) if is_given.any() else None,
    )
    findings.notes += reduced.notes
    step = section.step_hours or usual_step_hours(scale, hours)
    step_hours = None if step is None else np.full(len(scale), step)
    return reduced.levels, replace(reduced.profile, step_hours=step_hours)


def usual_step_hours(scale: Floats, hours: Floats) -> float | None:
    """The step of rows that make a day, a week or a year; None for a load duration curve."""
    from capalloc_cli.readers.formats.profile import ROWS_PER_HOUR

    changes = np.diff(scale)
    if np.ptp(hours) > 0 or (changes >= 0).all() or (changes <= 0).all():
        return None
    for per_hour in ROWS_PER_HOUR:
        if len(scale) / per_hour / 24 in (1, 7, 365, 366):
            return 1 / per_hour
    return None
