"""Columns of text such as 0.42+j0.31, as papers print impedances and loads."""

import re
from dataclasses import replace

from capalloc_cli.readers.formats.tables.columns.headers import parts_of_complex
from capalloc_cli.readers.formats.tables.sheets.sheet import Cell, Row, Sheet, looks_numeric

_NUMBER = r"[0-9]++(?:[.,][0-9]++)?+(?:[eE][-+]?[0-9]++)?+"
_COMPLEX = re.compile(rf"(-?{_NUMBER}) ?([-+]) ?(?:[ij] ?({_NUMBER})|({_NUMBER}) ?[ij])")
_ROWS_LOOKED_AT = 50


def split_complex_columns(sheet: Sheet) -> Sheet:
    """Each becomes two, from the top of the sheet to its end."""
    indices = {
        index
        for row in sheet.rows[:_ROWS_LOOKED_AT]
        for index, cell in enumerate(row)
        if isinstance(cell, str) and ("j" in cell or "i" in cell) and _COMPLEX.fullmatch(cell)
    }
    if not indices:
        return sheet
    rows: list[Row] = [
        [part for i, cell in enumerate(row) for part in (_parts(cell) if i in indices else [cell])]
        for row in sheet.rows
    ]
    return replace(sheet, rows=rows)


def _parts(cell: Cell) -> tuple[Cell, Cell]:
    if looks_numeric(cell):
        return cell, "0"
    if match := _COMPLEX.fullmatch(str(cell)):
        return match[1], match[2] + (match[3] or match[4])
    return parts_of_complex(str(cell)) or (cell, "")
