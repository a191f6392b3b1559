"""Prices on consumption and on kvar, and the limit on a leading power factor."""

import itertools

import numpy as np
import pytest

from capalloc_cli import Bank, Plan, allocate, evaluate, load_case, result_to_dict
from capalloc_cli.methods.workflows.frontier import frontier
from tests.support.circuits import EXISTING_BANK, REGULATOR, feeder, load_circuit
from tests.support.proving import unenumerated
from tests.support.running import ROOT, capalloc, result_of, saved, small_case, words

INDUSTRIAL = ROOT / "cases" / "industrial.yaml"
LEVELS = [{"name": "night", "scale": 0.3, "hours": 3000}, {"name": "day", "hours": 5000}]
COSTS = {
    "consumption_per_kwh": -0.05,
    "consumption_per_kw": 70,
    "reactive_per_kvarh": 0.01,
    "reactive_free_share": 0.2,
}


def priced(**costs):
    return small_case(levels=LEVELS, cvr_factor=0.8, costs=COSTS | costs)


def assert_costs_follow_the_levels(result, worth=1.0):
    """`worth` is the present value of 1 a year."""
    pairs = list(zip(result["levels"], result["base"]["levels"], strict=True))
    rise_kw = [after["load_kw"] - before["load_kw"] for after, before in pairs]
    kvarh = sum(at["hours"] * max(at["source_kvar"] - 0.2 * at["source_kw"], 0) for at, _ in pairs)
    cost = dict(result["cost"])
    consumption = -0.05 * (3000 * rise_kw[0] + 5000 * rise_kw[1]) + 70 * rise_kw[1]
    assert cost["consumption"] == pytest.approx(worth * consumption, rel=1e-5)
    assert cost["reactive"] == pytest.approx(worth * 0.01 * kvarh) and kvarh > 0
    assert cost.pop("total") == pytest.approx(sum(cost.values()))
    assert result["base"]["cost"]["consumption"] == 0


def test_each_cost_follows_from_the_levels_and_from_the_banks_as_they_stand():
    case = priced(horizon_years=2, discount_rate=0.25)
    case["network"]["shunts"] = [{"bus": 2, "kvar": 200, "name": "old"}]
    case["banks"] = {"existing": {"move_cost": 0, "remove_cost": 0}}
    result = result_to_dict(evaluate(load_case(case), "3:450,remove old"))
    assert_costs_follow_the_levels(result, 0.8 + 0.64)
    saving = result["economics"]["yearly_saving"]
    assert result["economics"]["net_present_value"] == pytest.approx(1.44 * saving - 1800)


def test_an_exporting_source_has_no_free_kvar():
    case = small_case(costs=COSTS)
    case["network"]["generators"] = [{"bus": 2, "p_kw": 4000}]
    base = evaluate(load_case(case), Plan()).base
    assert base.operating_costs["reactive"] == pytest.approx(67.6 * base.levels[0].source_kvar)


def test_each_source_pays_for_its_own_kvar():
    case = small_case(costs={"reactive_per_kvarh": 0.01})
    alone = evaluate(load_case(case), Plan()).base.operating_costs["reactive"]
    case["network"]["sources"].append({"bus": "other"})
    case["network"]["lines"].append({"from": "other", "to": "end", "r_ohm": 1, "x_ohm": 1})
    both = evaluate(load_case(case), "end:450").evaluation
    assert both.operating_costs["reactive"] == pytest.approx(alone)


@pytest.mark.parametrize("regulator", ["", REGULATOR], ids=["plain", "regulated"])
def test_on_a_circuit_the_search_finds_the_best_plan_at_these_prices(tmp_path, regulator):
    keys = f"levels={LEVELS}", f"costs={COSTS}", "cvr_factor=0.8", "banks.sizes=[{kvar: 300}]"
    limit = "limits.min_leading_power_factor=0.9"
    case = load_circuit(tmp_path, feeder(EXISTING_BANK, regulator), *keys, limit)
    assert_costs_follow_the_levels(result_to_dict(evaluate(case, "c:300")))
    savings = []
    for counts in itertools.product(range(4), repeat=3):
        plan = Plan(tuple(Bank(bus, 300, n) for bus, n in zip("abc", counts, strict=True) if n))
        if sum(counts) < 5 and (result := evaluate(case, plan)).feasible:
            savings.append(ranked_saving(result))
    assert 2 < len(savings) < 30
    assert ranked_saving(allocate(unenumerated(case))) >= max(savings) * (1 - 1e-5)


def ranked_saving(result):
    at = result.set_point_saving
    return at.at_set_points if at else result.economics.net_present_value


def test_the_tariff_decides_the_industrial_plan():
    assert result_of("allocate", INDUSTRIAL, "--set", "costs.reactive_per_kvarh=0")["plan"] == []
    result = result_of("allocate", INDUSTRIAL)
    assert result["cost"]["reactive"] < 0.1 * result["base"]["cost"]["reactive"]
    assert min(level["power_factor"] for level in result["levels"]) > 0
    assert result["bound"]["gap"] < 1e-3
    assert any("OPF leaves out the reactive cost" in note for note in result["notes"])


def test_the_leading_limit_replaces_the_other_on_its_side_only():
    def broken(plan, **limits):
        return [
            each.kind for each in evaluate(load_case(small_case(limits=limits)), plan).violations
        ]

    assert broken("3:1800", min_power_factor=0.99) == ["min_power_factor"]
    assert broken("3:1800", min_power_factor=0.99, min_leading_power_factor=0.9) == []
    assert broken("3:1800", min_leading_power_factor=1) == ["min_leading_power_factor"]
    assert broken("3:150", min_leading_power_factor=1) == []
    assert broken("3:150", min_power_factor=0.99, min_leading_power_factor=0.5) == [
        "min_power_factor"
    ]


def test_every_method_prices_the_same_total(tmp_path):
    file = saved(tmp_path, priced())
    for run in result_of("compare", file, "--generations=3")["runs"]:
        plan = Plan(tuple(Bank(row["bus"], row["kvar"], row["count"]) for row in run["plan"]))
        assert run["total_cost"] == pytest.approx(
            evaluate(load_case(file), plan).evaluation.total_cost
        )


def test_controllers_are_priced_on_the_same_total():
    case = priced() | {"banks": {"switched": {"extra_cost": 0, "control": "kvar"}}}
    controls = evaluate(load_case(case), "3:450x2@day").controls
    night, day = controls.controllers[0].is_on.sum(axis=1)[np.argsort(controls.rows)[[0, -1]]]
    assert (night, day) == (1, 2)
    same = evaluate(load_case(case), "3:450,3:450@day").evaluation
    assert controls.total_cost == pytest.approx(same.total_cost, rel=1e-6)


@pytest.mark.parametrize("price", [-0.105, -0.11, -0.115, -1])
def test_shares_make_sense_where_the_total_is_near_zero_or_negative(tmp_path, price):
    file = saved(tmp_path, priced(consumption_per_kwh=price) | {"cvr_factor": 2})
    result = result_to_dict(allocate(unenumerated(load_case(file)), method="best"))
    cost, bound = result["cost"], result["bound"]
    gross = sum(abs(part) for name, part in cost.items() if name != "total")
    assert cost["total"] < 0.1 * gross
    assert bound["gap"] == pytest.approx((cost["total"] - bound["lower"]) / gross)
    assert 0 <= bound["gap"] <= 1e-3 and result["proof"]["stopped"] == "done"
    assert "of the gross cost" in words(capalloc("allocate", file, "--method=best").stdout)
    rows = result_to_dict(frontier(unenumerated(load_case(file).study), gap=1e-3))["frontier"]
    assert all(0 <= row["bound"]["gap"] < 0.01 for row in rows)


@pytest.mark.slow
@pytest.mark.parametrize("feeder_name", ["33bus", "69bus"])
@pytest.mark.parametrize("study", [None, ROOT / "cases" / "utility.yaml"], ids=["own", "utility"])
def test_the_gap_is_under_one_percent_with_the_tariff_and_the_leading_limit(feeder_name, study):
    keys = (
        "costs.reactive_per_kvarh=0.01",
        "costs.reactive_free_share=0.2",
        "limits.min_leading_power_factor=1",
    )
    case = load_case(ROOT / "cases" / f"{feeder_name}.yaml", study=study, overrides=keys)
    result = allocate(case, method="best")
    assert result.gap < 0.01
    assert np.min([level.source_kvar for level in result.evaluation.levels]) >= 0
