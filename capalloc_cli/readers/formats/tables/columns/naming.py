"""Giving a table's columns their meanings, from its header and from --columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.readers.formats.tables.columns import vocabulary
from capalloc_cli.readers.formats.tables.columns.headers import (
    ROW_NUMBER,
    SKIPPED,
    UNKNOWN,
    WEIGHTY,
    Meaning,
    meaning_of,
    plain_words,
)

EXAMPLE = "from,to,r_ohm,x_ohm,p_kw,q_kvar"


@dataclass(frozen=True)
class Column:
    index: int
    header: str
    meaning: Meaning

    @property
    def key(self) -> str:
        return self.meaning.key

    @property
    def title(self) -> str:
        """The header without a comment mark, short enough to show."""
        return " ".join(self.header.lstrip("%#/ ")[:80].split())

    def __str__(self) -> str:
        return f"column {self.title!r}" if self.title else f"column {self.index + 1}"


@dataclass(frozen=True)
class ColumnNames:
    """What --columns says: whole lists of columns in order, and single headers renamed."""

    lists: tuple[list[Column], ...] = ()
    renamed: dict[str, Meaning] = field(default_factory=dict)

    def columns_under(self, headers: Sequence[str]) -> list[Column]:
        return _settled(
            [
                Column(index, header, self._renaming(header) or meaning_of(header))
                for index, header in enumerate(headers)
            ]
        )

    def _renaming(self, header: str) -> Meaning | None:
        return self.renamed.get(_comparable(header)) if self.renamed else None


def parse_column_names(text: str | None, file: str) -> ColumnNames:
    lists = []
    renamed: dict[str, Meaning] = {}
    for part in filter(str.strip, (text or "").split(";")):
        names = [name.strip() for name in part.split(",")]
        if all("=" in name for name in names):
            pairs = (name.rpartition("=") for name in names)
            renamed |= {_comparable(header): _named(name, file) for header, _, name in pairs}
        else:
            lists.append(_settled([Column(i, n, _named(n, file)) for i, n in enumerate(names)]))
    return ColumnNames(tuple(lists), renamed)


def _comparable(header: str) -> str:
    return " ".join(plain_words(header.lstrip("%#/ ")[:200]))


def _named(name: str, file: str) -> Meaning:
    name = name.strip()
    if name.lower() in ("", "-", "_", SKIPPED, "ignore", "id", "no", "section", "branch", "line"):
        return Meaning(SKIPPED)
    meaning = meaning_of(name)
    if "=" in name or not (meaning.is_quantity or meaning.key == SKIPPED):
        message = (
            f"{name!r} is not a column name; give names in order, such as {EXAMPLE}, "
            "or pairs such as Header=p_kw; `skip` passes over a column"
        )
        raise InputError(Problem(file, "--columns", message))
    return meaning


def _with_c_for_carga(columns: list[Column]) -> list[Column]:
    """Beside Pc, and with no other load, Qc is a load's and not a capacitor's."""
    if any(column.key in ("p_kw", "q_kvar") for column in columns):
        return columns
    pair = {
        column.index: replace(column, meaning=meaning_of(column.title[0] + column.title[2:]))
        for column in columns
        if column.key != SKIPPED and re.match(r"[pq]c\b", column.title, re.IGNORECASE)
    }
    return _with_pair(columns, pair, ["p_kw", "q_kvar"])


def _with_short_ends(columns: list[Column]) -> list[Column]:
    """A pair such as SE and RE, for the sending and the receiving end."""
    if any(column.key in ("from", "to") for column in columns):
        return columns
    ends = {
        column.index: replace(column, meaning=Meaning(key))
        for column in columns
        if column.key in (UNKNOWN, WEIGHTY) and 1 < len(column.header) < 20
        for key, names in (("from", vocabulary.SHORT_FROM), ("to", vocabulary.SHORT_TO))
        if (terms := set(plain_words(column.title)) - vocabulary.BUS) and terms <= names
    }
    return _with_pair(columns, ends, ["from", "to"])


def _with_pair(columns: list[Column], pair: dict[int, Column], keys: list[str]) -> list[Column]:
    is_pair = sorted(column.key for column in pair.values()) == keys
    return [pair.get(column.index, column) for column in columns] if is_pair else columns


def _settled(columns: list[Column]) -> list[Column]:
    """Settle the headers whose meaning depends on the others."""
    columns = _with_short_ends(_with_c_for_carga(columns))
    keys = {column.key for column in columns}
    changes = {ROW_NUMBER: UNKNOWN if keys & {"from", "to", "bus"} else "bus"}
    if "from" in keys and "to" not in keys:
        changes["bus"] = "to"  # a bus and its parent
    settled = []
    for column in columns:
        key = changes.get(column.key, column.key)
        # Beside loads, a lone "Source" or "T" describes the row: it is no end of a line.
        if key in ("from", "to") and not keys & {"r_ohm", "x_ohm"} and not {"from", "to"} <= keys:
            key = column.key if column.key == "bus" else UNKNOWN
        settled.append(replace(column, meaning=replace(column.meaning, key=key)))
    return settled
