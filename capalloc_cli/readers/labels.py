"""Bus labels that are probably one label, typed in two ways."""

import re
from collections.abc import Iterable

from capalloc_cli.readers.findings import shown

_SPACING = re.compile(r"[\s_]+")


def misspelling_hint(suspects: Iterable[str], labels: Iterable[str]) -> str | None:
    """Names a suspect that differs from one of `labels` only in letter case or spacing."""
    by_form = {_form(suspect): suspect for suspect in suspects}
    for label in labels:
        if (suspect := by_form.get(_form(label), label)) != label:
            return (
                f"{shown(suspect)} and {shown(label)} differ only in letter case or spacing, "
                "and count as two buses; spell them alike"
            )
    return None


def _form(label: str) -> str:
    return _SPACING.sub("", label).casefold()
