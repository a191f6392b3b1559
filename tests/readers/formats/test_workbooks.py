import datetime
import io
import sys
import zipfile

import openpyxl
import pytest

from capalloc_cli.model.errors import InputError
from capalloc_cli.readers.formats.tables import TableOptions, read_rows, read_table_network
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


def test_a_cell_formatted_as_a_percentage():
    book = openpyxl.Workbook()
    book.active.append((*HEADER[:4], "kVA", "PF (%)"))
    book.active.append((1, 2, 1, 1, 100, 0.8))
    book.active["F2"].number_format = "0%"
    assert read(saved(book)).network["loads"][0]["p_kw"] == pytest.approx(80)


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
