import pytest

from capalloc_cli.model.errors import InputError
from capalloc_cli.readers.rows import ROW_TYPES
from capalloc_cli.readers.schema import TableOptions
from capalloc_cli.readers.tables import sheets as sheet
from capalloc_cli.readers.tables.headers import meaning_of
from capalloc_cli.readers.tables.network import read_rows
from tests.support.samples import HEADER, LINES, LOADS, MATPOWER_CASE, ROWS, solve, text_of
from tests.support.tables import (
    LINE_TABLE,
    LOAD_TABLE,
    PER_UNIT,
    SAME_FEEDER,
    SPACED_ROWS,
    TABLE,
    assert_is_the_feeder,
    read,
    with_column,
)


@pytest.mark.parametrize("form", SAME_FEEDER)
def test_same_feeder(form):
    assert_is_the_feeder(read(SAME_FEEDER[form]))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (SPACED_ROWS, {"columns": "from,to,r_ohm,x_ohm,p_kw,q_kvar"}),
        ("a,b,c,d,e,f\n" + text_of(ROWS), {"columns": "from,to,r_ohm,x_ohm,p_kw,q_kvar"}),
        (text_of((7, *row) for row in ROWS), {"columns": "skip,from,to,r,x,p,q"}),
        (TABLE.replace("From", "Aguas arriba"), {"columns": "aguas arriba=from"}),
        (with_column("Phases", 3, 3, 3), {"columns": "Phases=skip"}),
        (LINE_TABLE, {"loads": LOAD_TABLE}),
        (LINE_TABLE, {"loads": LOAD_TABLE.replace("Bus", "No")}),
        (
            LINE_TABLE.partition("\n")[2],
            {"loads": LOAD_TABLE.partition("\n")[2], "columns": "from,to,r,x;bus,p_kw,q_kvar"},
        ),
        (
            text_of([("from", "to", "R (p.u.)", "x_pu", "P pu", "Q [pu]"), *PER_UNIT]),
            {"base_mva": 10},
        ),
        (with_column("Voltage (kV)", 13.8, 13.8, 13.8), {"base_kv": None}),
    ],
)
def test_same_feeder_with_options(text, options):
    assert_is_the_feeder(read(text, **options))


def test_solves_like_the_same_feeder_in_matpower(tmp_path):
    (tmp_path / "f.m").write_text(MATPOWER_CASE)
    (tmp_path / "f.txt").write_text(SAME_FEEDER["Portuguese"].replace("Ω", "ohm"), "cp1252")
    expected = solve(tmp_path / "f.m")[1].loss_kw
    assert solve(tmp_path / "f.txt", base_kv=13.8)[1].loss_kw == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (SPACED_ROWS, "row 1: found no header .* --columns"),
        (LINE_TABLE, "no loads.*--loads"),
        (TABLE.replace("(ohm)", "(pu)"), "--base-mva"),
        (TABLE.replace("(ohm)", "(ohm/km)"), "no column gives the length"),
        (with_column("Length (km)", 1, 2, 3).replace(" (ohm)", ""), "r_ohm or r_ohm_per_km"),
        (TABLE.replace("P (kW),Q (kvar)", "P (MW),Q"), "'Q' has no unit"),
        ("% impedances in p.u.\nfrom to r x p q\n" + SPACED_ROWS, "r_pu"),
        (TABLE.replace("Q (kvar)", "Q (kW)"), r"no column gives the loads' q_kvar"),
        (TABLE.replace("P (kW),Q (kvar)", "kVA,Remarks"), "p_kw or q_kvar"),
        (with_column("Switch", 1, 1, 0), "'Switch' looks as if it changes the network"),
        (with_column("C (nF/km)", 1, 1, 0), "looks as if"),
        (with_column("Type", "line", "line", "Tie"), "'Type' looks as if"),
        (text_of([("Bus", *HEADER), (1, *ROWS[0])]), "may be at column 'Bus' or at column 'To'"),
        (with_column("Status", 1, 2, 0), "row 3: column 'Status' holds '2'"),
        (with_column("Closed", "yes", "", "yes"), "blank cells"),
        (with_column("Load (kW)", 1, 1, 0), "both give p_kw"),
        (with_column("kV", 13.8, 13.8, 0.4), "several base voltages"),
        (TABLE.replace("Q (kvar)", "pf"), "row 2 and 2 more: column 'pf' must be above 0"),
        (TABLE + ",,3.25,1.5,1680,1260\n", "row 5: .* totals"),
        (TABLE + "4,5,0,5,0,3,10,5\n", "row 5: has 8 cells"),
        (TABLE + "4,5,0.5,10,5\n", "row 5: has 5 cells"),
        (TABLE + "D;E;1;1;10;5\n", "row 5"),
        (TABLE + "4,5,1,1,10,\n", r"row 5: no value in column 'Q \(kvar\)'"),
        (TABLE + "4,5,1,1,10 MW,5\n", "row 5: .*'10 MW'"),
        (TABLE + "3,4,1,1,80,60\n", "row 5: bus 4 already has its power in row 4"),
        (with_column("Notes", '"open', "", ""), "row 2: a quote opens"),
        (TABLE + "7,4,1,1,,\n", "buses 1, 7 are never a receiving end.*--source"),
        (TABLE + "4,1,1,1,,\n", "every bus is a receiving end"),
        (f"{TABLE}\n{LOAD_TABLE}", "several tables hold loads"),
        (TABLE + "Some ties\n3,4,1,1,,\n", "row 5: 'Some ties' suggests open lines"),
        ("from to r x p q\n(pu) (pu) (kW) (kvar)\n" + SPACED_ROWS, "--base-mva"),
        ("from,to,r,x,p,q\n" + text_of(ROWS) + "Impedances in pu\n", "r_pu"),
        (with_column("Length", 1, 2, 3).replace("ohm", "ohm/kft"), "'Length' has no unit"),
        (with_column("B", 0, 0.1, 0), "b_us or b_pu"),
        ("\n\n", "nothing in it"),
        (text_of([HEADER]), "no lines under this header"),
    ],
)
def test_refused(text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_needs_a_base_voltage():
    with pytest.raises(InputError, match="--base-kv"):
        read(TABLE, base_kv=None)


def test_errors_come_together_in_row_order():
    text = TABLE + "4,5,abc,1,1,1\n\n5,6,1,inf,nan,1\n6,7,-1,1,1e999,1_0\n"
    with pytest.raises(InputError) as caught:
        read(text)
    places = [problem.place for problem in caught.value.problems]
    assert places == ["row 5", "row 7", "row 7", "row 8", "row 8", "row 8"]


@pytest.mark.parametrize(
    ("power", "impedance", "decimal", "expected_kw"),
    [
        ("1.234", "1", None, None),
        ("1,234", "1", None, None),
        ("1,234", "2,500", None, None),
        ("1.234", "1", "point", 1.234),
        ("1.234", "1", "comma", 1234),
        ("1,234", "1", "comma", 1.234),
        ("1,234", "0.5", None, 1234),
        ("1,234", "0,500", None, 1.234),
        ("1.234", "0,5", None, 1234),
        ("1.234,5", "1", None, 1234.5),
        ("1\xa0234", "1", None, 1234),
        ("−1,5e2", "1", None, -150),
        ("1,5", "1", "point", None),
        ("12,34,5", "1", None, None),
    ],
)
def test_decimal_mark(power, impedance, decimal, expected_kw):
    text = text_of([HEADER, (1, 2, impedance, 1, power, 0)], ";")
    if expected_kw is None:
        with pytest.raises(InputError, match=r"--decimal|not a number"):
            read(text, decimal=decimal)
    else:
        assert read(text, decimal=decimal).network["loads"][0]["p_kw"] == expected_kw


@pytest.mark.parametrize(
    ("header", "closed", "opened"),
    [
        ("Status", 1, 0),
        ("closed", "TRUE", "false"),
        ("Estado", "NF", "NA"),
        ("Situação", "Fechada", "Aberta"),
        ("Open?", "no", "yes"),
        ("In service", "sí", "no"),
    ],
)
def test_open_lines(header, closed, opened):
    network = read(with_column(header, *[closed] * 3, opened, table=TABLE + "4,1,1,1,,\n")).network
    assert [line["closed"] for line in network["lines"]] == [True, True, True, False]
    assert network["sources"] == [{"bus": "1"}]


def test_capacitors_generation_and_ratings_beside_the_lines():
    text = with_column("Capacitor (kvar)", "", 150, "")
    text = with_column(
        "Ampacity (A)", 400, "", "", table=with_column("PV (MW)", "", "", 0.5, table=text)
    )
    network = read(text).network
    assert network["shunts"] == [{"bus": "3", "kvar": 150}]
    assert network["generators"] == [{"bus": "4", "p_kw": 500}]
    assert network["loads"] == LOADS
    assert [line.get("max_a") for line in network["lines"]] == [400, None, None]


def test_labels_stay_as_typed():
    imported = read(
        "from,to,r,x,p,q\nNO,010,1,1,1,1\n010,1.10,1,1,1,1\n010,Total,1,1,1,1\n", confirmed=True
    )
    assert [load["bus"] for load in imported.network["loads"]] == ["010", "1.10", "Total"]


def test_named_sources():
    assert read(TABLE, source="1, 4").network["sources"] == [{"bus": "1"}, {"bus": "4"}]


def test_says_what_looks_wrong():
    notes = " ".join(read(f"Feeder at 11 kV\n{TABLE}3,4,1,1,,\n").notes)
    assert "says 11 kV, but 13.8 kV is used" in notes


def test_columns_that_name_nothing():
    with pytest.raises(InputError, match="no column gives"):
        read_rows(b"1,2\n", "t.csv", "loads", TableOptions(columns="skip,skip"))


def test_notes_say_what_was_read():
    notes = " ".join(read("No. from to r x p q\n7 1 2 1 1 500 500\nTotal 5 5\n").notes)
    for words in (
        "r (no unit: ohm assumed)",
        "not read: 'No.'",
        "row 3 (totals)",
        "Bus 1 is taken",
    ):
        assert words in notes


@pytest.mark.parametrize(
    ("kind", "text", "expected"),
    [
        (
            "lines",
            "from,to,r_ohm,x_ohm,closed,max_a,max_kw,b_us,name,open_at\na,b,1,2,true,9,,3,L1,to",
            {"from": "a", "to": "b", "r_ohm": 1, "x_ohm": 2, "closed": True, "max_a": 9}
            | {"b_us": 3, "name": "L1", "open_at": "to"},
        ),
        ("lines", TABLE, LINES[0]),
        ("loads", TABLE, LOADS[0]),
        ("loads", f"{LINE_TABLE}\n{LOAD_TABLE}", LOADS[0]),
        ("loads", "bus,p_kw,q_kvar,model\n2,1200,900,Current", LOADS[0] | {"model": "current"}),
        ("shunts", "Barra;kVAr;kV\n2;300;13,8", {"bus": "2", "kvar": 300, "rated_kv": 13.8}),
        ("sources", "bus\nS", {"bus": "S"}),
    ],
)
def test_row_lists_of_a_case(kind, text, expected):
    assert read_rows(text.encode(), "t.csv", kind, TableOptions()).rows[0] == expected


@pytest.mark.parametrize("kind", ROW_TYPES)
def test_every_key_of_the_case_format_is_a_header(kind):
    words = {"closed": True, "open_at": "to", "model": "power", "name": "n"}
    words |= {"bus": "a", "from": "a", "to": "b"}
    row = {key: words.get(key, i + 0.5) for i, key in enumerate(ROW_TYPES[kind].__annotations__)}
    table = read_rows(text_of([row, row.values()]).encode(), "t.csv", kind, TableOptions())
    assert (table.rows, table.places) == ([row], ["row 2"])


@pytest.mark.parametrize(
    ("key", "headers"),
    [
        ("from", "Sending end|fbus|Bus 1|Node i|Barra De|Nodo inicial|from_node|Source bus"),
        ("to", "Receiving end bus|tbus|Bus2|End|Barra Para|Nudo final|A|Destino"),
        ("bus", "Bus No.|Nó|Barra|node_id|Load bus|Nº da barra"),
        ("r_ohm", "Rohm|BR_R|Line resistance (ohms)|R1 (Ω/km)|R [%]"),
        ("p_kw", "PL (kW)|Pd|PLoad|Real load at receiving bus (kW)|Max demand (MW)|kW"),
        ("q_kvar", "q_k_v_ar|QL|Reactive power|Carga reactiva (kVAr)|kVAR"),
        ("power_factor", "cos φ|FP|Fator de potência|PowerFactor"),
        ("length_km", "km|Comprimento (m)|L (mi)|Length"),
        ("max_a", "Imax|Ampacidade (A)|Rating (kA)|Max current"),
        ("unknown", "Section|Conductor|Type|Region|Cable|Feeder|Zone|Area|Customers|Temp"),
        ("relevant", "P phase A (kW)|Installed kVA|Tap|Z (ohm)|Parallel"),
    ],
)
def test_header_spellings(key, headers):
    assert {h: meaning_of(h).key for h in headers.split("|")} == dict.fromkeys(
        headers.split("|"), key
    )


def test_row_limit():
    with pytest.raises(InputError, match="limit"):
        read(TABLE + "\n" * sheet.MAX_ROWS)
