"""Circuits that solve, but on which no plan should be trusted."""

import pytest

from capalloc_cli import api
from tests.support.circuits import DAILY_SHAPES, REGULATOR, feeder, load_circuit, write_circuit
from tests.support.running import capalloc, words
from tests.support.unbalanced import plain_opendss

BYPASS = REGULATOR + "New Line.bypass bus1=a bus2=a_reg linecode=main length=0.05 units=km"
SERVICE = "New Transformer.t buses=[c low] kvs=[12.47 .48] kvas=[15 15]\nNew Load.e 3 low .48 150"
BANK = "New Capacitor.k bus1=c kv=12.47 kvar=900\n"
TIMED = BANK + "New CapControl.k capacitor=k element=Line.c type=time on=7 off=21"
SOLAR = "New PVSystem.pv bus1=c kv=12.47 kva=900 pmpp=900"
STORAGE = "New Storage.s bus1=c kv=12.47"
DAY_AND_NIGHT = "levels=[{name: day, hours: 9}, {name: night, hours: 9, generation_scale: 0}]"


def cautions(folder, script, *overrides):
    result = api.evaluate(load_circuit(folder, script, *overrides), "none")
    assert set(result.cautions) <= set(result.warnings)
    return " ".join(result.cautions)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (BYPASS, "through Transformer.reg and round Line.bypass: look for a closed bypass"),
        ("Line.b.length=60", "0.55 pu at bus c"),
        (REGULATOR + "Transformer.reg.%noloadloss=20", "Transformer.reg loses most"),
        (SERVICE, "falls most in the transformer from c to low"),
        ("Edit Vsource.source mvasc3=4 mvasc1=4", "lost in the source"),
        ("New Fuse.f Line.c 1", "Fuse.f blows"),
        ("New Recloser.r Line.c 1 phasetrip=20", "Recloser.r trips"),
        ("New Relay.r Line.c 1 phasecurve=a phasetrip=20", "Relay.r trips"),
        ("Open Line.c 1", "1,200.0 kW of load, 40.0% of all, is on dead buses"),
        ("Load.d.kv=12.47", "300.0 kW of load has a kV that does not suit its bus"),
        (TIMED, "Capacitor.k: switched by time of day"),
        (SOLAR, "PVSystem.pv: full output is taken for all hours"),
        (STORAGE, "Storage.s: storage never fills"),
    ],
)
def test_the_cause_is_named(tmp_path, lines, cause):
    assert cause in cautions(tmp_path, feeder(lines))


@pytest.mark.parametrize(
    ("lines", "override"),
    [
        (REGULATOR, "levels=[{name: idle, scale: 0.001, hours: 9}, {name: peak, hours: 9}]"),
        (SOLAR, DAY_AND_NIGHT),
        (f"{DAILY_SHAPES}{TIMED}\n{STORAGE}\n{SOLAR} daily=works", "profile.shapes=daily"),
    ],
)
def test_a_sound_study_gets_none(tmp_path, lines, override):
    assert not cautions(tmp_path, feeder(lines), override)


def test_solar_that_lacks_the_shape_that_the_study_follows(tmp_path):
    found = cautions(tmp_path, feeder(DAILY_SHAPES, SOLAR), "profile.shapes=daily")
    assert "attach a daily shape" in found


@pytest.mark.parametrize("end", ["", "Solve"])
def test_a_time_switched_bank_is_on_at_the_peak(tmp_path, end):
    result = api.evaluate(load_circuit(tmp_path, feeder(TIMED, end=end)), "none")
    at_six_pm = plain_opendss(feeder(TIMED, end="Set Hour=18"))
    assert result.base.levels[0].loss_kw == pytest.approx(at_six_pm.Circuit.Losses()[0] / 1000)


def test_the_warning_stands_beside_the_headline(tmp_path):
    master, page = write_circuit(tmp_path, feeder(BYPASS)), tmp_path / "plan.html"
    shown = words(capalloc("evaluate", master, "--plan", "c:300", "--report", page).stdout)
    assert shown.index("Warning: The circuit loses") < shown.index("The plan:")
    assert page.read_text().index("The circuit loses") < page.read_text().index("<h2")


@pytest.mark.parametrize(
    ("script", "options", "reason"),
    [
        (feeder("Open Line.a 1 3"), [], "three live phases"),
        (feeder().replace("12.47", "69").replace("7.2", "39.8"), [], "at 69 kV"),
        (feeder(), ["--set", "banks.forbidden=[a, b, c]"], "banks.forbidden"),
    ],
)
def test_with_no_candidate_bus_it_says_so_and_why(tmp_path, script, options, reason):
    master, page = write_circuit(tmp_path, script), tmp_path / "plan.html"
    shown = words(capalloc("allocate", master, "--report", page, *options).stdout)
    for text in (shown, page.read_text()):
        assert "there is no candidate bus" in text
        assert reason in text
        assert "Install no banks" not in text
