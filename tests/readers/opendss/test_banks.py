"""Existing banks, however the script builds them, against what they draw in OpenDSS."""

import pytest

from capalloc_cli import api
from tests.support.circuits import feeder, load_circuit
from tests.support.unbalanced import plain_opendss

WORK = "banks.existing={move_cost: 1, remove_cost: 1}"
UNITS = "\n".join(
    f"New Capacitor.u{phase} phases=1 bus1={{0}}.{phase} bus2=n.1 kv=7.2 kvar=200"
    for phase in (1, 2, 3)
)
BANK = "New Capacitor.k kv=12.47 bus1={0}"
BANKS = [  # the script for a bus, and the rated kvar
    (BANK + " cuf=10", 586.2),
    (BANK + " cuf=4 conn=delta", 703.5),
    (BANK + " kvar=50 cmatrix=[10|-2 10|-2 -2 10]", 703.5),
    (BANK + ".1 bus2={0}.2 phases=1 kvar=200", 200),
    (BANK + ".2.3 phases=1 conn=delta kvar=200", 200),
    (BANK + " bus2=n.1.1.1 kvar=1200", 1200),
    (BANK + " bus2={0}.4.4.4 kvar=600", 600),
    (BANK + " kvar=600 harm=4.7", 600),
    (BANK + " bus2=f kvar=600\nNew Reactor.f bus1=f r=0.3 x=10", 600),
    ("New Capacitor.k kv=12.47 bus1=f kvar=600\nNew Reactor.f bus1={0} bus2=f r=0.3 x=10", 600),
    (UNITS, 600),
]


def loss_kw(case, plan="none"):
    return api.evaluate(case, plan).evaluation.levels[0].loss_kw


@pytest.mark.parametrize(("script", "rated_kvar"), BANKS)
def test_a_bank_gives_what_it_gives_in_opendss(tmp_path, script, rated_kvar):
    case = load_circuit(tmp_path, feeder(script.format("b")))
    grid, banks = case.study.grid, case.study.grid.existing_banks
    assert set(grid.bus_labels) == {"head", "a", "b", "c", "d"}
    assert {bank.bus for bank in banks} == {"b"}
    assert sum(bank.kvar for bank in banks) == pytest.approx(rated_kvar)
    assert not case.warnings
    alone = "Clear\nNew Circuit.stiff bus1=b basekv=12.47 mvasc3=1e7 mvasc1=1e7"
    drawn_kvar = plain_opendss(alone, script.format("b")).Circuit.TotalPower()[1]
    assert sum(bank.kvar_at(12.47) for bank in banks) == pytest.approx(drawn_kvar, rel=1e-3)


@pytest.mark.parametrize("script", [script for script, _ in BANKS[:-2]])
def test_moving_and_removing_it_is_editing_the_script(tmp_path, script):
    moved, removed = (loss_kw(load_circuit(tmp_path, feeder(s))) for s in (script.format("c"), ""))
    case = load_circuit(tmp_path, feeder(script.format("b")), WORK)
    assert loss_kw(case, "move k to c") == pytest.approx(moved, rel=1e-6)
    assert loss_kw(case, "remove k") == pytest.approx(removed, rel=1e-6)


@pytest.mark.parametrize("script", [script for script, _ in BANKS[-2:]])
def test_a_bank_that_a_move_would_tear_apart_is_pinned(tmp_path, script):
    banks = load_circuit(tmp_path, feeder(script.format("b"))).study.grid.existing_banks
    assert {bank.pinned for bank in banks} == {True}


@pytest.mark.parametrize("off", ["~ states=[0]", "Open Capacitor.k 1"])
def test_a_bank_that_is_off_keeps_its_size_and_stays_off(tmp_path, off):
    without = loss_kw(load_circuit(tmp_path, feeder()))
    case = load_circuit(tmp_path, feeder(BANK.format("b") + " cuf=10", off))
    assert case.study.grid.existing_banks[0].kvar == 586.2
    assert loss_kw(case) == pytest.approx(without, rel=1e-6)


def test_a_series_capacitor_is_no_bank(tmp_path):
    parts = "Line.b.bus1=m", "New Capacitor.k bus1=a bus2=x cuf=2500", "New Reactor.k x m x=0.1"
    grid = load_circuit(tmp_path, feeder(*parts)).study.grid
    assert not grid.existing_banks
    assert {"x", "m", "c"} <= set(grid.bus_labels)
