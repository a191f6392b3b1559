"""The grid that is made of a circuit."""

import re

import numpy as np
import pytest

from capalloc_cli import api
from capalloc_cli.engine.opendss.process import engine_for
from tests.support.circuits import (
    EXAMPLE,
    EXISTING_BANK,
    LOOP,
    REGULATOR,
    VOLTAGE_BASES,
    feeder,
    load_circuit,
    public_circuit,
    write_circuit,
)
from tests.support.engine_calls import loss_kw
from tests.support.running import capalloc, result_of, words
from tests.support.unbalanced import plain_opendss

STEP_DOWN = "New Transformer.t phases=3 buses=[c low] kvs=[12.47 4.16] conns=[{}]"


def by_bus(grid, values):
    return dict(zip(grid.bus_labels, np.asarray(values).tolist(), strict=True))


def candidates(case):
    return {case.study.grid.bus_labels[bus] for bus in case.study.banks.candidates}


def test_the_grid(tmp_path):
    (tmp_path / "xy.csv").write_text("bus,x,y\nA, 1, 2\nd 3.5 -4 ! the end\nelsewhere,0,0\n")
    end = "Set LoadMult=0.5\nBuscoords xy.csv\nSetBusXY bus=b x=7 y=8"
    case = load_circuit(tmp_path, feeder(LOOP, EXISTING_BANK, end=end))
    grid = case.study.grid
    assert by_bus(grid, grid.distance_km) == {"head": 0, "a": 2, "b": 4, "c": 6, "d": 5}
    assert by_bus(grid, grid.load_kva)["c"] == 600 + 400j
    assert grid.node_phase[grid.node_bus == grid.bus_index["d"]].tolist() == [2]
    assert grid.coordinates[[1, 2, 4]].tolist() == [[1, 2], [7, 8], [3.5, -4]]
    assert len(grid.from_bus) == 5
    (bank,) = grid.existing_banks
    assert (bank.name, bank.bus, bank.kvar, bank.phases) == ("old", "b", 300, (1, 2, 3))
    assert "5 buses and 13 nodes at 12.47 kV and 60 Hz, 5 lines, 1 existing bank" in case.notes[0]
    assert not case.warnings


@pytest.mark.parametrize(
    ("neutral", "floats"),
    [
        ("~ wdg=2 rneut=5", False),
        ("~ wdg=2 rneut=0 xneut=3000", True),
        ("New Reactor.n phases=1 bus1=x.4 r=5 x=0", False),
        ("New Reactor.n phases=1 bus1=x.4 r=1e6 x=0", True),
    ],
)
def test_a_neutral_behind_a_high_impedance_floats(tmp_path, neutral, floats):
    step_down = STEP_DOWN.format("delta wye").replace("low", "x.1.2.3.4")
    grid = load_circuit(tmp_path, feeder(step_down, neutral)).study.grid
    assert grid.to_phase("x", 1) == (2 if floats else None)


def test_default_candidates_leave_out_regulators_laterals_and_the_substation(tmp_path):
    assert candidates(load_circuit(tmp_path, feeder(REGULATOR))) == {"a", "b", "c"}
    example = api.load_case(EXAMPLE)
    assert not candidates(example) & {"grid", "sub", "bridge", "bridge_reg", "elm", "foundry_lv"}
    assert len(candidates(example)) == 14


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("Open Line.c 2", "1,200.0 kW of load, 40.0% of all"),
        ("Line.b.enabled=no", "2,100.0 kW of load, 70.0% of all"),
        ("Load.d.bus1=d.1", "300.0 kW of load, 10.0% of all"),
        ("Open Line.c 1 3", "400.0 kW of load"),
        ("New SwtControl.s SwitchedObj=Line.c Action=open Delay=0", "1,200.0 kW of load"),
        ("Line.c.enabled=no\nNew Generator.g bus1=c kv=12.47 kw=1500", "1,200.0 kW of load"),
    ],
)
def test_dead_load_is_warned_of_in_the_result(tmp_path, lines, words):
    case = load_circuit(tmp_path, feeder(lines))
    assert any(words in warning for warning in api.evaluate(case, "a:150").warnings)
    assert ("c" in candidates(case)) == ("Load.d" in lines)


@pytest.mark.parametrize(
    ("bank", "words"),
    [
        ("bus1=b kv=7.2", "gives 300 kvar on the 12.47 kV of bus b"),
        ("bus1=d.2 phases=1 kv=12.47", "gives 33 kvar"),
        ("bus1=d.2 phases=1 kv=7.2", None),
        ("bus1=b.1.2 phases=1 conn=delta kv=12.47", None),
        ("bus1=b bus2=b.4.4.4 kv=12.47", None),
        ("bus1=c bus2=beyond kv=1", None),
    ],
)
def test_a_bank_of_the_wrong_voltage_is_warned_of(tmp_path, bank, words):
    warnings = load_circuit(tmp_path, feeder(f"New Capacitor.x {bank} kvar=100")).warnings
    assert [words in warning for warning in warnings] == [True] * bool(words)


@pytest.mark.parametrize("bases", ["", "Set VoltageBases=[12.47 0.48]\nCalcV\n", "CalcV\n"])
def test_missing_voltage_bases_come_from_the_ratings(tmp_path, bases):
    service = "New Transformer.s phases=1 buses=[d.2 house.1] kvs=[7.2 0.12] kvas=[25 25]"
    script = feeder(STEP_DOWN.format("wye wye"), service).replace(VOLTAGE_BASES, bases)
    case = load_circuit(tmp_path, script)
    base_kv = by_bus(case.study.grid, case.study.grid.base_kv)
    assert [base_kv[b] for b in ("d", "low", "house")] == pytest.approx([12.47, 4.16, 0.208], 1e-3)
    assert any("voltage base" in note for note in case.notes)
    assert 0.9 < api.evaluate(case, "a:150").base.levels[0].vmin_pu < 1.02


@pytest.mark.parametrize(
    ("transformer", "grounded"),
    [
        (STEP_DOWN.format("wye wye"), True),
        (STEP_DOWN.format("delta wye"), True),
        (STEP_DOWN.format("wye delta"), False),
        (STEP_DOWN.format("delta wye") + " wdg=2 bus=low.1.2.3.4", False),
        (STEP_DOWN.format("delta wye") + " wdg=2 bus=low.1.2.3.4 rneut=2", True),
        (
            STEP_DOWN.format("delta wye")
            + " wdg=2 bus=low.1.2.3.4\nNew Reactor.n low.4 phases=1 r=5 x=0",
            True,
        ),
    ],
)
def test_grounding(tmp_path, transformer, grounded):
    circuit = load_circuit(tmp_path, feeder(transformer)).study.network
    assert by_bus(circuit.grid, circuit.grid.grounded)["low"] == grounded
    assert by_bus(circuit.grid, circuit.grid.grounded)["c"]
    assert circuit.grid.node_phase.max() == 3


LOW_LINE = "New Line.{0} phases={1} bus1=x{2} bus2={0}{2} r1=.03 x1=.01 r0=.05 x0=.02 length=1\n"
LOW_LOADS = (
    LOW_LINE.format("y", 3, "{nodes}")
    + "New Load.y bus1=y{nodes} conn=delta kv={kv} kw=30\n"
    + "New Load.one bus1=y.1.2 phases=1 conn=delta kv={kv} kw=20\n"
)
DELTA = "New Transformer.t buses=[c x{}] conns=[wye delta] kvs=[12.47 {}] kvas=[150 150] xhl=3\n"
CENTRE_TAP = (
    "New Transformer.t phases=1 windings=3 buses=[c.1 x.1.0 x.0.2] kvs=[7.2 .12 .12] "
    "kvas=[75 75 75] xhl=2 xht=2 xlt=1.3\n"
)
UNIT = "New Transformer.{} phases=1 buses=[c.{} x.{}] kvs=[7.2 {}] kvas=[75 75] xhl=2\n"


@pytest.mark.parametrize(
    ("grounding", "service", "nodes", "kv"),
    [
        ("ungrounded", DELTA.format("", 0.48) + LOW_LINE.format("z", 2, ".1.3"), ".1.2.3", 0.48),
        (
            "ungrounded",
            DELTA.format("", 0.24) + "New Capacitor.n x.1 phases=1 kv=0.139 cuf=0.002\n",
            ".1.2.3",
            0.24,
        ),
        ("high-leg", CENTRE_TAP + UNIT.format("u", 2, "2.3", 0.24), ".1.2.3", 0.24),
        ("high-leg", UNIT.format("a", 2, "2.3", 0.24) + CENTRE_TAP, ".1.2.3", 0.24),
        ("corner-grounded", DELTA.format(".1.2.0", 0.48), ".1.2.0", 0.48),
        (
            "corner-grounded",
            DELTA.format("", 0.48) + "New Reactor.g x.3 phases=1 r=.01 x=0\n",
            ".1.2.3",
            0.48,
        ),
        (
            "corner-grounded",
            UNIT.format("a", 1, "1.0", 0.24) + UNIT.format("b", 2, "0.2", 0.24),
            ".1.2.0",
            0.24,
        ),
    ],
)
def test_a_delta_is_held_line_to_line_at_its_own_voltage(tmp_path, grounding, service, nodes, kv):
    script = feeder(service, LOW_LOADS.format(nodes=nodes, kv=kv)).replace(
        "0.48]\nCalc", "0.48 0.24 0.208]\nCalc"
    )
    path = write_circuit(tmp_path, script)
    result = result_of("basecase", path, "--set", "limits={scope: all, vmin_pu: 1.1}")
    dss = plain_opendss(script)
    dss.Circuit.SetActiveElement("Line.y")
    volts = dss.CktElement.Voltages().view(complex)[3:]
    expected = {
        (n + 1, (n + 1) % 3 + 1): abs(volts[n] - volts[n - 2]) / kv / 1000 for n in range(3)
    }
    broken = [each for each in result["violations"] if each["kind"] == "vmin_pu"]
    found = {(v["phase"], v["to_phase"]): v["value"] for v in broken if v["element"] == "y"}
    assert found == pytest.approx(expected, abs=1e-5)
    assert 0.85 < result["levels"][0]["vmin_pu"] < result["levels"][0]["vmax_pu"] < 1.02
    assert sum(each["element"] == "z" for each in broken) == ("Line.z" in service)
    assert all(warning.startswith("As the network stands") for warning in result["warnings"])
    assert not any("to_phase" in each for each in broken if each["element"] == "c")
    assert re.search(
        f"line to line, on a base of {kv} kV, at . {grounding}", " ".join(result["notes"])
    )
    assert "(line to line, phases" in words(
        capalloc("basecase", path, "--set", "limits.scope=all").stdout
    )


def test_one_leg_of_a_high_leg_service_is_held_to_ground(tmp_path):
    legs = LOW_LINE.format("leg", 1, ".1") + LOW_LINE.format("high", 1, ".3")
    case = load_circuit(tmp_path, feeder(CENTRE_TAP, UNIT.format("u", 2, "2.3", 0.24), legs))
    base_kv = by_bus(case.study.grid, case.study.grid.base_kv)
    assert [base_kv[bus] / 3**0.5 for bus in ("leg", "high")] == pytest.approx([0.12, 0.208], 1e-3)


@pytest.mark.parametrize(
    "parts",
    [
        CENTRE_TAP,
        UNIT.format("a", 1, "1.0", 0.12) + UNIT.format("b", 2, "2.0", 0.12),
        STEP_DOWN.format("wye delta")
        + "\nNew Line.on bus1=low bus2=far\n"
        + "New Transformer.earth buses=[far none.1.2.3] conns=[wye delta] kvs=[4.16 4.16]\n",
    ],
    ids=["split phase", "open wye", "grounding transformer"],
)
def test_a_grounded_neutral_keeps_voltages_to_ground(tmp_path, parts):
    grid = load_circuit(tmp_path, feeder(parts)).study.grid
    assert not any(grid.to_phase(bus, 1) for bus in grid.bus_labels if bus != "none")


def test_fifty_hertz(tmp_path):
    script = feeder().replace("Clear", "Set DefaultBaseFrequency=50\nClear")
    assert load_circuit(tmp_path, script).study.network.frequency_hz == 50


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected_kw"),
    [  # by DSS C-API 0.14.5, from the files as they are
        ("ieee/34Bus/Run_IEEE34Mod1.dss", 270.098),
        ("ieee/123Bus/Run_IEEE123Bus.DSS", 95.280),
        ("epri/ckt5/Run_ckt5.dss", 266.025),
    ],
)
def test_public_run_files(name, expected_kw):
    circuit = api.load_case(public_circuit(name)).study.network
    assert engine_for(circuit).on_copy(loss_kw) == pytest.approx(expected_kw, rel=1e-5)


@pytest.mark.parametrize(("part", "noted"), [(LOOP, True), (REGULATOR, False)])
def test_a_loop_is_noted(tmp_path, part, noted):
    notes = " ".join(load_circuit(tmp_path, feeder(part)).notes)
    assert ("its buses form 1 loop" in notes) == noted
