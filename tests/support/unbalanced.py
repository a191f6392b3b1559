"""Small circuits for the solver's tests, and OpenDSS run the plain way to check it against."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest

from capalloc_cli import load_case

TRUNK = """
Clear
New Circuit.trial basekv=69 pu=1.0 mvasc3=900 mvasc1=800
New Transformer.sub buses=(sourcebus head) conns=(delta wye) kvs=(69 12.47) kvas=(9000 9000)
~ xhl=7 %loadloss=0.8 %noloadloss=0.1
New LineCode.main nphases=3 units=km normamps=230
~ rmatrix=(0.31|0.10 0.32|0.09 0.10 0.31) xmatrix=(0.66|0.30 0.64|0.25 0.27 0.65)
New Line.a bus1=head bus2=a linecode=main length=2 units=km
New Line.c bus1=b bus2=c linecode=main length=3 units=km
New Line.d bus1=c bus2=d linecode=main length=2.5 units=km
New Line.e bus1=c bus2=e r1=0.5 x1=0.4 r0=0.9 x0=1.2 length=2 units=km
New Line.spur bus1=d.2 bus2=spur.2 phases=1 r1=0.8 x1=0.5 r0=0.8 x0=0.5 length=1 units=km
New Transformer.shop buses=(e shop) conns=(delta wye) kvs=(12.47 0.48) kvas=(750 750) xhl=5
New Load.a bus1=a kv=12.47 kw=700 kvar=400 vminpu=0.8
New Load.c bus1=c kv=12.47 conn=delta kw=800 kvar=500 model=5 vminpu=0.8
New Load.d1 bus1=d.1 phases=1 kv=7.2 kw=600 kvar=380 vminpu=0.8
New Load.d3 bus1=d.3 phases=1 kv=7.2 kw=350 kvar=250 model=2
New Load.spur bus1=spur.2 phases=1 kv=7.2 kw=420 pf=0.88 model=4 vminpu=0.8
New Load.shop bus1=shop kv=0.48 kw=500 kvar=350 vminpu=0.8
"""
BASES = "Set VoltageBases=[69 12.47 0.48]\nCalcVoltageBases\n"
LINK = "New Line.b bus1=a bus2=b linecode=main length=0.1 units=km\n"
TIE = "New Line.tie bus1=d bus2=e linecode=main length=3 units=km\n"
CONTROLLED_BANK = """
New Capacitor.old bus1=d kv=12.47 kvar=600
New CapControl.old capacitor=old element=Line.d type=kvar ptratio=1 ctratio=1 on=300 off=-350
"""
BANKS_DISABLED = "BatchEdit CapControl..* Enabled=No\nBatchEdit Capacitor..* Enabled=No\n"
BANK_KVAR = 300
UTILITY_STUDY = {
    "costs": {"horizon_years": 10, "discount_rate": 0.08},
    "banks": {
        "sizes": [{"kvar": BANK_KVAR, "cost_per_kvar": 4}],
        "site_cost": 2000,
        "connection": "delta",
    },
    "limits": {"enforce_network": False},
}


def _regulator(name, nodes, control, windings="phases=1 kvs=(7.2 7.2)"):
    return (
        f"New Transformer.{name} {windings} buses=(a{nodes} b{nodes}) kvas=(3000 3000) xhl=0.1\n"
        f"New RegControl.{name} transformer={name} winding=2 band=2 ctprim=200 {control}\n"
    )


_GANGED = "phases=3 kvs=(12.47 12.47)"
_ACROSS = "phases=1 kvs=(12.47 12.47) conns=(delta delta)"
PER_PHASE = "".join(_regulator(f"r{n}", f".{n}", "vreg=121 ptratio=60 r=2 x=3") for n in (1, 2, 3))
MIDDLES = {
    "plain": LINK,
    "meshed": PER_PHASE + TIE,
    "per phase": PER_PHASE,
    "ganged": _regulator("r", "", "vreg=122 ptratio=60 ptphase=min ldc_z=2", _GANGED),
    "remote": _regulator("r", "", "vreg=119 ptratio=60 bus=d.3", _GANGED),
    "end stop": _regulator("r", "", "vreg=135 ptratio=60", _GANGED),
    "delta": _regulator("r", "", "vreg=122 ptratio=104 r=1 x=2", _GANGED + " conns=(delta delta)")
    + "New Transformer.earth buses=(b earth) conns=(wye delta) kvs=(12.47 0.48) kvas=(3000 3000)\n",
    "open delta": _regulator("r1", ".1.2", "vreg=121 ptratio=104 r=1 x=2", _ACROSS)
    + _regulator("r3", ".3.2", "vreg=121 ptratio=104 r=2 x=1", _ACROSS)
    + "New Line.b bus1=a.2 bus2=b.2 phases=1 r1=0.01 x1=0.01 r0=0.01 x0=0.01 length=1\n",
}


def script(middle="per phase", extra=""):
    return TRUNK + MIDDLES[middle] + extra + BASES


def circuit_case(folder, text, **keys):
    pytest.importorskip("opendssdirect")
    path = Path(folder) / "trial.dss"
    path.write_text(text)
    return load_case({"format": 1, "network": {"file": str(path)}, **keys})


@cache
def _context():
    from opendssdirect.OpenDSSDirect import OpenDSSDirect

    return OpenDSSDirect(prefer_lists=False).NewContext()


def plain_opendss(*scripts):
    """Solved once, after these commands."""
    dss = _context()
    for text in (*scripts, "Set Tolerance=1e-9 MaxIterations=200 MaxControlIter=2000\nSolve"):
        for line in filter(None, text.splitlines()):
            dss.Text.Command(line)
    return dss


def loss_kw(dss):
    return dss.Circuit.Losses()[0] / 1000


def voltages_pu(dss):
    return dict(zip(dss.Circuit.AllNodeNames(), np.array(dss.Circuit.AllBusMagPu()), strict=True))


def long_feeder(trunk_buses, homes_each=7):
    """Forty branches of three-phase buses, each bus with single-phase customers."""
    lines = ["Clear", "New Circuit.long basekv=34.5 pu=1.03 mvasc3=2000 mvasc1=2000 bus1=head"]
    code = "r1=0.2 x1=0.35 r0=0.5 x0=1.1 units=km length=0.25"
    rng = np.random.default_rng(1)
    for bus in range(trunk_buses):
        parent = f"t{bus - 40}" if bus >= 40 else "head"
        lines.append(f"New Line.t{bus} bus1={parent} bus2=t{bus} {code}")
        for home in range(homes_each):
            name, phase = f"h{bus}_{home}", rng.integers(1, 4)
            lines += [
                f"New Line.{name} phases=1 bus1=t{bus}.{phase} bus2={name}.{phase} {code}",
                f"New Load.{name} phases=1 bus1={name}.{phase} kv=19.92 "
                f"kw={rng.uniform(2, 12):.2f} pf=0.85 vminpu=0.8",
            ]
    return "\n".join([*lines, "Set VoltageBases=[34.5]", "CalcVoltageBases", ""])
