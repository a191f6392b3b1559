"""What only large networks, switched banks or an early stop bring out."""

from pathlib import Path

import pandapower as pp
import pytest
import yaml

from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.methods.best.driver import find_best_plan
from capalloc_cli.readers.case.loading import case_from_mapping, load_case
from tests.support.feeders import radial_feeder, substation
from tests.support.networks import matpower_study
from tests.support.proving import tuned

SWITCHED = Path(__file__).parents[3] / "cases" / "switched.yaml"


def gap_of(study, run):
    return 1 - run.proof.lower_bound / Evaluator(study).evaluate(run.plan).total_cost


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["deep", "bushy"])
def test_ten_thousand_buses(shape):
    study = case_from_mapping(radial_feeder(10_000, shape)).study
    assert gap_of(study, find_best_plan(study)) <= 0.005


@pytest.mark.slow
def test_simbench_needs_the_centred_expansion(tmp_path):
    import simbench

    pp.to_json(simbench.get_simbench_net("1-MVLV-urban-all-0-sw"), str(tmp_path / "net.json"))
    study = load_case(tmp_path / "net.json").study
    assert gap_of(study, find_best_plan(study)) <= 0.005


@pytest.mark.slow
def test_centring_goes_on_until_the_gap_is_met():
    study = matpower_study("case1197", "banks.sizes=[{kvar: 10}]")
    assert gap_of(study, find_best_plan(study)) <= 0.001


@pytest.mark.slow
def test_feeders_on_one_busbar_cost_about_what_they_cost_apart():
    def cost_and_bound(seeds, **settings):
        study = case_from_mapping(substation(seeds), overrides=["limits.vmin_pu=0.96"]).study
        run = find_best_plan(tuned(study, **settings), gap=0.002)
        return Evaluator(study).evaluate(run.plan).total_cost, run.proof.lower_bound

    apart = sum(cost_and_bound([seed])[0] for seed in range(8))
    together, bound = cost_and_bound(range(8))
    assert bound <= apart
    assert together <= 1.003 * apart

    together, bound = cost_and_bound(range(8), most_variables=0)  # as on a large network
    assert 0.95 * apart <= bound <= apart
    assert together <= 1.005 * apart


@pytest.mark.slow
def test_coarse_grids_and_narrow_ranges_lead_to_as_good_a_plan():
    overrides = ["banks.sizes=[{kvar: 2}]", "banks.max_per_bus=10"]
    study = case_from_mapping(radial_feeder(300, "deep"), overrides=overrides).study
    wide = Evaluator(study).evaluate(find_best_plan(study).plan).total_cost
    narrow = Evaluator(study).evaluate(find_best_plan(tuned(study, most_states=0)).plan).total_cost
    assert narrow == pytest.approx(wide, rel=1e-5)


def test_ctrl_c_in_the_proof_keeps_the_plan_and_a_true_bound():
    study = load_case(SWITCHED).study
    calls = []

    def interrupt(stage, done, total):
        calls.append(stage)
        if calls.count("Proving") == 5:
            raise KeyboardInterrupt

    run = find_best_plan(study, progress=interrupt)
    assert run.proof.stopped == "interrupted"
    assert 0.001 < gap_of(study, run) < 0.2


@pytest.mark.slow
def test_light_load_overvoltage_is_what_makes_a_mix_best():
    assert find_best_plan(
        load_case(SWITCHED, overrides=["banks.switched=null"]).study
    ).proof.infeasible
    free = find_best_plan(load_case(SWITCHED, overrides=["limits.vmax_pu=null"]).study, gap=0.05)
    assert not any(bank.switched for bank in free.plan.banks)


@pytest.mark.slow
def test_pandapower_confirms_the_mixed_plan():
    study = load_case(SWITCHED).study
    plan = find_best_plan(study).plan
    assert {bank.switched for bank in plan.banks} == {True, False}
    rows = yaml.safe_load(SWITCHED.read_text())["network"]
    for level, ours in zip(study.levels, Evaluator(study).evaluate(plan).levels, strict=True):
        net = pp.create_empty_network()
        bus = {label: pp.create_bus(net, 11) for label in study.network.buses.labels}
        pp.create_ext_grid(net, bus["substation"], vm_pu=1.045)
        for line in rows["lines"]:
            ends = bus[line["from"]], bus[line["to"]]
            pp.create_line_from_parameters(net, *ends, 1, line["r_ohm"], line["x_ohm"], 0, 1)
        for load in rows["loads"]:
            power = load["p_kw"] / 1000, load["q_kvar"] / 1000
            pp.create_load(net, bus[load["bus"]], *power, scaling=level.scale)
        for bank in plan.banks:
            if not bank.switched or level.name in bank.on_levels:
                pp.create_shunt(net, bus[bank.bus], -bank.kvar * bank.count / 1000)
        pp.runpp(net, numba=False)
        assert ours.loss_kw == pytest.approx(1000 * net.res_line.pl_mw.sum(), rel=1e-6)
        assert ours.voltage_pu == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-7)
        assert net.res_bus.vm_pu.between(0.97, 1.05).all()


@pytest.mark.slow
def test_a_mean_of_a_profiles_rows_is_not_held_to_the_limits():
    """Forward and reverse flow average to no flow at all, whose power factor is zero."""
    network = {
        "base_kv": 11,
        "sources": [{"bus": 1}],
        "lines": [{"from": 1, "to": 2, "r_ohm": 0.5, "x_ohm": 0.5}],
        "loads": [{"bus": 2, "p_kw": 1000, "q_kvar": 70}],
        "generators": [{"bus": 2, "p_kw": 2000}],
    }
    rows = [{"scale": 1, "generation_scale": share, "hours": 2190} for share in (0, 0.4, 0.6, 1)]
    case = {"network": network, "profile": {"levels": 3, "rows": rows}}
    study = case_from_mapping(case | {"limits": {"min_power_factor": 0.9}}).study
    assert not study.points.limited.all()
    run = find_best_plan(study)
    assert not run.proof.infeasible
    assert Evaluator(study).evaluate(run.plan).feasible
    assert Evaluator(study.on_full_profile()).evaluate(run.plan).feasible
