"""A circuit in a case: its keys, its shapes, and the commands that take it."""

import pickle

import numpy as np
import pytest

from capalloc_cli import api
from capalloc_cli.engine.opendss.process import engine_for
from capalloc_cli.model.errors import InputError
from capalloc_cli.readers.case.loading import load_case
from tests.support.circuits import DAILY_SHAPES, EXAMPLE, feeder, load_circuit, write_circuit
from tests.support.engine_calls import loss_kw_by_step


def test_every_way_to_name_a_circuit_gives_one_study(tmp_path):
    bare = load_circuit(tmp_path, feeder(), "banks.max_per_bus=1")
    write_circuit(tmp_path, "! other comments\n" + feeder(), "script.txt")
    (tmp_path / "case.yaml").write_text("network: {file: script.txt}\nbanks: {max_per_bus: 1}")
    (tmp_path / "study.yaml").write_text("banks: {max_per_bus: 1}")
    others = [
        api.load_case(tmp_path / "case.yaml"),
        api.load_case(tmp_path / "script.txt", study=tmp_path / "study.yaml"),
        api.load_case({"network": tmp_path / "Master.dss", "banks": {"max_per_bus": 1}}),
        pickle.loads(pickle.dumps(bare)),
    ]
    assert {case.input_hash for case in others} == {bare.input_hash}
    assert (bare.study.banks.model, bare.study.limits.enforce_network) == ("impedance", False)


def test_the_hash_follows_the_circuit_and_its_shapes(tmp_path):
    shaped = feeder(DAILY_SHAPES)
    cases = [
        load_circuit(tmp_path, shaped),
        load_circuit(tmp_path, shaped.replace("kw=900", "kw=901")),
        load_circuit(tmp_path, shaped, "profile.shapes=daily"),
        load_circuit(tmp_path, shaped, "profile.shapes=yearly"),
        load_circuit(tmp_path, shaped, "profile={shapes: daily, levels: 4}"),
        load_circuit(tmp_path, shaped.replace(".38", ".39"), "profile.shapes=daily"),
    ]
    assert len({case.input_hash for case in cases}) == len(cases)


def test_bus_labels_in_any_case(tmp_path):
    case = load_circuit(tmp_path, feeder(), "banks.candidates=[A, B, D]", "banks.forbidden=[b]")
    assert case.study.banks.candidates.tolist() == [case.study.grid.bus_index["a"]]
    assert "Not candidates, lacking three live phases: D." in case.notes


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("network.base_kv=11", "does not apply to an OpenDSS circuit"),
        ("network.loads=[{bus: a, p_kw: 1}]", "does not apply to an OpenDSS circuit"),
        ("network.sources.0.voltage_pu=1", "does not apply to an OpenDSS circuit"),
        ("banks.model=power", "constant impedance"),
        ("banks.forbidden=[haed]", "did you mean head"),
        ("profile.shapes=weekly", "not one of 'daily' or 'yearly'"),
        ("profile.shapes=daily", "nothing in the circuit has a daily shape"),
        ("profile={shapes: daily, rows: [1]}", "does not go with `shapes`"),
        ("profile={shapes: daily, levels: 0}", "must be at least 1"),
        ("profile.levels=4", "has nothing to follow"),
    ],
)
def test_keys_that_cannot_apply_are_refused(tmp_path, override, words):
    with pytest.raises(InputError, match=words) as caught:
        load_circuit(tmp_path, feeder(), override)
    assert caught.value.problems[0].file == f"--set {override}"


def test_shapes_are_refused_for_a_balanced_case():
    with pytest.raises(InputError, match="only an OpenDSS circuit has shapes"):
        api.load_case(EXAMPLE.parents[1] / "33bus.yaml", overrides=["profile.shapes=daily"])


def test_a_circuit_is_not_converted():
    with pytest.raises(InputError, match="would lose this circuit's phases"):
        load_case(EXAMPLE).portable()


@pytest.mark.parametrize(
    ("end", "overrides", "step_hours", "count"),
    [
        ("Set mode=daily", [], 1, 24),
        ("Solve mode=d stepsize=30m number=1", [], 0.5, 48),
        ("Set mode=daily stepsize=1s", [], 0.25, 96),
        ("Set mode=daily number=168", [], 1, 168),
        ("Set mode=yearly number=720", [], 1, 8760),
        ("Set mode=yearly", ["profile.shapes=daily"], 1, 24),
    ],
)
def test_the_run_of_time(tmp_path, end, overrides, step_hours, count):
    study = load_circuit(tmp_path, feeder(DAILY_SHAPES, end=end), *overrides).study
    assert (study.network.shapes.step_hours, len(study.profile.hours)) == (step_hours, count)
    assert study.profile.hours.sum() == pytest.approx(8760)
    assert sum(level.hours for level in study.levels) == pytest.approx(8760)


@pytest.mark.parametrize("solar_kw", [0, 2500])
def test_a_few_steps_keep_the_extremes_and_the_losses(tmp_path, solar_kw):
    sun = " ".join(f"{value:.3f}" for value in np.sin((np.arange(24) - 6) * np.pi / 12).clip(0))
    solar = f"New LoadShape.sun 24 1 [{sun}]\nNew Generator.g bus1=c kw={solar_kw} pf=1 daily=sun"
    study = load_circuit(tmp_path, feeder(DAILY_SHAPES, solar), "profile.shapes=daily").study
    loss_kw, load_kw = np.transpose(
        engine_for(study.network).on_copy(loss_kw_by_step, "daily", 1, 24)
    )
    steps = [level.shape_step for level in study.levels]
    assert len(steps) == 8
    assert {load_kw.argmax(), load_kw.argmin()} <= set(steps)
    hours = [level.hours for level in study.levels]
    assert loss_kw[steps] @ hours == pytest.approx(loss_kw.sum() * 365, rel=0.02)


def test_levels_on_a_script_in_daily_mode_are_warned_of(tmp_path):
    case = load_circuit(tmp_path, feeder(DAILY_SHAPES, end="Set mode=daily"), "levels=[{scale: 1}]")
    assert case.study.profile is None
    assert "draw 990 to 2,472 kW, but the case scales their 3,000 kW" in case.warnings[0]
