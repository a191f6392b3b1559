"""Every pair of features, against brute force; and what must hold where that is out of reach."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from capalloc_cli import allocate, load_case
from capalloc_cli.methods.workflows.frontier import frontier
from tests.support.circuits import REGULATOR, feeder, load_circuit
from tests.support.features import FEATURES, least_costs, random_case
from tests.support.proving import unenumerated

PAIRS = list(itertools.combinations(FEATURES, 2))


def drawn(seed):
    """A pair of features, and often a third."""
    third = np.random.default_rng(seed).choice([*FEATURES, *[""] * len(FEATURES)])
    return random_case(seed, {*PAIRS[seed % len(PAIRS)], third})


def cost_of(result):
    return result.evaluation.total_cost if result.feasible else np.inf


def outcome(case):
    """Whether the plan is the optimum, and whether something is proved. No proof may be false."""
    result = allocate(case, method="best")
    least = least_costs(case, result.study)[-1]
    assert cost_of(result) > least or cost_of(result) == pytest.approx(least, rel=1e-7)
    assert result.lower_bound is None or result.lower_bound <= least + 1e-7 * abs(least)
    assert not result.proof.infeasible or least == np.inf
    is_proved = result.lower_bound is not None or result.proof.infeasible
    return cost_of(result) == pytest.approx(least, rel=1e-7), is_proved or (
        result.study.profile is not None and least == np.inf
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(PAIRS)))
def test_every_plan_is_the_optimum_and_is_proved(seed):
    assert outcome(drawn(seed)) == (True, True)


@pytest.mark.slow
@pytest.mark.parametrize("part", range(2))
def test_without_the_exhaustive_search_nearly_every_plan_is(part):
    seeds = range(len(PAIRS) + part, 2 * len(PAIRS), 2)
    optimal, proved = np.mean([outcome(unenumerated(drawn(at), 5000)) for at in seeds], axis=0)
    assert optimal >= 0.98
    assert proved >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2 * len(PAIRS), 3 * len(PAIRS)))
def test_every_row_of_a_frontier_is_the_optimum(seed):
    result = frontier((case := drawn(seed)).study, gap=1e-3)
    least = least_costs(
        case, replace(result.study, banks=replace(result.study.banks, max_sites=None))
    )
    for row in result.frontier.rows:
        own = least[min(row.most_sites, len(least) - 1)]
        assert (row.best.total_cost if row.best else np.inf) == pytest.approx(own, rel=1e-7)
        assert row.lower_bound is None or row.lower_bound <= own + 1e-7 * abs(own)
        assert not row.proved_infeasible or own == np.inf


def changed(case, section, **keys):
    study = replace(case.study, **{section: replace(getattr(case.study, section), **keys)})
    return replace(case, study=study)


def assert_more_choices_never_cost_more(case):
    cost = cost_of(allocate(case, method="best"))
    sites = max(len(case.study.grid.existing_banks), 1)
    for fewer in {"existing": None}, {"switched_extra_cost": None}, {"max_sites": sites}:
        assert cost <= cost_of(allocate(changed(case, "banks", **fewer), method="best")) * (
            1 + 1e-9
        )


def assert_idle_limits_change_nothing(case):
    free = allocate(case, method="best")
    plan = free.plan
    rules = {"max_sites": len(plan.sites) + 3, "max_total": plan.bank_count + 4}
    rules["budget"] = 3 * free.evaluation.investment + 5000
    limited = changed(case, "banks", **rules)
    limited = changed(limited, "limits", max_voltage_step_percent=50, avoid_harmonics=(2,))
    result = allocate(changed(limited, "limits", vmax_pu=1.5), method="best")
    assert (result.plan, result.lower_bound) == (plan, free.lower_bound)


@pytest.mark.slow
@pytest.mark.parametrize("other", ["catalogue", "vmin", "resonance", "budget", "feeders", "step"])
def test_on_a_feeder_more_choices_never_cost_more(other):
    seed = list(FEATURES).index(other)
    case = random_case(seed, {"existing", "switching", other}, bus_count=20)
    assert_more_choices_never_cost_more(unenumerated(case, work=5000))


@pytest.mark.slow
@pytest.mark.parametrize("other", ["catalogue", "vmin", "existing", "switching", "feeders"])
def test_on_a_feeder_a_limit_that_does_not_bind_changes_nothing(other):
    assert_idle_limits_change_nothing(
        random_case(list(FEATURES).index(other), {other}, bus_count=20)
    )


@pytest.mark.slow
@pytest.mark.parametrize("regulator", ["", REGULATOR], ids=["plain", "regulated"])
def test_both_hold_on_a_circuit(regulator, tmp_path):
    case = load_circuit(
        tmp_path,
        feeder(regulator, "New Capacitor.big bus1=head kv=12.47 kvar=900"),
        "levels=[{name: low, scale: 0.3, hours: 5000}, {name: high, hours: 3000}]",
        "banks={existing: {move_cost: 500, remove_cost: 100}, switched: {extra_cost: 100}}",
    )
    assert_more_choices_never_cost_more(unenumerated(case))
    assert_idle_limits_change_nothing(unenumerated(case))


def chain(impedances, loads, **keys):
    lines = [
        {"from": bus, "to": bus + 1, "r_ohm": ohm, "x_ohm": ohm}
        for bus, ohm in enumerate(impedances, 1)
    ]
    loads = [{"bus": bus, "p_kw": kw, "q_kvar": 0.6 * kw} for bus, kw in enumerate(loads, 2)]
    network = {"base_kv": 11, "sources": [{"bus": 1}], "lines": lines, "loads": loads}
    return load_case({"network": network, **keys})


@pytest.mark.slow
def test_a_frontier_whose_rows_need_finer_levels_is_all_on_those():
    scales = [0.29, 0.2, 0.23, 0.35, 0.54, 0.74, 0.91, 1, 0.97, 0.85, 0.66, 0.46]
    case = chain(
        [2, 1],
        [1250, 1250],
        profile={"levels": 4, "rows": scales, "hours_per_row": 730},
        banks={"max_per_bus": 2, "sizes": [{"kvar": 300}, {"kvar": 900}]}
        | {"switched": {"extra_cost": 300}},
        limits={"min_power_factor": 0.97},
    )
    result = frontier(case.study, gap=1e-3)
    names = {level.name for level in result.study.levels}
    plans = [row.best.plan for row in result.frontier.rows if row.best]
    assert len(names) > 4
    assert plans
    assert all(set(bank.on_levels or ()) <= names for plan in plans for bank in plan.banks)
