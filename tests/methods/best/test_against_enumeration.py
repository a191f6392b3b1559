"""Hundreds of small random studies, each solved by brute force as well."""

import numpy as np
import pytest

from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.methods.best.driver import find_best_plan
from capalloc_cli.methods.proof.bounding import ProofRequest
from capalloc_cli.methods.proof.prover import Prover
from capalloc_cli.methods.search.search import Budget, Search
from tests.support.proving import hide_plans_below, unenumerated
from tests.support.random_cases import price_everything, random_study


def check(study, run, *, bounded):
    least_cost = price_everything(study).least_cost
    found = Evaluator(study).evaluate(run.plan)
    if least_cost is None:
        assert not found.feasible
        assert run.proof.lower_bound is None
    else:
        assert found.feasible
        assert found.total_cost == pytest.approx(least_cost, rel=1e-7)
        assert not run.proof.infeasible
        assert run.proof.lower_bound is None or run.proof.lower_bound <= least_cost
        assert (run.proof.lower_bound is not None) == bounded


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(300))
def test_the_prover_bounds_every_radial_study_truly(seed):
    study = unenumerated(random_study(seed, extras=seed % 2), walk_work=0)
    run, least_cost = find_best_plan(study), price_everything(study).least_cost
    assert (run.proof.lower_bound is not None) == Evaluator(study).evaluate(run.plan).feasible
    if least_cost is not None:
        assert not run.proof.infeasible
        assert run.proof.lower_bound is None or run.proof.lower_bound <= least_cost


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(460, 468))
def test_the_plan_is_the_optimum_and_the_bound_is_below_it(seed):
    study = unenumerated(random_study(seed, loops=seed % 4 == 0))
    run = find_best_plan(study)
    radial = Evaluator(study).solver.power_flow.radial is not None
    check(study, run, bounded=radial)
    assert radial or ("loop" in run.proof.reason and not run.proof.infeasible)


@pytest.mark.parametrize("seed", range(300, 330))
def test_pricing_every_plan_leaves_no_gap_even_with_loops(seed):
    study = random_study(seed, loops=seed % 2 == 0)
    run = find_best_plan(study)
    check(study, run, bounded=True)
    least_cost = price_everything(study).least_cost
    assert run.proof.infeasible == (least_cost is None)
    assert run.proof.lower_bound == (least_cost and pytest.approx(least_cost, rel=1e-7))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(330, 390))
def test_the_bound_stays_below_plans_that_the_search_never_sees(seed, monkeypatch):
    """A bound is capped at the best plan's cost, which would hide one that is too high."""
    while True:
        everything = price_everything(study := random_study(seed, extras=seed % 2))
        if everything.least_cost not in (None, everything.cost[0]):  # no banks is the fallback
            break
        seed += 1000
    costs = everything.cost[everything.feasible]
    hide_plans_below(
        monkeypatch, np.quantile(costs, [0.01, 0.2, 1][seed % 3]) + 1e-6 * abs(costs).max()
    )
    run = find_best_plan(unenumerated(study, walk_work=0), gap=0)
    found = Evaluator(study).evaluate(run.plan)
    assert not found.feasible or found.total_cost > costs.min()
    assert not run.proof.infeasible
    assert run.proof.lower_bound is None or run.proof.lower_bound <= costs.min()
    assert (run.proof.lower_bound is not None) == found.feasible


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(420, 445))
def test_branching_alone_finds_the_optimum_or_proves_there_is_none(seed):
    """It starts from no banks, so a node wrongly closed would lose the optimum."""
    study = random_study(seed)
    search = Search(study, Budget())
    search.solve(search.no_banks)
    prover = Prover(search, ProofRequest(gap=0))
    prover.advance(np.inf)
    least_cost = price_everything(study).least_cost or np.inf
    assert least_cost * (1 - 2e-6) <= prover.lower <= least_cost
