"""Columns of text such as 0.42+j0.31, as papers print impedances and loads."""

import re
from dataclasses import replace

from capalloc_cli.readers.formats.tables.columns import vocabulary as words
from capalloc_cli.readers.formats.tables.columns.headers import plain_words
from capalloc_cli.readers.formats.tables.sheets.sheet import Cell, Row, Sheet, looks_numeric

_NUMBER = r"[0-9]++(?:[.,][0-9]++)?+(?:[eE][-+]?[0-9]++)?+"
_COMPLEX = re.compile(rf"(-?{_NUMBER}) ?([-+]) ?(?:[ij] ?({_NUMBER})|({_NUMBER}) ?[ij])")
_COMPLEX_IMPEDANCE = re.compile(r"r(?:ij)? [ij] ?x(?:ij)?|z(?:ij)?|impedance|impedancia")
_COMPLEX_POWER = re.compile(r"p[ld]? [ij] ?q[ld]?|s[ld]?|load|demand|power|carga|demanda")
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


def parts_of_complex(header: str) -> tuple[str, str] | None:
    """The headers of the real and the imaginary part: "Z (ohm)" is "R (ohm)" and "X (ohm)"."""
    terms = [
        term for term in plain_words(header[:200]) if term not in words.BRANCH | words.BUS | {"to"}
    ]
    units = [term for term in terms if term in words.UNITS or term in words.PER]
    symbol = " ".join(term for term in terms if term not in units)
    unit = f" ({' '.join(units)})" if units else ""
    if _COMPLEX_IMPEDANCE.fullmatch(symbol):
        return f"R{unit}", f"X{unit}"
    if _COMPLEX_POWER.fullmatch(symbol.removeprefix("load ")):
        real = re.sub(r"\b([km]?)(?:va|w)\b", r"\1w", re.sub(r" [km]?var\b", "", unit))
        reactive = re.sub(r"\b([km]?)w\b", r"\1var", real)
        return f"P{_cased(real)}", f"Q{_cased(reactive)}"
    return None


def _cased(text: str) -> str:
    return re.sub(r"\w+", lambda word: words.SYMBOLS.get(word[0], word[0]), text)
