"""Headers of several rows: units under names, and names under a merged cell."""

from itertools import zip_longest

from capalloc_cli.readers.formats.tables.columns import vocabulary
from capalloc_cli.readers.formats.tables.columns.headers import (
    LOAD,
    POWER_FACTOR,
    POWERS,
    meaning_of,
    plain_words,
)

# A power under one of these is not the load at the row's receiving bus.
_NOT_A_LOAD = vocabulary.GENERATION | vocabulary.CAPACITOR | vocabulary.FLOWS | vocabulary.SENDING


def stacked_headers(above: list[str], below: list[str], *, is_spaced: bool) -> list[list[str]]:
    """The ways to read `below` as a header, the likeliest first."""
    if not any(above[1:]):  # at most a title
        return [below]
    if is_spaced and len(below) != len(above):
        if not all(map(_is_only_units, below)) or len(below) > len(above):
            return [below]
        below = [""] * (len(above) - len(below)) + below  # only the last columns have units
    pairs = list(zip_longest(above, below, fillvalue=""))
    headers = []
    merged, is_over_powers, must_keep_above = "", False, False
    for upper, lower in pairs:
        is_power = meaning_of(lower).key in (*POWERS, LOAD, POWER_FACTOR)
        if upper or not lower:
            merged, is_over_powers = upper, is_power
        joined = f"{merged} {lower}".strip()
        if is_power and is_over_powers and _NOT_A_LOAD.intersection(plain_words(merged[:200])):
            must_keep_above = is_joined = True
        elif is_power and not is_over_powers:
            is_joined = False
        else:
            is_joined = meaning_of(joined).is_quantity or bool(upper and _is_only_units(lower))
        headers.append(joined if is_joined else lower)
    return [headers] if must_keep_above else [headers, [lower or upper for upper, lower in pairs]]


def _is_only_units(text: str) -> bool:
    return set(plain_words(text[:200])) <= {*vocabulary.UNITS, "per"}
