"""`auto`: what happens around the two methods, and with a load profile."""

import json
from dataclasses import replace

import numpy as np
import pytest

import capalloc_cli
from capalloc_cli.methods.paper import sigmoid
from capalloc_cli.methods.workflows import allocation
from tests.support.feeders import radial_feeder
from tests.support.proving import tuned
from tests.support.running import BUS14, BUS70, capalloc, result_of, saved, small_case, words

BEST_COST = pytest.approx(20484.71, abs=0.005)


def interrupt_at(prefix):
    def progress(stage, done, total):
        if stage.lower().startswith(prefix):
            raise KeyboardInterrupt

    return progress


def test_a_tie_goes_to_best():
    result = result_of("allocate", BUS14, "--level", "medium", "--set", "banks.candidates=[6,7,8]")
    heuristic, best = result["runs"]
    assert heuristic["plan"] == best["plan"]
    assert result["method"] == "best"


def test_a_large_network_skips_the_heuristic_and_says_so(tmp_path):
    case = saved(tmp_path, radial_feeder(allocation.HEURISTIC_MAX_BUSES + 1, "bushy", 1))
    done = capalloc("allocate", case)
    assert f"skipped above {allocation.HEURISTIC_MAX_BUSES} buses" in done.stderr
    assert "sigmoid" not in done.stdout


def test_a_failure_in_the_heuristic_keeps_the_run(monkeypatch):
    def fail(*arguments, **options):
        raise np.linalg.LinAlgError("singular")

    monkeypatch.setattr(sigmoid, "run_sigmoid", fail)
    result = result_of("allocate", BUS70)
    assert result["cost"]["total"] == BEST_COST
    assert "heuristic failed (singular)" in result["warnings"][0]


def test_ctrl_c_in_the_heuristic_keeps_the_run():
    case = tuned(capalloc_cli.load_case(BUS70), seconds_after_interrupt=300)
    result = capalloc_cli.allocate(case, progress=interrupt_at("heuristic"))
    assert result.evaluation.total_cost == BEST_COST
    assert "heuristic was interrupted" in result.warnings[0]


def test_ctrl_c_in_the_search_gives_the_best_plan_so_far():
    result = capalloc_cli.allocate(capalloc_cli.load_case(BUS70), progress=interrupt_at("search"))
    document = capalloc_cli.result_to_dict(result)
    assert document["proof"]["stopped"] == "interrupted"
    assert "best plan so far" in document["proof"]["summary"]
    assert document["cost"]["total"] <= document["runs"][0]["total_cost"]


def test_the_time_limit_covers_both_methods():
    result = result_of("allocate", BUS70, "--time-limit", "1e-9")
    assert [run["method"] for run in result["runs"]] == ["best"]
    assert result["proof"]["stopped"] == "time_limit"
    assert "time limit" in result["warnings"][0]


def profile_case(**sections):
    """Generation far out makes the highest voltage one of neither the least load nor net load."""
    random = np.random.default_rng(5)
    rows = [
        {"scale": scale, "generation_scale": generation, "hours": 8760 / 200}
        for scale, generation in random.uniform([0.3, 0], [1, 1], (200, 2)).round(3).tolist()
    ]
    case = small_case(profile={"rows": rows, "levels": 6}, **sections)
    case["network"]["generators"] = [{"bus": "3", "p_kw": 600}]
    return case


def test_the_profile_block_prices_every_row(tmp_path):
    case = profile_case()
    result = result_of("allocate", saved(tmp_path, case))
    shown = words(capalloc("allocate", tmp_path / "case.yaml").stdout)
    assert "Proved on the levels that the profile was reduced to" in shown
    assert f"to ${result['profile']['cost']['total']:,.0f}" in shown

    rows = case.pop("profile")["rows"]
    case["levels"] = [{"name": f"h{index}", **row} for index, row in enumerate(rows)]
    plan = ",".join(f"{bank['bus']}:{bank['kvar']}x{bank['count']}" for bank in result["plan"])
    row_by_row = result_of("evaluate", saved(tmp_path, case), "--plan", plan)
    assert result["profile"]["cost"] == pytest.approx(row_by_row["cost"])
    assert result["profile"]["base"]["cost"] == pytest.approx(row_by_row["base"]["cost"])
    assert result["cost"]["total"] != pytest.approx(row_by_row["cost"]["total"], rel=1e-7)


def test_check_rows_add_limits_but_no_cost():
    study = capalloc_cli.load_case(profile_case(costs={"demand_per_kw": 100})).study
    guarded = replace(study, check_rows=(3, int(study.profile.scale.argmax())))
    assert guarded.points.price_per_kw.tolist() == [*study.points.price_per_kw, 0, 0]
    assert guarded.points.level[-2] == study.profile.level[3]


def test_a_schedule_holds_the_limits_in_every_hour_of_its_levels(tmp_path):
    case = profile_case(limits={"vmax_pu": 1.005}, banks={"switched": {"extra_cost": 20}})
    result = result_of("allocate", saved(tmp_path, case), "--method", "best")
    assert any(bank["switched"] for bank in result["plan"])
    assert max(level["vmax_pu"] for level in result["profile"]["levels"]) <= 1.005


def test_a_limit_broken_only_between_the_levels_is_met_in_the_end(tmp_path):
    case, file = saved(tmp_path, profile_case(limits={"vmax_pu": 1.005})), tmp_path / "plan.json"
    capalloc("allocate", case, "--method", "best", "--output", file)
    result = json.loads(file.read_text())
    assert max(level["vmax_pu"] for level in result["profile"]["levels"]) <= 1.005
    assert result_of("evaluate", case, "--plan", file)["levels"] == result["levels"]

    unchecked = tuned(capalloc_cli.load_case(case), check_rows_per_level=0)
    unrefined = capalloc_cli.result_to_dict(capalloc_cli.allocate(unchecked, method="best"))
    assert max(level["vmax_pu"] for level in unrefined["profile"]["levels"]) <= 1.005
    assert unrefined["bound"]["lower"] <= result["cost"]["total"] <= unrefined["cost"]["total"]


def test_a_plan_on_split_levels_can_be_priced_again(tmp_path):
    profile = {"rows": [1.0, 0.9, 0.8, 0.6, 0.5, 0.3], "hours_per_row": 1460, "levels": 3}
    case = saved(tmp_path, small_case(profile=profile, banks={"switched": {"extra_cost": 10}}))
    half = result_of("evaluate", case, "--plan", "3:300@peak+mid1a")
    assert [level["name"] for level in half["levels"]] == ["peak", "mid1a", "mid1b", "low"]
    assert [level["hours"] for level in half["levels"]] == [1460, 2920, 2920, 1460]
    both, whole = (
        result_of("evaluate", case, "--plan", f"3:300@{on}") for on in ("mid1a+mid1b", "mid1")
    )
    assert both["profile"]["cost"] == pytest.approx(whole["profile"]["cost"])
