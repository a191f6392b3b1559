"""One 11 kV feeder in the forms that people keep, and following the advice that they get."""

import shlex

import pytest
from click.testing import CliRunner

from capalloc_cli.commands.program import program
from tests.support.running import strict_json
from tests.support.samples import text_of

# From, to, ohm, ohm, kW, kvar.
FEEDER = [
    (1, 2, 0.42, 0.31, 310, 170),
    (2, 3, 0.77, 0.48, 240, 150),
    (3, 4, 1.15, 0.62, 420, 260),
    (4, 5, 1.38, 0.71, 380, 245),
    (3, 6, 0.96, 0.55, 190, 95),
    (6, 7, 1.24, 0.66, 460, 305),
]
KV = ("--base-kv", 11)
# Each from pandapower 3.5.6's runpp and MATPOWER 8.1's runpf.
LOSS_KW = 67.802
RIGHT = pytest.approx(LOSS_KW, abs=1e-3)
LOSS_WITH_BANK_KW = 56.403  # 450 kvar at bus 5
LOSS_WITH_TIE_KW = 67.670  # 1.5 + j1.5 ohm between buses 5 and 7

BASE_OHM = 11**2 / 10
LINE_ROWS = [row[:4] for row in FEEDER]
LOAD_ROWS = [(1, 0, 0), *((row[1], *row[4:]) for row in FEEDER)]
LINE_TEXT, LOAD_TEXT = text_of(LINE_ROWS, " "), text_of(LOAD_ROWS, " ")
NUMBERED_TEXT = text_of(((n, *row) for n, row in enumerate(LINE_ROWS, 1)), " ")


def matpower_rows(kw_per_unit=1e3, ohm_per_unit=BASE_OHM):
    """Of buses and of branches; by default in MW, and per unit on 10 MVA."""
    buses = [
        (n, 3 if n == 1 else 1, p / kw_per_unit, q / kw_per_unit, 0, 0, 1, 1, 0, 11, 1, 1.1, 0.9)
        for n, p, q in LOAD_ROWS
    ]
    branches = [
        (a, b, r / ohm_per_unit, x / ohm_per_unit, 0, 0, 0, 0, 0, 0, 1, -360, 360)
        for a, b, r, x in LINE_ROWS
    ]
    return buses, branches


def _vector(name, values):
    return f"{name} = [{' '.join(map(str, values))}];\n"


_LOADS = f"% bus P(kW) Q(kvar)\nBD = [\n{LOAD_TEXT}];\n"
# Each is read with no option but the voltage.
PROGRAMS = {
    "above.m": f"clc; clear all\n% no from to R(ohm) X(ohm)\nLD = [\n{NUMBERED_TEXT}];\n{_LOADS}",
    "inside.m": "function s = mine\ns.line = [\n % From Bus  To Bus  R  X  P  Q\n"
    + f"{text_of(FEEDER, ' ')}];\nend\n",
    "bars.m": f"%ln|fb|tb|r(ohm)|x(ohm)%%\nl=[{NUMBERED_TEXT}];\n{_LOADS}",
    "listed.m": "% Columns: [from, to, R (ohm), X (ohm)]\n\nbranch = [ ...\n"
    + LINE_TEXT.replace("\n", "; ...\n")
    + f"];\n{_LOADS}",
    "script.m": f"{_LOADS}%LD = [ sn rn r x ]\nLD = [{LINE_TEXT}];\nday = [1 0.5; 2 0.7];\n"
    "for i = 1:6\n LD(i, 3) = LD(i, 3) / zbase();\nend\nall = [LD LD];\nplot(v', 'b-');\n",
    "complex.m": "% from to Z (ohm) S (kVA)\nnet = [\n"
    + "".join(f"{a} {b} {r}+{x}i {p}+j*{q}\n" for a, b, r, x, p, q in FEEDER)
    + "];\n",
    "vectors.m": "".join(map(_vector, ("from", "to", "R", "X"), zip(*LINE_ROWS, strict=True)))
    + "".join(map(_vector, ("P", "Q"), [*zip(*LOAD_ROWS, strict=True)][1:])),
    "chinese.m": f"% 支路号 首节点 末节点 电阻/Ω 电抗/Ω\nZ = [{NUMBERED_TEXT}];\n"
    f"% 节点号，有功负荷（kW），无功负荷（kvar）\nS = [{LOAD_TEXT}];\n",
    "blocks.dat": f"data;\nparam: N: PD QD :=\n{LOAD_TEXT};\nparam: L: R X :=\n{LINE_TEXT};\n"
    "let {i in N} PD[i] := PD[i] / 1000;\n",
    "singles.dat": "".join(
        f"param {name} :=\n{text_of(((*row[:width], row[index]) for row in rows), ' ')};\n"
        for name, rows, width, index in (
            ("R", LINE_ROWS, 2, 2),
            ("X", LINE_ROWS, 2, 3),
            ("P", LOAD_ROWS, 1, 1),
            ("Q", LOAD_ROWS, 1, 2),
        )
    ),
}


def write_files(folder, files):
    for name, content in files.items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)


def basecase(*arguments):
    """The losses in kW, or None where the input is refused; and what was said."""
    done = CliRunner().invoke(program, [*map(str, arguments)], catch_exceptions=False)
    assert done.exit_code in (0, 2), done.stderr
    return None if done.exit_code else strict_json(done.stdout)["levels"][0]["loss_kw"], done.stderr


def run_on(folder, files, *options):
    """The first file is the network, and a second holds its loads."""
    write_files(folder, files)
    first, *others = (folder / name for name in files)
    loads = ["--loads", others[0]] if others else []
    return basecase("basecase", first, *loads, "--format", "json", *options)


def advised_arguments(said):
    """Of the one command that an error ends with, as a shell would split it."""
    commands = [line for line in said.splitlines() if line.startswith("  capalloc ")]
    assert commands == said.splitlines()[-1:], said
    return shlex.split(commands[0])[1:]
