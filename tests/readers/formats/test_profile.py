from dataclasses import replace

import numpy as np
import pytest

from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.model.errors import InputError
from capalloc_cli.model.plan import Plan
from capalloc_cli.readers.builder.levels import reduce_profile
from capalloc_cli.readers.case.loading import load_case
from capalloc_cli.readers.tables.profile import read_profile
from tests.support.loading import CASES
from tests.support.samples import HEADER, MATPOWER_CASE, ROWS, text_of, xlsx_of


def year(seed):
    """Load with daily and seasonal swings, and solar generation under passing clouds."""
    random, hour = np.random.default_rng(seed), np.arange(8760)
    load = 0.6 - 0.2 * np.cos((hour - 5) * np.pi / 12) + 0.1 * np.cos(hour * np.pi / 4380)
    sun = np.maximum(-np.cos(hour * np.pi / 12), 0) * random.uniform(0.2, 1, 365).repeat(24)
    return (load + random.normal(0, 0.04, 8760)).round(4), sun.round(4)


def read(text, **options):
    return read_profile(text.encode(), "year.csv", **options)


@pytest.mark.parametrize(
    "text",
    [
        "scale\n0.5\n1\n0.25\n",
        "0.5\n1\n0.25\n",
        "Carga\n0,5\n1\n0,25\n",
        "hour,load\n1,0.5\n2,1\n3,0.25\n",
        "Hours,load_pu\n0,0.5\n1,1\n2,0.25\n",
        "Feeder 7\n\nData;Hora;Demanda (MW)\n01/01/2025;00:00;2,4\n01/01/2025;01:00;4,8\nx;y;1,2\n",
        "timestamp,Load (%),Temperature\n2025-01-01 00:00,50,3\n2025-01-01 01:00,100,4\nt,25,5\n",
        "time,load\na,50%\nb,100%\nc,25%\nAverage,58%\n",
        "Demand\n400\n800\n200\n",
    ],
)
def test_same_profile(text):
    profile = read(text, hours_per_row=2).profile
    assert profile.scale.tolist() == pytest.approx([0.5, 1, 0.25])
    assert profile.generation_scale.tolist() == [1, 1, 1]
    assert profile.hours.tolist() == [2, 2, 2]


def test_generation_bases_and_durations():
    text = "Load (MW),PV (kW),Duration (h)\n1,0,6000\n3,250,2000\n"
    profile = read(text, load_base_kw=2000, generation_base_kw=500).profile
    assert profile.scale.tolist() == [0.5, 1.5]
    assert profile.generation_scale.tolist() == [0, 0.5]
    assert profile.hours.tolist() == [6000, 2000]
    assert "divided by its peak" in read(text).notes[0]


def test_profile_in_the_networks_workbook():
    content = xlsx_of(Feeder=[HEADER, *ROWS], Year=[("scale", "generation_scale"), (0.5, 0.25)])
    profile = read_profile(content, "book", hours_per_row=1).profile
    assert (profile.scale.tolist(), profile.generation_scale.tolist()) == ([0.5], [0.25])


@pytest.mark.parametrize(("rows", "hours"), [(8760, 8760), (8784, 8784), (35040, 8760)])
def test_row_counts_of_a_year(rows, hours):
    table = read("scale\n" + "1\n" * rows)
    assert table.profile.hours.sum() == hours
    assert f"{rows:,} rows of {hours:,} hours" in table.notes[-1]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("scale\n" + "1\n" * 24, {}, "24 rows.*hours_per_row to 365"),
        ("scale\n" + "1\n" * 8759, {}, "8,759 rows"),
        ("scale\n1\n1\n", {"hours_per_row": 8760}, "do not fit in a year"),
        ("scale\n1\nn/a\n1\n", {"hours_per_row": 1}, "row 3"),
        (
            "t,scale\na,1\nb,\nc,-1\n",
            {"hours_per_row": 1},
            r"row 3: no value.*\n.*row 4: .*negative",
        ),
        ("load,solar,wind\n1,1,1\n", {}, "each give the generation"),
        ("load,Rooftop output (kW)\n1,1\n", {}, "is not understood"),
        ("1,0.5\n2,0.7\n", {}, "no header"),
        ("scale\n", {}, "no rows"),
        ("scale\n1\n", {"load_base_kw": 100}, "cannot apply"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_refused(text, options, words):
    with pytest.raises(InputError, match=words):
        read(text, **options)


def moments(load, generation, hours):
    terms = (load**0, load, generation, load**2, load * generation, generation**2)
    return [float(hours @ term) for term in terms]


def columns_of(levels):
    return np.array([(level.scale, level.generation_scale, level.hours) for level in levels]).T


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("has_generation", [False, True])
def test_levels_keep_extremes_and_moments(seed, has_generation):
    load, sun = year(seed)
    generation, hours = sun if has_generation else np.ones(8760), np.ones(8760)
    levels, profile = reduce_profile(load, generation, hours, 8, generation_share=0.5)
    scale, generation_scale, level_hours = columns_of(levels)
    assert len({level.name for level in levels}) == 8
    assert (levels[0].name, levels[-1].name) == ("peak", "low")
    assert (scale.max(), scale.min()) == (load.max(), load.min())
    net, level_net = load - 0.5 * generation, scale - 0.5 * generation_scale
    assert (level_net.max(), level_net.min()) == (net.max(), net.min())
    assert np.bincount(profile.level).tolist() == level_hours.tolist()
    expected = moments(load, generation, hours)
    assert moments(scale, generation_scale, level_hours) == pytest.approx(expected, rel=1e-3)
    order = np.random.default_rng(seed).permutation(8760)
    shuffled, _ = reduce_profile(load[order], generation[order], hours, 8, generation_share=0.5)
    assert shuffled == levels


@pytest.mark.parametrize("seed", range(60))
def test_any_small_profile_reduces(seed):
    random = np.random.default_rng(seed)
    rows, count = random.integers(1, 30), int(random.integers(1, 12))
    load, generation, hours = random.integers(0, [[6], [random.integers(1, 4)], [3]], (3, rows)) / 2
    levels, profile = reduce_profile(load, generation, hours, count)
    scale, _, level_hours = columns_of(levels)
    assert level_hours.sum() == hours.sum()
    assert len(scale) <= count or sum(level.name.startswith("mid") for level in levels) <= 1
    for index, level_scale in enumerate(scale):
        members = load[profile.level == index]
        assert members.min() <= level_scale <= members.max()


def test_levels_cost_what_the_hours_do(tmp_path):
    (tmp_path / "year.csv").write_text(text_of([("load", "pv"), *zip(*year(0), strict=True)]))
    (tmp_path / "f.m").write_text(MATPOWER_CASE)
    (tmp_path / "case.yaml").write_text(
        "network: {file: f.m, generators: [{bus: 3, p_kw: 1500}]}\nprofile: {file: year.csv}\n"
    )
    study = load_case(tmp_path / "case.yaml").study
    reduced, full = (Evaluator(replace(study, hourly=h)).evaluate(Plan()) for h in (False, True))
    assert reduced.loss_cost == pytest.approx(full.loss_cost, rel=1e-3)
    assert reduced.loss_cost != full.loss_cost


def test_more_levels_than_were_asked_for_are_told_of():
    profile = "profile={rows: [1, 0.7, 0.5], hours_per_row: 2920, levels: 1}"
    notes = load_case(CASES / "14bus.yaml", overrides=["levels=null", profile]).notes
    assert "Keeping the profile's extremes takes 3 levels, not 1." in notes
