import re
import sys
from dataclasses import replace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest

from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.methods.workflows.allocation import allocate
from capalloc_cli.methods.workflows.loss_curve import loss_curve
from capalloc_cli.methods.workflows.studies import evaluate_plan
from capalloc_cli.model.plan import Bank, Change, Plan
from capalloc_cli.readers.case.loading import load_case
from capalloc_cli.reports.cautions import result_warnings
from capalloc_cli.reports.html.layout import MAX_LATERALS, lay_out, located, on_coordinates
from capalloc_cli.reports.html.page import render_report
from capalloc_cli.reports.wording import proof_words
from tests.support.circuits import EXAMPLE, LOOP, feeder, load_circuit
from tests.support.running import BUS14, capalloc
from tests.support.studies import (
    AWKWARD_NAMES,
    CASES,
    PLAN,
    chain_named,
    random_feeder,
    study_of,
    substation,
)

pytestmark = pytest.mark.filterwarnings("error")


def page_of(result):
    """Parsed strictly, which also shows that every tag is closed."""
    html = render_report(result, loss_curve(result.study, result.plan))
    assert not re.search(r"\b(nan|inf)\b", html)
    return ElementTree.fromstring(re.sub("<meta .*>", "", html).replace("xlink:href", "href"))


def words_of(element):
    return " ".join(element.itertext())


def best_of(case, *overrides):
    return allocate(load_case(CASES / case, overrides=overrides).study, method="best", gap=1e-3)


@pytest.fixture(scope="module")
def recommended():
    return best_of("70bus.yaml")


def test_the_recommendation_comes_first(recommended):
    body = page_of(recommended).find("body")
    assert "Install 3 banks, 600 kvar in all" in words_of(body[1])
    assert "$20,485" in words_of(body[1])
    assert proof_words(recommended) in words_of(body[1])
    assert "3 months" in words_of(body[2])
    assert [heading.text for heading in body.iter("h2")] == [
        "Feeder",
        "Voltages",
        "Losses and cost",
        "Proof",
        "Resonance and voltage step",
        "Warnings",
        "Assumptions",
    ]
    assert "61: 400 kvar" in words_of(body.find(".//svg"))


def test_the_page_needs_nothing_else(recommended):
    page = page_of(recommended)
    text = ElementTree.tostring(page, encoding="unicode")
    assert not re.search(r"<(script|link|img|image)|src=|https?:|@import", text)
    ids = [element.get("id") for element in page.iter() if element.get("id")]
    references = re.findall(r'(?:href="|url\()([^")]*)', text)
    assert len(ids) == len(set(ids))
    assert references
    assert set(references) <= {f"#{name}" for name in ids}


def test_the_page_is_the_same_whatever_the_timings_and_the_users_settings(recommended):
    curve = loss_curve(recommended.study, recommended.plan)
    first = render_report(recommended, curve)
    slower = replace(recommended, runs=tuple(replace(r, seconds=99) for r in recommended.runs))
    with matplotlib.rc_context({"text.usetex": True, "lines.linewidth": 9}):
        assert render_report(slower, curve) == first


def test_an_infeasible_result_recommends_nothing():
    page = page_of(best_of("14bus.yaml", "limits.enforce=true"))
    body = page.find("body")
    assert "NOT WITHIN THE LIMITS" in page.find("head/title").text
    assert body.get("class") == "infeasible"
    assert "No plan within the limits" in words_of(body[1])
    assert "below the limit" in words_of(body[1])
    assert not re.search("Install |Recommendation|Payback", words_of(body))


def test_a_plan_of_no_banks():
    words = words_of(page_of(best_of("70bus.yaml", "costs.energy_per_kwh=0")).find("body"))
    assert "Install no banks" in words
    assert "Payback" not in words


def test_names_stay_text():
    names = [*AWKWARD_NAMES, 'x id="y" url(#z)']
    study = chain_named(names, name=names[0], levels=[{"name": names[1]}])
    page = page_of(evaluate_plan(study, Plan(tuple(Bank(name, 150) for name in names))))
    assert not list(page.iter("script"))
    assert page.find(".//h1").text == names[0]
    drawing, voltages, *_ = map(words_of, page.iter("svg"))
    for name in (names[1], names[4], names[5], names[6]):
        assert f"{name}: 150 kvar" in drawing
    assert names[1] in voltages


def test_loops_sources_and_switched_banks_are_drawn():
    page = page_of(evaluate_plan(substation(awkward=True), PLAN))
    drawing, voltages, *_ = map(words_of, page.iter("svg"))
    for words in ("Closes a loop", "Transformer", "Generator", "Switched banks", "hv", "other"):
        assert words in drawing
    assert "night" in voltages
    assert "switched, on at day" in words_of(page)


def test_each_warning_stands_once():
    result = evaluate_plan(substation(), PLAN)
    (warning, *_) = warnings = tuple(result_warnings(result))
    for given in (result, replace(result, warnings=warnings)):
        assert words_of(page_of(given)).count(warning) == 1


def test_a_long_plan_is_listed_whole():
    study = study_of(random_feeder(0, 1500), banks={"sizes": [{"kvar": 1, "cost_per_kvar": 4}]})
    labels = study.network.buses.labels[1::5]
    page = page_of(evaluate_plan(study, Plan(tuple(Bank(label, 1) for label in labels))))
    assert ", ".join(labels) in words_of(page)
    assert "are left out" in words_of(page)


def test_the_missing_extra_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    done = capalloc("allocate", BUS14, "--report", tmp_path / "report.html", status=2)
    assert "[report]" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("size", "reach"), [(3, 1), (60, 4), (250, None), (2000, 9), (5000, 1)])
@pytest.mark.parametrize("seed", range(4))
def test_no_lines_of_the_layout_cross(size, reach, seed):
    rows = random_feeder(seed, size, reach=reach, loops=seed, sources=1 + seed % 2)
    layout = lay_out(study_of(rows).grid, marked=[size - 1])
    places = list(zip(layout.column.tolist(), layout.row.tolist(), strict=True))
    owners = {places[bus]: bus for bus in np.flatnonzero(layout.drawn)}
    assert len(owners) == layout.drawn.sum()
    assert layout.drawn[size - 1]
    assert len(layout.runs) <= MAX_LATERALS + len(rows["sources"])
    for head, *_ in layout.runs[len(rows["sources"]) :]:
        parent = layout.tree.parent[head]
        low, high = sorted(layout.row[[parent, head]])
        for row in range(low, high + 1):
            assert owners.setdefault((layout.column[parent], row), parent) == parent


def test_the_loss_curve_runs_from_the_base_case_to_the_plan(recommended):
    curve = loss_curve(recommended.study, recommended.plan)
    assert [point.total_kvar for point in curve] == [0, 200, 400, 600]
    assert [point.added[0].bus for point in curve[1:]] == ["61", "61", "12"]
    assert (curve[0].loss_kw, curve[-1].loss_kw) == pytest.approx((71.528, 44.588), abs=0.001)
    assert curve[2].total_cost == pytest.approx(20789.01, abs=0.01)


def test_the_loss_curve_of_many_banks_goes_in_groups():
    study = study_of(random_feeder(1, 90), banks={"site_cost": 50})
    plan = Plan(tuple(Bank(str(bus), 1, 2) for bus in range(1, 90)))
    curve = loss_curve(study, plan)
    assert len(curve) == 21
    assert curve[-1].total_cost == pytest.approx(Evaluator(study).evaluate(plan).total_cost)


@pytest.mark.slow
def test_a_circuit_is_drawn_on_its_coordinates_with_its_phases():
    overrides = ["costs.currency=R$", "banks.existing={move_cost: 1, remove_cost: 1}"]
    study = load_case(EXAMPLE, overrides=[*overrides, "limits.scope=all"]).study
    page = page_of(evaluate_plan(study, Plan((Bank("fork", 150),), (Change("square", "works"),))))
    drawing, voltages, losses, *_ = map(words_of, page.iter("svg"))
    assert "On the circuit's own coordinates." in words_of(page)
    for words in ("fork: 150 kvar", "works: square moves here", "Regulator", "One or two phases"):
        assert words in drawing
    for words in ("Phase 1", "Phase 3", "1 kV or less", "Distance from the source (km)"):
        assert words in voltages
    assert "(R$)" in losses


@pytest.mark.slow
def test_a_circuit_with_no_coordinates_and_no_units(tmp_path):
    study = load_circuit(tmp_path, feeder(LOOP).replace(" units=km", "")).study
    words = words_of(page_of(evaluate_plan(study, Plan())))
    for expected in ("Schematic", "Closes a loop", "Branches from the source", "Phase 2"):
        assert expected in words


def test_a_map_keeps_its_shape_and_puts_strays_at_their_neighbours():
    circuit = load_case(EXAMPLE).study.network
    index = circuit.grid.bus_index
    kilometres = circuit.grid.coordinates
    degrees = kilometres / (111 * np.cos(np.radians(60)), 111) + (10, 60)
    degrees[index["oak"]], degrees[index["grid"]] = (0, 0), np.nan
    grid = replace(circuit.grid, coordinates=degrees)
    place = on_coordinates(grid, lay_out(circuit.grid), located(grid), 500, 0).place
    assert (place[index["oak"]], place[index["grid"]]) == (place[index["elm"]], place[index["sub"]])
    buses = [index[bus] for bus in ("quarry", "foundry", "vineyard")]
    scales = (place[buses] - place[index["sub"]]) / (kilometres[buses] @ [1, 1j])
    assert scales == pytest.approx([abs(scales[0])] * 3, rel=1e-3)
    degrees[5:] = np.nan
    assert located(replace(grid, coordinates=degrees)) is None
