import numpy as np
import pytest

from capalloc_cli import api
from capalloc_cli.engine.opendss.commands import new_bank
from capalloc_cli.methods.workflows.studies import evaluate_plan
from capalloc_cli.model.plan import Bank, Change, Plan
from capalloc_cli.reports.resonance import resonance_warnings
from capalloc_cli.reports.result_data import result_to_dict
from tests.support.circuits import EXISTING_BANK, LOOP, REGULATOR, feeder, load_circuit
from tests.support.harmonic_solution import balanced_script, impedance_in_opendss
from tests.support.studies import LEVELS, MATPOWER_CASES, line, random_feeder, study_of

AROUND = np.array([0.995, 1, 1.005])


def resonances(study, *banks, changes=()):
    return [each for each, _ in evaluate_plan(study, Plan(banks, changes)).scan.resonances]


def assert_peaks_in_opendss(found, script, name=str, **options):
    assert found
    for each in found:
        orders = (each.order * AROUND).round(5)
        below, at, above = impedance_in_opendss(script, name(each.bus), orders, **options)
        assert at == pytest.approx(each.impedance_ohm, rel=0.007)
        assert at > max(below, above)


def one_line(r_ohm=0.0, **sections):
    """4.84 ohm at 11 kV resonates at order 5 with 1000 kvar."""
    network = {
        "sources": [{"bus": "s"}],
        "lines": [line("s", "a", r_ohm, 4.84)],
        "loads": [{"bus": "a", "p_kw": 1000, "q_kvar": 0}],
        "shunts": sections.pop("shunts", []),
    }
    return study_of(network, **sections)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "order"), [("case33bw", 6.63), ("case69", 7.69), ("case85", 5.23), ("case141", 7.86)]
)
def test_the_first_resonance_of_the_default_plans_is_opendss_s(case, order):
    result = api.allocate(api.load_case(MATPOWER_CASES / f"{case}.m"), method="best")
    study, found = result.study, [each for each, _ in result.scan.resonances]
    assert found[0].order == pytest.approx(order, abs=0.02)
    assert any("Resonance near" in warning for warning in result.warnings)
    script = balanced_script(study, result.plan)
    assert_peaks_in_opendss(found, script, lambda bus: f"b{study.grid.bus_index[bus]}")


@pytest.mark.parametrize("loops", [0, 4])
@pytest.mark.parametrize("b_us", [0, 400])
def test_loops_cables_and_the_source_are_opendss_s(loops, b_us):
    rows = random_feeder(1, 30, loops=loops, reach=3)
    rows["sources"][0]["short_circuit_mva"] = 80
    for row in rows["lines"]:
        row["b_us"] = b_us
    study, plan = study_of(rows), Plan((Bank("9", 900), Bank("20", 600, 2), Bank("29", 1500)))
    found = resonances(study, *plan.banks)
    assert_peaks_in_opendss(found, balanced_script(study, plan), lambda bus: f"b{bus}")


@pytest.mark.parametrize("r_ohm", [1e-1, 1e-3])
@pytest.mark.parametrize("order", [2.01, 5.0, 7.777, 24.9])
def test_a_sharp_peak_is_found_at_its_full_height(order, r_ohm):
    (found,) = resonances(one_line(r_ohm), Bank("a", 25_000 / order**2))
    assert found.order == pytest.approx(order, rel=1e-4)
    assert found.impedance_ohm == pytest.approx(
        (order * 4.84) ** 2 / r_ohm, rel=0.13 if r_ohm < 0.01 else 0.002
    )


def test_a_lossless_peak_is_finite_and_a_bank_on_an_ideal_source_has_none():
    (found,) = resonances(one_line(), Bank("a", 1000), Bank("s", 5000))
    assert found.order == pytest.approx(5)
    assert 1e5 < found.impedance_ohm < np.inf


def test_loads_damp_only_when_asked_and_at_each_level_s_own_scale():
    study = one_line(levels=LEVELS, limits={"load_damping": True})
    found = sorted(each.impedance_ohm for each in resonances(study, Bank("a", 1000)))
    assert found == pytest.approx([121 / 1.1, 121 / 0.4], rel=0.005)


def test_each_state_is_scanned_with_the_existing_banks_that_remain():
    banks = {"switched": {"extra_cost": 1}, "existing": {"move_cost": 1, "remove_cost": 1}}
    study = one_line(0.1, levels=LEVELS, banks=banks, shunts=[{"bus": "a", "kvar": 250}])
    switched = Bank("a", 750, on_levels=("day",))
    document = result_to_dict(evaluate_plan(study, Plan((switched,))))
    found = [(round(r["order"], 2), r["level"], r["bus"]) for r in document["resonances"]]
    assert found == [(5, "day", "a"), (10, "night", "a")]
    removal = Change(study.grid.existing_banks[0].name)
    (alone,) = resonances(study, switched, changes=(removal,))
    assert alone.order == pytest.approx(5 / 0.75**0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("before", "after", "verdict"),
    [
        (None, 7.2, "creates"),
        (9.0, 7.5, "creates"),
        (7.7, 7.2, "worsens"),
        (7.0, 5.2, "creates"),
        (7.7, 7.6, None),
        (7.1, 6.5, None),
        (None, 8.5, None),
    ],
)
def test_only_the_plan_s_own_resonances_are_warned_of(before, after, verdict):
    old_kvar = 25_000 / before**2 if before else 0
    study = one_line(0.5, shunts=[{"bus": "a", "kvar": old_kvar}] * bool(before))
    result = evaluate_plan(study, Plan((Bank("a", 25_000 / after**2 - old_kvar),)))
    (row,), warnings = result_to_dict(result)["resonances"], resonance_warnings(result)
    assert row["order"] == pytest.approx(after, rel=1e-3)
    assert [f"the plan {verdict} it" in words for words in warnings] == [True] * bool(verdict)
    if harmonic := row["near_harmonic"]:
        old, new = (
            abs(1 / (0.5 + 4.84j * harmonic) + 1j * harmonic * kvar / 121_000)
            for kvar in (old_kvar, 25_000 / after**2)
        )
        assert row["amplification"] == pytest.approx(old / new, rel=1e-3)


@pytest.mark.parametrize("plan", ["c:600", "move old to c", "move old to a,c:900"])
def test_a_circuit_s_amplification_is_opendss_s(plan, tmp_path):
    parts = REGULATOR, "New Capacitor.old bus1=b kv=12.47 kvar=900"
    case = load_circuit(tmp_path, feeder(*parts), "banks.existing={move_cost: 1, remove_cost: 1}")
    result, script = api.evaluate(case, plan), feeder(*parts).splitlines()
    work = [f"Capacitor.old.bus1={change.to_bus}" for change in result.plan.changes]
    work += [f"New Capacitor.n bus1={b.bus} kv=12.47 kvar={b.kvar}" for b in result.plan.banks]
    near = [each for each, _ in result.scan.resonances if each.near_harmonic]
    assert near
    for each in near:
        (old,), (new,) = (
            impedance_in_opendss(commands, each.bus, [each.near_harmonic])
            for commands in (script, script + work)
        )
        assert each.amplification == pytest.approx(new / old, rel=0.01)


def test_a_transformer_refers_the_impedance_and_a_reactor_counts():
    network = {
        "buses": [{"bus": "lv", "base_kv": 0.4}],
        "sources": [{"bus": "s", "short_circuit_mva": 50, "x_over_r": 1e3}],
        "transformers": [
            {"from": "s", "to": "lv", "rated_kva": 1000, "r_percent": 0.01, "x_percent": 5}
            | {"ratio": 0.9, "shift_deg": 150}
        ],
        "loads": [{"bus": "lv", "p_kw": 10, "q_kvar": 0}],
    }
    reactance_pu = 0.02 / 0.9**2 + 0.05
    for reactor_pu in (0, 0.8):
        shunts = [{"bus": "lv", "kvar": -1000 * reactor_pu}] if reactor_pu else []
        (found,) = resonances(study_of(network | {"shunts": shunts}), Bank("lv", 300))
        assert found.order == pytest.approx(((1 / reactance_pu + reactor_pu) / 0.3) ** 0.5, 1e-4)


def test_many_banks_agree_with_a_dense_inverse():
    """Past 64 of them the modes far from an order are taken each alone."""
    study = study_of(random_feeder(2, 200, reach=6))
    buses, branches = np.arange(1, 200, 2), study.network.branches
    found = resonances(study, *(Bank(str(bus), 150) for bus in buses))
    incidence = np.eye(200)[branches.from_bus] - np.eye(200)[branches.to_bus]

    def ohm(order, bus):
        series = branches.impedance_pu.real + 1j * order * branches.impedance_pu.imag
        admittance = incidence.T @ (incidence / series[:, None])
        admittance[buses, buses] += 0.15j * order
        return 121 * abs(np.linalg.solve(admittance[1:, 1:], np.eye(199)[bus - 1])[bus - 1])

    assert len(found) > 4
    for each in found:
        below, at, above = (ohm(order, int(each.bus)) for order in each.order * AROUND)
        assert at == pytest.approx(each.impedance_ohm, rel=0.01)
        assert at > max(below, above)


CIRCUITS = {
    "plain": "",
    "loop": LOOP + EXISTING_BANK,
    "regulator": REGULATOR + "RegControl.reg.vreg=128",
    "lateral": "New Capacitor.old bus1=d.2 phases=1 kv=7.2 kvar=200",
    "floating": "New Capacitor.old bus1=b bus2=b.4.4.4 kv=12.47 kvar=900",
    "filter": "New Capacitor.old bus1=b kv=12.47 kvar=900 r=0.4 xl=9",
    "cuf": "New Capacitor.old bus1=b kv=12.47 cuf=10",
    "cmatrix": "New Capacitor.old bus1=b cmatrix=[10|-2 10|-2 -2 10]",
    "across two phases": "New Capacitor.old bus1=b.1 bus2=b.2 phases=1 kv=12.47 kvar=400",
    "neutral bus": "New Capacitor.old bus1=a bus2=n.1.1.1 kv=12.47 kvar=1200",
    "neutral reactor": "New Capacitor.old bus1=a bus2=n.1.1.1 kv=12.47 kvar=1200\n"
    "New Reactor.n phases=1 bus1=n.1 r=1 x=5",
    "three units": "\n".join(
        f"New Capacitor.u{phase} phases=1 bus1=a.{phase} bus2=a.4 kv=7.2 kvar=300"
        for phase in (1, 2, 3)
    ),
    "tuned": "New Capacitor.old bus1=b kv=12.47 kvar=900 harm=4.7",
    "reactor below": "New Capacitor.old bus1=b bus2=f kv=12.47 kvar=900\n"
    "New Reactor.f bus1=f r=0.4 x=9",
    "reactor above": "New Capacitor.old bus1=f kv=12.47 kvar=900 conn=delta\n"
    "New Reactor.f bus1=b bus2=f r=0.4 x=9",
    "in series": "Line.b.bus1=m\nNew Capacitor.old bus1=a bus2=m cuf=2500",
    "steps": "New Capacitor.old bus1=b kv=12.47 conn=delta numsteps=3 kvar=[300 600 900]\n"
    "~ states=[1 1 0]",
    "switched off by the plan": "New Capacitor.old bus1=b kv=12.47 kvar=600\n"
    "New CapControl.old capacitor=old element=Line.a type=kvar on=1000 off=400",
}


@pytest.mark.slow
@pytest.mark.parametrize("connection", ["wye", "delta"])
@pytest.mark.parametrize("name", CIRCUITS)
def test_a_circuit_s_peaks_are_opendss_s(name, connection, tmp_path):
    study = load_circuit(tmp_path, feeder(CIRCUITS[name]), f"banks.connection={connection}").study
    script = [command.text for command in study.network.commands]
    script.append(new_bank(study, "new", study.grid.bus_index["c"], 1200))
    found = resonances(study, Bank("c", 1200))
    assert_peaks_in_opendss([each for each in found if each.impedance_ohm > 10], script)


def test_a_circuit_s_loads_damp_as_in_opendss(tmp_path):
    study = load_circuit(tmp_path, feeder(), "limits.load_damping=true").study
    script = [command.text for command in study.network.commands]
    script.append(new_bank(study, "new", study.grid.bus_index["c"], 1200))
    assert_peaks_in_opendss(resonances(study, Bank("c", 1200)), script, loads=True)


def test_a_circuit_s_voltage_rise_is_that_of_a_power_flow_at_light_load(tmp_path):
    study = load_circuit(tmp_path, feeder(), "levels=[{name: light, scale: 0.05}]").study
    result, nodes = evaluate_plan(study, Plan((Bank("c", 300),))), study.grid.node_bus
    before, after = (each.levels[0].voltage_pu for each in (result.base, result.evaluation))
    rise = 100 * (after / before - 1)[nodes == study.grid.bus_index["c"]].mean()
    assert result.bank_checks[0].voltage_rise_percent == pytest.approx(rise, rel=0.02)
