"""MATLAB matrices, AMPL data, other programs' headers, and columns that are not read."""

import numpy as np
import pytest

from capalloc_cli.readers.formats.matpower import read_matpower_case
from tests.support.matpower_cases import REFERENCE, mat_of, path_of
from tests.support.own_files import (
    BASE_OHM,
    FEEDER,
    KV,
    LINE_ROWS,
    LINE_TEXT,
    LOAD_ROWS,
    LOSS_KW,
    LOSS_WITH_BANK_KW,
    LOSS_WITH_TIE_KW,
    PROGRAMS,
    RIGHT,
    matpower_rows,
    run_on,
)
from tests.support.samples import HEADER, text_of, xlsx_of

LINES = text_of([HEADER[:4], *LINE_ROWS])
CHINESE = text_of(
    [
        ("首端节点", "末端节点", "支路电阻(Ω)", "支路电抗(Ω)", "末端有功/kW", "无功功率/kvar"),
        *FEEDER,
    ]
)


def beside_lines(header, *cells):
    rows = ((*row, cell) for row, cell in zip(FEEDER, cells * 6, strict=False))
    return {"a.csv": text_of([(*HEADER, header), *rows])}


def beside_loads(header, *cells):
    """The last cell fills the rest of the column."""
    rows = ((*row, cell) for row, cell in zip(LOAD_ROWS, cells + cells[-1:] * 7, strict=False))
    return {"a.csv": LINES, "b.csv": text_of([("Bus", *HEADER[4:], header), *rows])}


@pytest.mark.parametrize("name", PROGRAMS)
def test_matrices_are_tables(name, tmp_path):
    loss_kw, said = run_on(tmp_path, {name: PROGRAMS[name]}, *KV)
    assert loss_kw == RIGHT, said
    assert ("changes it" in said) == (name in ("script.m", "blocks.dat"))


def test_matrices_are_picked_and_named(tmp_path):
    complex_lines = np.array([(a, b, complex(r, x)) for a, b, r, x in LINE_ROWS])
    saved = mat_of({"old": np.ones((6, 4)), "s": {"z": complex_lines}, "pq": np.array(LOAD_ROWS)})
    for options in (
        ["--sheet", "z,pq", "--columns", "from,to,r,x;bus,p,q"],
        ["--columns", "pq:bus,p,q", "--columns", "s.z:from,to,r,x"],
    ):
        assert run_on(tmp_path, {"a.mat": saved}, *KV, *options)[0] == RIGHT


def test_a_slip_in_a_matrix_is_refused_by_line(tmp_path):
    _, said = run_on(tmp_path, {"a.m": PROGRAMS["above.m"].replace("1.15 ", "")}, *KV)
    assert "a.m: line 6: this row has 4 values, the others 5" in said


@pytest.mark.parametrize(
    ("tie", "loss_kw"),
    [
        ("% tie lines\n5 7 1.5 1.5\n", LOSS_KW),
        ("5 7 1.5 1.5 % tie switch\n", LOSS_KW),
        ("% 5 7 1.5 1.5\n", LOSS_KW),
        ("5 7 1.5 1.5\n", LOSS_WITH_TIE_KW),
    ],
)
def test_ties_in_a_matrix(tie, loss_kw, tmp_path):
    text = PROGRAMS["script.m"].replace(LINE_TEXT, LINE_TEXT + tie)
    found_kw, said = run_on(tmp_path, {"a.m": text}, *KV)
    assert found_kw == pytest.approx(loss_kw, abs=1e-3)
    assert ("1 loop, closed by 5-7" in said) == (loss_kw == LOSS_WITH_TIE_KW)


@pytest.mark.parametrize("case", ["case18", "case16ci", "case33bw", "case4_dist", "case30"])
@pytest.mark.parametrize("has_headers", [True, False])
def test_tables_in_matpowers_layout_mean_what_it_means(case, has_headers, tmp_path):
    matrices = read_matpower_case(path_of(case).read_bytes(), case)
    headers = {
        "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
        "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin",
        "branch": "fbus tbus r x b rateA rateB rateC ratio angle status",
    }
    sheets = {
        name: [names.split()] * has_headers
        + getattr(matrices, name)[:, : len(names.split())].tolist()
        for name, names in headers.items()
    }
    loss_kw, said = run_on(tmp_path, {"a.xlsx": xlsx_of(**sheets)}, "--base-mva", matrices.base_mva)
    assert loss_kw == pytest.approx(REFERENCE[case][1], abs=1e-3), said


def test_one_table_with_matpowers_headers(tmp_path):
    buses, branches = matpower_rows()
    rows = [(*row[:5], 0.45 * (row[0] == 5)) for row in buses]
    files = {"a.csv": LINES, "b.csv": text_of([("Bus", "Type", "Pd", "Qd", "Gs", "Bs"), *rows])}
    assert run_on(tmp_path, files, *KV)[0] == pytest.approx(LOSS_WITH_BANK_KW, abs=1e-3)
    files = beside_loads("Area", 1) | {
        "a.csv": "fbus,tbus,r,x\n" + text_of(r[:4] for r in branches)
    }
    assert run_on(tmp_path, files, *KV, "--base-mva", 10)[0] == RIGHT


@pytest.mark.parametrize(
    "files",
    [
        {
            "lines.csv": "name,bus0,bus1,r,x,s_nom,length,num_parallel,type,r_pu,x_pu_eff,active\n"
            + text_of(
                (f"l{b}", a, b, r, x, 0, 3, 2, "", r / 121, x / 121, True)
                for a, b, r, x in LINE_ROWS
            ),
            "loads.csv": "name,bus,p_set,q_set,sign\n"
            + text_of((f"d{n}", n, p / 1e3, q / 1e3, -1.0) for n, p, q in LOAD_ROWS),
        },
        {"a.csv": CHINESE},
        {
            "a.csv": "首节点,末节点,支路阻抗/Ω,末节点负荷/kVA\n"
            + text_of((a, b, f"{r}+j{x}", f"{p} + {q}i") for a, b, r, x, p, q in FEEDER)
        },
        {"a.csv": CHINESE.encode("gbk")},
        {
            "a.csv": text_of(
                [(*HEADER, "Status"), ("",) * 6 + ("1=open",), *((*r, 0) for r in FEEDER)]
            )
        },
        {
            "a.csv": text_of(
                [(*HEADER, "Kind"), ("",) * 6 + ("1=cable",), *((*r, 2) for r in FEEDER)]
            )
        },
        {"a.csv": text_of([HEADER, ("", "", "per phase", "per phase", "", ""), *FEEDER])},
        beside_lines("Imax", 0, 400),
        beside_lines("Reactance (%)", 0),
        beside_lines("C (nF/km)", 0),
        beside_lines("Tap", 1, 0),
        beside_lines("Phases", 3),
        beside_lines("parallel", 1),
        beside_lines("Customers", 12, 40),
        beside_loads("Bsh", 0),
        beside_loads("Type", 1, 0),
        beside_loads("Type", "Slack", "farm", "town"),
        beside_loads("in_service", True),
        beside_loads("Vm", 1, 0.97),
    ],
)
def test_read_with_no_flag(files, tmp_path):
    loss_kw, said = run_on(tmp_path, files, *KV)
    assert loss_kw == RIGHT, said


@pytest.mark.parametrize(
    ("header", "files"),
    [
        *((h, beside_loads(h, 0, 0.4)) for h in ("Bsh", "Gs", "Qinj", "Yc", "alpha", "kp")),
        *((h, beside_lines(h, 0, 0.001)) for h in ("B/2", "Y", "Bc")),
        ("Type", beside_loads("Type", 3, 1, 2, 1)),
        ("Bus type", beside_loads("Bus type", "slack", "PV", "PQ")),
        ("const_z_percent", beside_loads("const_z_percent", 100)),
        ("scaling", beside_loads("scaling", 0)),
        ("in_service", beside_loads("in_service", True, False, True)),
        ("parallel", beside_lines("parallel", 2)),
        ("Phases", beside_lines("Phases", 1)),
    ],
)
def test_a_column_that_may_matter_is_refused_once(header, files, tmp_path):
    loss_kw, said = run_on(tmp_path, files, *KV)
    assert loss_kw is None and said.count("error:") == 1 and f"column {header!r}" in said


def test_the_sources_voltage_is_read(tmp_path):
    files = beside_loads("V (pu)", 1.1, 1)
    assert run_on(tmp_path, files, "--base-kv", 10)[0] == RIGHT


@pytest.mark.parametrize(
    ("ohm", "kw", "words"),
    [(1, 1e-3, "the whole load is 2 kW"), (1 / 121, 1, "drops by only"), (1, 1e3, "would drop by")],
)
def test_no_feeder_could_be_like_this(ohm, kw, words, tmp_path):
    rows = [(a, b, r * ohm / 4, x * ohm, p * kw, q * kw) for a, b, r, x, p, q in FEEDER]
    bare = {"a.csv": "from,to,r,x,p,q\n" + text_of(rows)}
    named = ("--columns", "from,to,r_ohm,x_ohm,p_kw,q_kvar")
    for files, options in ((bare, ()), ({"a.csv": text_of(rows)}, named)):
        loss_kw, said = run_on(tmp_path, files, *KV, *options)
        assert loss_kw is None and words in said
    if kw <= 1:
        stated = run_on(tmp_path, {"a.csv": text_of([HEADER, *rows])}, *KV)[0]
        assert run_on(tmp_path, bare, *KV, "--set", "network.confirmed=true")[0] == stated > 0


def test_errors_use_the_files_own_header(tmp_path):
    _, said = run_on(tmp_path, beside_lines("Ampacity", 9, -5, 9, 9, 9, 9), *KV)
    assert "row 3, column 'Ampacity'" in said


def test_one_cause_is_told_once(tmp_path):
    rows = [(a, b, r / BASE_OHM, x / BASE_OHM, p / 1e4, q / 1e4) for a, b, r, x, p, q in FEEDER]
    _, said = run_on(tmp_path, {"a.csv": "from,to,r_pu,x_pu,p_pu,q_pu\n" + text_of(rows)}, *KV)
    assert said.count("error:") == 1


@pytest.mark.parametrize(
    ("start", "load", "options"),
    [("MILL 2", "Mill 2", ()), ("Mill2", "Mill 2", ("--source", "S")), ("Mill 2", "mill 2", ())],
)
def test_buses_that_differ_in_case_or_spacing(start, load, options, tmp_path):
    lines = text_of([HEADER[:4], ("S", "Mill 2", 1, 1), (start, "Farm", 1, 1)])
    loads = text_of([("Bus", *HEADER[4:]), (load, 500, 200), ("Farm", 500, 200)])
    _, said = run_on(tmp_path, {"a.csv": lines, "b.csv": loads}, *KV, *options)
    assert "and 'Mill 2' differ only in letter case or spacing" in said
