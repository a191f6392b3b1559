"""The sheets of an xlsx or xls workbook, through openpyxl and xlrd (the `excel` extra)."""

import datetime
import io
import re
import struct
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

from capalloc_cli.model.errors import InputError, Problem, missing_extra
from capalloc_cli.readers.tables.sheets import Cell, Cells, Sheet, Unreadable, check_size
from capalloc_cli.readers.text import MAX_FILE_BYTES, ZIP_START

MAX_UNPACKED_RATIO = 200  # real workbooks unpack to about ten times their size
_ALWAYS_UNPACKED_BYTES = 2**22

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_NOT_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")
_STRICT_NAMES = {
    b"http://purl.oclc.org/ooxml/spreadsheetml/main": (
        b"http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    ),
    b"http://purl.oclc.org/ooxml/officeDocument/relationships": (
        b"http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    ),
}
# In a number format: quoted text, an escaped, padding or filling character, a colour or a locale.
_FORMAT_LITERALS = re.compile(r""""[^"]*+"|[\\_*].|\[[^\]<>=]*+]""")
_IN_THOUSANDS = re.compile(r"[0#],++(?![0#?])")
_XLS_FORMULA, _XLS_START, _XLS_WORKSHEET = 0x0006, 0x0809, b"\x10\0"
_NO_VALUE = Unreadable("a formula with no saved value; open the workbook, recalculate and save it")
_Grid = tuple[str, Iterable[Cells]]  # a sheet's name and rows


def read_workbook(content: bytes, file: str) -> list[Sheet]:
    grids = _xlsx_grids(content, file) if content.startswith(ZIP_START) else _xls_grids(content)
    sheets = []
    cell_count = 0
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            for name, grid in grids:
                rows = []
                for row in grid:
                    rows.append(row)
                    cell_count += len(row) + 1
                    check_size(file, len(rows), cell_count)
                sheets.append(Sheet(file, name, rows, "workbook"))
    except InputError:
        raise
    except ImportError:
        raise missing_extra("excel", file) from None
    except Exception:  # on a damaged file the libraries raise errors of every kind
        message = (
            "this is not a workbook that can be read (is it damaged, or locked by a password?); "
            "save it as xlsx or CSV"
        )
        raise InputError(Problem(file, "", message)) from None
    return sheets


def _xlsx_grids(content: bytes, file: str) -> Iterator[_Grid]:
    has_formulas, is_stale, is_strict = _inspect(content, file)
    content = _transitional(content) if is_strict else content
    import openpyxl

    def sheets(*, values: bool) -> list[Any]:
        stream = io.BytesIO(content)
        book = openpyxl.load_workbook(stream, read_only=True, data_only=values, keep_links=False)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # the stated size is often wrong
        return list(book.worksheets)

    formula_sheets = sheets(values=False) if has_formulas else []
    for index, sheet in enumerate(sheets(values=True)):
        if has_formulas:
            pairs = zip(sheet.iter_rows(), formula_sheets[index].iter_rows(), strict=True)
            yield sheet.title, (_calculated_row(*pair, is_stale) for pair in pairs)
        else:
            yield sheet.title, (list(map(_xlsx_cell, row)) for row in sheet.iter_rows())


def _inspect(content: bytes, file: str) -> tuple[bool, bool, bool]:
    """Whether there are formulas, they were saved uncalculated, and the XML is "strict"."""
    has_formulas = is_stale = is_strict = False
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        limit = min(MAX_FILE_BYTES, _ALWAYS_UNPACKED_BYTES + MAX_UNPACKED_RATIO * len(content))
        if sum(member.file_size for member in archive.infolist()) > limit:
            message = (
                f"unpacks to more than the limit of {MAX_FILE_BYTES >> 20} MiB, "
                f"or of {MAX_UNPACKED_RATIO} times its size"
            )
            raise InputError(Problem(file, "", message))
        for member in archive.infolist():
            with archive.open(member) as stream:
                part = stream.read(member.file_size)
            if member.filename.endswith((".xml", ".rels")) and b"<!ENTITY" in part:
                raise ValueError("XML entities can expand without limit")
            if "worksheets" in member.filename:
                has_formulas |= bool(_FORMULA.search(part))
            elif member.filename.endswith("workbook.xml"):
                is_stale = bool(_NOT_CALCULATED.search(part))
                is_strict = any(name in part for name in _STRICT_NAMES)
    return has_formulas, is_stale, is_strict


def _transitional(content: bytes) -> bytes:
    """Strict Open XML under the names that openpyxl knows."""
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(stream, "w") as target:
        for member in dict.fromkeys(source.namelist()):
            part = source.read(member)
            for strict, usual in _STRICT_NAMES.items():
                part = part.replace(strict, usual)
            target.writestr(member, part)
    return stream.getvalue()


def _calculated_row(values: Iterable[Any], formulas: Iterable[Any], is_stale: bool) -> Cells:
    def is_missing(cell: Any) -> bool:
        # A formula whose result is "" is saved as text; some libraries save 0 for "not calculated".
        return (cell.value is None and cell.data_type == "n") or (is_stale and cell.value == 0)

    return [
        _NO_VALUE if formula.data_type == "f" and is_missing(cell) else _xlsx_cell(cell)
        for cell, formula in zip(values, formulas, strict=True)
    ]


def _xlsx_cell(cell: Any) -> Cell:
    value = cell.value
    if value is None:
        return ""
    if cell.data_type == "n":
        return _number(float(value), cell.number_format if cell.has_style else "")
    if cell.data_type == "e":
        return _error(value)
    return _date(value) if cell.data_type == "d" else str(value).strip()


def _xls_grids(content: bytes) -> Iterator[_Grid]:
    import xlrd

    book = xlrd.open_workbook(
        file_contents=content, logfile=io.StringIO(), ragged_rows=True, formatting_info=True
    )

    def convert(cell: Any) -> Cell:
        match cell.ctype:
            case xlrd.XL_CELL_NUMBER:
                style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
                return _number(float(cell.value), style.format_str if style else "")
            case xlrd.XL_CELL_DATE:
                when = xlrd.xldate_as_datetime(min(abs(cell.value), 2e6), book.datemode)
                return _date(when.time() if cell.value < 1 else when)
            case xlrd.XL_CELL_BOOLEAN:
                return str(bool(cell.value))
            case xlrd.XL_CELL_ERROR:
                return _error(xlrd.error_text_from_code[cell.value])
        return str(cell.value).strip()

    uncalculated = _uncalculated_xls_cells(content)
    for index, sheet in enumerate(book.sheets()):
        rows = [
            [
                _NO_VALUE if (index, row, column) in uncalculated else convert(cell)
                for column, cell in enumerate(cells)
            ]
            for row, cells in enumerate(sheet.get_rows())
        ]
        yield sheet.name, rows


def _uncalculated_xls_cells(content: bytes) -> set[tuple[int, ...]]:
    """The sheet, row and column of each formula, unless one of them has a result.

    Programs that do not calculate save 0 or empty text, which xlrd cannot tell from a value.
    """
    from xlrd.compdoc import CompDoc

    document = CompDoc(content, logfile=io.StringIO())
    stream = document.get_named_stream("Workbook") or document.get_named_stream("Book")
    cells: set[tuple[int, ...]] = set()
    offset, sheet = 0, -1
    while offset + 4 <= len(stream):
        kind, size = struct.unpack_from("<HH", stream, offset)
        offset += 4
        if kind == _XLS_START:
            sheet += stream[offset + 2 : offset + 4] == _XLS_WORKSHEET
        elif kind == _XLS_FORMULA:
            row, column, result = struct.unpack_from("<HH2x8s", stream, offset)
            if any(result) and not (result[0] == 3 and result.endswith(b"\xff\xff")):
                return set()
            cells.add((sheet, row, column))
        offset += size
    return cells


def _number(value: float, number_format: str | None) -> Cell:
    """A cell that shows 85% holds 0.85: keep what the user sees, in a form with no decimal mark."""
    if number_format and _IN_THOUSANDS.search(_FORMAT_LITERALS.sub("", number_format)):
        return Unreadable("a number that its format shows in thousands; give it a plain one")
    if not number_format or "%" not in number_format:
        return value
    # The sections are for positive numbers, negative ones and zero, unless they hold conditions.
    sections = _FORMAT_LITERALS.sub("", number_format).split(";")[:3]
    if any("[" in section for section in sections) and not all("%" in s for s in sections):
        return Unreadable("a number that its format may show as a percentage; give it a plain one")
    is_percentage = "%" in sections[value < 0 and len(sections) > 1]
    return f"{round(value * 1e14)}e-12%" if is_percentage else value


def _date(value: datetime.date | datetime.time | datetime.timedelta) -> Unreadable:
    when = str(value) if isinstance(value, datetime.timedelta) else value.isoformat()
    return Unreadable("a date or time; format the column as text or as numbers", when)


def _error(code: str) -> Unreadable:
    return Unreadable(f"the spreadsheet error {code}; mend its formula")
