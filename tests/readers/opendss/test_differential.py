"""Scripts composed at random from the language's features, against OpenDSS reading the files."""

import random

import pytest
from opendssdirect import dss

from capalloc_cli import api
from tests.support.circuits import REGULATOR, feeder, write_circuit

# {n} is a name of the feature's own, {kw} a power, {x} a factor, {bus} and {load} are the feeder's.
FEATURES = [
    "ed load.{load} kW = {kw}, kvar=({kw} {x} *) // more\nm vminpu=.7 ! still",
    "New Load.{n} 3 {bus} 12.47 {kw} 0.9\n~ model=5",
    "New object=Load.{n} like=a bus1={bus}\nkw={kw} kvar=70",
    "Select Load.{load}\n~ kw={kw}\nb.kvar={kw}",
    "/* Load.a.kw=9000\nLoad.b.kw=9000\n*/\nLoad.{load}.pf=-0.97",
    "BatchEdit Load.[ab] kw={kw} model=2",
    "var @p=100\nvar @{n}=(@p {x} *)\nvar @p={kw}\nLoad.{load}.kw=@{n}",
    "var @p={kw}\nvar @{n}=@p\nvar @p=1\nLoad.{load}.kw=@{n}",
    "var @at={bus} @name={n}\nNew Load.@name bus1=@at.2 phases=1 kv=7.2 kw={kw}",
    "var @kv=12.47\nNew Transformer.{n} phases=1 buses=[{bus}.1 {n}.1]\n"
    "~ kvs=[(@kv 3 sqrt /) 0.277] kvas=[900 900]\nNew Load.{n} phases=1 bus1={n}.1 kv=.277 kw={kw}",
    "var @file=cells.csv\nNew LoadShape.{n} npts=3 mult=(file=@file, col=3) useactual=yes\n"
    "Load.{load}.yearly={n}",
    "New GrowthShape.{n} npts=2 year=[1 3] mult=[1.04 {x}]\nLoad.{load}.growth={n}\nSet Year=4",
    "Set %growth=4\nNext year\nNext Year\nNext y",
    "Next hour\nNext time",
    "Set Algorithm=Newton",
    "Set LoadModel=admittance\nSolve\nSet LoadModel=powerflow",
    "Set LoadMult={x}",
    "Solve",
    "Solve LoadMult=1.4\nSet LoadMult={x}",
    "Solve mode=snap",
    "Set ControlMode=off",
    "Set KeepList=(file=names.txt)",
    "New EnergyMeter.{n} Line.a\nNew LineCode.{n} like=main r1={x}\nSolve\n"
    "Reconductor Line1=c Line2=c linecode={n} EditString='length={x} normamps=500'",
    "Disable Load.{load}\nEnable Load.b",
    "Open Line.d 1\nSolve\nClose Line.d 1",
    "New Line.{n} bus1=head bus2={bus} linecode=main length=20 units=km\n"
    "New SwtControl.{n} SwitchedObj=Line.{n} SwitchedTerm=1 State=open",
    "New Fuse.{n} Line.c 1 RatedCurrent=400",
    "New Recloser.{n} Line.a 1 PhaseTrip=2000 GroundTrip=2000 action=c",
    "New Capacitor.{n} bus1={bus} kv=12.47 cuf={x} conn=delta",
    "New Capacitor.{n} bus1={bus} bus2={n}.1.1.1 kv=12.47 kvar={kw}",
    "New Capacitor.{n} bus1={bus} kv=12.47 kvar=300\n"
    "New CapControl.{n} Line.a 1 {n} kvar 1 1 1500 600",
    "New Generator.{n} bus1={bus} kv=12.47 kw={kw} pf=0.98\nSet GenMult={x}",
    "New PVSystem.{n} bus1={bus} kv=12.47 pmpp={kw} kva=900 irrad={x}",
    "New Storage.{n} bus1={bus} kv=12.47 kwrated={kw} kwhrated=2000 state=discharging",
    "Edit Transformer.reg wdg=2 tap=1.025\nRegControl.reg.vreg=122",
    "Vsource.source.pu=1.0\nLine.c.units=mi",
]


def composed(folder, seed):
    """Each feature is in some seed's script, among others."""
    generator = random.Random(seed)
    chosen = [FEATURES[seed % len(FEATURES)], *generator.sample(FEATURES, 4)]
    parts = []
    for number, feature in enumerate(generator.sample(chosen, len(chosen))):
        text = feature.format(
            n=f"n{number}",
            kw=generator.randint(100, 800),
            x=round(generator.uniform(0.5, 1.2), 2),
            bus=generator.choice("abc"),
            load=generator.choice("abc"),
        )
        if generator.random() < 0.3:
            write_circuit(folder, text + "\n", f"part{number}.dss")
            text = f"Redirect part{number}.dss"
        parts.append(text)
    write_circuit(folder, '"1 Jan, 0:00",9,420\n"1 Jan, 1:00",,380\n(1 2),9,"360"\n', "cells.csv")
    write_circuit(folder, "a\nb\n", "names.txt")
    return write_circuit(folder, feeder(REGULATOR, end="\n".join([*parts, "CalcVoltageBases"])))


def plain_loss_kw(path, scale):
    engine = dss.NewContext()
    engine.Basic.AllowChangeDir(False)
    engine.Text.Command(f'Compile "{path}"')
    # As a command it rebuilds the loads' admittances, which a change of Year leaves stale.
    engine.Text.Command(f"Set LoadMult={engine.Solution.LoadMult() * scale}")
    engine.Text.Command("Solve Algorithm=Normal Tolerance=1e-9 MaxIter=300 MaxControlIter=200")
    return engine.Circuit.Losses()[0] / 1000


@pytest.mark.parametrize("seed", range(len(FEATURES)))
def test_losses_are_those_of_opendss_whatever_was_solved_before(tmp_path, seed):
    path, scales = composed(tmp_path, seed), [1.2, 0.4, 1]
    levels = [{"name": f"at{at}", "scale": scale, "hours": 1} for at, scale in enumerate(scales)]
    case = api.load_case({"network": {"file": str(path)}, "levels": levels})
    found = [level.loss_kw for level in api.evaluate(case, "none").base.levels]
    expected = [plain_loss_kw(path, scale) for scale in scales]
    assert found == pytest.approx(expected, rel=2e-5), path.read_text()
