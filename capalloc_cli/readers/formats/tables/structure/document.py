"""A file of any kind opened into its tables, with the faults and notes found in reading them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.words import listed
from capalloc_cli.readers.findings import Findings
from capalloc_cli.readers.formats.tables.columns.naming import Column, ColumnNames
from capalloc_cli.readers.formats.tables.sheets.delimited import split_text
from capalloc_cli.readers.formats.tables.sheets.sheet import Sheet, looks_numeric
from capalloc_cli.readers.formats.tables.sheets.workbook import read_workbook
from capalloc_cli.readers.formats.tables.structure.layout import (
    IsHeader,
    Table,
    find_tables,
    fit_score,
)
from capalloc_cli.readers.formats.tables.structure.rearranging import split_ends, unfold
from capalloc_cli.readers.text import decode_text, detect_encoding, is_workbook


class TableFindings(Findings):
    def note(self, table: Table, text: str) -> None:
        sheet = table.sheet
        note = (
            f"{sheet.file}, sheet {sheet.name!r}: {text}" if sheet.name else f"{sheet.file}: {text}"
        )
        if note not in self.notes:
            self.notes.append(note)

    def take_layout(self, table: Table) -> None:
        self.problems += table.problems
        if table.sheet.is_legacy_text:
            self.note(table, "not UTF-8, so read as Windows-1252; check the accents in names.")
        for reason, numbers in table.skipped.items():
            rows = "row" if len(numbers) == 1 else "rows"
            self.note(table, f"left out {rows} {listed(numbers)} ({reason}).")

    def raise_problems(self) -> None:
        if self.problems:
            raise InputError(*sorted(dict.fromkeys(self.problems), key=_reading_order))


def _reading_order(problem: Problem) -> tuple[bool, str, str, int]:
    sheet, _, row = problem.place.rpartition("row ")
    return not problem.place, problem.file, sheet, int(row) if row.isdigit() else 0


@dataclass(frozen=True)
class Document:
    tables: list[Table]
    other_sheets: list[Sheet]  # those that hold something, but no table


def open_document(
    content: bytes,
    file: str,
    is_header: IsHeader,
    names: ColumnNames,
    *,
    given: Sequence[list[Column]] = (),
    sheets: str | None = None,
) -> Document:
    """`given` holds the columns of the first sheets, in order; `sheets` picks sheets by name."""

    def tables_on(sheet: Sheet, position: int = 0) -> list[Table]:
        columns = given[position] if position < len(given) else None
        return find_tables(sheet, names, columns, is_header)

    def score(sheet: Sheet) -> tuple[float, ...]:
        numbers = sum(looks_numeric(cell) for row in sheet.rows[:50] for cell in row)
        tables = tables_on(sheet)
        return (*fit_score(tables), 0 if tables and tables[0].rows else numbers)

    if is_workbook(content):
        grids = _chosen(read_workbook(content, file), sheets, file)
    else:
        text_sheet = split_text(decode_text(content, file), file, score)
        grids = [replace(text_sheet, is_legacy_text=detect_encoding(content) == "cp1252")]
    grids = [sheet for sheet in grids if any(map(any, sheet.rows))]
    if not grids:
        raise InputError(Problem(file, "", "there is nothing in it"))
    found = [tables_on(sheet, position) for position, sheet in enumerate(grids)]
    for tables in found:
        for table in tables:
            unfold(table)
            split_ends(table)
    others = [sheet for sheet, tables in zip(grids, found, strict=True) if not tables]
    return Document([table for tables in found for table in tables], others)


def _chosen(sheets: list[Sheet], names: str | None, file: str) -> list[Sheet]:
    if not names:
        return sheets
    by_name = {sheet.name.strip().casefold(): sheet for sheet in sheets}
    wanted = [names] if names.strip().casefold() in by_name else names.split(",")
    if unknown := [name for name in wanted if name.strip().casefold() not in by_name]:
        held = listed([repr(sheet.name) for sheet in sheets], most=30)
        raise InputError(Problem(file, "--sheet", f"no sheet {unknown[0]!r}; there are {held}"))
    return [by_name[name] for name in dict.fromkeys(name.strip().casefold() for name in wanted)]


def no_header_error(document: Document, needed: Collection[str], cure: str) -> InputError:
    sheet = document.other_sheets[0] if document.other_sheets else document.tables[0].sheet
    filled = [(number, row) for number, row in enumerate(sheet.rows[:500], 1) if any(row)]
    number, row = max(filled[:10], key=lambda pair: sum(map(bool, pair[1])), default=(1, []))
    shown = ", ".join(str(cell) for cell in row[:50] if cell != "")[:100]
    message = f"found no header that names {', '.join(needed)} (this row is {shown!r}); {cure}"
    return InputError(sheet.problem(number, message))
