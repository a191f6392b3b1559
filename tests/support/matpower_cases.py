"""MATPOWER's own cases, their reference results, and MAT-files."""

import io

import scipy.io

from capalloc_cli.readers.formats.matpower import read_matpower_case
from tests.support.samples import MATPOWER_FOLDER

# Every row is from MATPOWER 8.1's runpf under Octave (Newton, reactive limits off):
# buses, loss kW, lowest voltage, its bus, load kW, load kvar.
REFERENCE = {
    "case4_dist": (4, 52.7910, 1.043093, "3", 1200.00, 600.00),
    "case10ba": (10, 783.7785, 0.837504, "10", 12368.00, 4186.00),
    "case16am": (15, 511.4004, 0.969269, "11", 28700.00, 5900.00),
    "case16ci": (16, 312.7765, 0.981127, "12", 28700.00, 5900.00),
    "case18": (18, 260.1880, 1.026771, "8", 11600.00, 7590.00),
    "case33bw": (33, 202.6771, 0.913090, "18", 3715.00, 2300.00),
    "case33mg": (33, 210.9983, 0.903772, "18", 3715.00, 2300.00),
    "case69": (69, 224.9917, 0.909188, "65", 3802.10, 2694.70),
    "case85": (85, 299.3075, 0.873890, "54", 2514.28, 2565.08),
    "case118zh": (118, 1298.0916, 0.868797, "77", 22709.72, 17041.07),
    "case136ma": (136, 320.3642, 0.930652, "117", 18313.81, 7932.57),
    "case141": (141, 632.6956, 0.927862, "87", 11944.63, 7402.61),
    "case533mt_hi": (533, 175.1235, 0.958748, "295", 14873.54, 148.74),
    "case1197": (1197, 54.8353, 0.922502, "806", 1749.00, 574.87),
    "case9": (9, 4641.0215, 0.995631, "9", 315000.00, 115000.00),
    "case30": (30, 2443.8031, 0.960624, "8", 189200.00, 107200.00),
}
OTHER_DISTRIBUTION_CASES = [
    *("case12da", "case15da", "case15nbr", "case17me", "case18nbr", "case22", "case28da"),
    *("case34sa", "case38si", "case51ga", "case51he", "case70da", "case74ds", "case94pi"),
    "case533mt_lo",
]


def path_of(case):
    return MATPOWER_FOLDER / "data" / f"{case}.m"


def mat_of(variables, **options):
    stream = io.BytesIO()
    scipy.io.savemat(stream, variables, **options)
    return stream.getvalue()


def fields_of(source):
    case = read_matpower_case(source.encode(), "f.m")
    return {"baseMVA": 10, "bus": case.bus, "gen": case.gen.astype("i2"), "branch": case.branch}
