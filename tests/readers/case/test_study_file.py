"""--study: one file of prices, banks and limits for any network."""

import json

import pytest

from tests.support.running import capalloc, result_of, saved, small_case, words

STUDY = {
    "name": "ours",
    "levels": [{"name": "peak", "scale": 1.2, "hours": 900}],
    "costs": {"energy_per_kwh": 0.1, "currency": "R$"},
    "banks": {"sizes": [{"kvar": 300, "cost_per_kvar": 2}]},
}


def test_it_goes_over_the_case_key_by_key_and_set_goes_over_both(tmp_path):
    own = {"costs": {"energy_per_kwh": 0.02, "horizon_years": 3}, "profile": [0.5, 1.0]}
    case, study = saved(tmp_path, small_case(**own)), saved(tmp_path, STUDY, "study.yaml")
    laid = result_of("allocate", case, "--study", study, "--set", "banks.sizes.0.kvar=200")
    whole = STUDY | {"costs": STUDY["costs"] | {"horizon_years": 3}}
    whole["banks"] = {"sizes": [{"kvar": 200, "cost_per_kvar": 2}]}
    written = result_of("allocate", saved(tmp_path, small_case(**whole), "whole.yaml"))
    assert laid["name"] == "case"
    assert laid["plan"] and (laid["plan"], laid["cost"]) == (written["plan"], written["cost"])
    assert laid["provenance"]["input_hash"] == written["provenance"]["input_hash"]


def test_its_profile_is_found_beside_it(tmp_path):
    (folder := tmp_path / "studies").mkdir()
    (folder / "day.csv").write_text("scale\n0.5\n1.0\n0.8\n")
    study = saved(folder, {"profile": {"file": "day.csv", "hours_per_row": 2920}}, "study.yaml")
    case = saved(tmp_path, small_case(levels=[{"name": "only"}]))
    assert result_of("basecase", case, "--study", study)["profile"]["rows"] == 3


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("costs:\n  horizon_years: 2\n  energy_per_kwh: -1\n", "study.yaml, line 3: costs.energy"),
        ("costs:\n  energy: 1\n", "energy_per_kwh"),
        ("network: a.m\n", "a study holds no network"),
        ("- 1\n", "found a list"),
        ("format: 2\n", "format"),
    ],
)
def test_a_bad_study_is_refused_by_name(tmp_path, text, expected):
    (study := tmp_path / "study.yaml").write_text(text)
    done = capalloc("basecase", saved(tmp_path, small_case()), "--study", study, status=2)
    assert "study.yaml" in done.stderr and expected in words(done.stderr)


@pytest.mark.slow
def test_the_bundled_study_serves_a_batch(tmp_path):
    study = tmp_path / "utility.yaml"
    capalloc("example", "utility", "-o", study)
    assert "ILLUSTRATIVE" in study.read_text()
    case = saved(tmp_path, small_case())
    row = json.loads(capalloc("batch", case, "--study", study, "--format", "json").stdout)
    assert [level["name"] for level in row["levels"]] == ["light", "medium", "peak"]


def test_no_dollar_is_left_in_another_currency(tmp_path):
    case = small_case(costs={"currency": "EUR", "capacity_per_kva": 5}, banks={"budget": 9000})
    page = tmp_path / "plan.html"
    done = capalloc("allocate", saved(tmp_path, case), "--report", page)
    for text in (done.stdout, done.stderr, page.read_text(encoding="utf-8")):
        assert "EUR" in text and "$" not in text


def test_released_capacity_is_priced(tmp_path):
    costs = {"capacity_per_kva": 20, "horizon_years": 2, "discount_rate": 0.1}
    result = result_of("allocate", saved(tmp_path, small_case(costs=costs)))
    before, after = (
        abs(complex(part["levels"][0]["source_kw"], part["levels"][0]["source_kvar"]))
        for part in (result["base"], result)
    )
    cost = result["cost"]
    assert result["economics"]["released_kva"] == pytest.approx(before - after)
    assert cost["capacity"] == pytest.approx(20 * after * (1 / 1.1 + 1 / 1.1**2))
    assert cost["total"] == pytest.approx(cost["losses"] + cost["capacity"] + cost["banks"])
