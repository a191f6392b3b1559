import contextlib
import copy
import json
import random
import sys
from pathlib import Path

import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
import simbench
from pandapower.control import ConstControl

from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.model.errors import InputError
from capalloc_cli.model.plan import Plan
from capalloc_cli.readers.case.loading import load_case
from capalloc_cli.readers.formats.pandapower_file import parse_net
from capalloc_cli.reports.case_file import case_to_yaml
from tests.support.loading import FEEDER, assert_matches_pandapower, base_state, load_text, refusal

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning"),
]


def read(folder, net, **options):
    return load_text(folder, pp.to_json(net), "net.json", **options)


@pytest.fixture(scope="module")
def template():
    return pn.create_cigre_network_mv()


@pytest.fixture
def net(template):
    return copy.deepcopy(template)


@pytest.mark.parametrize(
    ("make", "buses", "loss_kw", "vmin_pu"),
    [
        (pn.create_cigre_network_mv, 15, 303.582, 0.92298),
        (pn.mv_oberrhein, 179, 1017.697, 0.97562),
        (lambda: simbench.get_simbench_net("1-MV-urban--0-sw"), 144, 294.141, 0.96616),
        (lambda: simbench.get_simbench_net("1-MVLV-urban-all-0-sw"), 10458, 1250.454, 0.91299),
    ],
)
def test_reference_networks(tmp_path, make, buses, loss_kw, vmin_pu):
    net = make()
    net.pop("profiles", None)
    loaded = read(tmp_path, net)
    state = base_state(loaded)
    assert loaded.study.network.bus_count == buses
    assert state.loss_kw == pytest.approx(loss_kw, abs=0.001)
    assert state.vmin_pu == pytest.approx(vmin_pu, abs=1e-5)
    assert load_text(tmp_path, case_to_yaml(loaded)).input_hash == loaded.input_hash


@pytest.mark.parametrize("make", [pn.example_simple, pn.create_cigre_network_lv, pn.case14])
def test_other_networks(tmp_path, make):
    net = make()
    assert_matches_pandapower(read(tmp_path, net), net)


def test_a_file_as_pandapower_ships_it():
    path = Path(pn.__file__).parent / "mv_oberrhein.json"
    assert_matches_pandapower(load_case(path), pp.from_json(path))


def random_tap(draw, sides):
    kind = draw.choice(["Ratio", "Ratio", "Symmetrical", "Ideal", None])
    percent, degree = draw.choice([(1.5, 0), (0, 1)] if kind == "Ideal" else [(1.5, 0), (2, 20)])
    return {
        "tap_side": draw.choice(sides),
        "tap_pos": draw.randint(-2, 3),
        "tap_neutral": draw.randint(0, 1),
        "tap_step_percent": percent,
        "tap_step_degree": degree,
        "tap_changer_type": kind,
    }


def add_random_branches(net, draw):
    for low in (1, 9):
        trafo = pp.create_transformer_from_parameters(
            net, 0, low, 25, 115, 20.5, draw.choice([0, 0.4]), 11, 30, draw.choice([0, 0.6]), 150,
            parallel=draw.randint(1, 2), **random_tap(draw, ["hv", "lv"]),
        )  # fmt: skip
    if draw.random() < 0.5:
        pp.create_switch(net, draw.choice([0, 9]), trafo, "t", closed=False)
    if draw.random() < 0.3:
        net.trafo[["leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"]] = (0.3, 0.8)
    spare = pp.create_bus(net, 20, in_service=False)
    pp.create_load(net, spare, 1, 1)
    tree = [(draw.choice([1, 2, 3, 4, 5, 6, 7, 8, 9][: bus - 1]), bus) for bus in range(2, 10)]
    for number, ends in enumerate([*tree, (2, 7), (8, 3), (4, 9), (5, spare)]):
        line = pp.create_line_from_parameters(
            net, *ends, draw.uniform(0.5, 3), 0.3, 0.2, 250, 0.3,
            parallel=draw.randint(1, 2), g_us_per_km=2, in_service=number != 8,
        )  # fmt: skip
        for bus in ends if 8 < number < 11 else ():
            pp.create_switch(net, bus, line, "l", closed=draw.random() < 0.5)
    pp.create_switch(net, 5, 6, "b", closed=draw.random() < 0.7, z_ohm=draw.choice([0, 0.5]))
    pp.create_impedance(net, 3, 4, 0.02, 0.05, 10, gf_pu=0.001, bf_pu=0.01)
    low = pp.create_bus(net, 10)
    pp.create_impedance(net, 8, low, 0.01, 0.04, 5, gf_pu=0.001, bf_pu=-0.01)
    pp.create_load(net, low, 1, 0.5, const_z_p_percent=30, const_i_q_percent=60)


def add_random_trafo3w(net, draw):
    middle, low = pp.create_bus(net, 10), pp.create_bus(net, 6)
    tap = random_tap(draw, ["hv", "mv", "lv"])
    trafo = pp.create_transformer3w_from_parameters(
        net, 2, middle, low, 21, 10.5, 6, 10, 6, 5, 8, 7, 9, 0.3, 0.3, 0.32, 12, 0.5, 30, 150,
        tap_at_star_point=tap["tap_changer_type"] != "Ideal" and draw.random() < 0.5, **tap,
    )  # fmt: skip
    pp.create_load(net, middle, 1, 0.6)
    if draw.random() < 0.3:
        pp.create_switch(net, low, trafo, "t3", closed=False)
    else:
        pp.create_load(net, low, 0.7, 0.2)


def add_random_devices(net, draw):
    def bus():
        return draw.randint(1, 9)

    for _ in range(5):
        pp.create_load(net, bus(), 1, 0.5, scaling=draw.random(), in_service=draw.random() < 0.8)
    pp.create_sgen(net, bus(), 2, -0.3, scaling=draw.random())
    pp.create_storage(net, bus(), draw.uniform(-1, 1), 2, q_mvar=0.1, scaling=0.8)
    pp.create_gen(net, 7, 1, 1.0, scaling=0.5, in_service=draw.random() < 0.5)
    pp.create_shunt(net, bus(), -0.3, 0.002, vn_kv=21, step=draw.randint(0, 3), max_step=3)
    pp.create_ward(net, bus(), 0.2, 0.1, 0.3, -0.2)
    pp.create_motor(net, bus(), 0.4, 0.85, efficiency_percent=92, loading_percent=80)


@pytest.fixture(scope="module")
def bare_buses():
    net = pp.create_empty_network(f_hz=60, sn_mva=7)
    pp.create_ext_grid(net, pp.create_bus(net, 110), 1.02, 10)
    pp.create_buses(net, 9, 20)
    return net


@pytest.mark.parametrize("seed", range(12))
def test_random_networks(tmp_path, bare_buses, seed):
    net, draw = copy.deepcopy(bare_buses), random.Random(seed)
    add_random_branches(net, draw)
    add_random_trafo3w(net, draw)
    add_random_devices(net, draw)
    net.user_pf_options = draw.choice(
        [{}, {}, {"trafo_model": "pi"}, {"voltage_depend_loads": False, "switch_rx_ratio": 1}]
    )
    loaded = read(tmp_path, net)
    assert_matches_pandapower(loaded, net)
    assert load_text(tmp_path, case_to_yaml(loaded)).input_hash == loaded.input_hash
    labels = loaded.study.network.buses.labels
    assert all(labels[bus].isdigit() for bus in loaded.study.banks.candidates)


def test_tables_of_taps_and_steps(tmp_path, net):
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [0, 1], "voltage_ratio": [1, 1.03], "angle_deg": [0, 2]}
        | {"vk_percent": [12, 13], "vkr_percent": [0.16, 0.2]}
    )
    columns = ["tap_dependency_table", "id_characteristic_table", "tap_pos", "tap_side"]
    net.trafo.loc[0, columns] = [True, 0, 1, "lv"]
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-0.3, -1], "p_mw": [0, 0.01]}
    )
    pp.create_shunt(
        net, 5, -9, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0
    )
    assert_matches_pandapower(read(tmp_path, net), net)
    net.trafo.loc[0, "tap_pos"] = 2
    assert "trafo 0: trafo_characteristic_table has no step 2" in refusal(read, tmp_path, net)


@pytest.mark.parametrize(
    "options", [{}, {"calculate_voltage_angles": False}, {"neglect_open_switch_branches": True}]
)
def test_second_tap_changer_and_slack_gen(tmp_path, net, options):
    second = {"side": "lv", "pos": 2, "neutral": 0, "step_percent": 1, "changer_type": "Ratio"}
    for key, value in second.items():
        net.trafo[f"tap2_{key}"] = value
    net.trafo.loc[0, "shift_degree"] += 2
    net.switch.loc[4, "closed"] = True
    net.ext_grid["in_service"] = False
    pp.create_gen(net, 0, 5, 1.02, slack=True)
    net.user_pf_options = options
    assert_matches_pandapower(read(tmp_path, net), net)


@pytest.mark.parametrize("version", ["2.14.0", pp.__format_version__])
def test_taps_as_pandapower_2_wrote_them(tmp_path, net, version):
    net.trafo = net.trafo.assign(
        tap_changer_type="Ratio", tap_side="hv", tap_pos=-2, tap_neutral=0, tap_step_percent=1.5
    )
    old = copy.deepcopy(net)
    old.trafo = old.trafo.drop(columns="tap_changer_type").assign(tap_phase_shifter=False)
    old.version = old.format_version = version
    assert_matches_pandapower(read(tmp_path, old), net)


def test_ratings_are_reported_as_pandapower_loads_them(tmp_path, net):
    net.line.loc[0, ["df", "parallel"]] = [0.4, 2]
    net.trafo.loc[0, "df"] = 0.9
    pp.runpp(net, numba=False)
    violations = Evaluator(read(tmp_path, net).study).evaluate(Plan()).violations
    loading = {v.element: 100 * v.value / v.limit for v in violations if not v.enforced}
    assert loading["line 0"] == pytest.approx(net.res_line.loading_percent[0])
    assert loading["trafo 0"] == pytest.approx(net.res_trafo.loading_percent[0])


def test_what_is_not_modelled_is_named(tmp_path, net):
    pp.create_xward(net, 3, 1, 1, 1, 1, 1, 1, 1)
    pp.create_dcline(net, 3, 4, 1, 1, 0, 1, 1)
    pp.create_asymmetric_load(net, 3, 0.1)
    pp.create_svc(net, 3, 1, -10, 1, 140, in_service=False)
    pp.create_impedance(net, 3, 4, 0.1, 0.1, 1, rtf_pu=0.2)
    net.line.loc[2, "length_km"] = float("nan")
    net.user_pf_options = {"enforce_q_lims": True}
    places = {line.split(": ")[1] for line in refusal(read, tmp_path, net).splitlines()}
    assert places == {
        *("xward 0", "dcline 0", "asymmetric_load 0", "impedance 0", "line 2", "user_pf_options")
    }


def test_an_unsupplied_load_is_not_dropped(tmp_path, net):
    pp.create_load(net, pp.create_bus(net, 20), 1)
    assert "load 18: bus 15 is not supplied" in refusal(read, tmp_path, net)


def test_controllers_are_told_of_and_kept_for_export(tmp_path, net):
    ConstControl(net, "load", "p_mw", [0])
    loaded = read(tmp_path, net)
    assert any("controller 0" in note for note in loaded.notes)
    again = pp.from_json_string(pp.to_json(parse_net(loaded.network_content, "")))
    assert isinstance(again.controller.object[0], ConstControl)
    assert pp.toolbox.nets_equal(again, pp.from_json_string(pp.to_json(net)))


def test_a_star_with_a_negative_resistance(tmp_path, net):
    middle, low = pp.create_bus(net, 10), pp.create_bus(net, 6)
    pp.create_transformer3w_from_parameters(
        net, 3, middle, low, 20, 10, 6, 5, 5, 5, 8, 7, 9, 0.2, 0.9, 0.3, 12, 0.5
    )
    pp.create_loads(net, [middle, low], 0.3, 0.2)
    loaded = read(tmp_path, net)
    assert min(row["r_ohm"] for row in loaded.case.network.transformers) < 0
    assert_matches_pandapower(loaded, net)
    assert load_text(tmp_path, case_to_yaml(loaded)).input_hash == loaded.input_hash
    text = FEEDER + "  transformers: [{from: 3, to: 4, r_ohm: -1, x_ohm: 1}]\n"
    assert "must be 0 or more" in refusal(load_text, tmp_path, text)


def test_a_taps_angle_counts_with_angles_off(tmp_path, net):
    net.switch["closed"] = True
    net.trafo.loc[0, "shift_degree"] += 2
    taps = {"changer_type": "Ideal", "side": "hv", "pos": 1, "neutral": 0, "step_degree": 3}
    for key, value in taps.items():
        net.trafo.loc[0, f"tap_{key}"] = value
    net.user_pf_options = {"calculate_voltage_angles": False}
    assert_matches_pandapower(read(tmp_path, net), net)


def test_a_line_to_a_dead_bus_is_charged_though_open_switches_are_neglected(tmp_path, net):
    dead = pp.create_bus(net, 20, in_service=False)
    pp.create_line_from_parameters(net, 5, dead, 20, 0.3, 0.2, 300, 0.3)
    net.user_pf_options = {"neglect_open_switch_branches": True}
    assert_matches_pandapower(read(tmp_path, net), net)


def test_a_file_of_version_1(tmp_path, net):
    net.trafo = net.trafo.assign(
        tap_changer_type="Ratio", tap_side="hv", tap_pos=-2, tap_neutral=0, tap_step_percent=1.5
    )
    pp.create_sgen(net, 5, 0.8, 0.1)
    pp.create_shunt(net, 7, -0.3)
    former = {"tap_side": "tp_side", "tap_pos": "tp_pos", "tap_neutral": "tp_mid"}
    former |= {"tap_step_percent": "tp_st_percent", "vk_percent": "vsc_percent"}
    former |= {
        "vkr_percent": "vscr_percent",
        "p_mw": "p_kw",
        "q_mvar": "q_kvar",
        "sn_mva": "sn_kva",
    }
    old = {"parameters": {"parameter": {"version": 1.4, "f_hz": 50.0}}}
    for key in ("bus", "line", "trafo", "switch", "ext_grid", "load", "sgen", "shunt"):
        table = net[key].drop(columns="tap_changer_type", errors="ignore").rename(columns=former)
        for column in {"p_kw", "q_kvar", "sn_kva"} & set(table):
            table[column] *= -1000 if key == "sgen" else 1000
        old[key] = json.loads(table.to_json(double_precision=15))
    loaded = load_text(tmp_path, json.dumps(old), "net.json")
    assert_matches_pandapower(loaded, net)
    assert_matches_pandapower(loaded, parse_net(loaded.network_content, ""))


@pytest.mark.parametrize("key", ["_module", "\\u005fmodule", "_mod\\ud800ule"])
@pytest.mark.parametrize("place", ["line", "f_hz", "controller"])
def test_a_file_cannot_choose_a_module_to_import(tmp_path, monkeypatch, net, place, key):
    (tmp_path / "planted.py").write_text("Thing = str")
    monkeypatch.syspath_prepend(tmp_path)
    planted = f'{{"{key}": "planted", "_class": "Thing", "_object": "x"}}'
    net.line["remark"] = "here"
    net.controller.loc[0, ["object", "in_service"]] = ["here", False]
    document = json.loads(pp.to_json(net))
    entries = document["_object"]
    if place == "f_hz":
        entries[place] = json.loads(planted)
    else:
        entries[place]["_object"] = entries[place]["_object"].replace('"here"', planted)
    text = json.dumps(document)
    if place == "controller":
        assert parse_net(text.encode(), "net.json")["controller"] == entries["controller"]
    else:
        assert ":Thing', which is not loaded" in refusal(load_text, tmp_path, text, "net.json")
        assert ":Thing', which is not loaded" in refusal(parse_net, text.encode(), "net.json")
    assert "planted" not in sys.modules


def test_a_table_cannot_be_another_file(tmp_path, net):
    document = json.loads(pp.to_json(net))
    (tmp_path / "other.json").write_text(document["_object"]["line"]["_object"])
    document["_object"]["line"]["_object"] = str(tmp_path / "other.json")
    assert "line: is damaged" in refusal(parse_net, json.dumps(document).encode(), "net.json")


def test_only_the_export_needs_the_extra(tmp_path, monkeypatch, net):
    text = pp.to_json(net)
    monkeypatch.setitem(sys.modules, "pandapower", None)
    assert load_text(tmp_path, text, "net.json").study.balanced.bus_count == 15
    assert "[pandapower]" in refusal(parse_net, text.encode(), "net.json")


def test_damaged_cells_raise_only_input_errors(tmp_path, net):
    draw, sample = random.Random(3), pp.to_json(net)
    loaded = 0
    for _ in range(40):
        document = json.loads(sample)
        entry = document["_object"][draw.choice(["bus", "line", "trafo", "switch", "ext_grid"])]
        table = json.loads(entry["_object"])
        cells = draw.choice([*table["data"], table["index"], table["columns"]])
        cells[draw.randrange(len(cells))] = draw.choice([None, 0, -1, 1e-300, 1e300, "x", [], {}])
        entry["_object"] = json.dumps(table)
        with contextlib.suppress(InputError):
            loaded += bool(load_text(tmp_path, json.dumps(document), "net.json"))
    assert 0 < loaded < 40
    assert "not valid JSON" in refusal(load_text, tmp_path, sample[:5000], "net.json")
