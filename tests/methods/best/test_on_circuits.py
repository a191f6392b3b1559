"""The search where solves are slow, and the paper's methods, on small circuits."""

from dataclasses import replace

import numpy as np
import pytest

from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.engine.solvers import for_ranking
from capalloc_cli.methods.best.driver import find_best_plan
from capalloc_cli.methods.paper.genetic import run_genetic, time_notice
from capalloc_cli.methods.paper.screening import screen
from capalloc_cli.methods.paper.sigmoid import run_sigmoid
from capalloc_cli.model.errors import InputError
from capalloc_cli.model.plan import Bank, Plan
from tests.support.circuits import LOOP, REGULATOR, feeder, load_circuit
from tests.support.networks import matpower_study
from tests.support.proving import unenumerated
from tests.support.random_cases import price_everything

BANKS = "banks={sizes: [{kvar: 300}], site_cost: 500, candidates: [a, b, c]}"
SWITCHED = (
    "levels=[{name: low, scale: 0.2, hours: 4000}, {name: high, hours: 4000}]",
    "banks.switched={extra_cost: 100}",
    "banks.sizes=[{kvar: 600, cost_per_kvar: 2}]",
    "banks.max_per_bus=1",
)
STUDIES = {
    "plain": ((), ()),
    "a regulator and a loop": ((REGULATOR, LOOP), ()),
    "one site": ((REGULATOR,), ("banks.max_sites=1",)),
    "a budget": ((), ("banks.budget=3000",)),
    "a lowest voltage": ((), ("limits.vmin_pu=0.985",)),
    "a highest voltage": ((), ("limits.vmax_pu=1.015", "costs.horizon_years=10")),
    "a power factor": ((), ("limits.min_power_factor=0.999",)),
    "switched": ((), SWITCHED),
    "switched, with a limit": ((), (*SWITCHED, "limits.vmax_pu=1.02")),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.parametrize("on_equivalent", [True, False])
def test_few_solves_find_the_cheapest_plan(name, on_equivalent, tmp_path):
    parts, overrides = STUDIES[name]
    if not on_equivalent:  # it has no model of this
        parts = (*parts, "New Fault.none bus1=a r=1e9\n")
    study = for_ranking(load_circuit(tmp_path, feeder(*parts), BANKS, *overrides).study)
    run, everything = find_best_plan(unenumerated(study)), price_everything(study)
    found = Evaluator(study).evaluate(run.plan)
    assert found.feasible
    assert found.total_cost == pytest.approx(everything.least_cost, rel=1e-3)
    assert ("it has no model of Fault.none" in run.proof.reason) != on_equivalent
    if name == "plain" and not on_equivalent:
        assert run.flow_count < 10
    assert run.proof.lower_bound is None


@pytest.mark.parametrize("growth", [0.03, -0.02])
def test_the_end_years_keep_each_plans_saving_and_the_extreme_voltages(growth):
    costs = "horizon_years: 12, discount_rate: 0.07, upkeep_share: 0.02, demand_per_kw: 90"
    study = matpower_study("case33bw", f"costs={{{costs}, load_growth: {growth}}}")
    plans = Plan(), Plan((Bank("30", 150, 3),)), Plan((Bank("30", 150, 3), Bank("14", 150, 2)))
    short = replace(study, years=(1, 12))
    exact, near = ([Evaluator(each).evaluate(plan) for plan in plans] for each in (study, short))
    assert len(short.points) == 2
    savings = [np.diff([plan.total_cost for plan in each]) for each in (exact, near)]
    assert savings[1] == pytest.approx(savings[0], rel=0.02)
    assert near[1].bank_cost == pytest.approx(exact[1].bank_cost)
    assert near[1].levels[0].vmin_pu == pytest.approx(exact[1].levels[0].vmin_pu)


def test_screening_counts_a_laterals_load_at_its_tap_and_matches_a_small_bank(tmp_path):
    study = load_circuit(tmp_path, feeder(), "banks.candidates=[b]").study
    (candidate,) = screen(study).candidates
    evaluator = Evaluator(study)
    before, after = (
        evaluator.evaluate(plan).levels[0] for plan in (Plan(), Plan((Bank("b", 20),)))
    )
    voltage = before.voltage_pu[study.grid.node_bus == study.grid.bus_index["b"]].mean()
    marginal_loss = (before.loss_kw - after.loss_kw) / 20
    assert candidate.index == pytest.approx((400 + 800 + 100) * marginal_loss / voltage, rel=0.02)


def test_the_genetic_algorithm_runs_and_warns_of_a_long_run(tmp_path):
    study = load_circuit(tmp_path, feeder(), BANKS).study
    run = run_genetic(study, population=12, generations=6, screen=False)
    assert run.total_cost < Evaluator(study).evaluate(Plan()).total_cost
    assert time_notice(study, 72) is None
    assert "hours" in time_notice(study, 10**7)


def test_the_heuristic_says_why_it_cannot_run(tmp_path):
    with pytest.raises(InputError, match="balanced network"):
        run_sigmoid(load_circuit(tmp_path, feeder()).study)


def test_the_heuristic_buys_banks_for_a_capacity_charge_alone():
    cheap_losses = "costs.energy_per_kwh=0.001"
    assert not run_sigmoid(matpower_study("case33bw", cheap_losses)).plan.banks
    charged = matpower_study("case33bw", cheap_losses, "costs.capacity_per_kva=20")
    best = Evaluator(charged).evaluate(find_best_plan(charged).plan).total_cost
    assert Evaluator(charged).evaluate(run_sigmoid(charged).plan).total_cost < 1.01 * best
