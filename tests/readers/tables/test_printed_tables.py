"""Feeders as papers and theses print them."""

import pytest

from capalloc_cli.model.errors import InputError
from capalloc_cli.readers.case.loading import load_case
from capalloc_cli.readers.schema import TableOptions
from capalloc_cli.readers.tables.network import read_table_network
from tests.support.samples import HEADER, LINES, LOADS, ROWS, text_of, xlsx_of
from tests.support.tables import (
    LINE_TABLE,
    LOAD_TABLE,
    SPACED_ROWS,
    TABLE,
    assert_is_the_feeder,
    read,
    with_column,
)

BODY = text_of(ROWS)
BARE = "From,To,R,X,P,Q\n" + BODY
IN_MEGAWATTS = text_of((*row[:4], row[4] / 1e3, row[5] / 1e3) for row in ROWS)
TIE = "3,4,1,1,,\n"


@pytest.mark.parametrize(
    "header",
    [
        "SE,RE,R(Ω),X(Ω),PL(kW),QL(kVAR)",
        "Sn. Nd.,Rc. Nd.,r (ohm),jX (ohm),P_L (kW),Q_L (kvar)",
        "Bus i,Bus i+1,Rij [Ω],Xij [Ω],Pj [kW],Qj [kvar]",
        "From,To,R (Ω/phase),X total (Ω),P 3ph (kW),Q0 (kvar)",
        "Barra de saída,Barra de chegada,R,X,Carga na barra final (kW),Q na barra final (kVAr)",
        "Da barra,Para barra,R [ohm],X [ohm],Pc [kW],Qc [kVAr]",
        "Del nodo,Al nodo,R,X,P en el nodo de recibo (kW),Q en el nodo de recibo (kVAr)",
        "Ni,Nf,R,X,P,Q",
        "Nodo,,Impedancia,,Carga,\nDe,A,R,X,kW,kvar",
        "Sending,Receiving,Branch data,,Load at receiving bus,\nbus,bus,R,X,P,Q\n,,Ω,Ω,kW,kvar",
        "Study:,Capacitor placement\nFrom,To,R,X,P,Q",
        "Impedances per phase; loads in kW\nFrom,To,R,X,P,Q",
    ],
)
def test_headers(header):
    assert_is_the_feeder(read(f"{header}\n{BODY}"))


@pytest.mark.parametrize(
    "text",
    [
        "From,To,Impedance,,Load,\n,,R,X,P,Q\n,,(Ω),(Ω),(MW),(Mvar)\n" + IN_MEGAWATTS,
        "From,To,R,X,P (kW/phase),kvar por fase\n"
        + text_of((*row[:4], row[4] / 3, row[5] / 3) for row in ROWS),
        "From,To,Long. (km),R (Ω·km⁻¹),X (Ω·km⁻¹),kVA,P.F.\n"
        "1,2,0.5,1,0.5,1500,0.8 lag\n2,3,1.5,1,0.5,500,0.8\n2,4,0.25,5,2,100,0.8 ind.\n",
        text_of([HEADER, ROWS[0], ["Table A.1 (continued)"], HEADER, *ROWS[1:]]),
        text_of([HEADER * 2, ROWS[0] + ROWS[2], ROWS[1] + ("",) * 6]),
        text_of([HEADER, ("-", 1, "-", "-", "", ""), *ROWS]),
        TABLE + "Carga total,,,,1680,1260\n",
        "Branch (from-to),R,X,P,Q\n" + text_of((f"{a} – {b}", *rest) for a, b, *rest in ROWS),
        with_column("SE", "Norte", "Norte", "Norte"),
    ],
    ids=[
        "three rows",
        "per phase",
        "per km",
        "continued",
        "blocks",
        "source's row",
        "total",
        "ends",
        "substation",
    ],
)
def test_layouts(text):
    assert_is_the_feeder(read(text))


def test_a_column_of_both_ends_is_noted_as_read():
    text = "From-To,R,X,P,Q\n" + text_of((f"{a}-{b}", *rest) for a, b, *rest in ROWS)
    notes = " ".join(read(text).notes)
    assert "read columns From-To" in notes and "not read" not in notes


@pytest.mark.parametrize(
    "content",
    [
        (TABLE + "Tie lines (normally open)\n" + TIE).encode(),
        (TABLE + "Chaves de interligação,,,,,\n3,4,1,1,-,-\n").encode(),
        (TABLE + "\nTable 2. Tie switches\nFrom,To,R,X\n3,4,1,1\n").encode(),
        f"% from to r x p q\n{SPACED_ROWS}% tie lines\n3 4 1 1\n".encode(),
        with_column(
            "Switch status", *["Normally closed"] * 3, "Normally open", table=TABLE + TIE
        ).encode(),
        xlsx_of(Feeder=[HEADER, *ROWS], Ties=[HEADER[:4], (3, 4, 1, 1)]),
    ],
    ids=["heading", "Portuguese", "second table", "short row", "column", "sheet"],
)
def test_tie_lines_are_open(content):
    network = read_table_network(content, "t", TableOptions(base_kv=13.8)).network
    assert [line.pop("closed", True) for line in network["lines"]] == [True, True, True, False]
    assert network["lines"] == [*LINES, {"from": "3", "to": "4", "r_ohm": 1, "x_ohm": 1}]
    assert network["loads"] == LOADS


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (with_column("Remarks", "", "", "", "Tie (N.O.)", table=TABLE + TIE), "row 5: .*Status"),
        (TABLE + TIE + "The last is normally open\n", "row 6: .*suggests open lines"),
        (TABLE + "Tie lines closed\n" + TIE, "suggests open lines"),
        (",,,,Load at sending bus,\n" + TABLE, "sending bus P .*looks as if"),
        (",,,,Line flow,\n" + TABLE, "flow P .*looks as if"),
        (",,,,Losses,\n" + TABLE, "found no loads"),
        ("Loads in W and var\n" + BARE, "may be q_var"),
        ("Impedances in mΩ\n" + BARE, "may be r_mohm"),
        ("Impedâncias em %\n" + BARE, "may be r_percent"),
        (BARE.replace("P,", "P (MW),"), "may be q_mvar"),
        ("From-To,R,X,P,Q\n1-2-3,1,1,1,1\n", "row 2: .*'1-2-3'; write two buses"),
        ("From,To,R,X,kVA\n1,2,1,1,1\n", "column of power factors"),
        (TABLE + "Ties\n" + TIE + "Lateral\n1,4,1,1,,\n", "row 7: .*'Lateral' may not be ties"),
        ("Loads per phase\n" + TABLE, "may be per phase"),
        (with_column("Dist. (km)", 1, 2, 3, table=BARE), "r_ohm_per_km"),
        (
            LINE_TABLE + "\n" + text_of(zip(*[LOAD_TABLE.splitlines()] * 2, strict=True)),
            "both give",
        ),
    ],
)
def test_what_would_be_misread_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        read(text)


def test_a_base_power_hints_at_per_unit():
    with pytest.raises(InputError, match="may be r_pu"):
        read(BARE, base_mva=100)
    notes = read("Base 100 MVA\n" + TABLE.replace("ohm", "pu"), base_mva=10).notes
    assert "says 100 MVA, but 10 MVA is used" in " ".join(notes)


def test_generation_is_not_taken_for_load():
    assert "loads" not in read(",,,,Generation,\n" + TABLE).network
    units = [("Bus", "P (kW)", "Q (kvar)"), (3, 50, 0)]
    content = xlsx_of(Feeder=[HEADER, *ROWS], **{"DG units": units})
    network = read_table_network(content, "t", TableOptions(base_kv=13.8)).network
    assert network["generators"] == [{"bus": "3", "p_kw": 50, "q_kvar": 0}]


def case_with(folder, lists, **tables):
    for name, text in tables.items():
        (folder / f"{name}.csv").write_text(text, encoding="utf-8")
    path = folder / "case.yaml"
    path.write_text(f"network: {{base_kv: 13.8, sources: [{{bus: 1}}], {lists}}}")
    return load_case(path)


@pytest.mark.parametrize("bus", ["Total", "Suma", "#5"])
def test_a_bus_may_look_like_a_total_or_a_comment(bus, tmp_path):
    lines = f"From,To,R,X\n1,{bus},1,1\n{bus},3,1,1\n#3,4,1,1\n"
    loads = f"Bus,P,Q\n{bus},10,5\n3,20,5\nSubtotal,30,10\n"
    for network in (
        read(lines, loads).network,
        read(f"{lines}\n{loads}").network,
        case_with(tmp_path, "lines: a.csv, loads: b.csv", a=lines, b=loads).portable()["network"],
    ):
        assert [line["to"] for line in network["lines"]] == [bus, "3"]
        assert [load["bus"] for load in network["loads"]] == [bus, "3"]


def test_a_bus_called_total_beside_a_row_of_totals():
    with pytest.raises(InputError, match="row 3: 'Total' is on an earlier row"):
        read("From,To,R,X\n1,Total,1,1\n", "Bus,P,Q\nTotal,10,5\nTotal,10,5\n")


def test_a_case_uses_all_that_its_table_of_lines_holds(tmp_path):
    table = with_column("Capacitor (kvar)", "", 150, "")
    with pytest.raises(InputError, match=r"(?s)network\.loads.*network\.shunts"):
        case_with(tmp_path, "lines: a.csv", a=table)
    network = case_with(tmp_path, "lines: a.csv, loads: a.csv, shunts: a.csv").case.network
    assert (network.loads, network.shunts) == (LOADS, [{"bus": "3", "kvar": 150}])


def test_errors_past_the_limit_are_counted(tmp_path):
    with pytest.raises(InputError, match=r"and 1,400 more errors$"):
        case_with(
            tmp_path, "file: a.csv", a=TABLE + "".join(f"4,5,a{n},1,,\n" for n in range(1500))
        )
