"""Lists and counts as messages put them."""

from collections.abc import Sequence


def listed(items: Sequence[object], most: int = 8) -> str:
    """The first few items, and how many more there are."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest


def counted(count: int, noun: str) -> str:
    plural = "es" if noun.endswith(("s", "ch")) else "s"
    if noun.endswith("y") and noun[-2] not in "aeiou" and count != 1:
        noun, plural = noun[:-1], "ies"
    return f"{count:,} {noun}{'' if count == 1 else plural}"
