"""The command that an error advises gets further, and never to a wrong answer."""

import random
import re
import subprocess
import sys

import numpy as np
import pytest

from capalloc_cli import InputError, load_case
from tests.support.matpower_cases import mat_of
from tests.support.own_files import (
    BASE_OHM,
    FEEDER,
    KV,
    LINE_ROWS,
    LINE_TEXT,
    LOAD_ROWS,
    LOAD_TEXT,
    NUMBERED_TEXT,
    PROGRAMS,
    RIGHT,
    advised_arguments,
    basecase,
    matpower_rows,
    run_on,
    write_files,
)
from tests.support.running import result_of
from tests.support.samples import HEADER, text_of, xlsx_of

BODY = text_of(FEEDER)
LOADS_FIRST = text_of(((*row[:2], *row[4:], *row[2:4]) for row in FEEDER), " ")
IN_MEGAWATTS = text_of((*row[:4], row[4] / 1e3, row[5] / 1e3) for row in FEEDER)
PER_UNIT = text_of(((a, b, r / BASE_OHM, x / BASE_OHM) for a, b, r, x in LINE_ROWS), " ")
CHOICE = re.compile(r"<[^<>]*>")


def with_column(header, cells):
    return text_of([(*HEADER, header), *((*r, c) for r, c in zip(FEEDER, cells, strict=True))])


def unconverted(comment, **units):
    buses, branches = (text_of(rows, " ") for rows in matpower_rows(**units))
    return (
        f"function mpc = mine\nmpc.version = '2';\nmpc.baseMVA = 10;\n{comment}\n"
        f"mpc.bus = [{buses}];\nmpc.gen = [1 0 0 9 -9 1 10 1 9 0];\nmpc.branch = [{branches}];\n"
    )


# The files, and the options of the first run.
SETTLED = {
    "no header": ({"it's a $file.txt": text_of(FEEDER, " ")}, KV),
    "loads first": ({"a.txt": LOADS_FIRST}, KV),
    "wrong order": ({"a.txt": LOADS_FIRST}, (*KV, "--columns=from,to,r,x,p,q")),
    "bare numbers": ({"lines.m": NUMBERED_TEXT, "loads.m": LOAD_TEXT}, KV),
    "bare matrices": ({"a.m": f"kVb = 11;\nBD = [{LOAD_TEXT}];\nLD = [{NUMBERED_TEXT}];"}, ()),
    "per unit": (
        {
            "a.m": f"Vbase = 11e3; MVAb = 10;\nb = [{LOAD_TEXT}];\n"
            f"% impedances in p.u.\nl = [{PER_UNIT}];"
        },
        (),
    ),
    "saved": (
        {"a.mat": mat_of({"L": np.array(LINE_ROWS), "B": np.array(LOAD_ROWS), "kV": 11})},
        (),
    ),
    "loads by row": (
        {"a.m": f"S = [{text_of((row[1:] for row in LOAD_ROWS), ' ')}];\nZ = [{LINE_TEXT}];"},
        KV,
    ),
    "loads per unit": (
        {
            "a.m": f"MVAb = 100;\n% from to R(ohm) X(ohm)\nl = [{LINE_TEXT}];\n"
            f"b = [{text_of(((n, p / 1e5, q / 1e5) for n, p, q in LOAD_ROWS), ' ')}];"
        },
        KV,
    ),
    "half a header": ({"a.m": f"% Bus bus R X\nl = [{LINE_TEXT}];\nb = [{LOAD_TEXT}];"}, KV),
    "voltage in a comment": ({"a.m": "% An 11 kV feeder\n" + PROGRAMS["above.m"]}, ()),
    "AMPL": ({"a.dat": PROGRAMS["singles.dat"] + "param Vnom := 11;"}, ()),
    "megawatts": ({"a.csv": "From,To,R,X,P,Q\n" + IN_MEGAWATTS}, KV),
    "German": (
        {"a.csv": "Von,Nach,Widerstand,Blindwiderstand,Wirklast,Blindlast\n" + BODY},
        KV,
    ),
    "Q in kW": ({"a.csv": "From,To,R,X,P (kW),Q (kW)\n" + BODY}, KV),
    "length of 1": ({"a.csv": with_column("Length", [1] * 6).replace(" (ohm)", "")}, KV),
    "twin": ({"a.csv": with_column("X (%)", [round(row[3] / 0.121, 2) for row in FEEDER])}, KV),
    "capacity": ({"a.csv": with_column("Cap", [5000] * 6)}, KV),
    "awkward rating": ({"a.csv": with_column('"Rating (kVA), ""$foo""; bar=1"', range(1, 7))}, KV),
    "own columns": (
        {"a.csv": with_column("Alpha", range(6)).replace("(kvar)", "(kW)")},
        (*KV, "--columns", "Alpha=skip"),
    ),
    "ID on both sheets": (
        {
            "a.xlsx": xlsx_of(
                **{"my buses": [("ID", "kW", "kvar"), *LOAD_ROWS]},
                lines=[("ID", *HEADER[:4]), *((9, *row) for row in LINE_ROWS)],
            )
        },
        KV,
    ),
    "unconverted": ({"a.m": unconverted("", kw_per_unit=1, ohm_per_unit=1)}, ()),
    "unconverted loads": ({"a.m": unconverted("% loads in kW", kw_per_unit=1)}, ()),
    "unconverted, and said": (
        {"a.m": unconverted("% in kW, kvar and ohm", kw_per_unit=1, ohm_per_unit=1)},
        (),
    ),
}
# What only the user knows, and what the user would write in place of each choice.
OPEN = {
    "voltage": ({"a.txt": LOADS_FIRST}, (), ["11"]),
    "phase voltage": ({"a.m": "Vb = 11 / sqrt(3);\n" + PROGRAMS["above.m"]}, (), ["11"]),
    "per km": (
        {
            "a.csv": "From,To,R,X,P,Q,km\n"
            + text_of((a, b, r / 2, x / 2, p, q, 2) for a, b, r, x, p, q in FEEDER)
        },
        KV,
        ["r_ohm_per_km", "x_ohm_per_km"],
    ),
    "ohms or per unit": (
        {"a.m": f"baseMVA = 10;\nb = [{LOAD_TEXT}];\nl = [{PER_UNIT}];"},
        KV,
        ["r_pu", "x_pu"],
    ),
    "no header, MW": ({"a.csv": IN_MEGAWATTS}, KV, ["r_ohm", "x_ohm", "p_mw", "q_mvar"]),
    "converted later": (
        {"a.m": f"% convert to pu\nMVA = 100;\nl = [{LINE_TEXT}];\nb = [{LOAD_TEXT}];\nl = f(l);"},
        KV,
        ["r_ohm", "x_ohm", "p_kw", "q_kvar"],
    ),
    "switch": ({"a.csv": with_column("Switch", [1] * 6) + "5,7,1.5,1.5,,,0\n"}, KV, ["closed"]),
    "two years": (
        {"a.m": f"l = [{LINE_TEXT}];\nnow = [{LOAD_TEXT}];\nthen = [{LOAD_TEXT}];"},
        KV,
        ["now"],
    ),
    "source": (
        {
            "a.csv": text_of([HEADER[:4], *LINE_ROWS[:5], (7, 6, 1.24, 0.66)]),
            "b.csv": "Bus,P,Q\n" + text_of(LOAD_ROWS),
        },
        KV,
        ["1"],
    ),
}


@pytest.mark.parametrize("sample", SETTLED)
def test_one_command_settles_everything(sample, tmp_path):
    files, options = SETTLED[sample]
    loss_kw, said = run_on(tmp_path, files, *options)
    assert loss_kw is None
    loss_kw, then = basecase(*advised_arguments(said))
    assert loss_kw == RIGHT, said + then


@pytest.mark.parametrize("sample", OPEN)
def test_what_only_the_user_knows_is_left_open(sample, tmp_path):
    files, options, answers = OPEN[sample]
    _, said = run_on(tmp_path, files, *options)
    arguments = advised_arguments(said)
    assert basecase(*arguments)[0] is None, said
    left = iter(answers)
    loss_kw, then = basecase(*(CHOICE.sub(lambda _: next(left), word) for word in arguments))
    if loss_kw is None:  # an answer may raise a new question, such as the base of per unit
        loss_kw, then = basecase(*advised_arguments(then))
    assert loss_kw == RIGHT, said + then


def random_files(rng):
    """The feeder in a random layout, with or without headers. Units are told, or are kW and ohm."""
    kw, kw_name, kvar_name = rng.choice([(1, "kW", "kvar")] * 2 + [(1e3, "MW", "Mvar")])
    names = rng.choice(
        [
            None,
            None,
            ("From", "To", "R", "X", "P", "Q"),
            ("Von", "Nach", "Wid", "Blind", "Last", "Last2"),
        ]
    )
    if names and rng.random() < 0.5:
        names = (*names[:4], f"{names[4]} ({kw_name})", f"{names[5]} ({kvar_name})")
    rows = rng.sample([(*row[:4], row[4] / kw, row[5] / kw) for row in FEEDER], 6)
    orders = rng.choice([[(0, 1, 2, 3, 4, 5)], [(0, 1, 4, 5, 2, 3)], [(0, 1, 2, 3), (1, 4, 5)]])
    extras = rng.sample(
        [("Tap", [1] * 6), ("Bsh", [0] * 6), ("Rating", [400] * 6)], rng.randint(0, 2)
    )
    tables = []
    for order in orders:
        columns = [(names and names[i], [row[i] for row in rows]) for i in order]
        if len(order) == 3:
            columns[0] = (rng.choice(["Bus", "ID"]), columns[0][1])
        else:
            columns = [("No.", range(1, 7))] * rng.randint(0, 1) + columns + extras
        header, cells = zip(*columns, strict=True)
        tables.append((header if names else None, [*zip(*cells, strict=True)]))
    match rng.choice(["m", "csv", "xlsx"]):
        case "m":
            texts = (
                f"% {', '.join(header or ())}\nm{n} = [{text_of(rows, ' ')}];\n"
                for n, (header, rows) in enumerate(tables)
            )
            return {"a.m": "".join(texts)}
        case "csv":
            return {
                f"{n}.csv": text_of(filter(None, [h, *rows])) for n, (h, rows) in enumerate(tables)
            }
    sheets = {f"S {n}": [*filter(None, [h, *rows])] for n, (h, rows) in enumerate(tables)}
    return {"a.xlsx": xlsx_of(**sheets)}


@pytest.mark.slow
def test_advice_never_leads_to_a_wrong_answer(tmp_path):
    outcomes = []
    for seed in range(150):
        loss_kw, said = run_on(tmp_path, random_files(random.Random(seed)), *KV)
        outcome = "read"
        if loss_kw is None:
            arguments = advised_arguments(said)
            loss_kw, _ = basecase(*arguments)
            outcome = "open" if any(map(CHOICE.search, arguments)) else "settled"
        assert loss_kw is None if outcome == "open" else loss_kw == RIGHT, (seed, said)
        outcomes.append(outcome)
    assert outcomes.count("settled") > 2 * outcomes.count("open") > 0


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
def test_a_shell_takes_the_command_as_it_is_meant(tmp_path):
    name = 'it\'s $HOME `a` "b" *.csv'
    _, said = run_on(tmp_path, {name: with_column("Rating (kVA) $foo 'bar'", range(1, 7))}, *KV)
    script = 'capalloc() { printf "%s\\n" "$@"; };' + said.splitlines()[-1]
    words = subprocess.run(["sh", "-c", script], capture_output=True, text=True).stdout.splitlines()
    assert words[1] == str(tmp_path / name) and words[-1] == "Rating (kVA) $foo 'bar'=skip"


def test_the_first_rows_are_shown_under_their_names(tmp_path):
    _, said = run_on(tmp_path, {"a.txt": LOADS_FIRST}, *KV)
    assert "from to p_kw q_kvar r_ohm x_ohm 1 2 310 170 0.42 0.31 2 3" in " ".join(said.split())


def test_the_tables_of_a_case_get_advice(tmp_path):
    case = "network: {base_kv: 11, sources: [{bus: 1}], lines: l.txt, loads: {file: b.csv}}"
    in_megawatts = text_of((bus, p / 1e3, q / 1e3) for bus, p, q in LOAD_ROWS)
    write_files(tmp_path, {"l.txt": LINE_TEXT, "b.csv": "Bus,P,Q\n" + in_megawatts})
    _, said = run_on(tmp_path, {"case.yaml": case})
    assert basecase(*advised_arguments(said))[0] == RIGHT, said


def test_every_form_of_columns_gives_the_same_case(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text(with_column('"Alpha (a=1, b), c"', range(6)).replace("From", "Up"))
    pairs = ["Up=from", "Alpha (a=1, b), c=skip"]
    with pytest.raises(InputError, match=r"try the options --columns .Up=from"):
        load_case(path, base_kv=11)
    names = ["from", "to", "r", "x", "p", "q", "skip"]
    forms = [pairs, ",".join(pairs), "a.csv:column 1=from,column 7=skip", names, ",".join(names)]
    assert len({load_case(path, base_kv=11, columns=form).input_hash for form in forms}) == 1
    once = result_of("basecase", path, *KV, "--columns", ";".join(pairs))
    twice = result_of("basecase", path, *KV, "--columns", pairs[0], "--columns", pairs[1])
    assert once["provenance"] == twice["provenance"]
