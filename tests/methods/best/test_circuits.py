"""The best plan on a circuit, against plain OpenDSS on every plan."""

import itertools
from dataclasses import replace

import pytest

from capalloc_cli import allocate, evaluate
from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.model.plan import Bank, Plan
from capalloc_cli.reports.result_data import result_to_dict
from capalloc_cli.reports.wording import context_sentences, proof_words
from tests.support.proving import tuned
from tests.support.unbalanced import circuit_case, loss_kw, plain_opendss, script, voltages_pu

PRICE_PER_KW = 0.06 * 6760
FINE_TAPS = (
    "BatchEdit Transformer.r.* wdg=2 numtaps=8000\n"
    "BatchEdit RegControl..* band=0.01 maxtapchange=9999"
)


def banks(**more):
    return {"sizes": [{"kvar": 450, "cost_per_kvar": 3}], "connection": "wye", **more}


def priced_by_opendss(text, counts, *more):
    """The cost, and the lowest primary voltage."""
    new = [f"New Capacitor.{bus} bus1={bus} kv=12.47 kvar={450 * n}" for bus, n in counts if n]
    dss = plain_opendss(text, *new, *more)
    lowest = min(pu for node, pu in voltages_pu(dss).items() if not node.startswith("shop"))
    return loss_kw(dss) * PRICE_PER_KW + 1350 * sum(n for _, n in counts), lowest


@pytest.mark.parametrize(("middle", "vmin_pu"), [("per phase", 0.5), ("meshed", 0.965)])
def test_the_plan_is_the_best_at_set_points_and_the_bound_holds_as_reported(
    tmp_path, middle, vmin_pu
):
    rules, text = banks(candidates=["d", "e"]), script(middle)
    result = allocate(circuit_case(tmp_path, text, banks=rules, limits={"vmin_pu": vmin_pu}))
    plans = [tuple(zip("de", each, strict=True)) for each in itertools.product(range(4), repeat=2)]
    reported = {plan: priced_by_opendss(text, plan) for plan in plans}
    within = [plan for plan in plans if reported[plan][1] >= vmin_pu]
    best = min(within, key=lambda plan: priced_by_opendss(text, plan, FINE_TAPS)[0])
    assert {(bank.bus, bank.count) for bank in result.plan.banks} == {e for e in best if e[1]}
    assert result.lower_bound == pytest.approx(min(reported[plan][0] for plan in within), rel=1e-5)


def test_limits_that_no_plan_meets_are_proved_so_by_pricing_all(tmp_path):
    case = circuit_case(tmp_path, script(), banks=banks(candidates=["e"]), limits={"vmin_pu": 1.04})
    assert allocate(case).proof.infeasible


@pytest.mark.slow
def test_with_too_many_plans_there_is_no_bound_and_no_single_move_is_better(tmp_path):
    sizes = [{"kvar": 150, "cost_per_kvar": 3}]
    case = circuit_case(tmp_path, script(), banks={"sizes": sizes, "max_per_bus": 12})
    result = allocate(case)
    assert result.lower_bound is None
    assert "No bound" in proof_words(result) and "OpenDSS solved" in proof_words(result)
    evaluator = Evaluator(replace(case.study, at_set_points=True))
    counts = {bank.bus: bank.count for bank in result.plan.banks}
    cost = evaluator.evaluate(result.plan).total_cost
    for bus, step in itertools.product("cde", (-1, 1)):
        moved = counts | {bus: counts.get(bus, 0) + step}
        plan = Plan(tuple(Bank(at, 150, count) for at, count in moved.items() if count > 0))
        assert evaluator.evaluate(plan).total_cost >= cost


@pytest.mark.parametrize(("band", "shown"), [(6, True), (0.01, False)])
def test_both_savings_are_kept_and_are_shown_where_they_differ_much(tmp_path, band, shown):
    text = script(extra=f"{FINE_TAPS} band={band}\n")
    result = evaluate(circuit_case(tmp_path, text, banks=banks()), "d:450")
    expected = {
        name: priced_by_opendss(text, [], more)[0] - priced_by_opendss(text, [("d", 1)], more)[0]
        for name, more in (("with_controls", ""), ("at_set_points", FINE_TAPS))
    }
    assert result_to_dict(result)["saving"] == pytest.approx(expected, rel=2e-3)
    assert any("set point" in words for words in context_sentences(result)) == shown


def with_small_banks(folder, vmin_pu, **settings):
    rules = {"sizes": [{"kvar": 100, "cost_per_kvar": 3}], "max_per_bus": 20}
    case = circuit_case(folder, script(), banks=rules, limits={"vmin_pu": vmin_pu})
    result = allocate(tuned(case, **settings))
    assert result.feasible
    new = [
        f"New Capacitor.{bank.bus} bus1={bank.bus} kv=12.47 kvar={bank.kvar * bank.count}"
        for bank in result.plan.banks
    ]
    at_low_edge = plain_opendss(script(), *new, FINE_TAPS, "BatchEdit RegControl..* vreg=120")
    lowest = min(pu for node, pu in voltages_pu(at_low_edge).items() if "shop" not in node)
    return result, lowest, any("taps happen to rest" in warning for warning in result.warnings)


@pytest.mark.slow
def test_a_plan_that_needs_lucky_taps_loses_to_one_of_nearly_its_cost(tmp_path):
    safe, lowest, warned = with_small_banks(tmp_path, 0.979)
    assert lowest >= 0.979 - 5e-4 and not warned
    lucky, _, warned = with_small_banks(tmp_path, 0.979, tap_luck_share=-1e-9)
    assert warned and lucky.final.total_cost < safe.final.total_cost


def test_a_limit_that_holds_only_by_lucky_taps_is_warned_of(tmp_path):
    _, lowest, warned = with_small_banks(tmp_path, 0.985)
    assert lowest < 0.985 and warned


@pytest.mark.parametrize("vmin_pu", [0.971, 0.975])
def test_the_search_goes_on_in_opendss_where_the_equivalents_plans_just_fail(tmp_path, vmin_pu):
    assert with_small_banks(tmp_path, vmin_pu)[0].final.total_cost < 51_000


def test_a_long_pricing_shows_its_progress(tmp_path):
    costs, shown = {"horizon_years": 5, "load_growth": 0.01}, []
    case = circuit_case(tmp_path, script(), banks=banks(candidates=["d"]), costs=costs)
    case = tuned(case, circuit_chunk_cases=2)
    allocate(case, time_limit_s=1e-3, progress=lambda _, done, total: shown.append((done, total)))
    assert shown[:3] == [(2, 5), (4, 5), (5, 5)]
