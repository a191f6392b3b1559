"""What could be read in two ways is refused, and the right answer follows once it is settled."""

import io
import re
import zipfile

import openpyxl
import pytest

from capalloc_cli import InputError, load_case
from tests.support.loading import FEEDER
from tests.support.own_files import advised_arguments, basecase, run_on, write_files
from tests.support.samples import text_of, xlsx_of

KV = ("--base-kv", 11)
LOSS_KW = pytest.approx(60.821, abs=1e-3)
LINES = "From,To,R (ohm),X (ohm)\n1,2,0.8,0.6\n2,3,1.1,0.7\n"
LOADS = "Bus,P (kW),Q (kvar)\n2,900,550\n3,1200,700\n"


def widened(table, *cells):
    return "".join(f"{a},{b}\n" for a, b in zip(table.splitlines(), cells, strict=True))


def is_left_open(said):
    return "<" in " ".join(advised_arguments(said))


def test_columns_of_a_load_model_are_refused_until_it_is_named(tmp_path):
    files = {"a.csv": LINES, "b.csv": widened(LOADS, "Pct,Ict,Zct", "0,0,1", "0,0,1")}
    loss_kw, said = run_on(tmp_path, files, *KV)
    assert loss_kw is None and is_left_open(said)
    assert "column 'Zct' is not understood" in said and "row 2 holds '1'" in said
    files["b.csv"] = widened(LOADS, "Load model", "impedance", "impedance")
    assert run_on(tmp_path, files, *KV)[0] == pytest.approx(53.701, abs=1e-3)


@pytest.mark.parametrize(
    ("table", "cells"),
    [
        (LOADS, ("Zp", 0.4, 0.3)),
        (LOADS, ("Growth", "5%", "2%")),
        (LOADS, ("Qty", 2, 1)),
        (LOADS, ("Kondensator", "", 300)),
        (LOADS, ("Extra", "300 kvar", "150 kvar")),
        (LOADS, ("Behaviour", "CI", "CP")),
        (LOADS, ("Class", "Constant impedance", "Constant power")),
        (LOADS, ("Class", 1, 2)),
        (LOADS, ("Unit", "kW", "MW")),
        (LOADS, ("Energised", "yes", "no")),
        (LINES, ("Number of cables", 2, 1)),
        (LINES, ("N", 2, 2)),
        (LINES, ("Schalter", "", "offen")),
        (LINES, ("Type", "Line", "Step transformer")),
    ],
    ids=lambda value: value[0],
)
def test_an_unread_column_that_could_matter_is_refused_until_skipped(table, cells, tmp_path):
    files = {"a.csv": LINES, "b.csv": LOADS}
    files["a.csv" if table == LINES else "b.csv"] = widened(table, *cells)
    loss_kw, said = run_on(tmp_path, files, *KV)
    assert loss_kw is None and f"column {cells[0]!r}" in said and is_left_open(said)
    assert run_on(tmp_path, files, *KV, "--columns", f"{cells[0]}=skip")[0] == LOSS_KW


@pytest.mark.parametrize(
    "cells",
    [
        ("No. of customers", 40, 12),
        ("FeederID", 7, 7),
        ("Zone", "A", "B"),
        ("Year installed", 1988, 2004),
        ("Customer class", "farm", "farm"),
        ("Bezeichnung", "Mühle", "Hof"),
        ("Reserve", 0, 0),
    ],
    ids=lambda cells: cells[0],
)
def test_a_column_that_only_describes_is_passed_over(cells, tmp_path):
    assert run_on(tmp_path, {"a.csv": LINES, "b.csv": widened(LOADS, *cells)}, *KV)[0] == LOSS_KW


def test_loads_of_two_years_are_not_added_up(tmp_path):
    loads = widened(LOADS + "3,1300,750\n", "Year", 2025, 2025, 2026)
    loss_kw, said = run_on(tmp_path, {"a.csv": LINES, "b.csv": loads}, *KV)
    assert loss_kw is None and "column 'Year'" in said


@pytest.mark.parametrize(("header", "value"), [("PF", 0.9), ("V (pu)", 1)])
def test_a_generators_power_factor_or_voltage_is_not_passed_over(header, value, tmp_path):
    book = xlsx_of(
        Lines=[line.split(",") for line in LINES.splitlines()],
        Loads=[line.split(",") for line in LOADS.splitlines()],
        Generators=[("Bus", "P (kW)", header), (3, 500, value)],
    )
    loss_kw, said = run_on(tmp_path, {"a.xlsx": book}, *KV)
    assert loss_kw is None and f"column {header!r}" in said


def script(p="", z=""):
    return (
        "kv = 11; mva = 1; a = 1/(1000*mva); z = mva/kv^2;\n"
        f"% bus P(kW) Q(kvar)\nBus = [2 900{p} 550{p}\n3 1200{p} 700{p}];\n"
        f"% from to R(ohm) X(ohm)\nLine = [1 2 0.8{z} 0.6{z}\n2 3 1.1{z} 0.7{z}];\n"
    )


@pytest.mark.parametrize(
    ("text", "answers"),
    [
        (script("*a", "*z"), ["p_pu", "q_pu", "r_pu", "x_pu"]),
        (script(p="/1000"), ["p_mw", "q_mvar"]),
        (script(z="*10^3"), ["r_mohm", "x_mohm"]),
        (script(z="*1"), ["r_ohm", "x_ohm"]),
    ],
    ids=["variables", "division", "power", "harmless"],
)
def test_factors_in_cells_leave_the_unit_to_the_user(text, answers, tmp_path):
    loss_kw, said = run_on(tmp_path, {"a.m": text}, *KV)
    assert loss_kw is None and "are computed" in said

    def answered(choice):
        (name,) = set(choice[1].split("|")) & set(answers)
        return name

    arguments = [re.sub("<(.*?)>", answered, word) for word in advised_arguments(said)]
    assert basecase(*arguments, "--base-mva", 1)[0] == LOSS_KW


@pytest.mark.parametrize(
    "files",
    [
        {"a.m": "k = 2; from = [1 2]; to = [2 3]; R = [k 1]; X = [1 1]; P = [9 9]; Q = [5 5];"},
        {"a.m": script().replace("(kW)", "(W)").replace("(kvar)", "(var)") + "Bus = Bus * 1e3;"},
        {"a.csv": "Impedances x 0.1\n" + LINES, "b.csv": LOADS},
        {"a.csv": LINES.replace("\n", "\n,,(10^-1),(10^-1)\n", 1), "b.csv": LOADS},
        {"a.csv": LINES.replace("(ohm)", "(ohm x10)"), "b.csv": LOADS},
        {"a.csv": LINES, "b.csv": "In tens of kW\n" + LOADS},
        {"a.csv": LINES, "b.csv": LOADS.replace("(k", "(10 k")},
    ],
    ids=["vector", "later", "title", "units row", "header", "words", "ten kW"],
)
def test_no_advice_runs_past_a_factor(files, tmp_path):
    loss_kw, said = run_on(tmp_path, files, *KV)
    assert loss_kw is None
    assert basecase(*advised_arguments(said))[0] in (None, LOSS_KW if "a.m" in files else None)


def test_a_format_that_shows_thousands_is_refused(tmp_path):
    book = openpyxl.Workbook()
    for row in (["From", "To", "R", "X", "P (kW)", "Q (kvar)"], [1, 2, 0.8, 0.6, 9000, 550]):
        book.active.append(row)
    book.active["E2"].number_format = "#,##0,"
    book.save(tmp_path / "a.xlsx")
    assert "shows in thousands" in basecase("basecase", tmp_path / "a.xlsx", *KV)[1]


DAY = [0.5 + hour % 12 / 24 for hour in range(24)]
HOURS = range(1, 25)


def profile_of(folder, rows, *overrides):
    write_files(folder, {"case.yaml": FEEDER + "profile: p.csv\n", "p.csv": text_of(rows)})
    overrides = [f"profile.{text}" for text in ("hours_per_row=10", *overrides)]
    return load_case(folder / "case.yaml", overrides=overrides).study.profile


@pytest.mark.parametrize(
    "rows",
    [
        [("", *HOURS), (7001, *DAY), (7002, *DAY)],
        [("Hour", *HOURS), ("Load", *DAY)],
        [("Day", *(f"H{hour}" for hour in HOURS)), *((day, *DAY) for day in range(1, 366))],
        [("Season", "00:00", "06:00", "12:00", "18:00"), *((s, *DAY[:4]) for s in "abcdef")],
        [("Date", *HOURS[::2]), *((f"2025-01-{day}", *DAY[::2]) for day in range(11, 31))],
        [DAY] * 30,
        [DAY[:5]],
    ],
    ids=["meters", "one day", "numbered days", "clock", "two-hourly", "no header", "one row"],
)
@pytest.mark.parametrize("overrides", [(), ("load_column=2",)])
def test_hours_across_the_page_are_refused(rows, overrides, tmp_path):
    with pytest.raises(InputError, match="hours seem to run across the page") as refusal:
        profile_of(tmp_path, rows, *overrides)
    assert "try the options" not in str(refusal.value)


@pytest.mark.parametrize(
    ("header", "label", "overrides"),
    [
        ("Hour", "{}", ()),
        ("Time", "2025-01-11 {:02}:00", ()),
        ("Step", "{}", ("read_times=false",)),
    ],
)
def test_many_meters_with_hours_down_the_page_are_read(header, label, overrides, tmp_path):
    rows = [(header, *(f"M{meter}" for meter in HOURS))]
    rows += [(label.format(hour), *[scale] * 24) for hour, scale in enumerate(DAY)]
    assert profile_of(tmp_path, rows, "load_column=M3", *overrides).scale.tolist() == DAY


def test_a_profiles_unknown_column_is_refused_until_the_load_is_named(tmp_path):
    rows = [("scale", "Rooftop"), (0.5, 0.2), (1, 0.7)]
    with pytest.raises(InputError, match="column 'Rooftop' may hold"):
        profile_of(tmp_path, rows)
    assert profile_of(tmp_path, rows, "load_column=scale").scale.tolist() == [0.5, 1]


CYME = "[GENERAL]\nCYME_VERSION=8.2\n\n[SECTION]\nFORMAT_SECTION=SectionID,FromNodeID\ns,a\n"
CIM = '<?xml version="1.0"?>\n<rdf:RDF xmlns:cim="urn:x">\n<cim:ACLineSegment/></rdf:RDF>\n'


def zipped(text):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("feeder_EQ.xml", text)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("program", "name", "content"),
    [
        ("CYME", "network.txt", CYME),
        ("CYME", "network.csv", CYME.encode("utf-16")),
        ("CYME", "load.txt", "[LOADS]\nFORMAT_LOADS=SectionID,DeviceNumber\ns,1\n"),
        ("CYME", "study.sxst", "<a/>"),
        ("Synergi", "model", b"\0\1\0\0Standard Jet DB\0" + bytes(99)),
        ("Synergi", "s.csv", "SectionId,FromNodeId,ToNodeId,PhaseConductorId\ns,a,b,4/0\n"),
        ("GridLAB-D", "feeder.glm", "clock {}\n"),
        ("GridLAB-D", "feeder.txt", "// mine\nobject node:12 {\n  phases ABCN;\n}\n"),
        ("CIM", "feeder.xml", CIM),
        ("CIM", "feeder.zip", zipped(CIM)),
        ("PSS/E", "case.RAW", "0, 100.0\n"),
        ("PSS/E", "case.txt", "0, 100.0\n\n\n1,'A',11.0,3\n0 / End of bus data, begin load data\n"),
        ("PSS/E", "case.json", '{"network": {"caseid": {"fields": ["ic"], "data": [0]}}}'),
    ],
    ids=lambda value: value if len(value) < 14 else "",
)
def test_another_programs_file_is_named(program, name, content, tmp_path):
    _, said = run_on(tmp_path, {name: content}, *KV)
    assert re.search(f"{program}.* is not read; export the network to OpenDSS", said)
    assert "--columns" not in said


def test_another_programs_loads_are_named(tmp_path):
    assert "b.txt: CYME is not read" in run_on(tmp_path, {"a.csv": LINES, "b.txt": CYME}, *KV)[1]
