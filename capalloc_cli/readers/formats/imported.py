"""What a reader of a foreign format returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class ImportedNetwork:
    """A network in the case file's terms, not yet validated.

    `network` is the case file's `network:` mapping: `base_kv` and lists of plain dicts, with the
    keys of `readers.rows`. `places[kind][i]` says where row i of that list came from ("row 7").
    `files[kind]` names the file of a list that did not come from the main file, and
    `headers[kind][key]` the column that a key was read from.
    """

    network: dict[str, Any]
    places: Mapping[str, Sequence[str]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    files: Mapping[str, str] = field(default_factory=dict)
    headers: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
