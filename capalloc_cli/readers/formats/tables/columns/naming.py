"""Giving a table's columns their meanings, from its header and from --columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from capalloc_cli.readers.formats.tables.columns import vocabulary
from capalloc_cli.readers.formats.tables.columns.dialects import dialect_of
from capalloc_cli.readers.formats.tables.columns.headers import (
    BUS_TYPE,
    ROW_NUMBER,
    SKIPPED,
    UNKNOWN,
    WEIGHTY,
    Meaning,
    meaning_of,
    plain_words,
)
from capalloc_cli.readers.formats.tables.columns.option import Part, comparable, meaning_of_name


@dataclass(frozen=True)
class Column:
    index: int
    header: str
    meaning: Meaning
    is_renamed: bool = False  # by a pair in --columns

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
    """What --columns says of one sheet."""

    order: Part | None = None  # replaces the sheet's first header, or stands in for a missing one
    pairs: tuple[tuple[str, str], ...] = ()  # a header and its name; a later pair wins

    def given_columns(self) -> list[Column] | None:
        if self.order is None:
            return None
        return self.columns_under(self.order.names, are_names=True)

    def columns_under(self, headers: Sequence[str], *, are_names: bool = False) -> list[Column]:
        dialect = dialect_of(headers)
        renamed = {
            comparable(header): (order, name) for order, (header, name) in enumerate(self.pairs)
        }
        is_title = sum(map(bool, headers)) < 2
        columns = []
        for index, header in enumerate(headers):
            forms = (
                [comparable(header), "" if is_title else f"column {index + 1}"] if renamed else []
            )
            if pair := max(
                (renamed[form] for form in forms if form and form in renamed), default=None
            ):
                meaning = meaning_of_name(pair[1])
            else:
                meaning = dialect.meaning(header) if dialect else None
            meaning = meaning or (meaning_of_name(header) if are_names else None)
            columns.append(Column(index, header, meaning or meaning_of(header), bool(pair)))
        return _settled(columns)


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
        if "bus" in keys and "from" not in keys and not column.is_renamed:
            key = _of_a_bus(column, keys) or key
        settled.append(replace(column, meaning=replace(column.meaning, key=key)))
    return settled


def _of_a_bus(column: Column, keys: set[str]) -> str | None:
    """Beside a bus, and with no lines, a type is the bus's and X is a coordinate."""
    terms = plain_words(column.title)
    if len(terms) == 1 and terms[0] in vocabulary.TYPE and column.key == UNKNOWN:
        return BUS_TYPE
    return SKIPPED if terms in (["x"], ["y"]) and "r_ohm" not in keys else None
