"""The reduced equivalent, against OpenDSS on the same plans."""

import gc
import weakref
from dataclasses import replace

import numpy as np
import pytest

from capalloc_cli import load_case
from capalloc_cli.engine.equivalent.solver import EquivalentSolver
from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.engine.solvers import for_ranking, for_search, solver_for, why_no_equivalent
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.plan import Change
from tests.support.circuits import public_circuit
from tests.support.proving import tuned
from tests.support.unbalanced import CONTROLLED_BANK, MIDDLES, circuit_case, long_feeder, script

KEYS = {
    "levels": [
        {"name": "light", "scale": 0.35, "hours": 3000, "generation_scale": 1},
        {"name": "peak", "scale": 1.0, "hours": 3000, "generation_scale": 0.2},
    ],
    "costs": {"horizon_years": 3, "load_growth": 0.04},
    "limits": {"vmin_pu": 0.95, "vmax_pu": 1.05},
}
BANK = "New Capacitor.old bus1=d kv=12.47 kvar=600\n"
CONTROL = BANK + "New CapControl.old capacitor=old element=Line.d "
EXTRAS = {
    "kvar": CONTROLLED_BANK,
    "override": CONTROL
    + "type=kvar ptratio=1 on=9000 off=-9000 voltoverride=yes vmin=6700 vmax=7150\n",
    "voltage": CONTROL + "type=voltage ptratio=60 on=111 off=119 ptphase=2 delayoff=1\n",
    "delta voltage": CONTROL.replace("600", "600 conn=delta")
    + "type=voltage ptratio=104 on=111 off=119\n",
    "current": CONTROL + "type=current ctratio=1 on=70 off=55 ctphase=avg\n",
    "floating wye": CONTROLLED_BANK.replace("bus1=d", "bus1=d bus2=d.4.4.4"),
    "steps": "New Capacitor.old bus1=d kv=12.47 numsteps=2 kvar=[300 300] states=[1 1]\n",
    "solar": "New PVSystem.p bus1=e kv=12.47 kva=1500 pmpp=1400\n"
    "New Generator.g bus1=d.1 phases=1 kv=7.2 kw=500 pf=0.95\n",
    "zip": "New Load.z bus1=e kv=12.47 kw=900 pf=0.8 model=8 zipv=[.3 .3 .4 .9 -.4 .5 .5]\n",
    "reactor": "New Reactor.r bus1=e kv=12.47 kvar=400\n",
}


def random_plans(study, count=5, kvar=300.0):
    rng = np.random.default_rng(count)
    sites = rng.permutation(study.banks.candidates)[:6]
    on = rng.random((count, len(sites), len(study.levels))) < 0.3
    return PlanBatch(sites, kvar * on, np.zeros(count), np.zeros(count, int))


def figures(study, batch):
    solver = solver_for(study)
    assert isinstance(solver, EquivalentSolver) == study.on_equivalent
    parts = [
        (s.converged, s.loss_kw, s.load_kw, s.taps, s.existing_on, solver.limits.excess(s))
        for s in solver.solve(batch)
    ]
    return [np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)]


def assert_alike(study, batch, share=1e-3):
    """A tap on the very edge of its band may rest one step apart."""
    study = for_ranking(study)
    ours, theirs = figures(replace(study, on_equivalent=True), batch), figures(study, batch)
    solved = theirs[0]
    assert ours[0].tolist() == solved.tolist() and solved.mean() > 0.7
    assert ours[1][solved] == pytest.approx(theirs[1][solved], rel=share)
    assert ours[2][solved] == pytest.approx(theirs[2][solved], rel=share)
    assert np.array_equal(ours[4][:, solved], theirs[4][:, solved])
    same_taps = solved & np.isclose(ours[3], theirs[3]).all(axis=0)
    assert same_taps.sum() >= 0.9 * solved.sum()
    assert ours[5][:, same_taps] == pytest.approx(theirs[5][:, same_taps], abs=3 * share)
    return theirs


@pytest.mark.parametrize("connection", ["wye", "delta"])
@pytest.mark.parametrize("middle", MIDDLES)
def test_every_kind_of_regulator_acts_as_in_opendss(tmp_path, middle, connection):
    limits = {"vmin_pu": 0.95, "vmax_pu": 1.05, "min_power_factor": 0.9, "enforce_network": True}
    keys = {**KEYS, "limits": limits, "banks": {"connection": connection}}
    smooth = "BatchEdit Load..* vmaxpu=1.2\n"  # model 4 jumps there
    study = circuit_case(tmp_path, script(middle, smooth), **keys).study
    assert_alike(study, random_plans(study))


@pytest.mark.parametrize("extra", EXTRAS)
def test_banks_loads_and_generation_act_as_in_opendss(tmp_path, extra):
    text = script("plain" if "volt" in EXTRAS[extra] else "per phase", EXTRAS[extra])
    study = circuit_case(tmp_path, text, **KEYS).study
    existing_on = assert_alike(study, random_plans(study, kvar=450.0))[4]
    assert "CapControl" not in text or 0 < existing_on.mean() < 1


@pytest.mark.parametrize("middle", ["per phase", "ganged"])
def test_limits_in_the_band_need_no_control_actions(tmp_path, middle):
    study = for_ranking(circuit_case(tmp_path, script(middle), **KEYS).study)
    ours, theirs = (
        figures(replace(study, in_band=True, on_equivalent=on), random_plans(study))
        for on in (True, False)
    )
    assert ours[1] == pytest.approx(theirs[1], rel=1e-3)
    assert ours[5] == pytest.approx(theirs[5], abs=3e-3)


@pytest.mark.parametrize("action", [(None,), ("e",), (None, ("light",)), (None, ("peak",))])
def test_an_existing_bank_is_moved_removed_or_retuned(tmp_path, action):
    extra = CONTROLLED_BANK + "New Capacitor.one bus1=c.2 phases=1 kv=7.2 kvar=100\n"
    study = circuit_case(tmp_path, script(extra=extra), **KEYS).study
    for name in ("old", "one"):
        assert_alike(study.after((Change(name, *action),)), random_plans(study))


def test_many_loads_in_few_groups(tmp_path):
    study = circuit_case(tmp_path, long_feeder(600), **KEYS).study
    assert np.count_nonzero(study.grid.load_kva) > 10 * study.settings.load_groups
    assert_alike(study, random_plans(study), share=1e-4)


@pytest.mark.parametrize("bank", [CONTROLLED_BANK, CONTROL + "type=time on=10 off=20\n"])
def test_loads_and_clocks_follow_the_shapes(tmp_path, bank):
    shapes = """New LoadShape.homes npts=4 interval=6 mult=(0.3 0.55 1.1 0.6)
New LoadShape.shop npts=4 interval=6 mult=(0.1 1 0.9 0.4)
BatchEdit Load..* daily=homes
Load.shop.daily=shop
"""
    text = script(extra=bank + shapes) + "Set Mode=daily StepSize=6h Number=4\n"
    study = circuit_case(tmp_path, text, costs=KEYS["costs"], limits=KEYS["limits"]).study
    assert 0 < assert_alike(study, random_plans(study, 3))[4].mean() < 1


def test_controls_that_hunt_in_opendss_hunt_here_too(tmp_path):
    control = CONTROLLED_BANK.replace("on=300 off=-350", "on=-200 off=-250")
    study = circuit_case(tmp_path, script(extra=control)).study
    kvar = np.arange(0.0, 1800, 150)[:, None, None]
    batch = PlanBatch(np.array([study.grid.bus_index["d"]]), kvar, kvar[:, 0, 0], np.ones(12, int))
    ours, theirs = (figures(replace(study, on_equivalent=on), batch)[0] for on in (True, False))
    assert ours.tolist() == theirs.tolist() and 0 < theirs.mean() < 1


def test_the_slopes_follow_the_banks_of_the_plan(tmp_path):
    study = for_ranking(circuit_case(tmp_path, script(extra=CONTROLLED_BANK)).study)
    sites = study.banks.candidates

    def slopes(study, kvar):
        at_d = np.array([study.grid.bus_index["d"]])
        batch = PlanBatch(at_d, np.full((1, 1, 1), kvar), np.zeros(1), np.ones(1, int))
        return solver_for(study).solve_plan(batch).linearise(0).loss_gradient()[sites] * BASE_KVA

    for kvar in (300.0, 1200.0):  # the second switches the old bank off
        true = slopes(study, kvar)
        error = slopes(replace(study, on_equivalent=True), kvar) - true
        assert abs(error).max() < 0.2 * abs(true - slopes(study, 0.0)).max()


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (CONTROL + "type=pf on=0.95 off=-0.95\n", "rule of CapControl.old"),
        (EXTRAS["solar"] + "New ExpControl.x vreg=1 slope=22\n", "no model of ExpControl"),
        ("", "differs from OpenDSS"),
    ],
)
def test_opendss_prices_the_plans_where_the_equivalent_cannot(tmp_path, extra, words):
    study = tuned(circuit_case(tmp_path, script(extra=extra), **KEYS), load_groups=1).study
    assert words in why_no_equivalent(study)
    assert not for_search(study).on_equivalent


def test_the_equivalent_does_not_keep_its_circuit_alive(tmp_path):
    study = for_search(circuit_case(tmp_path, script(), **KEYS).study)
    assert study.on_equivalent
    solver_for(study).solve_plan(random_plans(study, 1)).linearise(0).loss_gradient()
    circuit = weakref.ref(study.network)
    del study
    gc.collect()
    assert circuit() is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "ieee/34Bus/ieee34Mod1.dss",
        "ieee/123Bus/IEEE123Master.dss",
        "ieee/8500-Node/Master.dss",
        "epri/ckt5/Master_ckt5.dss",
        "epri/ckt24/master_ckt24.dss",
        "smartds/Master.dss",
    ],
)
def test_public_circuits(name):
    keys = {**KEYS, "network": {"file": str(public_circuit(name))}}
    study = load_case({"format": 1, **keys}).study
    assert for_search(study).on_equivalent
    assert_alike(study, random_plans(study, 2), share=3e-3)  # loads of model 4 jump at 0.95 pu
