"""Mending a table's rows where its layout alone would mislead."""

import re
from bisect import bisect
from collections.abc import Collection, Sequence
from dataclasses import replace

from capalloc_cli.readers.findings import shown
from capalloc_cli.readers.formats.tables.columns.headers import ENDS, SKIPPED, UNKNOWN, Meaning
from capalloc_cli.readers.formats.tables.columns.naming import Column
from capalloc_cli.readers.formats.tables.structure.table import BUS_KEYS, Table

_DASH = re.compile(r"->|[-–—−→]")


def unfold(table: Table) -> None:
    """A long table is often printed as blocks side by side: put them one under the other."""
    headed = [column for column in table.columns if column.header]
    starts = [column.index for column in headed if column.header == headed[0].header]
    if len(starts) < 2 or table.ties_after is not None:
        return
    width = headed[len(headed) // len(starts) - 1].index + 1 - starts[0]
    headers = [column.header for column in table.columns]
    inside = {start + offset for start in starts for offset in range(width)}
    if len({tuple(headers[start : start + width]) for start in starts}) > 1 or any(
        cell != "" for row in table.rows for index, cell in enumerate(row) if index not in inside
    ):
        return
    columns = table.columns[: starts[0] + width]
    rows = [
        (number, [""] * starts[0] + (row[start:] + [""] * width)[:width])
        for start in starts
        for number, row in zip(table.row_numbers, table.rows, strict=True)
        if any(cell != "" for cell in row[start : start + width])
    ]
    buses = [column.index for column in columns if column.key in (*BUS_KEYS, ENDS)]
    # Blocks that name the same buses are alternatives, such as summer and winter.
    if len({tuple(row[index] for index in buses) for _, row in rows}) == len(rows):
        table.columns = columns
        table.row_numbers, table.rows = [number for number, _ in rows], [row for _, row in rows]
        table.index_columns()


def split_ends(table: Table) -> None:
    """A column of cells such as 3-4 becomes two, placed after the others."""
    column = table.used.get(ENDS)
    if column is None:
        return
    table.columns[column.index] = replace(column, meaning=Meaning(SKIPPED))
    if not table.used.keys() & {"from", "to"}:
        width = max([len(table.columns), *map(len, table.rows)])
        table.columns += [Column(i, "", Meaning(UNKNOWN)) for i in range(len(table.columns), width)]
        table.columns += [
            Column(width + i, key, Meaning(key)) for i, key in enumerate(("from", "to"))
        ]
        for index, (number, row) in enumerate(zip(table.row_numbers, table.rows, strict=True)):
            cell = str(row[column.index])
            ends = _DASH.split(cell) if isinstance(row[column.index], str) else []
            if len(ends) != 2:
                message = f"{column} holds {shown(cell)}; write two buses and one dash, as in 3-4"
                table.problems.append(table.sheet.problem(number, message))
                ends = ["?", "?"]
            table.rows[index] = [*row, *[""] * (width - len(row)), *map(str.strip, ends)]
    table.index_columns()


def restore_named_buses(tables: Sequence[Table], known_buses: Collection[str] = ()) -> None:
    """A row that starts with "Total" or "#5" is data if a line ends at a bus of that name."""
    if not any(table.skipped for table in tables):
        return
    buses = set(known_buses)
    for table in tables:
        ends = [table.used[key].index for key in ("from", "to") if key in table.used]
        buses |= {str(row[index]) for row in table.rows for index in ends}
    # Lines go first, as those restored may name further such buses.
    for table in sorted(tables, key=lambda table: "from" not in table.used):
        for reason in ("commented out", "totals"):
            numbers = table.skipped.pop(reason, [])
            if left := [number for number in numbers if not _restored(table, number, buses)]:
                table.skipped[reason] = left


def _restored(table: Table, number: int, buses: set[str]) -> bool:
    row = table.sheet.rows[number - 1]
    row = row + [""] * (len(table.columns) - len(row))
    labels = [str(row[table.used[key].index]) for key in BUS_KEYS if key in table.used]
    first = next(cell for cell in row if cell != "")
    if first not in labels or first not in buses or "" in labels:
        return False
    if len(labels) == 1 and any(other[row.index(first)] == first for other in table.rows):
        message = f"{first!r} is on an earlier row, so this one may hold totals; keep one row"
        table.problems.append(table.sheet.problem(number, message))
    position = bisect(table.row_numbers, number)
    table.rows.insert(position, row)
    table.row_numbers.insert(position, number)
    del table.remarks[number]
    buses.update(labels)
    return True
