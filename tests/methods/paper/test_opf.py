"""The OPF against finite differences, the power flow and IPOPT."""

from dataclasses import replace

import numpy as np
import pytest

from capalloc_cli.engine.balanced.power_flow import Demand, PowerFlow
from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.methods.paper.opf import CLOSED, FREE, OPEN, Opf, Switches
from capalloc_cli.model.plan import Bank, Plan
from capalloc_cli.model.study import Limits
from tests.support.mixed_network import mixed_study, with_branch, with_buses
from tests.support.opf_ipopt import IpoptOpf

MODELS = ["power", "impedance"]


def free_switches(buses, kvar=900.0):
    count = len(buses)
    return Switches(np.full(count, kvar), np.full(count, 4.0), np.tile(FREE, (count, 1)))


def solve(study, kvar=900.0, **options):
    buses = study.banks.candidates
    return Opf(Evaluator(study), buses, **options).solve(free_switches(buses, kvar))


def by_ipopt(study, kvar=900.0):
    buses, one = study.banks.candidates, np.ones(1)
    start = PowerFlow(study.network).solve(Demand.of(study.network, one, one)).voltage_pu[:, 0]
    return IpoptOpf(study, buses, free_switches(buses, kvar), start, tol=1e-9).solve()


def limited(study, **limits):
    return replace(study, limits=Limits(**limits))


def dense(pattern, entries, shape):
    matrix = np.zeros(shape)
    np.add.at(matrix, tuple(pattern), entries)
    return matrix


def differences(function, x, step=1e-5):
    columns = [function(x + d) - function(x - d) for d in step * np.eye(len(x))]
    return np.array(columns).T / (2 * step)


@pytest.mark.parametrize("model", MODELS)
def test_every_derivative_matches_finite_differences(model):
    study = limited(mixed_study(model), vmin_pu=0.9, vmax_pu=1.1, min_power_factor=0.7)
    ratings = ("max_active_pu", "max_apparent_pu", "max_from_current_pu", "max_to_current_pu")
    study = with_branch(study, slice(None), **dict.fromkeys(ratings, 6.0))
    opf = Opf(Evaluator(study), study.banks.candidates)
    opf.solve(free_switches(study.banks.candidates))
    functions, random = opf.functions, np.random.default_rng(1)
    rows, size = functions.row_count, functions.variable_count
    x, y, weight = random.uniform(0.2, 2, size), random.normal(size=rows), 0.7

    def first(x):
        gradient, jacobian = functions.derivatives(x)
        return np.vstack([gradient, dense(functions.jacobian_pattern, jacobian, (rows, size))])

    numeric = differences(lambda x: np.append(*functions.values(x)), x)
    np.testing.assert_allclose(first(x), numeric, rtol=1e-6, atol=1e-6)
    hessian = dense(functions.hessian_pattern, functions.hessian(x, weight, y), (size, size))
    numeric = differences(lambda x: np.append(weight, y) @ first(x), x)
    np.testing.assert_allclose(hessian, numeric, rtol=1e-6, atol=1e-6)


def test_reactive_multipliers_match_a_perturbed_power_flow():
    study, none = mixed_study(), np.zeros(0, int)
    multipliers = Opf(Evaluator(study), none).solve(free_switches(none)).reactive_multiplier

    def cost(added_kvar):
        load = study.network.buses.power_load_pu + 1j * added_kvar / 1000
        return Evaluator(with_buses(study, power_load_pu=load)).evaluate(Plan()).total_cost

    assert multipliers == pytest.approx(
        differences(cost, np.zeros(9), step=1.0), rel=1e-5, abs=1e-5
    )
    assert multipliers.max() > 10


BINDING = {
    "lowest voltage": lambda study: limited(study, vmin_pu=0.98),
    "highest voltage": lambda study: limited(study, vmax_pu=1.005),
    "one bus's voltage": lambda study: with_buses(study, vmin_pu=0.99 * (np.arange(9) == 4)),
    "power factor": lambda study: limited(study, min_power_factor=0.965),
    "kW": lambda study: with_branch(study, 0, max_active_pu=3.38),
    "kVA": lambda study: with_branch(study, 0, max_apparent_pu=3.6),
    "amperes at the from end": lambda study: with_branch(study, 0, max_from_current_pu=3.6),
    "amperes at the to end": lambda study: with_branch(study, 0, max_to_current_pu=3.52),
    "a share of the rating": lambda study: limited(
        with_branch(study, 0, max_apparent_pu=4.5), max_loading_percent=80
    ),
}


def strong_second_source(study):
    """The second source feeds a load of its own, so that its power factor never binds."""
    return with_buses(
        study, power_load_pu=study.network.buses.power_load_pu + 3 * (np.arange(9) == 7)
    )


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("limit", [None, *BINDING])
def test_the_optimum_is_ipopts(model, limit):
    free = strong_second_source(mixed_study(model))
    study = BINDING[limit](free) if limit else free
    ours, theirs = solve(study), by_ipopt(study)
    assert (ours.solver.status, theirs.status) == ("optimal", "Solve_Succeeded")
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-6)
    assert limit is None or ours.cost > solve(free).cost + 1


def test_limits_that_are_not_enforced_do_not_bind():
    study = mixed_study()
    rated = limited(BINDING["kVA"](study), enforce_network=False)
    reported = limited(study, vmin_pu=0.98, enforce=False)
    assert [solve(rated).cost, solve(reported).cost] == pytest.approx([solve(study).cost] * 2)


def test_soft_limits_are_met_where_they_can_be():
    study = BINDING["lowest voltage"](mixed_study())
    assert solve(study, soft_limits=True).cost == pytest.approx(solve(study).cost, rel=1e-6)


def test_limits_out_of_reach_are_infeasible_and_soft_ones_come_closest():
    study = limited(mixed_study(), vmin_pu=0.98)
    assert solve(study, kvar=100.0).solver.status == "infeasible"
    assert by_ipopt(study, kvar=100.0).status == "Infeasible_Problem_Detected"
    soft = solve(study, kvar=100.0, soft_limits=True)
    assert soft.solver.status == "optimal"
    assert soft.closure[:4] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("impedance", [0.01 + 0.01j, 1e-12j, 0j])
def test_with_every_switch_decided_the_opf_is_the_power_flow(model, impedance):
    study = with_branch(mixed_study(model), 3, impedance_pu=impedance)
    switches = Switches(np.full(3, 150.0), np.full(3, 4.0), np.array([CLOSED, OPEN, CLOSED]))
    solution = Opf(Evaluator(study), np.array([3, 4, 8])).solve(switches)
    priced = Evaluator(study).evaluate(Plan((Bank("D", 150), Bank("I", 150))))
    assert solution.solver.status == "optimal"
    assert solution.loss_kw == pytest.approx(priced.levels[0].loss_kw, rel=1e-4)
    assert solution.voltage_pu == pytest.approx(priced.levels[0].voltage_pu, abs=1e-5)
