"""A table's columns that are not read: each is harmless, or the table is refused."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from capalloc_cli.model.words import listed
from capalloc_cli.readers.advice import choice
from capalloc_cli.readers.formats.tables.columns import headers, vocabulary
from capalloc_cli.readers.formats.tables.columns.naming import Column
from capalloc_cli.readers.formats.tables.questions import is_about
from capalloc_cli.readers.formats.tables.sheets.sheet import looks_numeric
from capalloc_cli.readers.formats.tables.structure.table import BUS_KEYS, Table
from capalloc_cli.readers.formats.tables.values.cells import BLANKS, label_of, rough_number
from capalloc_cli.readers.formats.tables.values.quantities import Quantities

_PROPORTIONAL = 0.03
_TRUTH = {"true": "1", "yes": "1", "false": "0", "no": "0"}


def settle_twins(quantities: Quantities) -> None:
    """Of two columns that give the same thing, keep the one that has values."""
    table = quantities.table
    kept: dict[str, Column] = {}
    for column in [column for column in table.columns if column.meaning.is_quantity]:
        first = kept.setdefault(column.key, column)
        if first is column:
            continue
        if _values(table, first) <= {"0"} and column.key != "closed":
            kept[column.key], column = column, first
        elif not _values(table, column) <= {"0"} or column.key == "closed":
            _refuse_twins(quantities, first, column)
        table.columns[column.index] = replace(column, meaning=headers.Meaning(headers.SKIPPED))
    table.index_columns()


def _refuse_twins(quantities: Quantities, first: Column, second: Column) -> None:
    table = quantities.table
    plain, derived = sorted(
        (first, second), key=lambda c: c.meaning.base_unit == "pu" or bool(c.meaning.per_length)
    )
    one, other = (np.array(list(map(rough_number, table.cells(c)))) for c in (plain, derived))
    with np.errstate(all="ignore"):
        in_proportion = np.allclose(one / one.sum(), other / other.sum(), rtol=_PROPORTIONAL)
    is_converted = plain.meaning.unit and plain.meaning != derived.meaning
    if is_converted and (in_proportion or derived.meaning.per_length):
        answers = [table.naming(derived, "skip")]
    else:
        answers = [
            table.naming(first, choice(first.meaning.name, "skip")),
            table.naming(second, choice("skip", second.meaning.name)),
        ]
    message = f"{first} and {second} both give {first.key}; leave one out with --columns"
    quantities.refuse(message, *answers)


def account_for_columns(
    quantities: Quantities, keys_read: set[str], spare: Collection[str]
) -> None:
    """Note the columns read. Refuse an unread one that may matter, unless its key is `spare`."""
    table = quantities.table
    read, ignored = [], []
    for column in table.columns:
        if column.key in keys_read:
            read.append(_described(column, quantities))
        elif not any(column.index < len(row) and row[column.index] != "" for row in table.rows):
            continue
        elif column.key in spare or not _may_matter(column, table):
            ignored.append(repr(column.title) if column.title else str(column))
        elif any(
            is_about(problem, table.sheet, column.index) for problem in quantities.findings.problems
        ):
            continue
        elif column.header:
            quantities.refuse(
                f"{column} looks as if it changes the network, but cannot be used here; "
                "give it a known name, or leave it out, with --columns",
                table.naming(column, _likely_name(column, table)),
            )
        else:
            message = "delete it; decimal commas need quotes in a comma-separated file"
            quantities.refuse(f"{column} has no header, and may change the network; {message}")
    unread = f"; not read: {listed(ignored)}" if ignored else ""
    quantities.findings.note(table, f"read columns {', '.join(read)}{unread}.")


def is_neutral(column: Column, table: Table) -> bool:
    """Whether every cell holds the value that changes nothing: no shunt, a ratio of 1."""
    terms = headers.plain_words(column.title)
    has_unit = any(vocabulary.UNITS.get(term, ("kv",))[0] not in ("kv", "pu") for term in terms)
    usual = (sets for words, sets in vocabulary.NEUTRAL_VALUES if words.intersection(terms))
    values = _values(table, column)
    if column.key == "closed":
        return all(value == "1" or value in vocabulary.CLOSED_STATES for value in values)
    return any(values <= neutral for neutral in (({"0"},) if has_unit else next(usual, ({"0"},))))


def _values(table: Table, column: Column) -> set[str]:
    values = set()
    for cell in set(table.cells(column)).difference(BLANKS):
        text = label_of(rough_number(cell) if looks_numeric(cell) else cell).casefold()
        values.add(_TRUTH.get(text, text))
    return values


def _may_matter(column: Column, table: Table) -> bool:
    if column.key in (headers.SKIPPED, headers.BUS_VOLTAGE):
        return False
    if column.key not in (headers.UNKNOWN, headers.BUS_TYPE):
        return not is_neutral(column, table)
    cells = set(table.cells(column))
    if any(str(cell).casefold() in vocabulary.WEIGHTY_CELLS for cell in cells):
        return True
    # Numbers after the last header are what unquoted decimal commas leave.
    is_last = all(column.index > other.index for other in table.used.values())
    may_spill = is_last and not column.header and table.sheet.separator == ","
    return may_spill and any(map(looks_numeric, cells))


def _likely_name(column: Column, table: Table) -> str:
    """Only a rating is safely left out: no loss or voltage depends on it."""
    terms = set(headers.plain_words(column.title))
    if "from" in table.used and terms & vocabulary.RATING and not terms & vocabulary.WEIGHTY:
        return "skip"
    if "from" in table.used and _values(table, column) <= {"0", "1"}:
        return choice("closed", "open", "skip")
    if "from" in table.used or not any(map(looks_numeric, table.cells(column))):
        return choice("skip")
    return choice("capacitor_kvar", "generation_kw", "skip")


def _described(column: Column, quantities: Quantities) -> str:
    header, unit = column.title, quantities.units.get(column.key)
    if unit and column.meaning.dialect:
        return f"{header} (in {unit}, as in {column.meaning.dialect})"
    if unit and column.key in quantities.assumed:
        return f"{header} (no unit: {unit} assumed)"
    if header == column.key:
        return header
    if column.key == "closed":
        return f"{header} (1 or true is closed)"
    if column.key in BUS_KEYS:
        return header if header.lower() == column.key else f"{header} as {column.key}"
    return header if not unit or _shows(header, unit) else f"{header} in {unit}"


def _shows(header: str, unit: str) -> bool:
    return " ".join(headers.plain_words(unit)) in " ".join(headers.plain_words(header))
