"""Small OpenDSS circuits, and the way to the public ones."""

import os
from pathlib import Path

import pytest

from capalloc_cli import api

EXAMPLE = Path(__file__).parents[2] / "cases" / "unbalanced" / "Master.dss"

# Three candidates (a, b, c) and a single-phase lateral (d).
_FEEDER = """\
Clear
New Circuit.small bus1=head basekv=12.47 pu=1.02 mvasc3=200 mvasc1=180
New LineCode.main nphases=3 r1=0.3 x1=0.4 r0=0.6 x0=1.2 c1=9 c0=4 units=km normamps=400
New LineCode.tap nphases=1 rmatrix=[0.9] xmatrix=[0.8] cmatrix=[7] units=km
New Line.a bus1=head bus2=a linecode=main length=2 units=km
New Line.b bus1=a bus2=b linecode=main length=2 units=km
New Line.c bus1=b bus2=c linecode=main length=2 units=km
New Line.d bus1=b.2 bus2=d.2 linecode=tap length=1 units=km
New Load.a bus1=a kv=12.47 kw=900 kvar=500 vminpu=0.8
New Load.b bus1=b kv=12.47 kw=600 kvar=400 vminpu=0.8
New Load.c bus1=c kv=12.47 kw=1200 kvar=800 vminpu=0.8 conn=delta
New Load.d bus1=d.2 phases=1 kv=7.2 kw=300 kvar=100 vminpu=0.8
"""
VOLTAGE_BASES = "Set VoltageBases=[12.47 0.48]\nCalcVoltageBases\n"

# These go into `feeder`.
REGULATOR = """\
Edit Line.b bus1=a_reg
New Transformer.reg phases=3 buses=[a a_reg] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
~ %loadloss=0.01
New RegControl.reg transformer=reg winding=2 vreg=124 band=2 ptratio=60
"""
EXISTING_BANK = "New Capacitor.old bus1=b kv=12.47 kvar=300\n"
LOOP = "New Line.tie bus1=a bus2=c linecode=main length=5 units=km\n"
DAILY_SHAPES = """\
New LoadShape.homes npts=24 interval=1
~ mult=[.4 .38 .36 .35 .37 .46 .6 .7 .6 .55 .54 .55 .56 .57 .6 .7 .84 .96 1 .97 .9 .8 .6 .5]
New LoadShape.works npts=24 interval=1
~ mult=[.3 .3 .3 .3 .4 .7 .9 1 1 1 .98 .9 .96 1 1 .97 .8 .6 .5 .4 .3 .3 .3 .3]
BatchEdit Load..* daily=homes
Load.c.daily=works
"""


def feeder(*parts, end=""):
    """The small feeder's script, with `parts` before its voltage bases and `end` after them."""
    return "\n".join([_FEEDER, *parts, VOLTAGE_BASES, end, ""])


def write_circuit(folder, script, name="Master.dss"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(script, encoding="utf-8")
    return path


def load_circuit(folder, script, *overrides):
    return api.load_case(write_circuit(folder, script), overrides=overrides)


def public_circuit(name):
    """A file such as "ieee/13Bus/IEEE13Nodeckt.dss". Some write files if OpenDSS compiles them."""
    folder = os.environ.get("CAPALLOC_CIRCUITS")
    if not folder:
        pytest.skip("set CAPALLOC_CIRCUITS to the folder of the public OpenDSS circuits")
    if not (path := Path(folder, name)).is_file():
        pytest.skip(f"{name} is not in CAPALLOC_CIRCUITS, {folder}")
    return path
