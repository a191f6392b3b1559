"""One budget over many feeders, against enumeration and through the command."""

import csv
import io
import itertools
import os
import shutil
from dataclasses import replace

import numpy as np
import pytest

import capalloc_cli
from capalloc_cli.methods.workflows import portfolio as workflow
from capalloc_cli.model.portfolio import Feeder
from capalloc_cli.reports.portfolio import limit_words
from tests.support.circuits import feeder, write_circuit
from tests.support.cluster import dask_cluster, started
from tests.support.features import least_costs, random_case
from tests.support.feeders import radial_feeder
from tests.support.proving import tuned
from tests.support.random_cases import price_everything, random_study
from tests.support.running import (
    PROGRAM,
    ROOT,
    capalloc,
    in_a_process,
    result_of,
    saved,
    small_case,
    strict_json,
    wait_until,
    words,
)

DISTRICT = sorted((ROOT / "cases" / "district").glob("*.yaml"))
slow = pytest.mark.slow


def searched(study, gap=1e-9):
    options = workflow.feeder_options(
        study, gap=gap, time_limit_s=None, describe=lambda r: {"plan": r.plan}, explain=limit_words
    )
    return Feeder(study.name, study.name, options)


def undominated(pairs):
    pairs = pairs[np.lexsort((-pairs[:, 1], pairs[:, 0]))]
    return pairs[pairs[:, 1] >= np.maximum.accumulate(pairs[:, 1])]


def best_saving(every_plan, budget):
    """Over one (investment, saving) of each feeder's."""
    sums = np.zeros((1, 2))
    for pairs in every_plan:
        sums = undominated((sums[:, None] + undominated(pairs)).reshape(-1, 2))
    return sums[sums[:, 0] <= budget + 1e-6, 1].max()


def every_plan_of(study):
    plans = price_everything(study)
    pairs = np.column_stack([plans.batch.investment, plans.cost[0] - plans.cost])
    return pairs[plans.feasible]


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=slow) for seed in range(1, 12))])
def test_the_choice_and_the_bound_match_enumeration(seed):
    studies = (random_study(100 * seed + n, extras=True) for n in itertools.count())
    curable = ((study, plans) for study in studies if len(plans := every_plan_of(study)))
    studies, every_plan = zip(*itertools.islice(curable, 3), strict=True)
    feeders = [searched(study) for study in studies]
    least = sum(pairs[:, 0].min() for pairs in every_plan)
    full = sum(pairs[pairs[:, 1].argmax(), 0] for pairs in every_plan)
    for budget in np.linspace(least, full + 100, 9):
        chosen, best = workflow.choose(feeders, budget), best_saving(every_plan, budget)
        assert chosen.spending.investment <= budget + 1e-6
        assert chosen.spending.saving == pytest.approx(best, abs=0.01)
        assert best - 1e-6 <= chosen.saving_at_most <= best + 1e-3 * abs(best) + 1
    assert (chosen.least_budget, chosen.full_budget) == pytest.approx((least, full))
    for point in chosen.curve:
        assert point.saving == pytest.approx(best_saving(every_plan, point.budget), 1e-4, 0.01)


@slow
@pytest.mark.parametrize(
    "other", ["catalogue", "switching", "retune", "vmin", "vmax", "resonance", "step"]
)
def test_work_on_existing_banks_counts_at_every_level_of_spending(other):
    case = random_case(len(other), ["existing", other])
    study, feeders = case.study, [searched(case.study)]
    base_cost = capalloc_cli.evaluate(case, "none").evaluation.total_cost
    full = workflow.choose(feeders, 0).full_budget
    for budget in np.linspace(0, full + 1, 7):
        within = replace(study, banks=replace(study.banks, budget=budget))
        best, chosen = base_cost - least_costs(case, within)[-1], workflow.choose(feeders, budget)
        assert (chosen.is_funded and bool(feeders[0].options.plans)) == np.isfinite(best)
        if np.isfinite(best):
            assert chosen.spending.saving == pytest.approx(best, abs=0.01)
            assert chosen.saving_at_most >= best - 1e-6


@pytest.mark.parametrize("price", [3.0, 3.14159])
def test_the_bound_covers_plans_that_coarse_steps_pass_over(price):
    case = small_case(banks={"sizes": [{"kvar": 100, "cost_per_kvar": price}], "max_per_bus": 6})
    study = tuned(capalloc_cli.load_case(case).study, fine_searches=0, coarse_step=0.6)
    feeders, every_plan = [searched(study)] * 2, [every_plan_of(study)] * 2
    missed = 0
    for budget in np.arange(20) * 100 * price:
        chosen, best = workflow.choose(feeders, budget), best_saving(every_plan, budget)
        assert chosen.saving_at_most >= best - 1e-6
        missed += chosen.spending.saving < best - 1
    assert missed


@pytest.mark.parametrize("seed", range(20))
def test_the_knapsack_is_exact_at_the_edge_of_a_budget(seed):
    random = np.random.default_rng(seed)
    weights = np.cumsum(random.choice([0.5, 1050, 6600.25, 4e5], (6, 5)), axis=1)
    groups = np.stack([weights, np.sqrt(weights) * random.uniform(50, 99, (6, 5)) - 500], axis=2)
    edge = weights[range(6), random.integers(1, 5, 6)].sum()
    for budget in (edge, edge - 1e-3):
        picks, at_most = workflow.Knapsack(groups.tolist()).solve(budget)
        weight, value = groups[range(6), picks].sum(axis=0)
        assert weight <= budget
        assert [value, at_most] == pytest.approx([best_saving(groups, budget)] * 2)


@slow
def test_the_bound_is_within_a_hundredth_on_the_papers_kind_of_study(tmp_path):
    shapes = itertools.cycle(["deep", "bushy"])
    cases = [
        saved(tmp_path, radial_feeder(60 + 30 * n, next(shapes), n), f"{n}.yaml") for n in range(5)
    ]
    for budget in (1000, 3600, 7000, 1e6):
        found = result_of("portfolio", *cases, "--budget", budget)
        assert found["saving"] <= found["bound"]["saving_at_most"] <= 1.01 * found["saving"]
    alone = [result_of("allocate", case)["economics"]["net_present_value"] for case in cases]
    assert found["saving"] >= sum(alone) * (1 - 1e-3)
    assert "5 feeders: Assumed" in found["notes"][0]


@slow
def test_each_row_is_a_plan_that_evaluate_prices_the_same():
    found = result_of("portfolio", *DISTRICT, "--budget", 25000)
    rows = found["feeders"]
    assert [row["name"] for row in rows] == ["mill", "hills", "harbour", "town"]
    assert [(row["name"], row["action"]) for row in rows[0]["changes"]] == [("C1", "move")]
    for row in rows:
        own = result_of("evaluate", row["case"], "--plan", row["plan_text"])
        assert own["feasible"]
        assert own["plan"] == row["plan"]
        assert own["economics"]["investment"] == row["investment"]
        assert own["economics"]["net_present_value"] == pytest.approx(row["saving"])
    assert found["saving"] == pytest.approx(sum(row["saving"] for row in rows))
    assert found["investment"] == sum(row["investment"] for row in rows) <= 25000
    listed = capalloc("portfolio", *DISTRICT, "--budget", 25000, "--format", "csv").stdout
    work_list = list(csv.DictReader(io.StringIO(listed)))
    assert [float(row["saving"]) for row in work_list] == [row["saving"] for row in rows]
    assert work_list[0]["work_order"] == "Move C1 (600 kvar) from bus Yard to bus Sawmill."


@slow
def test_a_cure_comes_first_and_a_budget_too_small_names_one_that_would_do():
    short = capalloc("portfolio", *DISTRICT, "--budget", 5599, "--format", "json", status=3)
    assert "--budget 5600 would" in short.stderr
    assert strict_json(short.stdout)["investment"] == 0
    # Moving the mill's bank would save more for each unit of money.
    rows = result_of("portfolio", *DISTRICT, "--budget", 5600)["feeders"]
    assert [row["name"] for row in rows if row["investment"]] == ["hills"]


@slow
def test_feeders_that_fail_are_listed_and_the_rest_go_on(tmp_path):
    hopeless = small_case(limits={"vmin_pu": 0.999}, banks={"max_total": 1})
    collapsing = small_case(levels=[{"name": "peak", "scale": 40, "hours": 100}])
    cases = {"good": small_case(), "hopeless": hopeless, "collapsing": collapsing}
    paths = [saved(tmp_path, case, f"{name}.yaml") for name, case in cases.items()]
    page = tmp_path / "page.html"
    command = ["portfolio", *paths, "=<b>.yaml", "--budget", 1200, "--report", page]
    found = result_of(*command, status=1)
    rows = {row["name"]: row for row in found["feeders"]}
    assert [row["status"] for row in rows.values()] == ["ok", "infeasible", "error", "error"]
    assert "below the limit" in rows["hopeless"]["error"]
    assert "no solution" in rows["collapsing"]["error"]
    assert (found["investment"], found["bound"]) == (1200, None)
    assert "<svg" in page.read_text()
    assert "=&lt;b&gt;.yaml: no such file" in page.read_text()
    assert ",'=<b>,'=<b>.yaml," in capalloc(*command, "--format", "csv", status=1).stdout
    assert "No feeder could" in capalloc("portfolio", "a.yaml", *command[-4:], status=1).stdout


@slow
@pytest.mark.parametrize("costs", [{"currency": "EUR"}, {"horizon_years": 5}])
def test_savings_in_other_money_are_refused(tmp_path, costs):
    cases = saved(tmp_path, small_case()), saved(tmp_path, small_case(costs=costs), "other.yaml")
    done = capalloc("portfolio", *cases, "--budget", 1000, status=2)
    assert f"costs.{next(iter(costs))}" in done.stderr
    assert done.stdout == ""


@pytest.mark.parametrize("budget", ["-1", "nan", "inf", "25,000", "25k"])
def test_a_budget_is_a_plain_amount(budget):
    assert "like 250000" in capalloc("portfolio", *DISTRICT, "--budget", budget, status=2).stderr


@slow
def test_a_profile_has_no_bound_as_its_saving_is_not_the_levels(tmp_path):
    profile = {"rows": [0.3, 0.5, 0.6, 0.9, 1.0], "hours_per_row": 1752, "levels": 2}
    found = result_of("portfolio", saved(tmp_path, small_case(profile=profile)), "--budget", 600)
    assert found["bound"] is None
    assert "full profile" in found["why_no_bound"]


@slow
def test_circuits_take_their_folders_names_and_a_file_counts_once(tmp_path):
    for folder in ("east/f1", "west/f1", "west/f2"):
        (tmp_path / folder).parent.mkdir(exist_ok=True)
        write_circuit(tmp_path / folder, feeder())
    cases = sorted(tmp_path.glob("*/*/Master.dss"))
    os.symlink(cases[0], link := tmp_path / "link.dss")
    found = result_of("portfolio", *cases, link, "--budget", 1800, "--set", "banks.max_total=2")
    assert sorted(row["name"] for row in found["feeders"]) == ["east/f1", "f2", "west/f1"]
    assert [row["investment"] for row in found["feeders"]] == [600] * 3
    assert "is counted once" in found["notes"][0]


@slow
def test_only_changed_feeders_are_searched_again(tmp_path):
    cases = [shutil.copy(case, tmp_path) for case in DISTRICT]
    command = ["portfolio", *cases, "--cache", cache := tmp_path / "kept", "--format", "json"]
    first = capalloc(*command, "--budget", 20000)
    assert "feeders: 4 searched\n" in first.stderr
    assert "feeders: 4 kept" in capalloc(*command, "--budget", 9000).stderr
    next(cache.iterdir()).write_text('{"plans": [{"inv')
    again = capalloc(*command, "--budget", 20000)
    assert "1 searched, 3 kept" in again.stderr
    assert again.stdout == first.stdout
    (tmp_path / "town.yaml").write_text(DISTRICT[-1].read_text().replace("430", "930"))
    assert "1 searched, 3 kept" in capalloc(*command, "--budget", 20000).stderr
    assert "4 searched" in capalloc(*command, "--budget=2e4", "--set=banks.site_cost=1").stderr


@slow
def test_a_killed_run_resumes(tmp_path):
    os.mkfifo(held := tmp_path / "held.yaml")
    command = ["portfolio", *DISTRICT, held, "--budget", 9000, "-j", 1, "--cache", tmp_path / "c"]
    with started([*PROGRAM, *command]):
        wait_until(lambda: len(list(tmp_path.glob("c/*.json"))) == 4)
    held.unlink()
    held.write_text(DISTRICT[-1].read_text().replace("430", "930"))
    assert "1 searched, 4 kept" in capalloc(*command).stderr


@slow
def test_an_output_may_not_be_a_table_of_a_feeder(tmp_path):
    shutil.copytree(ROOT / "cases" / "tables", tmp_path / "f")
    before = (loads := tmp_path / "f" / "loads.csv").read_text()
    done = capalloc("portfolio", tmp_path / "f/feeder.yaml", "--budget=1", "-o", loads, status=2)
    assert "would be overwritten" in words(done.stderr)
    assert loads.read_text() == before


@slow
def test_a_dask_cluster_gives_the_same_answer(tmp_path):
    """Its workers run in another folder, where the cases' relative paths lead nowhere."""
    shutil.copytree(DISTRICT[0].parent, home := tmp_path / "home")
    command = ["portfolio", *(case.name for case in DISTRICT), "missing.yaml", "--budget", 25000]
    command += ["--format", "json"]
    local = in_a_process(*command, "--cache", "local", cwd=home, status=1)
    with dask_cluster(tmp_path / "away", "", "") as (address, _):
        command += ["--cache", "remote", "--scheduler", address]
        remote, again = (in_a_process(*command, cwd=home, status=1) for _ in range(2))
    assert remote.stdout == again.stdout == local.stdout
    assert "4 searched" in remote.stderr
    assert "4 kept" in again.stderr


def test_warnings_are_announced_above_the_work():
    shown = capalloc("portfolio", *DISTRICT, "--budget", 25000).stdout
    assert shown.index("Beware (see below)") < shown.index("Feeders to work on")
