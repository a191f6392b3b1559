"""The reduction of a profile to levels."""

from dataclasses import replace

import numpy as np
import pytest

from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.model.plan import Plan
from capalloc_cli.readers.builder.levels import reduce_profile
from capalloc_cli.readers.case.loading import load_case
from tests.support.loading import CASES
from tests.support.samples import MATPOWER_CASE, text_of


def year(seed):
    """Load with daily and seasonal swings, and solar generation under passing clouds."""
    random, hour = np.random.default_rng(seed), np.arange(8760)
    load = 0.6 - 0.2 * np.cos((hour - 5) * np.pi / 12) + 0.1 * np.cos(hour * np.pi / 4380)
    sun = np.maximum(-np.cos(hour * np.pi / 12), 0) * random.uniform(0.2, 1, 365).repeat(24)
    return (load + random.normal(0, 0.04, 8760)).round(4), sun.round(4)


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
