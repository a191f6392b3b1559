"""Feeders solved apart, levels bounded alone, and fixed banks searched too."""

from dataclasses import replace

import numpy as np
import pytest

from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.methods.best.bounds import _EachLevel
from capalloc_cli.methods.best.driver import find_best_plan
from capalloc_cli.methods.proof.bounding import ProofRequest
from capalloc_cli.methods.search.search import Budget, Search
from capalloc_cli.readers.case.loading import case_from_mapping
from tests.support.feeders import substation
from tests.support.proving import hide_plans_below, unenumerated
from tests.support.random_cases import price_everything, random_study


def separate_feeders(study):
    return Search(study, Budget()).feeders


def studies(first_seed, count, wanted):
    seeds = iter(range(first_seed, first_seed + 1000))
    for _ in range(count):
        yield next(seed for seed in seeds if wanted(random_study(seed, extras=seed % 2)))


@pytest.mark.slow
@pytest.mark.parametrize("hidden", [False, True])
def test_feeders_apart_bound_the_whole(hidden, monkeypatch):
    for seed in studies(3000, 8, separate_feeders):
        study = random_study(seed, extras=seed % 2)
        least_cost = price_everything(study).least_cost
        with monkeypatch.context() as patch:
            if hidden:  # all of each feeder's plans but the dearest few
                hide_plans_below(patch, 0.7 * (least_cost or 0))
            run = find_best_plan(unenumerated(study, walk_work=0))
        assert not (run.proof.infeasible and least_cost is not None)
        assert run.proof.lower_bound is None or run.proof.lower_bound <= (least_cost or 0)
        if run.proof.lower_bound is not None:
            assert Evaluator(study).evaluate(run.plan).feasible


@pytest.mark.parametrize(
    ("override", "separate"),
    [
        ("name=free", True),
        ("limits.min_power_factor=0.9", False),
        ("costs.capacity_per_kva=5", False),
    ],
)
def test_what_the_source_supplies_ties_its_feeders(override, separate):
    study = case_from_mapping(substation(range(3)), overrides=[override]).study
    assert bool(separate_feeders(study)) == separate


def test_a_shared_transformer_ties_them_too():
    assert not separate_feeders(case_from_mapping(substation(range(3), 0.5)).study)


@pytest.mark.slow
def test_the_levels_bounds_add_up_to_less_than_any_plan():
    shares = []
    for seed in studies(4000, 25, lambda study: study.banks.switched_extra_cost is not None):
        study = random_study(seed, extras=seed % 2)
        if (least_cost := price_everything(study).least_cost) is not None:
            bound = _EachLevel(Search(study, Budget()), ProofRequest())
            bound.advance(np.inf)
            shares.append(bound.lower / least_cost)
    assert max(shares) <= 1
    assert np.median(shares) > 0.95


@pytest.mark.slow
def test_allowing_switched_banks_never_costs_more():
    for seed in studies(5000, 6, lambda study: study.banks.switched_extra_cost is not None):
        study = unenumerated(random_study(seed, extras=seed % 2), work=0, walk_work=0)
        fixed = replace(study, banks=replace(study.banks, switched_extra_cost=None))
        either, only = (Evaluator(study).evaluate(find_best_plan(s).plan) for s in (study, fixed))
        assert not only.feasible or (either.feasible and either.total_cost <= only.total_cost)
