"""The power flow, the limits and the sensitivities, each against a second way to get them."""

import re

import numpy as np
import pytest

from capalloc_cli.engine.balanced.power_flow import losses_pu
from capalloc_cli.engine.balanced.solver import Sensitivity
from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.engine.numerics.tree import Tree
from capalloc_cli.engine.plan_space import PlanBatch, PlanSpace
from capalloc_cli.model.errors import InputError, NoSolutionError
from capalloc_cli.model.plan import Bank, Plan
from tests.support.networks import matpower_study
from tests.support.random_cases import random_study

FIRST = np.zeros(1, np.int64)


def solved(evaluator, rating_kvar):
    sites = np.arange(len(rating_kvar))
    batch = PlanBatch(sites, rating_kvar[None, :, None], np.zeros(1), FIRST)
    demand = evaluator.solver.demand(batch, FIRST, FIRST)
    return demand, evaluator.solver.power_flow.solve(demand)


@pytest.mark.parametrize("size", [1, 40, 300, 5000])
@pytest.mark.parametrize("reach", [1, 3, 5000])
def test_sums_along_a_tree(size, reach):
    random = np.random.default_rng(size)
    parent = np.maximum(np.arange(size) - random.integers(1, reach + 1, size), -1)
    values = random.normal(size=(size, 2)) + 1j
    down, up, least = values.copy(), values.copy(), values[:, 0].real.copy()
    for bus in np.flatnonzero(parent >= 0):
        down[bus] += down[parent[bus]]
        least[bus] = min(least[bus], least[parent[bus]])
    lowest = values.real.copy()
    for bus in np.flatnonzero(parent >= 0)[::-1]:
        up[parent[bus]] += up[bus]
        lowest[parent[bus]] = np.minimum(lowest[parent[bus]], lowest[bus])
    tree = Tree(parent, np.arange(size))
    assert np.allclose(tree.path_sum(values), down)
    assert np.allclose(tree.subtree_sum(values), up)
    assert np.array_equal(tree.path_minimum(values[:, 0].real), least)
    assert np.array_equal(tree.subtree_minimum(values.real), lowest)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60))
def test_power_balances_and_the_solvers_agree(seed):
    study = random_study(seed, loops=seed % 2 == 0)
    network, evaluator = study.network, Evaluator(study)
    demand, flow = solved(evaluator, np.full(network.bus_count, 100.0))
    equations = evaluator.solver.power_flow.equations
    newton = equations.newton(demand, equations.no_load_flow())
    assert np.allclose(newton.voltage_pu, flow.voltage_pu, rtol=0, atol=1e-8)

    voltage = flow.voltage_pu[:, 0]
    supplied = network.sources.voltage_pu @ flow.current_pu[network.branch_count :, 0].conj()
    drawn = voltage @ demand.drawn_current(flow.voltage_pu)[:, 0].conj()
    no_load = network.branch_shunt_admittance_pu.real @ np.abs(voltage) ** 2
    assert (supplied - drawn).real + no_load == pytest.approx(losses_pu(network, flow)[0], abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60))
def test_sensitivities_match_finite_differences(seed):
    study = random_study(seed, loops=seed % 2 == 0)
    network, evaluator = study.network, Evaluator(study)
    rows = evaluator.solver.reported_limits
    rating = np.full(network.bus_count, 70.0)
    step = np.random.default_rng(seed).normal(size=network.bus_count) * 0.1
    demand, flow = solved(evaluator, rating)
    more, less = solved(evaluator, rating + step)[1], solved(evaluator, rating - step)[1]
    sensitivity = Sensitivity(evaluator.solver, demand, flow)
    change = (losses_pu(network, more) - losses_pu(network, less))[0] / 2
    assert sensitivity.loss_gradient() @ step / 1000 == pytest.approx(change, rel=1e-4, abs=1e-10)

    finite = np.isfinite(rows.flow_excess(flow, FIRST)[:, 0])
    change = (
        rows.flow_excess(more, FIRST)[finite, 0] - rows.flow_excess(less, FIRST)[finite, 0]
    ) / 2
    slopes = sensitivity.gradients(rows.gradient(flow)[finite].toarray())
    assert slopes @ step / 1000 == pytest.approx(change, rel=1e-3, abs=1e-9)


@pytest.mark.parametrize("seed", range(30))
def test_a_batch_prices_each_plan_as_evaluate_does(seed):
    study = random_study(seed, loops=seed % 2 == 0)
    space, evaluator = PlanSpace(study, study.banks.candidates), Evaluator(study)
    columns = 1 if study.banks.switched_extra_cost is None else len(study.levels)
    shape = (5, len(space.sites), len(study.banks.sizes), columns)
    counts = np.random.default_rng(seed).binomial(2, 0.2, shape)
    for own, cost in zip(counts, evaluator.costs(space.batch(counts)).total_cost, strict=True):
        assert evaluator.evaluate(space.plan(own)).total_cost == pytest.approx(cost, rel=1e-8)
        assert (space.counts(space.plan(own)) == own).all()


def test_costs_over_a_horizon_are_those_of_its_years():
    plan = Plan((Bank("30", 150, 3),))
    costs = "costs={horizon_years: 3, discount_rate: 0.1, load_growth: 0.05, upkeep_share: 0.02}"
    expected = 1800.0
    for year in (1, 2, 3):
        alone = matpower_study("case33bw", f"levels=[{{scale: {1.05 ** (year - 1)}}}]")
        expected += (Evaluator(alone).evaluate(plan).loss_cost + 0.02 * 1800) / 1.1**year
    total = Evaluator(matpower_study("case33bw", costs)).evaluate(plan).total_cost
    assert total == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("scale", [4, 1000])
def test_collapse_is_placed(scale):
    """The 33-bus feeder's nose lies at 3.62 times its load."""
    with pytest.raises(NoSolutionError, match="units") as error:
        Evaluator(matpower_study("case33bw", f"levels=[{{scale: {scale}}}]")).evaluate(Plan())
    percent = float(re.search(r"about ([\d.]+)%", str(error.value))[1])
    assert percent == pytest.approx(362 / scale, rel=0.03)


def test_just_short_of_collapse_the_upper_solution_is_found():
    lowest = [
        Evaluator(matpower_study("case33bw", f"levels=[{{scale: {scale}}}]"))
        .evaluate(Plan())
        .levels[0]
        .vmin_pu
        for scale in (3.5, 3.6, 3.62)
    ]
    assert lowest[0] > lowest[1] > lowest[2] > 0.42


def test_every_fault_of_a_plan_is_named():
    plan = Plan((Bank("nowhere", 150), Bank("3", 150, 1, ("noon",)), Bank("4", -1)))
    with pytest.raises(InputError) as error:
        Evaluator(matpower_study("case33bw")).evaluate(plan)
    assert [problem.place for problem in error.value.problems] == ["bus nowhere", "bus 3", "bus 4"]


@pytest.mark.parametrize("seed", range(8))
def test_the_load_is_what_the_buses_draw_at_their_voltages(seed):
    study = random_study(seed, loops=seed % 2 == 0)
    flows = Evaluator(study).solver.solve_plan(PlanBatch.of(study, Plan()))
    buses, voltage = study.network.buses, abs(flows.voltage_pu)
    drawn = buses.power_load_pu.sum() + buses.current_load_pu @ voltage
    drawn = (drawn + buses.impedance_load_pu @ voltage**2) * study.points.scale
    drawn += buses.shunt_admittance_pu @ voltage**2
    assert flows.load_kw == pytest.approx(1000 * drawn.real, rel=1e-7)
