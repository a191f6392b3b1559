"""Figures and words that a planner could otherwise misread."""

import pytest

from capalloc_cli import load_case
from capalloc_cli.model.evaluation import Violation
from capalloc_cli.reports.wording import violation_words
from tests.support.running import (
    BUS70,
    ROOT,
    capalloc,
    result_of,
    saved,
    small_case,
    strict_json,
    switched_case,
    words,
)

BUS33 = ROOT / "cases" / "33bus.yaml"
EXISTING = ROOT / "tests" / "commands" / "fixtures" / "release-1.1.0" / "existing.yaml"


@pytest.mark.parametrize(
    ("command", "status"),
    [(["allocate"], 3), (["compare", "--generations=2"], 3), (["evaluate", "--plan=3:150"], 0)],
)
def test_a_plan_outside_the_limits_promises_no_saving(tmp_path, command, status):
    case = saved(tmp_path, small_case(limits={"vmin_pu": 0.999}, banks={"max_total": 1}))
    shown = words(capalloc(*command, case, status=status).stdout)
    assert not [word for word in ("saving", "payback", "present value") if word in shown.lower()]
    assert shown.index("Limits broken") < shown.index("Outside the limits, this plan would cost")


@pytest.mark.parametrize(
    ("kind", "value", "limit", "expected"),
    [
        ("vmin_pu", 0.94, 0.95, "0.9400 pu, below the limit of 0.95 pu"),
        ("vmin_pu", 0.949996, 0.95, "0.949996 pu, below the limit of 0.95 pu"),
        ("max_a", 200.02, 200, "200.02 A, above the limit of 200.00 A"),
        ("min_power_factor", 0.97999, 0.98, "0.97999, below 0.98"),
        ("max_total", 4, 3, "4 banks, above the limit of 3"),
    ],
)
def test_a_violation_never_prints_as_its_limit(kind, value, limit, expected):
    violation, study = Violation(kind, "7", None, value, limit, True), load_case(small_case()).study
    assert violation_words(violation, study).endswith(expected)


def test_the_terminal_states_every_price_behind_the_investment(tmp_path):
    banks = {"switched": {"extra_cost": 111}, "site_cost": 222, "budget": 3333}
    shown = words(capalloc("allocate", saved(tmp_path, small_case(banks=banks))).stdout)
    for expected in ("switched for $111 ", "$222 for each bus", "budget of $3,333"):
        assert expected in shown


def test_voltages_under_load_growth_are_said_to_be_the_worst_years(tmp_path):
    case = saved(tmp_path, small_case(costs={"horizon_years": 5, "load_growth": 0.03}))
    for command in ("basecase", "allocate"):
        assert "the worst of 5 years" in words(capalloc(command, case).stdout)


def test_an_extra_cost_comes_with_its_reason_or_a_warning(tmp_path):
    forced = small_case(costs={"energy_per_kwh": 0.001}, limits={"vmin_pu": 0.95})
    done = capalloc("allocate", saved(tmp_path, forced))
    assert "Extra cost" in done.stdout
    assert "the base case breaks a limit" in words(done.stdout)
    assert "no banks costs less" not in done.stderr

    levels = [{"name": "day", "hours": 4400}, {"name": "night", "scale": 0.01, "hours": 4300}]
    case = small_case(levels=levels, banks={"sizes": [{"kvar": 1200, "cost_per_kvar": 1}]})
    result = result_of("allocate", saved(tmp_path, case), "--method", "sigmoid")
    assert result["economics"]["net_present_value"] < 0
    assert "no banks costs less" in result["warnings"][0]


def test_a_size_that_is_not_on_offer_is_flagged():
    (warning,) = result_of("evaluate", BUS70, "--plan", "12:175,13:200")["warnings"][:1]
    assert warning.startswith("175 kvar is not among banks.sizes")


def test_compare_shows_the_schedule_of_the_plan_that_it_recommends(tmp_path):
    shown = capalloc("compare", saved(tmp_path, switched_case()), "--generations=2").stdout
    assert "switched, on at day" in shown


def test_a_case_written_as_json_is_json_and_the_same_case(tmp_path):
    case, output = saved(tmp_path, small_case(("010", "NO", "São 1e3"))), tmp_path / "case.json"
    capalloc("convert", case, "--output", output)
    assert strict_json(output.read_text(encoding="utf-8"))["network"]["sources"][0]["bus"] == "010"
    assert result_of("basecase", output)["levels"] == result_of("basecase", case)["levels"]
    names = strict_json(capalloc("example", "--format", "json").stdout)
    for name in sorted(set(names) - {"unbalanced", "utility"}):  # a script and a study
        as_json, as_yaml = (capalloc("example", name, f"--format={f}") for f in ("json", "yaml"))
        first, second = (result_of("basecase", "-", stdin=x.stdout) for x in (as_json, as_yaml))
        assert first["provenance"]["input_hash"] == second["provenance"]["input_hash"]


def first_screen(*arguments):
    return words(" ".join(capalloc(*arguments).stdout.splitlines()[:32]))


@pytest.mark.parametrize(
    ("arguments", "work"),
    [
        (["allocate", BUS70], "61 2 x 200 kvar"),
        (["allocate", EXISTING, "--set", "banks.max_total=1"], "move to bus"),
        (["frontier", BUS33, "--max-sites", "5", "--gap", "1%"], "450 kvar at bus 30"),
    ],
)
def test_the_first_screen_holds_the_answer(arguments, work):
    shown = first_screen(*arguments)
    for part in (work, "Saving over", "roved:", "Beware", "Bought (MWh)"):
        assert part in shown


def test_a_long_work_order_waits_for_the_saving():
    plan = ",".join(f"{bus}:{bus}" for bus in range(2, 30))
    shown = capalloc("evaluate", BUS33, "--plan", plan).stdout
    assert shown.index("Saving over") < shown.index("Bought (MWh)") < shown.index("Work order")


def test_a_base_case_shows_the_parts_of_its_cost():
    shown = words(capalloc("basecase", ROOT / "cases" / "industrial.yaml").stdout)
    assert "Losses $5,957 Reactive energy $276,589 Total $282,546" in shown


@pytest.mark.parametrize(("years", "cell"), [(1, "29,011.91"), (2, "58,024")])
def test_only_one_year_s_cost_is_given_to_the_cent(years, cell):
    shown = capalloc("basecase", BUS70, "--set", f"costs.horizon_years={years}").stdout
    assert f"Cost of losses ($) {cell} " in words(shown)
