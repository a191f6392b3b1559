import itertools
from dataclasses import replace

import numpy as np
import pytest

from capalloc_cli import api
from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.methods.workflows.allocation import allocate
from capalloc_cli.methods.workflows.studies import evaluate_plan, genetic_study
from capalloc_cli.model.plan import Bank, Plan
from capalloc_cli.reports.resonance import keeping_clear_sentences
from capalloc_cli.reports.result_data import result_to_dict
from capalloc_cli.reports.wording import violation_words
from tests.support.circuits import EXISTING_BANK, feeder, load_circuit
from tests.support.proving import unenumerated
from tests.support.studies import LEVELS, MATPOWER_CASES, line, study_of

SIZES = [{"kvar": 300, "cost_per_kvar": 5}, {"kvar": 600, "cost_per_kvar": 4}]


def weak_feeder(seed, limits, *, size=4, shunts=(), levels=None, **banks):
    random = np.random.default_rng(seed)
    network = {
        "sources": [{"bus": 0, "short_circuit_mva": 80}],
        "lines": [
            line(
                int(random.integers(max(0, bus - 2), bus)),
                bus,
                *random.uniform(0.5, 1.6, 2).tolist(),
            )
            for bus in range(1, size + 1)
        ],
        "loads": [
            {"bus": bus, "p_kw": 500, "q_kvar": float(random.uniform(250, 600))}
            for bus in range(1, size + 1)
        ],
        "shunts": list(shunts),
    }
    sections = {"levels": levels} if levels else {}
    return study_of(network, limits=limits, banks=banks, **sections)


def best(study, **options):
    return allocate(study, method="best", gap=0.001, **options)


def cheapest_by_enumeration(study):
    """Each plan is evaluated alone, cheapest first."""
    rules = study.banks
    schedules = [None] + [(level.name,) for level in study.levels if rules.switched_extra_cost]
    kinds = list(itertools.product([size.kvar for size in rules.sizes], schedules))
    fills = [
        fill
        for count in range(rules.max_per_bus + 1)
        for fill in itertools.combinations_with_replacement(kinds, count)
    ]
    labels = [study.grid.bus_labels[bus] for bus in rules.candidates]
    plans = [
        Plan(
            tuple(
                Bank(bus, kvar, 1, on)
                for bus, fill in zip(labels, each, strict=True)
                for kvar, on in fill
            )
        )
        for each in itertools.product(fills, repeat=len(labels))
    ]
    free = Evaluator(replace(study, limits=type(study.limits)()))
    plans.sort(key=lambda plan: free.evaluate(plan).total_cost)
    evaluations = map(Evaluator(study).evaluate, plans)
    return next((each.total_cost for each in evaluations if each.feasible), None)


STUDIES = {
    "fixed": ({"avoid_harmonics": [5, 7]}, {"sizes": SIZES[:1], "max_per_bus": 3}),
    "all four": (
        {"avoid_harmonics": [5, 7, 11, 13]},
        {"sizes": SIZES, "max_per_bus": 1, "size": 5},
    ),
    "step": ({"max_voltage_step_percent": 1.3}, {"sizes": SIZES, "max_per_bus": 2, "size": 3}),
    "switched": (
        {"avoid_harmonics": [5, 7], "max_voltage_step_percent": 2.2},
        {
            "sizes": SIZES,
            "max_per_bus": 1,
            "size": 3,
            "levels": LEVELS,
            "switched": {"extra_cost": 200},
        },
    ),
    "voltage": ({"avoid_harmonics": [4, 5], "vmin_pu": 0.96}, {"sizes": SIZES[:1]}),
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", STUDIES)
def test_the_plan_is_the_cheapest_that_keeps_clear(name, seed):
    limits, banks = STUDIES[name]
    study = weak_feeder(seed, limits, **banks)
    cheapest, enumerated = cheapest_by_enumeration(study), best(study)
    searched = best(unenumerated(study, work=None, patience=10))
    if cheapest is None:
        assert enumerated.proof.infeasible
        assert not searched.feasible
        return
    for result in (enumerated, searched):
        assert result.feasible
        assert result.evaluation.total_cost == pytest.approx(cheapest, rel=1e-9)
        assert result.lower_bound <= cheapest
    assert enumerated.gap < 0.001


@pytest.mark.slow
def test_a_standard_feeder_keeps_clear_and_says_what_that_cost():
    case = api.load_case(MATPOWER_CASES / "case33bw.m", overrides=["limits.avoid_harmonics=[5, 7]"])
    result = api.allocate(case, method="best")
    document = result_to_dict(result)
    assert result.feasible
    assert not any(
        4.45 < each["order"] < 5.55 or 6.25 < each["order"] < 7.75
        for each in document["resonances"]
    )
    assert document["keeping_clear"]["unrestricted_total"] == pytest.approx(60_023, abs=1)
    assert 0 < document["keeping_clear"]["cost"] < 140
    assert result.lower_bound <= 60_023.5
    assert "clear of harmonics 5, 7 costs $13" in next(keeping_clear_sentences(result))


@pytest.mark.parametrize("enforce", [True, False])
def test_a_given_plan_is_judged(enforce):
    limits = {"avoid_harmonics": [7], "max_voltage_step_percent": 1, "enforce": enforce}
    network = {
        "sources": [{"bus": "s"}],
        "lines": [line("s", "a", 0.1, 4.84)],
        "loads": [{"bus": "a", "p_kw": 500, "q_kvar": 500}],
    }
    study = study_of(network, limits=limits)
    result = evaluate_plan(study, Plan((Bank("a", 480),)))
    assert result.feasible is not enforce
    assert [violation_words(each, study) for each in result.violations] == [
        "resonance at order 7.2 at bus a is near harmonic 7 (level medium)",
        "one bank moves the voltage at bus a by 1.92%, above the limit of 1%",
    ]
    assert evaluate_plan(study, Plan((Bank("a", 250),))).violations == ()


def test_limits_that_are_not_enforced_leave_the_plan_alone():
    limits = {"avoid_harmonics": [4, 5, 6], "max_voltage_step_percent": 0.1, "enforce": False}
    result = best(weak_feeder(0, limits))
    assert result.plan == best(weak_feeder(0, {})).plan
    assert {each.kind for each in result.violations} == set(limits) - {"enforce"}
    assert result.unrestricted is None


def test_a_step_that_rules_out_every_bank_leaves_none():
    result = best(weak_feeder(0, {"max_voltage_step_percent": 0.01}, size=5))
    assert (result.plan, result.feasible) == (Plan(), True)
    assert result.gap < 0.001


def test_the_genetic_algorithm_is_held_to_the_limits():
    limits = {"avoid_harmonics": [5, 6, 7], "max_voltage_step_percent": 1.0}
    options = {"seed": 1, "populations": [12], "generations": 6, "screen": False}
    free, held = (weak_feeder(0, each, sizes=SIZES) for each in ({}, limits))
    assert not evaluate_plan(held, genetic_study(free, **options).plan).feasible
    result = genetic_study(held, **options)
    assert result.feasible
    assert result.plan.banks


@pytest.mark.slow
def test_infeasible_is_said_only_where_every_plan_was_tried():
    orders = [2, 2.4, 2.9, 3.5, 4.2, 5, 6, 7, 8.4, 10, 12]
    arguments = {"shunts": [{"bus": 3, "kvar": 900}], "max_per_bus": 1}
    study = weak_feeder(0, {"avoid_harmonics": orders}, **arguments)
    assert best(study).proof.infeasible
    unsettled = best(unenumerated(study, work=None))
    assert not (unsettled.feasible or unsettled.proof.infeasible)
    prices = {"move_cost": 500, "remove_cost": 100}
    study = weak_feeder(0, {"avoid_harmonics": orders}, existing=prices, **arguments)
    freed = best(unenumerated(study, work=None))
    assert freed.feasible
    assert freed.plan.changes


@pytest.mark.slow
def test_a_circuit_keeps_clear(tmp_path):
    overrides = ["banks.sizes=[{kvar: 300, cost_per_kvar: 4}]", "banks.max_per_bus=2"]
    limits = "limits={avoid_harmonics: [7], max_voltage_step_percent: 0.6}"
    study = load_circuit(tmp_path, feeder(EXISTING_BANK), *overrides, limits).study
    cheapest = cheapest_by_enumeration(study)
    result = best(unenumerated(study, work=None))
    assert result.evaluation.total_cost == pytest.approx(cheapest)
    assert result.cost_of_keeping_clear > 0
