"""Screening, the heuristic and the GA: the paper's systems, awkward studies and random ones."""

from dataclasses import replace
from pathlib import Path

import matpower
import numpy as np
import pandapower
import pandapower.networks
import pytest

from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.engine.plan_space import PlanSpace
from capalloc_cli.methods.paper.genetic import Coding, run_genetic
from capalloc_cli.methods.paper.screening import screen
from capalloc_cli.methods.paper.sigmoid import run_sigmoid
from capalloc_cli.model.errors import InputError, NoSolutionError
from capalloc_cli.model.plan import Bank, Plan
from capalloc_cli.model.study import BankSize
from capalloc_cli.readers.case.loading import case_from_mapping, load_case
from tests.support.feeders import radial_feeder
from tests.support.mixed_network import with_buses
from tests.support.random_cases import random_study

CASES = Path(__file__).parents[3] / "cases"
MATPOWER_CASES = Path(matpower.__file__).parent / "data"


def bundled(name, *overrides, level=None):
    return load_case(CASES / f"{name}.yaml", overrides=overrides, level=level).study


def small_genetic(study, **options):
    return run_genetic(study, **{"population": 20, "generations": 10, **options})


both_methods = pytest.mark.parametrize("method", [run_sigmoid, small_genetic])


def buses(plan):
    return [bank.bus for bank in plan.banks for _ in range(bank.count)]


def broken_rules(study, plan):
    return [found for found in Evaluator(study).evaluate(plan).violations if found.level is None]


def test_14_bus_candidates():
    assert [each.bus for each in screen(bundled("14bus")).candidates] == ["6", "7", "8"]


def test_the_index_is_load_times_marginal_loss_over_voltage():
    study = bundled("70bus")
    evaluator, first = Evaluator(study), screen(study).candidates[0]
    base = evaluator.evaluate(Plan()).levels[0]
    saved_kw = base.loss_kw - evaluator.evaluate(Plan((Bank("61", 0.1),))).levels[0].loss_kw
    voltage = base.voltage_pu[study.network.bus_index["61"]]
    assert (first.bus, first.reason) == ("61", "index")
    assert first.index == pytest.approx(295.91 * saved_kw / 0.1 / voltage, rel=1e-3)


def test_screening_keeps_to_the_allowed_buses():
    candidates = screen(bundled("70bus", "banks.candidates=[12, 20, 21, 22, 40]")).candidates
    found = [(each.bus, each.reason) for each in candidates]
    assert found == [("21", "index"), ("22", "neighbour"), ("20", "neighbour")]


def test_14_bus_heuristic():
    run = run_sigmoid(bundled("14bus"))
    light, medium, heavy = run.levels
    assert (run.adopted_level, buses(run.plan), buses(light.plan)) == ("medium", list("678"), [])
    assert medium.total_cost == pytest.approx(437_441.17, abs=0.01)
    assert heavy.loss_kw == pytest.approx(8549.020, abs=0.001)
    assert "other levels" in run.notes[0]


def test_14_bus_genetic():
    run = run_genetic(bundled("14bus", level="medium"))
    assert (buses(run.plan), run.evaluations) == (list("678"), 20_000)
    assert run.total_cost == pytest.approx(437_441.17, abs=0.01)


def test_70_bus_heuristic_stops_at_the_first_bank_that_does_not_pay():
    (level,) = run_sigmoid(bundled("70bus")).levels
    assert level.base_loss_kw == pytest.approx(71.528, abs=0.001)
    assert level.total_cost <= 20_790
    assert [step.kept for step in level.steps] == [True, True, False]
    assert level.steps[1].total_cost == level.total_cost < level.steps[2].total_cost


def test_70_bus_genetic_finds_the_cheapest_plan():
    assert run_genetic(bundled("70bus")).total_cost == pytest.approx(20_484.71, abs=0.01)


def test_the_seed_decides_the_genetic_run():
    study = bundled("70bus")
    assert small_genetic(study, seed=3) == small_genetic(study, seed=3)
    assert small_genetic(study, seed=3).flow_count != small_genetic(study, seed=4).flow_count


def test_a_start_outside_the_screened_buses_survives():
    start = Plan((Bank("60", 200, 2),))
    assert run_genetic(bundled("70bus"), population=2, generations=1, start=start).plan == start


@pytest.mark.parametrize(
    "options",
    [
        {"population": 1},
        {"generations": 0},
        {"seed": -1},
        {"start": Plan((Bank("61", 123),))},
        {"start": Plan((Bank("61", 200, 4),))},
        {"start": Plan((Bank("nowhere", 200),))},
    ],
)
def test_bad_genetic_settings_are_refused(options):
    with pytest.raises(InputError):
        small_genetic(bundled("70bus"), **options)


@pytest.mark.parametrize("sizes", [[200], [100, 200], [100, 200, 300, 400, 600]])
def test_repaired_genes_keep_the_rules_and_decode_to_their_plans(sizes):
    catalogue = [{"kvar": kvar, "cost_per_kvar": 2} for kvar in sizes]
    rules = "banks.max_total=5", "banks.budget=2000", "banks.site_cost=100", "banks.max_per_bus=2"
    study = bundled("70bus", f"banks.sizes={catalogue}", *rules)
    space, random = PlanSpace(study, study.banks.candidates[:8]), np.random.default_rng(0)
    coding = Coding(space)
    genes, counts = coding.within_rules(random.random((40, coding.length)) < 0.5, random)
    assert counts.any(axis=(1, 2)).all()
    assert np.array_equal(coding.within_rules(genes, random)[1], counts)
    assert not any(broken_rules(study, space.plan(plan[..., None])) for plan in counts)


@pytest.mark.parametrize("method", [run_sigmoid, run_genetic])
def test_banks_are_added_until_a_voltage_limit_is_met(method):
    study = load_case(MATPOWER_CASES / "case33bw.m", overrides=["limits.vmin_pu=0.95"]).study
    evaluation = Evaluator(study).evaluate(method(study).plan)
    assert evaluation.feasible
    assert 61_860 < evaluation.total_cost < 1.05 * 61_860  # SCIP's optimum


def test_a_limit_out_of_reach_gets_the_banks_that_come_closest():
    run = run_sigmoid(bundled("14bus", "limits.enforce=true", level="heavy"))
    assert (buses(run.plan), run.levels[0].feasible) == (list("678"), False)
    assert any("--no-screen" in note for note in run.notes)


def test_a_limit_that_no_bank_moves_leaves_the_choice_to_the_cost():
    study = bundled("70bus")
    at_source = np.where(np.arange(70) == study.network.sources.bus[0], 1.01, 0.0)
    stuck = with_buses(study, vmin_pu=at_source)
    stuck = replace(stuck, limits=replace(study.limits, enforce=True, enforce_network=True))
    level = run_sigmoid(stuck).levels[0]
    assert not level.feasible
    assert level.total_cost <= run_sigmoid(study).levels[0].total_cost


@both_methods
@pytest.mark.parametrize("screened", [True, False])
@pytest.mark.parametrize(
    "rules",
    [{"candidates": np.zeros(0, int)}, {"max_total": 0}, {"budget": 0.0}, {"max_per_bus": 0}],
)
@pytest.mark.parametrize("sizes", [(BankSize(150),), (BankSize(150), BankSize(300))])
def test_no_room_for_a_bank(method, screened, rules, sizes):
    study = bundled("14bus", level="medium")
    study = replace(study, banks=replace(study.banks, sizes=sizes, **rules))
    assert method(study, screen=screened).plan == Plan()


@both_methods
@pytest.mark.parametrize(
    ("energy", "kvar", "expected"), [(0, 4, []), (0, 0, []), (0.06, 0, list("678"))]
)
def test_zero_prices(method, energy, kvar, expected):
    size = f"banks.sizes=[{{kvar: 150, cost_per_kvar: {kvar}}}]"
    assert buses(method(bundled("14bus", f"costs.energy_per_kwh={energy}", size)).plan) == expected


@both_methods
@pytest.mark.parametrize("active_share", [1, 0])
def test_no_reactive_load(method, active_share):
    study = bundled("70bus")
    run = method(with_buses(study, power_load_pu=active_share * study.network.load_pu.real + 0j))
    assert run.plan == Plan()
    assert "zero at every allowed bus" in run.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("method", [screen, run_sigmoid, small_genetic])
def test_a_network_with_no_power_flow_says_so(method):
    with pytest.raises(NoSolutionError, match="fails at about"):
        method(bundled("70bus", "network.base_kv=1"))


@both_methods
def test_switched_banks_are_declined_in_a_note(method):
    run = method(bundled("14bus", "banks.switched={extra_cost: 10}"))
    assert any("fixed banks only" in note for note in run.notes)


def test_the_levels_costs_add_up_to_the_studys():
    study = bundled("14bus", "costs.demand_per_kw=50")
    total = sum(level.base_cost for level in run_sigmoid(study).levels)
    assert total == pytest.approx(Evaluator(study).evaluate(Plan()).total_cost)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_random_studies_keep_the_rules_and_never_get_worse(seed):
    study = random_study(seed, loops=seed % 3 == 0)
    heuristic = run_sigmoid(study, screen=seed % 2 == 0)
    genetic = small_genetic(study, start=heuristic.plan)
    assert not any("converge" in note for note in heuristic.notes)
    for level in heuristic.levels:
        for last in [step for step in level.steps if step.kept][-1:]:
            final = level.plan.total_kvar, level.loss_kw, level.total_cost
            assert (last.total_kvar, last.loss_kw, last.total_cost) == pytest.approx(final)
    plans = [level.plan for level in heuristic.levels]
    assert not any(broken_rules(study, plan) for plan in [*plans, genetic.plan])
    for plan in (heuristic.plan, Plan()):
        rival = Evaluator(study).evaluate(plan)
        if rival.feasible:
            assert genetic.feasible
            assert genetic.total_cost <= rival.total_cost + 1e-3


def assert_both_methods_run(study):
    stages = []
    run = run_sigmoid(study, progress=lambda stage, done, total: stages.append(stage))
    assert stages
    assert not run.notes
    assert run.levels[0].total_cost <= run.levels[0].base_cost
    assert small_genetic(study, start=run.plan).total_cost <= run.levels[0].total_cost + 1e-3


@pytest.mark.parametrize(
    "name", ["case4_dist", "case16am", "case18", "case9", "case30", "case533mt_hi", "case1197"]
)
def test_matpower_networks(name):
    assert_both_methods_run(load_case(MATPOWER_CASES / f"{name}.m").study)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["create_cigre_network_mv", "mv_oberrhein"])
def test_pandapower_networks(name, tmp_path):
    pandapower.to_json(getattr(pandapower.networks, name)(), str(tmp_path / "net.json"))
    assert_both_methods_run(load_case(tmp_path / "net.json").study)


def test_a_feeder_of_1000_buses():
    assert_both_methods_run(case_from_mapping(radial_feeder(1000)).study)
