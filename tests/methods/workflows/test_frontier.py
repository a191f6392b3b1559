"""The frontier and the few-sites line, against brute force and against one search a row."""

from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pytest

from capalloc_cli import api
from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.methods.best import sites as sweep
from capalloc_cli.methods.best.driver import find_best_plan
from capalloc_cli.methods.workflows.frontier import frontier
from capalloc_cli.model.plan import Bank, Plan
from capalloc_cli.model.settings import DEFAULT_GAP
from tests.support.circuits import LOOP, REGULATOR, feeder, load_circuit
from tests.support.networks import matpower_study
from tests.support.proving import tuned, unenumerated
from tests.support.random_cases import price_everything, random_study
from tests.support.studies import CASES


def least_costs(study):
    """With at most 1, 2... sites."""
    everything = price_everything(study)
    sites = np.count_nonzero(everything.batch.kvar.sum(axis=2), axis=1)
    cost = np.where(everything.feasible, everything.cost, np.inf)
    return [cost[sites <= most].min() for most in range(1, len(study.banks.candidates) + 1)]


def rows_of(study, most=None, **more):
    return frontier(study, max_sites=most, gap=DEFAULT_GAP, **more).frontier.rows


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(700, 709))
def test_each_row_is_the_best_plan_and_its_claims_hold(seed):
    study = unenumerated(random_study(seed, loops=seed % 6 == 0))
    least = least_costs(study)
    for row, cost in zip(rows_of(study, len(least)), least, strict=True):
        assert (row.best is None) == (cost == np.inf)
        assert not (row.proved_infeasible and row.best)
        if row.best:
            assert len(row.best.plan.sites) <= row.most_sites
            assert row.best.total_cost == pytest.approx(cost, rel=DEFAULT_GAP)
            assert row.lower_bound is None or row.lower_bound <= cost


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(730, 745))
def test_bounds_hold_under_a_ceiling_far_above_the_best_plans(seed, monkeypatch):
    """A bound is capped at its row's cost, which would hide one that is too high."""
    bounds, real = {}, sweep._bounds_by_sites

    def loose(search, reference, numbers, ceiling):
        bounds.update(real(search, reference, numbers, 2 * ceiling))
        return {}

    monkeypatch.setattr(sweep, "_bounds_by_sites", loose)
    while not bounds:
        study, seed = random_study(seed), seed + 1000
        if study.banks.switched_extra_cost is None:
            least = least_costs(study)
            budget = sweep.Budget()
            list(sweep.sweep_sites(study, Evaluator(study).solver, Plan(), len(least), budget))
    assert all(bound <= least[sites - 1] for sites, bound in bounds.items())


@pytest.mark.slow
def test_a_standard_feeder_has_the_plans_of_separate_searches_and_narrow_gaps():
    study = matpower_study("case33bw")
    rows = rows_of(study)
    assert [row.most_sites for row in rows] == list(range(1, len(rows[-1].best.plan.sites) + 1))
    assert all(more.best.total_cost <= less.best.total_cost for less, more in pairwise(rows))
    assert rows[-1].best.share_kept == 1
    assert max(row.gap for row in rows) <= 3 * DEFAULT_GAP
    for row in rows[:4]:
        limited = replace(study, banks=replace(study.banks, max_sites=row.most_sites))
        cost = Evaluator(limited).evaluate(find_best_plan(limited, gap=0).plan).total_cost
        assert row.lower_bound <= cost == pytest.approx(row.best.total_cost, rel=1e-4)


def test_a_shortlist_gives_plans_but_no_bound_of_its_own():
    study = matpower_study("case33bw")
    full = rows_of(study, 2)
    study = tuned(study, sweep_candidates=0, sweep_shortlist=3)
    for short, row in zip(rows_of(study, 2), full, strict=True):
        assert short.best.saving > 0.9 * row.best.saving
        assert short.lower_bound == find_best_plan(study).proof.lower_bound


@pytest.mark.slow
@pytest.mark.parametrize("parts", [(), (LOOP, REGULATOR)])
def test_a_circuit(tmp_path, parts):
    study = load_circuit(tmp_path, feeder(*parts), "banks.sizes=[{kvar: 150}]").study
    rows, least = rows_of(study, 3), least_costs(study)
    assert all(more.best.total_cost <= less.best.total_cost for less, more in pairwise(rows))
    for row, cost in zip(rows, least, strict=False):
        assert row.lower_bound <= cost * (1 + 1e-6)
        assert row.best.total_cost == pytest.approx(cost, rel=0.01 if parts else 1e-6)


def test_an_interrupt_keeps_the_rows_true_and_says_so():
    def interrupt(stage, done, total):
        if stage == "Frontier":
            raise KeyboardInterrupt

    result = frontier(matpower_study("case33bw"), max_sites=2, gap=0.001, progress=interrupt)
    assert "cut short" in result.warnings[-1]
    assert result.proof.stopped == "interrupted"
    assert all(row.best.plan.is_empty and row.gap > 0.1 for row in result.frontier.rows)


@pytest.mark.slow
def test_the_few_sites_plan_is_really_priced_and_as_few_as_the_frontier_needs():
    case = api.load_case(CASES / "33bus.yaml", overrides=["costs.horizon_years=10"])
    result = api.allocate(case, method="best")
    few, saving = result.few_sites, result.economics.net_present_value
    assert api.evaluate(case, few.plan).economics.net_present_value == pytest.approx(few.saving)
    assert 0.95 * saving <= few.saving < saving
    enough = next(row for row in rows_of(case.study) if row.best.share_kept >= 0.95)
    assert len(few.plan.sites) == enough.most_sites


def test_a_plan_of_few_sites_gets_no_such_line():
    case = api.load_case(CASES / "33bus.yaml", overrides=["banks.max_sites=3"])
    assert api.allocate(case, method="best").few_sites is None


@pytest.mark.slow
def test_a_step_limit_gets_the_small_banks_that_the_tree_programme_passes_over():
    sizes = "sizes: [{kvar: 300, cost_per_kvar: 5}, {kvar: 600, cost_per_kvar: 3}]"
    rules = f"banks={{{sizes}, max_per_bus: 2, candidates: [14, 30]}}"
    study = matpower_study("case33bw", rules, "limits.max_voltage_step_percent=1.15")
    evaluator, holdings = Evaluator(study), [(), (300,), (600,), (300, 300), (300, 600), (600, 600)]
    plans = [
        Plan((*(Bank("14", kvar) for kvar in far), *(Bank("30", kvar) for kvar in near)))
        for far, near in product(holdings, repeat=2)
    ]
    priced = [each for each in map(evaluator.evaluate, plans) if each.feasible]
    assert all(bank.kvar == 300 for each in priced for bank in each.plan.banks)
    for row in rows_of(study, 2):
        least = min(each.total_cost for each in priced if len(each.plan.sites) <= row.most_sites)
        assert row.best.total_cost == pytest.approx(least)
        assert row.lower_bound is None or row.lower_bound <= least
