import datetime
import io
import struct
import sys
import zipfile

import openpyxl
import pytest
import xlwt

from capalloc_cli.model.errors import InputError
from capalloc_cli.readers.schema import TableOptions
from capalloc_cli.readers.tables.network import read_rows, read_table_network
from tests.support.samples import HEADER, LINES, LOADS, ROWS, saved, xls_of, xlsx_of

SHEET_PART = "xl/worksheets/sheet1.xml"
LINE_ROWS = [row[:4] for row in [HEADER, *ROWS]]
LOAD_ROWS = [("Bus", "kW", "kvar"), *((row[1], *row[4:]) for row in ROWS)]


def read(content, **options):
    return read_table_network(content, "book", TableOptions(base_kv=13.8, **options))


def edited(content, old, new, part=SHEET_PART):
    stream = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(content)) as source,
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as target,
    ):
        assert old in source.read(part)
        for name in source.namelist():
            data = source.read(name)
            target.writestr(name, data.replace(old, new) if name == part else data)
    return stream.getvalue()


@pytest.mark.parametrize("book_of", [xlsx_of, xls_of])
@pytest.mark.parametrize(
    "sheets",
    [
        {"Feeder": [("North feeder",), (), *((None, *row) for row in [HEADER, *ROWS])]},
        {"Cover": [("Study",)], "Cargas": LOAD_ROWS, "Linhas": LINE_ROWS, "Empty": []},
        {"Text": [[str(cell).replace(".", ",") for cell in row] for row in [HEADER, *ROWS]]},
    ],
)
def test_same_feeder(book_of, sheets):
    network = read(book_of(**sheets)).network
    assert (network["lines"], network["loads"]) == (LINES, LOADS)


def test_numeric_cells_are_never_ambiguous():
    network = read(xlsx_of(S=[HEADER, (1, 2, 1.234, 1, 1, 1)])).network
    assert network["lines"][0]["r_ohm"] == 1.234


def test_sheets_are_told_by_name_and_picked():
    generators = [LOAD_ROWS[0], (3, 50, 0)]
    content = xlsx_of(Lines=LINE_ROWS, Now=LOAD_ROWS, Later=LOAD_ROWS[:2], Generators=generators)
    with pytest.raises(InputError, match=r"several tables hold loads.*--sheet"):
        read(content)
    with pytest.raises(InputError, match="no sheet 'Past'; there are 'Lines'"):
        read(content, sheet="Past")
    imported = read(content, sheet="lines,Later,Generators")
    assert imported.network["loads"] == LOADS[:1]
    assert imported.network["generators"] == [{"bus": "3", "p_kw": 50, "q_kvar": 0}]
    assert imported.places["loads"] == ["sheet 'Later' row 2"]
    assert read_rows(content, "book", "lines", TableOptions()).rows == LINES


def test_a_sheet_of_transformers_is_not_dropped():
    with pytest.raises(InputError, match="sheet 'Transformers': holds transformers"):
        read(xlsx_of(Feeder=[HEADER, *ROWS], Transformers=[("HV", "LV"), (4, 5)]))


def test_formulas_need_a_saved_value():
    content = xlsx_of(S=[HEADER, (1, 2, "=1/4", 1, 1, 1)])
    empty = (
        b"<v />"
        if b"<v />" in zipfile.ZipFile(io.BytesIO(content)).read(SHEET_PART)
        else b"<v></v>"
    )
    for uncalculated in (content, edited(content, empty, b"<v>0</v>")):
        with pytest.raises(InputError, match=r"row 2: .* formula with no saved value"):
            read(uncalculated)
    assert read(edited(content, empty, b"<v>0.25</v>")).network["lines"][0]["r_ohm"] == 0.25


def test_dates_and_errors_are_refused():
    with pytest.raises(InputError) as caught:
        read(
            xlsx_of(
                S=[HEADER, (1, datetime.date(2024, 1, 2), 1, 1, 1, 1), (1, 3, "#REF!", 1, 1, 1)]
            )
        )
    first, second = caught.value.problems
    assert "a date" in first.message
    assert "#REF!" in second.message


@pytest.mark.parametrize(
    ("number_format", "value"),
    [
        *((f, 0.8) for f in ("0%", "0.00%_)", "0.0%;[Red]-0.0%", '0% "lag"', "%0", "0%;(0%);-")),
        *((f, 80) for f in ("0", '0"%"', "0\\%", "0_%", "0;-0%", "[$%-409]0")),
    ],
)
def test_a_percentage_is_read_as_it_is_shown(number_format, value):
    header, row = (*HEADER[:4], "kVA", "PF (%)"), (1, 2, 1, 1, 100, value)
    new, old = openpyxl.Workbook(), xlwt.Workbook()
    new.active.append(header)
    new.active.append(row)
    new.active["F2"].number_format = number_format
    sheet = old.add_sheet("S")
    for index, (name, cell) in enumerate(zip(header, row, strict=True)):
        sheet.write(0, index, name)
        sheet.write(
            1, index, cell, xlwt.easyxf(num_format_str=number_format if index == 5 else "0")
        )
    for book in (new, old):
        assert read(saved(book)).network["loads"][0]["p_kw"] == pytest.approx(80)


def test_xls_formulas_need_a_saved_value():
    formulas = (xlwt.Formula("2*600"), xlwt.Formula('IF(1, "", 1)'))
    content = xls_of(
        Cover=[("Study",)], S=[(*HEADER, "Capacitor"), (1, 2, 1, 1, formulas[0], 9, formulas[1])]
    )
    with pytest.raises(InputError, match=r"sheet 'S' row 2: .* formula with no saved value"):
        read(content)
    calculated = content.replace(b"\3\0\0\0\0\0\xff\xff", struct.pack("<d", 1200), 1)
    assert read(calculated).network["loads"] == [{"bus": "2", "p_kw": 1200, "q_kvar": 9}]


def test_strict_open_xml():
    content = xlsx_of(S=[HEADER, *ROWS])
    usual = b"http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    for part in (SHEET_PART, "xl/workbook.xml"):
        content = edited(content, usual, b"http://purl.oclc.org/ooxml/spreadsheetml/main", part)
    assert read(content).network["lines"] == LINES


@pytest.mark.slow
def test_limits():
    content = xlsx_of(S=[HEADER, *ROWS])
    wide_rows = b"".join(b'<row r="%d"><c r="XFD%d"/></row>' % (n, n) for n in range(5, 5000))
    for old, new in [
        (b"<sheetData>", b"<sheetData>" + b" " * 2**24),
        (b'<row r="4"', b'<row r="4000000000"'),
        (b"</sheetData>", wide_rows + b"</sheetData>"),
    ]:
        with pytest.raises(InputError, match="limit"):
            read(edited(content, old, new))
    assert read(edited(content, b"A1:F4", b"A1:XFD1048576")).network["lines"] == LINES


def test_damaged_workbook():
    with pytest.raises(InputError, match="save it as xlsx or CSV"):
        read(xlsx_of(S=[HEADER])[:900])


def test_names_the_missing_extra(monkeypatch):
    content = xlsx_of(S=[HEADER, *ROWS])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"\.\[excel\]"):
        read(content)
