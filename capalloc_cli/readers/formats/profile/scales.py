"""A profile's readings as multiples of the network's own load and generation."""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.model.arrays import Floats
from capalloc_cli.readers.case.schema import MAX_SCALE
from capalloc_cli.readers.formats.profile.roles import ENERGIES, REACTIVE, unit_of
from capalloc_cli.readers.formats.tables.columns import headers
from capalloc_cli.readers.formats.tables.columns.naming import Column

LARGEST_UNITLESS_SCALE = 3.0
BASE_KEYS = {
    "load": "load_base_kw",
    "reactive": "reactive_base_kvar",
    "generation": "generation_base_kw",
}

_LEAST_REGISTER_READINGS = 48


class UnusableColumn(Exception):
    """What is wrong with it, as the end of a sentence about it."""


@dataclass(frozen=True, eq=False)
class Readings:
    role: str
    column: Column  # the first, where several were added up
    values: Floats  # in kW, kvar or their hours, where the header gives a unit
    in_percent: bool  # by the cells' own sign


def scales_of(
    readings: Readings, base: float | None, row_hours: Floats | None, peak_scale: float = 1.0
) -> tuple[Floats, str]:
    """The scales, and how they were found. Without a `base`, a power peaks at `peak_scale`."""
    column, values, key = readings.column, readings.values, f"profile.{BASE_KEYS[readings.role]}"
    unit = unit_of(column)[0]
    how = "has no unit, and is" if unit is None and column.key != headers.SCALE else "is"
    if _is_register(values) and unit in ENERGIES and row_hours is not None:
        values, how = (
            np.append(values[1] - values[0], np.diff(values)),
            "is a running total, so its rise is",
        )
    if unit in ENERGIES and row_hours is not None:
        values, how = values / row_hours, f"{how} energy per interval, and as power is"
    elif unit in ENERGIES and base is not None:
        raise UnusableColumn("is an energy, and the rows have no times; set profile.step_hours")
    peak = float(values.max())
    is_power = unit not in (None, "pu")
    if unit is None and column.key != headers.SCALE and not readings.in_percent:
        is_power = base is not None or abs(values).max() > LARGEST_UNITLESS_SCALE
    if not is_power:
        if base is not None:
            raise UnusableColumn(f"is a scale, so {key} cannot apply; remove it")
        how += f" taken as a scale (highest {peak:g})"
    elif base is not None:
        values, how = (
            values / base,
            f"{how} divided by {base:g} {'kvar' if readings.role == REACTIVE else 'kW'}",
        )
    elif readings.role == REACTIVE and peak <= -values.min():
        raise UnusableColumn(
            f"is mostly leading or nil, so its peak cannot stand for the network's kvar; check "
            f"its sign, or set {key} to the reading at which the loads draw their own kvar"
        )
    else:
        values = values / (peak or 1) * peak_scale
        how += f" divided by its peak, which is thus scale {peak_scale:g} ({key} sets another)"
    if abs(values).max() > MAX_SCALE:
        raise UnusableColumn(f"gives a scale above {MAX_SCALE:g}; check its unit and {key}")
    return values, how


def reactive_from_power_factor(load: Floats, power_factor: Floats) -> Floats:
    """A negative power factor is leading."""
    factor = power_factor / (100 if abs(power_factor).max() > LARGEST_UNITLESS_SCALE else 1)
    if ((factor == 0) | (abs(factor) > 1)).any():
        raise UnusableColumn("must hold power factors above 0 and up to 1; mend it")
    return np.asarray(load * np.sqrt(1 - factor**2) / factor)


def _is_register(values: Floats) -> bool:
    rises = np.diff(values)
    return len(values) > _LEAST_REGISTER_READINGS and bool(
        (rises >= 0).all() and (rises > 0).mean() > 0.5
    )
