"""The cheapest plans known for standard feeders."""

from pathlib import Path

import pytest

from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.methods.best.driver import find_best_plan
from capalloc_cli.model.errors import InputError
from capalloc_cli.readers.case.loading import load_case
from tests.support.conic_scip import solve_conic
from tests.support.networks import matpower_study
from tests.support.proving import unenumerated
from tests.support.utility import utility_study

CASES = Path(__file__).parents[3] / "cases"
THREE = "levels=[{name: a, scale: 0.5, hours: 1000}, {name: b}, {name: c, scale: 1.6, hours: 1000}]"
VMIN = "limits.vmin_pu=0.95"
PRICES = [
    0.5,
    0.35,
    0.253,
    0.22,
    0.276,
    0.183,
    0.228,
    0.17,
    0.207,
    0.201,
    0.193,
    0.187,
    0.211,
    0.176,
]
SIZES = [{"kvar": 150 * (step + 1), "cost_per_kvar": price} for step, price in enumerate(PRICES)]
CATALOGUE = [
    f"banks={{sizes: {SIZES}, max_per_bus: 1, max_total: 3}}",
    "costs={energy_per_kwh: 0, demand_per_kw: 168}",
]
MIXED = "banks.sizes=[{kvar: 150, cost_per_kvar: 6}, {kvar: 600, cost_per_kvar: 3.5}]"


def solved(study):
    run = find_best_plan(study)
    found = Evaluator(study).evaluate(run.plan)
    assert found.feasible
    return found.total_cost, run.proof.lower_bound


# Each plan was priced by an AC power flow. SCIP solved the mixed-integer conic branch-flow model.
SCIP = "SCIP, to the end"
STOPPED = "SCIP, stopped at 75 s"
TREE = "a prototype dynamic programme's plan; the bound of SCIP, stopped at 40 s"
ALL = "every plan priced"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "overrides", "best_cost", "proved_lower", "source"),
    [
        ("14bus", ["levels=[{name: medium}]"], 436784.59, 436784.57, SCIP),
        ("14bus", [], 961662.57, 961662.57, ALL),
        ("70bus", [], 20484.71, 20484.71, SCIP),
        ("case33bw", [], 60022.69, 60022.69, SCIP),
        ("case69", [], 65438.12, 65438.11, SCIP),
        ("case85", [], 63835.36, 63672.39, TREE),
        ("case118zh", [], 369342.17, 369301.60, TREE),
        ("case136ma", [], 124419.50, 124419.40, SCIP),
        ("case141", [], 204715.66, 204674.93, TREE),
        ("case33bw", [VMIN], 61860.60, 61860.60, SCIP),
        ("case69", [VMIN], 90435.82, 90405.58, STOPPED),
        ("case33bw", [THREE], 86459.03, 86459.02, SCIP),
        ("case69", [THREE], 95340.01, 95261.34, STOPPED),
        ("case33bw", CATALOGUE, 22700.94, 22700.94, ALL),
        ("case33mg", CATALOGUE, 23723.20, 23723.20, ALL),
        ("case69", CATALOGUE, 24820.15, 24820.15, ALL),
    ],
)
def test_no_dearer_than_the_best_known_plan(network, overrides, best_cost, proved_lower, source):
    if network.startswith("case"):
        study = matpower_study(network, *overrides)
    else:
        study = load_case(CASES / f"{network}.yaml", overrides=overrides).study
    cost, lower = solved(study)
    assert proved_lower - 0.05 <= cost <= best_cost + 0.05, source
    assert cost * (1 - 1e-3) <= lower <= cost


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "best_cost"), [([], 478646.98), (["limits.vmin_pu=0.93"], 483388.12)]
)
def test_the_gap_closes_on_a_utilitys_study(overrides, best_cost):
    """The costs are those of version 1.0's tabu search, which had no bound within 7%."""
    cost, lower = solved(utility_study("case33bw", *overrides))
    assert cost * (1 - 1e-3) <= lower <= cost <= best_cost + 0.05


@pytest.mark.slow
def test_a_voltage_out_of_reach_is_proved_so():
    run = find_best_plan(matpower_study("case10ba", VMIN))
    assert run.proof.infeasible
    assert run.plan.bank_count == 27  # the least violating plan fills every bus


@pytest.mark.slow
def test_too_few_banks_for_a_voltage_are_proved_too_few():
    assert find_best_plan(matpower_study("case33bw", VMIN, "banks.max_total=10")).proof.infeasible


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        ["banks.max_total=4"],
        ["banks.model=impedance", THREE],
        ["banks.switched={extra_cost: 100}", THREE],
        ["limits.min_power_factor=0.98"],
        [MIXED, "banks.site_cost=500", "banks.budget=5000"],
        ["banks.sizes=[{kvar: 100}, {kvar: 167}, {kvar: 333}]"],
    ],
)
def test_the_gap_closes_with_each_kind_of_rule(overrides):
    cost, lower = solved(matpower_study("case69", *overrides))
    assert cost * (1 - 1e-3) <= lower <= cost


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "overrides"),
    [("case22", []), ("case28da", ["banks.max_total=2"]), ("case15da", ["limits.vmin_pu=0.97"])],
)
def test_scip_agrees(network, overrides):
    study = matpower_study(network, *overrides)
    cost, lower = solved(study)
    scip = solve_conic(study, gap=0, time_limit_s=600)
    assert lower <= Evaluator(study).evaluate(scip.plan).total_cost
    assert cost == pytest.approx(scip.lower_bound, rel=1e-4)


@pytest.mark.parametrize(("network", "cause"), [("case30", "loop"), ("case4_dist", "generator")])
def test_without_its_conditions_there_is_no_bound_but_a_reason(network, cause):
    proof = find_best_plan(unenumerated(matpower_study(network))).proof
    assert proof.lower_bound is None
    assert cause in proof.reason


def test_a_menu_beyond_all_use_is_refused_with_the_cure():
    sizes = [{"kvar": kvar} for kvar in (101.3, 167.7, 333.1, 419.9, 587.3, 751.7)]
    with pytest.raises(InputError, match=r"max_per_bus: 30 banks of 6 sizes .* allow at most \d+"):
        find_best_plan(matpower_study("case22", f"banks={{sizes: {sizes}, max_per_bus: 30}}"))


def test_so_are_sizes_too_far_apart_for_one_grid():
    with pytest.raises(InputError, match=r"1200 kvar is over 2000 times 0\.001 kvar"):
        find_best_plan(matpower_study("case22", "banks.sizes=[{kvar: 0.001}, {kvar: 1200}]"))
