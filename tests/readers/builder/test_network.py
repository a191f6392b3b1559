"""Each element written in our terms, against the same element built in pandapower."""

import copy
import math

import numpy as np
import pandapower as pp
import pytest

from capalloc_cli.readers.case.loading import case_from_mapping
from tests.support.loading import assert_matches_pandapower, base_state, refusal


def line(start, end, r_ohm=0.8, x_ohm=0.6, **others):
    return {"from": start, "to": end, "r_ohm": r_ohm, "x_ohm": x_ohm, **others}


def tie(start, end, **others):
    return line(start, end, 0, 0, **others)


def load(bus, **others):
    return {"bus": bus, "p_kw": 300, "q_kvar": 200, **others}


def feeder(base_kv=11, **added):
    network = {"sources": [{"bus": 0}], "lines": [line(0, 1), line(1, 2)], "loads": [load(2)]}
    network |= {kind: network.get(kind, []) + rows for kind, rows in added.items()}
    return case_from_mapping({"network": network | {"base_kv": base_kv}})


def add_line(net, start, end, us=0, **others):
    nf = us * 1000 / (2 * math.pi * 50)
    return pp.create_line_from_parameters(net, start, end, 1, 0.8, 0.6, nf, 1, **others)


@pytest.fixture(scope="module")
def template():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 11)
    pp.create_ext_grid(net, 0)
    add_line(net, 0, 1)
    add_line(net, 1, 2)
    pp.create_load(net, 2, 0.3, 0.2)
    return net


@pytest.fixture
def net(template):
    return copy.deepcopy(template)


ELEMENTS = {
    "parallel line": ({"lines": [line(1, 2)]}, lambda net: add_line(net, 1, 2)),
    "loop with charging": (
        {"lines": [line(0, 2, b_us=900, g_us=20)]},
        lambda net: add_line(net, 0, 2, 900, g_us_per_km=20),
    ),
    "open line": (
        {"lines": [line(0, 2, b_us=900, closed=False)]},
        lambda net: add_line(net, 0, 2, 900, in_service=False),
    ),
    "open at to": (
        {"lines": [line(2, 0, b_us=9000, open_at="to")]},
        lambda net: pp.create_switch(net, 0, add_line(net, 2, 0, 9000), "l", closed=False),
    ),
    "open at from": (
        {"lines": [line(2, 1, b_us=9000, open_at="from")]},
        lambda net: pp.create_switch(net, 2, add_line(net, 2, 1, 9000), "l", closed=False),
    ),
    "zero impedance": ({"lines": [tie(1, 2)]}, lambda net: pp.create_switch(net, 1, 2, "b")),
    "almost zero impedance": (
        {"lines": [line(1, 2, 1e-10, 1e-10)]},
        lambda net: pp.create_switch(net, 1, 2, "b"),
    ),
    "second source": (
        {"sources": [{"bus": 2, "voltage_pu": 1.01, "angle_deg": -1}]},
        lambda net: pp.create_ext_grid(net, 2, 1.01, -1),
    ),
    "capacitor": (
        {"shunts": [{"bus": 1, "kvar": 600, "rated_kv": 12.5, "p_kw": 3}]},
        lambda net: pp.create_shunt(net, 1, -0.6, 0.003, vn_kv=12.5),
    ),
    "reactor": ({"shunts": [{"bus": 2, "kvar": -400}]}, lambda net: pp.create_shunt(net, 2, 0.4)),
    "fixed generator": (
        {"generators": [{"bus": 2, "p_kw": 1500, "q_kvar": -100}]},
        lambda net: pp.create_sgen(net, 2, 1.5, -0.1),
    ),
    "holding generator": (
        {"generators": [{"bus": 2, "p_kw": 500, "voltage_pu": 1.01}]},
        lambda net: pp.create_gen(net, 2, 0.5, 1.01),
    ),
    "current load": (
        {"loads": [load(1, model="current")]},
        lambda net: pp.create_load(net, 1, 0.3, 0.2, const_i_p_percent=100, const_i_q_percent=100),
    ),
    "impedance load": (
        {"loads": [load(1, model="impedance")]},
        lambda net: pp.create_load(net, 1, 0.3, 0.2, const_z_p_percent=100, const_z_q_percent=100),
    ),
}


@pytest.mark.parametrize("element", ELEMENTS)
def test_element_matches_pandapower(net, element):
    added, build = ELEMENTS[element]
    build(net)
    assert_matches_pandapower(feeder(**added), net)


@pytest.mark.parametrize("open_at", [None, "from", "to"])
def test_transformers_in_a_loop_match_pandapower(net, open_at):
    pp.create_load(net, pp.create_bus(net, 0.4), 0.3, 0.2)
    rows = []
    for bus, ratio, shift in ((1, 1, 30), (2, 1.025, 32)):
        pp.create_transformer_from_parameters(
            net, bus, 3, 0.63, 10.5 * ratio, 0.42, 3, 5, 3, 500 / 630, shift
        )
        rows.append(
            {"from": bus, "to": 3, "rated_kva": 630, "r_percent": 3, "x_percent": 4}
            | {"from_kv": 10.5, "to_kv": 0.42, "ratio": ratio, "shift_deg": shift}
            | {"no_load_kw": 3, "no_load_kvar": 4}
        )
    if open_at:
        rows[1]["open_at"] = open_at
        pp.create_switch(net, rows[1][open_at], 1, "t", closed=False)
    net.user_pf_options = {"trafo_model": "pi"}
    loaded = feeder(buses=[{"bus": 3, "base_kv": 0.4}], transformers=rows, loads=[load(3)])
    assert_matches_pandapower(loaded, net)


def test_ratings_in_per_unit():
    branches = feeder(
        lines=[line(2, 3, max_a=100, max_kw=2000, max_kva=2500)]
    ).study.network.branches
    assert branches.max_from_current_pu[2] == pytest.approx(100 * math.sqrt(3) * 11 / 1000)
    assert (branches.max_active_pu[2], branches.max_apparent_pu[2]) == (2, 2.5)
    assert np.isinf(branches.max_to_current_pu[:2]).all()


def test_branch_labels_are_unique():
    network = feeder(lines=[line(1, 2), line(1, 2, name="1-2 (2)"), line(1, 2)]).study.network
    assert network.branches.labels == ("0-1", "1-2", "1-2 (3)", "1-2 (2)", "1-2 (4)")


def test_one_bus_gives_its_voltage_to_those_on_its_lines():
    loaded = feeder(
        base_kv=None,
        buses=[{"bus": 1, "base_kv": 11}, {"bus": 4, "base_kv": 0.4}],
        transformers=[line(2, 3, 0.002, 0.01)],
        lines=[line(3, 4)],
    )
    assert loaded.study.network.buses.base_kv.tolist() == [11, 11, 11, 0.4, 0.4]


def test_a_loop_of_ties_is_opened_and_keeps_its_charging():
    ring = feeder(lines=[tie(2, 3), tie(3, 4), tie(4, 2, b_us=500)], loads=[load(4)])
    plain = feeder(lines=[tie(2, 3, b_us=500)], loads=[load(3)])
    assert ring.study.network.branch_count == 4
    assert any("no impedance" in note and "4-2" in note for note in ring.notes)
    assert base_state(ring).loss_kw == pytest.approx(base_state(plain).loss_kw, rel=1e-9)


def test_ties_between_buses_held_at_one_voltage():
    holder = {"p_kw": 100, "voltage_pu": 1}
    tied = feeder(
        sources=[{"bus": 5}],
        lines=[tie(0, 4), tie(4, 5), tie(2, 3), tie(6, 4)],
        generators=[holder | {"bus": bus} for bus in (2, 3, 6)],
    )
    plain = feeder(generators=[holder | {"bus": 2}] * 2)
    assert len(tied.study.network.held_buses) == 1
    assert base_state(tied).loss_kw == pytest.approx(base_state(plain).loss_kw, rel=1e-7)


def test_an_empty_bus_behind_an_open_switch_is_left_out():
    loaded = feeder(lines=[line(1, "spare", closed=False)])
    assert loaded.study.network.buses.labels == ("0", "1", "2")
    assert any("left out" in note and "spare" in note for note in loaded.notes)


@pytest.mark.parametrize(
    ("added", "expected"),
    [
        ({"lines": [line(7, 8)]}, "network.lines.2: buses 7, 8 are not supplied"),
        ({"lines": [line(2, 3, closed=False)], "loads": [load(3)]}, "bus 3 is not supplied"),
        ({"loads": [load(9)]}, "network.loads.1.bus: load on unknown bus '9'"),
        ({"sources": [{"bus": 9}]}, "source on unknown bus '9'"),
        ({"sources": [{"bus": 0}]}, "under sources twice"),
        ({"lines": [line(2, 2)]}, "joins bus '2' to itself"),
        ({"buses": [{"bus": 2, "base_kv": 0.4}]}, "cannot join bus 1 at 11 kV to bus 2 at 0.4 kV"),
        ({"buses": [{"bus": 2, "vmin_pu": 1.1, "vmax_pu": 0.9}]}, "above vmax_pu"),
        ({"transformers": [line(2, 3, from_kv=11, to_kv=0.4)]}, "give each side's base_kv"),
        ({"transformers": [line(2, 3, x_percent=4)]}, "give the impedance one way"),
        ({"transformers": [tie(1, 2, ratio=1.05)], "lines": [tie(1, 2)]}, "give its impedance"),
        ({"sources": [{"bus": 3, "voltage_pu": 1.02}], "lines": [tie(0, 3)]}, "different voltages"),
        ({"generators": [load(2, voltage_pu=1)]}, "both q_kvar and voltage_pu"),
        (
            {"generators": [{"bus": 2, "p_kw": 1, "voltage_pu": pu} for pu in (1, 1.01)]},
            "another generator holds bus 2",
        ),
    ],
)
def test_unsound_networks_are_refused(added, expected):
    assert expected in refusal(feeder, **added)


def test_a_deep_chain_of_ties_needs_no_recursion():
    loaded = feeder(lines=[tie(bus + 1, bus) for bus in range(2, 5000)] + [tie(2, 5000)])
    assert (loaded.study.network.bus_count, loaded.study.network.branch_count) == (5001, 5000)


@pytest.mark.slow
def test_limit_on_buses():
    buses = [{"bus": str(number)} for number in range(1_000_001)]
    line = {"from": 0, "to": 1, "r_ohm": 1, "x_ohm": 1}
    case = {"network": {"base_kv": 11, "sources": [{"bus": 0}], "buses": buses, "lines": [line]}}
    assert "1,000,001 buses are more than the limit of 1,000,000" in refusal(
        case_from_mapping, case
    )
