"""Hundreds of small random studies, each solved by brute force as well."""

import pytest

from capalloc_cli.engine.pricing.pricer import Pricer
from capalloc_cli.methods import best
from capalloc_cli.methods.best.proof import prover
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.model.progress import no_progress
from tests.support.random_cases import price_everything, random_study


def check(study, run):
    least_cost = price_everything(study).least_cost
    pricer = Pricer(study)
    found = pricer.evaluate(run.plan)
    if least_cost is None:
        assert not found.feasible
        assert run.proof.lower_bound is None
    else:
        assert found.feasible
        assert found.total_cost == pytest.approx(least_cost, rel=1e-7)
        assert not run.proof.infeasible
        assert (run.proof.lower_bound or 0) <= least_cost
    if pricer.solver.power_flow.radial is None:
        assert run.proof.lower_bound is None and not run.proof.infeasible
        assert "loop" in run.proof.reason
    elif least_cost is not None:
        assert run.proof.lower_bound is not None


@pytest.mark.parametrize("seed", range(300))
def test_the_plan_is_the_optimum_and_the_bound_is_below_it(seed):
    study = random_study(seed, loops=seed % 4 == 0)
    check(study, best.find_best_plan(study))


@pytest.mark.parametrize("seed", range(300, 420))
def test_so_they_are_when_the_search_may_not_enumerate(seed, monkeypatch):
    monkeypatch.setattr(best, "all_options", lambda search: None)
    monkeypatch.setattr(prover, "_EFFORT", 3000)
    monkeypatch.setattr(prover, "_HUNTING_EFFORT", 3000)
    study = random_study(seed, loops=seed % 4 == 0)
    check(study, best.find_best_plan(study))


@pytest.mark.parametrize("seed", range(420, 500))
def test_branching_alone_finds_the_optimum_or_proves_there_is_none(seed):
    """It starts from no banks, so a node wrongly closed would lose the optimum."""
    study = random_study(seed)
    while study.banks.switched_extra_cost is not None or len(study.banks.sizes) == 2:
        seed += 1000
        study = random_study(seed)
    search = Search.of(study)
    no_banks = search.incumbent.offer_as_reference(search.best.counts)
    search.coupled = True
    exact = prover.Prover(search, 0.0, no_progress)
    proof = exact.proof(exact.run(Multipliers(), no_banks))
    least_cost = price_everything(study).least_cost
    assert proof.infeasible == (least_cost is None)
    if least_cost is not None:
        assert least_cost * (1 - 2e-6) <= proof.lower_bound <= least_cost
