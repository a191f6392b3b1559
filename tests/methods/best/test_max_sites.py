"""`banks.max_sites` in every method, against brute force."""

from dataclasses import replace

import numpy as np
import pytest

from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.engine.numerics.tree import Tree
from capalloc_cli.methods.best.driver import find_best_plan
from capalloc_cli.methods.paper.genetic import run_genetic
from capalloc_cli.methods.paper.sigmoid import run_sigmoid
from capalloc_cli.methods.search.dynamic_programme import Skeleton
from capalloc_cli.model.plan import Bank, Plan
from capalloc_cli.readers.case.loading import case_from_mapping
from tests.support.feeders import radial_feeder
from tests.support.networks import matpower_study
from tests.support.proving import hide_plans_below, tuned, unenumerated
from tests.support.random_cases import price_everything, random_study


def limited_study(seed, loops=False):
    """A random study whose best plan has too many sites, and the costs of the plans left."""
    while True:
        study = random_study(seed, loops=loops)
        everything = price_everything(study)
        sites = np.count_nonzero(everything.batch.kvar.sum(axis=2), axis=1)
        most = int(sites[np.where(everything.feasible, everything.cost, np.inf).argmin()]) - 1
        if most > 0:
            costs = everything.cost[everything.feasible & (sites <= most)]
            return replace(study, banks=replace(study.banks, max_sites=most)), costs
        seed += 1000


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_the_plan_is_the_best_with_so_few_sites(seed):
    study, costs = limited_study(seed, loops=seed % 6 == 0)
    if seed % 4 == 3:
        study = tuned(study, most_counted_sites=0)  # as with many sites: only a multiplier
    run = find_best_plan(unenumerated(study))
    found = Evaluator(study).evaluate(run.plan)
    assert len(run.plan.sites) <= study.banks.max_sites
    assert found.feasible == bool(len(costs))
    if len(costs):
        assert found.total_cost == pytest.approx(costs.min(), rel=1e-7)
        assert not run.proof.infeasible
        assert run.proof.lower_bound is None or run.proof.lower_bound <= costs.min()


@pytest.mark.parametrize("seed", range(24, 36))
def test_the_bound_stays_below_hidden_plans(seed, monkeypatch):
    while not len((limited := limited_study(seed))[1]):
        seed += 100
    study, costs = limited
    hide_plans_below(monkeypatch, np.quantile(costs, 0.2) * (1 + 1e-6))
    if seed % 2:
        study = tuned(study, most_counted_sites=0)
    proof = find_best_plan(unenumerated(study, walk_work=0), gap=0).proof
    assert not proof.infeasible
    assert proof.lower_bound is None or proof.lower_bound <= costs.min()


@pytest.mark.parametrize("more", ["max_per_bus=3", "max_total=4", "budget=2500"])
def test_the_proof_closes_on_a_standard_feeder(more):
    sizes = "banks.sizes=[{kvar: 150, cost_per_kvar: 5}, {kvar: 300, cost_per_kvar: 4}]"
    study = matpower_study("case33bw", sizes, "banks.max_sites=2", f"banks.{more}")
    run = find_best_plan(study)
    found = Evaluator(study).evaluate(run.plan)
    assert found.feasible
    assert len(run.plan.sites) <= 2
    assert run.proof.lower_bound >= 0.999 * found.total_cost


def test_a_multiplier_on_sites_comes_near_counting_them_on_a_large_network():
    study = case_from_mapping(radial_feeder(400, seed=3), overrides=["banks.max_sites=4"]).study
    counted = Evaluator(study).evaluate(find_best_plan(study, gap=0.5).plan)
    study = tuned(study, walk_work=0, most_counted_states=0, most_variables=0)
    priced = Evaluator(study).evaluate(find_best_plan(study, gap=0.5).plan)
    assert priced.feasible
    assert priced.total_cost == pytest.approx(counted.total_cost, rel=1e-3)


@pytest.mark.parametrize("most", [0, 2])
def test_the_papers_methods_fill_no_more_sites(most):
    study = matpower_study("case33bw", f"banks.max_sites={most}")
    for run in run_sigmoid(study), run_genetic(study, population=30, generations=10):
        assert len(run.plan.sites) == most


def test_a_given_plan_with_too_many_sites_breaks_the_rule():
    evaluator = Evaluator(matpower_study("case33bw", "banks.max_sites=1"))
    assert evaluator.evaluate(Plan((Bank("30", 150), Bank("30", 150, 2)))).feasible
    (broken,) = evaluator.evaluate(Plan((Bank("30", 150), Bank("14", 150)))).violations
    assert (broken.kind, broken.value, broken.limit) == ("max_sites", 2, 1)


@pytest.mark.parametrize("seed", range(20))
def test_a_skeleton_keeps_the_shared_paths_of_its_buses(seed):
    random = np.random.default_rng(seed)
    tree = Tree(np.array([random.integers(-1, bus) for bus in range(30)]), np.arange(30))
    allowed, weights = random.random(30) < 0.2, random.random(30)
    skeleton, rating = Skeleton(tree, allowed), random.random(30) * allowed
    below = skeleton.tree.subtree_sum(rating[skeleton.buses])
    assert len(skeleton.buses) <= 2 * allowed.sum() + 1
    assert skeleton.along_edges(weights) @ below**2 == pytest.approx(
        weights @ tree.subtree_sum(rating) ** 2
    )
