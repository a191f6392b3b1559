import json
from dataclasses import asdict, replace

import numpy as np
import pandapower as pp
import pandapower.networks
import pandapower.shortcircuit
import pytest

from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.engine.solvers import solver_for
from capalloc_cli.methods.checks.resonance import check_banks
from capalloc_cli.methods.workflows.studies import evaluate_plan
from capalloc_cli.model.plan import Bank, Plan
from capalloc_cli.readers.case.loading import load_case
from capalloc_cli.reports.resonance import step_warnings
from tests.support.studies import CASES, LEVELS, line, random_feeder, study_of


def two_buses(x_ohm=4.84, *, source=None, lines=(), shunts=()):
    """4.84 ohm at 11 kV is 25 MVA, which resonates at order 5 with 1000 kvar."""
    network = {
        "sources": [{"bus": "s", **(source or {})}],
        "lines": [line("s", "a", 0, x_ohm), *lines],
        "loads": [{"bus": "a", "p_kw": 100, "q_kvar": 50}],
        "shunts": list(shunts),
    }
    return study_of(network, levels=LEVELS)


def checks_of(study, *banks):
    return check_banks(study, solver_for(study), Plan(banks))


def test_a_reactance_gives_the_handbook_figures():
    (check,) = checks_of(two_buses(), Bank("a", 500, 2))
    assert check.short_circuit_mva == pytest.approx(25)
    assert check.reactance_ohm == pytest.approx(4.84)
    assert check.voltage_rise_percent == pytest.approx(2)
    assert check.resonant_order == pytest.approx(5)
    assert check.near_harmonics == (5,)


@pytest.mark.parametrize(
    ("order", "near"),
    [
        (4.4, ()),
        (4.5, (5,)),
        (5.9, ()),
        (7.72, (7,)),
        (9, ()),
        (11.8, (11,)),
        (12, (13,)),
        (15, ()),
    ],
)
def test_orders_within_a_tenth_of_a_harmonic_are_near_it(order, near):
    checks = checks_of(two_buses(), Bank("a", 25_000 / order**2))
    assert checks[0].near_harmonics == near


def test_a_large_rise_is_warned_of():
    small, large = (evaluate_plan(two_buses(), Plan((Bank("a", kvar),))) for kvar in (700, 1500))
    assert step_warnings(small) == []
    assert "bus a (6.0%)" in step_warnings(large)[0]


def test_the_source_strength_adds_in_series():
    study = two_buses(source={"short_circuit_mva": 100, "x_over_r": 1e9})
    at_bus, at_source = checks_of(study, Bank("a", 100), Bank("s", 100))
    assert (at_bus.short_circuit_mva, at_source.short_circuit_mva) == pytest.approx((20, 100))


def test_steps_and_all_that_shares_the_busbar_resonate_together():
    study = two_buses(lines=[line("a", "b", 0, 0)], shunts=[{"bus": "b", "kvar": 110}])
    fixed, switched = checks_of(study, Bank("b", 100), Bank("a", 300, 2, on_levels=("day",)))
    assert fixed.resonances == switched.resonances
    assert [state.connected_kvar for state in fixed.resonances] == pytest.approx([810, 510, 210])
    assert fixed.near_harmonics == (7, 11)
    assert switched.voltage_rise_percent == pytest.approx(1.2)


def test_countless_steps_fall_back_on_the_schedule():
    checks = checks_of(two_buses(), Bank("a", 100), Bank("a", 0.001, 10**6, on_levels=("day",)))
    assert [state.connected_kvar for state in checks[0].resonances] == [1100, 100]


@pytest.mark.parametrize("loop", [[], [line("a", "c", 1, 1), line("b", "c", 1, 1)]])
@pytest.mark.parametrize("x_ohm", [0, 1e-25])
def test_infinite_power_leaves_every_number_finite(x_ohm, loop):
    study = two_buses(x_ohm, lines=[line("a", "b", 1, 0), *loop])
    checks = checks_of(study, Bank("s", 100), Bank("a", 100), Bank("b", 100))
    json.dumps([asdict(check) for check in checks], allow_nan=False)
    for check in checks[:2]:
        assert (check.short_circuit_mva, check.resonant_order) == (None, None)
        assert check.voltage_rise_percent == 0
    assert checks[2].short_circuit_mva > 0


@pytest.mark.parametrize("case", ["14bus.yaml", "70bus.yaml"])
def test_the_rise_is_that_of_a_power_flow_at_light_load(case):
    study = load_case(CASES / case).study
    study = study.level_alone(replace(study.levels[0], scale=0.1))
    evaluator, kvar = Evaluator(study), study.banks.sizes[0].kvar
    before = evaluator.evaluate(Plan()).levels[0].voltage_pu
    for bus in study.banks.candidates[::3]:
        plan = Plan((Bank(study.network.buses.labels[bus], kvar),))
        rise = 100 * (evaluator.evaluate(plan).levels[0].voltage_pu - before)[bus]
        assert check_banks(study, evaluator.solver, plan)[0].voltage_rise_percent == pytest.approx(
            rise, rel=0.06
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Calculation does not support")  # of results not used here
@pytest.mark.parametrize("meshed", [False, True])
def test_the_impedance_is_pandapowers(meshed, tmp_path):
    net = pandapower.networks.create_cigre_network_mv()
    net.switch["closed"] |= meshed
    net.trafo["vn_lv_kv"] = [21.0, 20.5]
    net.line["endtemp_degree"] = 20.0
    net.ext_grid[["s_sc_max_mva", "s_sc_min_mva", "rx_max", "rx_min"]] = 800.0, 800.0, 0.2, 0.2
    pp.to_json(net, tmp_path / "net.json")
    study = load_case(tmp_path / "net.json").study
    # IEC 60909's minimum case has a voltage factor of 1, and no correction of transformers.
    pandapower.shortcircuit.calc_sc(net, case="min")
    checks = checks_of(study, *(Bank(str(bus), 100) for bus in net.bus.index))
    expected = net.res_bus_sc
    assert [each.reactance_ohm for each in checks] == pytest.approx(list(expected.xk_ohm))
    assert [each.short_circuit_mva for each in checks] == pytest.approx(list(expected.skss_mw))


def dense_impedance_pu(network):
    branches, sources = network.branches, network.sources
    matrix = np.zeros((network.bus_count,) * 2, complex)
    for start, end, impedance, ratio in zip(
        branches.from_bus, branches.to_bus, branches.impedance_pu, branches.ratio, strict=True
    ):
        row = np.array([1 / ratio, -1])
        matrix[np.ix_([start, end], [start, end])] += np.outer(row.conj(), row) / (
            impedance or 1e-9
        )
    matrix[sources.bus, sources.bus] += 1 / np.nan_to_num(
        sources.short_circuit_impedance_pu, nan=1e-12
    )
    return np.linalg.inv(matrix).diagonal()


@pytest.mark.parametrize(
    ("size", "loops", "reach"), [(30, 0, 3), (30, 6, 3), (400, 3, 2), (400, 60, 50), (300, 1500, 9)]
)
@pytest.mark.parametrize("seed", range(3))
def test_the_impedance_is_that_of_a_dense_inverse(size, loops, reach, seed):
    rows = random_feeder(seed, size, loops=loops, reach=reach, sources=2)
    rows["sources"][0]["short_circuit_mva"] = 150
    for tie in rows["lines"][12 : size - 2 : 15]:
        tie |= {"r_ohm": 0, "x_ohm": 0}
    rows["transformers"] = [
        row | {"ratio": 1.04, "shift_deg": 7} for row in rows["lines"][2 : size - 2 : 10]
    ]
    del rows["lines"][2 : size - 2 : 10]
    study = study_of(rows)
    network, found = study.network, solver_for(study).short_circuit_pu(np.arange(size))
    assert found == pytest.approx(dense_impedance_pu(network), rel=1e-4, abs=1e-8)
