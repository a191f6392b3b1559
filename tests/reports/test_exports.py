"""Each export is solved by the tool that it is for."""

import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import opendssdirect
import pandapower as pp
import pandapower.networks
import pytest
from pypower.api import ppoption, runpf

from capalloc_cli.commands.study_run import check_export, export_plan
from capalloc_cli.methods.workflows.snapshot import take_snapshot
from capalloc_cli.methods.workflows.studies import evaluate_plan
from capalloc_cli.model.errors import InputError
from capalloc_cli.model.plan import Bank, Change, Plan
from capalloc_cli.readers.case.loading import load_case
from tests.support.studies import (
    AWKWARD_NAMES,
    LEVELS,
    MATPOWER_CASES,
    PLAN,
    chain_named,
    level_state,
    line,
    study_of,
    substation,
)

every_model = pytest.mark.parametrize("model", ["power", "impedance"])


def exported(study, plan, level=None, *, format=None, name=None, pandapower_content=None):
    name = name or {"opendss": "plan.dss", "matpower": "plan.m", "pandapower": "plan.json"}[format]
    snapshot = take_snapshot(evaluate_plan(study, plan), level)
    return export_plan(snapshot, Path(name), pandapower_content)


def stated_kw(export, words):
    """The figure that follows `words` in the notes."""
    return float(re.search(rf"{words} ([\d,.]+) kW", " ".join(export.notes))[1].replace(",", ""))


def branch_loss_kw(export, state):
    return stated_kw(export, "alone lose") if "alone lose" in str(export.notes) else state.loss_kw


def solve_in_pypower(text):
    case = {"version": "2", "baseMVA": float(re.search(r"^mpc.baseMVA = (.*);", text, re.M)[1])}
    for name, body in re.findall(r"^mpc\.(\w+) = \[\n(.*?)^\];", text, re.M | re.S):
        case[name] = np.array([row.rstrip(";").split() for row in body.splitlines()], float)
    solved, success = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert success
    return 1000 * solved["branch"][:, [13, 15]].sum(), solved["bus"][:, 7]


def solve_in_pandapower(text):
    return solve_net(pp.from_json_string(text))


def solve_net(net):
    pp.runpp(net, numba=False)
    return 1000 * (net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()), net.res_bus.vm_pu.values


SOLVERS = {"matpower": solve_in_pypower, "pandapower": solve_in_pandapower}
every_network_format = pytest.mark.parametrize("target", SOLVERS)


@pytest.mark.slow
@every_network_format
@pytest.mark.parametrize(
    ("model", "level", "awkward"),
    [
        ("power", "day", False),
        ("impedance", "night", False),
        ("power", "night", True),
        ("impedance", "day", True),
    ],
)
def test_a_network_solves_to_our_losses_and_voltages(target, model, level, awkward):
    study = substation(model, awkward=awkward)
    export = exported(study, PLAN, format=target, level=level)
    state = level_state(study, PLAN, level)
    loss_kw, voltage_pu = SOLVERS[target](export.text)
    assert voltage_pu == pytest.approx(state.voltage_pu, abs=1e-6)
    assert loss_kw == pytest.approx(branch_loss_kw(export, state), abs=0.002)
    assert stated_kw(export, "losses of") == pytest.approx(state.loss_kw, abs=0.001)
    for words in ("zero impedance", "Constant-current", "Constant-impedance", "max_kw", "alone"):
        assert (words in str(export.notes)) == awkward


@pytest.mark.slow
@every_network_format
@pytest.mark.parametrize("case", ["case16am", "case18", "case4_dist"])
def test_matpowers_own_cases_export(target, case):
    study = load_case(MATPOWER_CASES / f"{case}.m").study
    plan = Plan(tuple(Bank(label, 150) for label in study.network.buses.labels[:3]))
    loss_kw, _ = SOLVERS[target](exported(study, plan, format=target).text)
    assert loss_kw == pytest.approx(level_state(study, plan, "medium").loss_kw, abs=0.001)


@every_network_format
def test_no_banks_and_a_line_without_reactance(target):
    loads = [{"bus": 2, "p_kw": 500, "q_kvar": 0}]
    study = study_of({"sources": [{"bus": 1}], "lines": [line(1, 2, 2, 0)], "loads": loads})
    loss_kw, _ = SOLVERS[target](exported(study, Plan(), format=target).text)
    assert loss_kw == pytest.approx(level_state(study, Plan(), "medium").loss_kw, abs=0.001)


@pytest.mark.parametrize("name", ["plan.m", "plan.json"])
def test_an_export_reads_back_as_the_same_flow(name, tmp_path):
    study = substation(awkward=True)
    export = exported(study, PLAN, name=name)
    (tmp_path / name).write_text(export.text, encoding="utf-8")
    again = level_state(load_case(tmp_path / name).study, Plan(), "medium")
    assert again.voltage_pu == pytest.approx(level_state(study, PLAN, "day").voltage_pu, abs=1e-6)


@pytest.fixture(scope="module")
def own_file(tmp_path_factory):
    net = pandapower.networks.create_cigre_network_mv(with_der="all")
    pp.create_motor(net, 5, 0.1, 0.8)
    pp.create_ward(net, 6, 0.1, 0.05, 0.02, 0.01)
    pp.toolbox.reindex_buses(net, {bus: 100 + 7 * bus for bus in net.bus.index})
    path = tmp_path_factory.mktemp("own") / "net.json"
    pp.to_json(net, path)
    return path


@pytest.mark.slow
@every_model
def test_the_users_own_pandapower_network_survives(model, own_file):
    changes = [f"levels={LEVELS}", f"banks.model={model}", "banks.switched={extra_cost: 1}"]
    case = load_case(own_file, overrides=changes)
    plan = Plan((Bank("177", 150, 3), Bank("142", 150, 2, on_levels=("day",))))
    export = exported(
        case.study,
        plan,
        format="pandapower",
        level="night",
        pandapower_content=case.network_content,
    )
    expected_kw = level_state(case.study, plan, "night").loss_kw
    written, original = pp.from_json_string(export.text), pp.from_json(own_file)
    assert solve_net(written)[0] == pytest.approx(expected_kw, rel=1e-6)
    assert "agrees" in export.notes[-1]
    for table in ("bus", "line", "trafo", "switch"):
        assert written[table].equals(original[table])
    assert written.capalloc_notes == list(export.notes)


EXISTING = {"move_cost": 500, "remove_cost": 100}
WORK_ORDER = Plan((Bank("a", 150),), (Change("cap_b", "c"), Change("mill")))


def with_two_banks(**sections):
    network = {
        "sources": [{"bus": "s"}],
        "lines": [line("s", "a", 1, 1), line("a", "b", 1, 1), line("b", "c", 1, 1)],
        "loads": [{"bus": bus, "p_kw": 500, "q_kvar": 400} for bus in "abc"],
        "shunts": [
            {"bus": "b", "kvar": 300, "rated_kv": 12},
            {"bus": "a", "kvar": 600, "name": "mill"},
        ],
    }
    banks = {"existing": EXISTING | {"retune_cost": 1}, "switched": {"extra_cost": 1}}
    return study_of(network, banks={"model": "impedance", **banks}, **sections)


@every_network_format
def test_a_network_carries_the_work_order_and_the_reactive_scale(target):
    study = with_two_banks(levels=[{"scale": 0.9, "reactive_scale": 0.5}])
    export = exported(study, WORK_ORDER, format=target)
    expected_kw = level_state(study, WORK_ORDER, "medium").loss_kw
    assert SOLVERS[target](export.text)[0] == pytest.approx(expected_kw, abs=0.001)
    for words in ("Move cap_b (300 kvar) from bus b to bus c", "Remove mill", "Install 1 x 150"):
        assert words in export.text


@every_network_format
@pytest.mark.parametrize("level", ["low", "high"])
def test_a_retuned_bank_stands_as_at_the_level(target, level):
    study = with_two_banks(levels=[{"name": "low", "scale": 0.4}, {"name": "high"}])
    plan = Plan(changes=(Change("mill", on_levels=("high",)),))
    export = exported(study, plan, level, format=target)
    expected_kw = level_state(study, plan, level).loss_kw
    assert SOLVERS[target](export.text)[0] == pytest.approx(expected_kw, abs=0.001)
    assert stated_kw(export, "finds losses of") == pytest.approx(expected_kw, abs=0.001)
    assert "Retune mill (600 kvar) at bus a: add a switch, on at high." in export.text


@pytest.mark.parametrize("plan", [WORK_ORDER, Plan(changes=(Change("mill", on_levels=()),))])
def test_opendss_carries_out_a_balanced_work_order(plan, tmp_path):
    study = with_two_banks()
    circuit = [
        "New Circuit.test bus1=s basekv=11 r1=0 x1=1e-7 r0=0 x0=1e-7",
        *(f"New Line.{b} bus1={a} bus2={b} r1=1 x1=1 c1=0 c0=0" for a, b in ("sa", "ab", "bc")),
        *(f"New Load.{bus} bus1={bus} kv=11 kw=500 kvar=400 vminpu=0.5" for bus in "abc"),
        "New Capacitor.cap_b bus1=b kv=12 kvar=300",
        "New Capacitor.mill bus1=a kv=11 kvar=600",
    ]
    dss = run_in_opendss(circuit, exported(study, plan, format="opendss"), tmp_path)
    expected_kw = level_state(study, plan, "medium").loss_kw
    assert dss.Circuit.Losses()[0] / 1000 == pytest.approx(expected_kw, abs=0.002)


@pytest.mark.slow
def test_the_users_own_shunts_are_changed_and_kvar_is_scaled_apart(own_file, tmp_path):
    net = pp.from_json(own_file)
    pp.create_shunt(net, 121, -0.2, step=2, max_step=3)
    pp.create_shunt(net, 121, -0.3)
    pp.create_shunt(net, 135, -0.5, p_mw=0.02)
    pp.to_json(net, tmp_path / "net.json")
    level = {"scale": 0.8, "reactive_scale": 0.3}
    case = load_case(
        tmp_path / "net.json", overrides=[f"levels=[{level}]", f"banks.existing={EXISTING}"]
    )
    plan = Plan(changes=(Change("cap_121", "177"), Change("cap_121_2"), Change("cap_135", "142")))
    export = exported(
        case.study, plan, format="pandapower", pandapower_content=case.network_content
    )
    written = pp.from_json_string(export.text)
    expected_kw = level_state(case.study, plan, "medium").loss_kw
    assert solve_net(written)[0] == pytest.approx(expected_kw, rel=1e-6)
    assert (written.shunt.bus[0], written.shunt.in_service[1]) == (177, False)


@pytest.mark.parametrize(
    ("stem", "function"),
    [("case", "plan"), ("end", "plan"), ("endif", "plan"), ("runpf", "plan"), ("case9", "case9")],
)
def test_a_matpower_case_is_not_named_by_a_reserved_word(stem, function):
    export = exported(chain_named(["a"]), Plan(), name=f"{stem}.m")
    assert export.text.startswith(f"function mpc = {function}\n")
    assert ("rename" in export.notes[-1]) == (stem != function)


def test_a_change_that_the_users_file_lacks_is_told(own_file):
    changes = ["network.sources=[{bus: 100, voltage_pu: 1.08}]"]
    case = load_case(own_file, overrides=changes)
    export = exported(
        case.study, Plan(), format="pandapower", pandapower_content=case.network_content
    )
    assert export.notes[-1].startswith("Check this network")


def run_in_opendss(circuit, export, folder):
    (folder / "banks.dss").write_text(export.text, encoding="utf-8")
    dss = opendssdirect.dss.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Text.Commands([*circuit, f'Redirect "{folder / "banks.dss"}"', "Set tolerance=1e-10"])
    dss.Text.Commands(["Set maxiterations=200", "Solve"])
    assert dss.Solution.Converged()
    return dss


def substation_in_opendss(level):
    """`substation()`, as a planner would have it."""
    wide = "vminpu=0.5 vmaxpu=1.5"
    loads = [("b", 11, 1500, 900), ("c", 11, 900, 600), ("lv", 0.4, 300, 180)]
    scale, generation = level["scale"], level["generation_scale"]
    return [
        "New Circuit.test bus1=hv basekv=66 pu=1.02 r1=0 x1=1e-7 r0=0 x0=1e-7",
        "New Transformer.main buses=[hv a] kvs=[64.35 11] kvas=[8000 8000] %loadloss=0.7 xhl=8",
        "New Transformer.local buses=[c lv] kvs=[11 0.4] kvas=[630 630] %loadloss=1.1 xhl=4",
        "New Line.ab bus1=a bus2=b r1=1.2 x1=1.6 b1=300 length=1",
        "New Line.bc bus1=b bus2=c r1=1.5 x1=1.1 b1=200 length=1",
        "New Capacitor.old bus1=b kv=11 kvar=100",
        f"New Generator.g bus1=c kv=11 kw={400 * generation} kvar={-50 * generation} {wide}",
        *(
            f"New Load.{bus} bus1={bus} kv={kv} kw={kw * scale} kvar={kvar * scale} {wide}"
            for bus, kv, kw, kvar in loads
        ),
    ]


@every_model
@pytest.mark.parametrize("level", LEVELS, ids=lambda level: level["name"])
def test_opendss_finds_the_losses_that_the_export_states(model, level, tmp_path):
    study = substation(model)
    export = exported(study, PLAN, format="opendss", level=level["name"])
    loss_kw = (
        run_in_opendss(substation_in_opendss(level), export, tmp_path).Circuit.Losses()[0] / 1000
    )
    ours_kw = level_state(study, PLAN, level["name"]).loss_kw
    assert (loss_kw == pytest.approx(ours_kw, abs=0.002)) == (model == "impedance")
    if model == "power":
        assert loss_kw == pytest.approx(stated_kw(export, "expect"), abs=0.002)


def awkwardly_named(labels):
    study = chain_named(labels, levels=[{"name": AWKWARD_NAMES[3]}])
    plan = Plan(tuple(Bank(label, 150) for label in labels))
    return replace(study, name='{"_module": "x"}\n' + AWKWARD_NAMES[3]), plan


def test_names_cannot_become_opendss_commands(tmp_path):
    study, plan = awkwardly_named([*AWKWARD_NAMES, "n.1", "n_1", "Ab", "aB"])
    export = exported(study, plan, format="opendss")
    dss = run_in_opendss(["New Circuit.test bus1=s basekv=11"], export, tmp_path)
    assert (dss.Circuit.NumCktElements(), dss.Circuit.NumBuses()) == (11, 11)
    assert "bus1=n_1 " in export.text
    assert "'n.1' as n_1_2" in export.notes[-1]
    assert export.text.isascii()


def test_names_cannot_become_matlab_code():
    study, plan = awkwardly_named(AWKWARD_NAMES)
    export = exported(study, plan, name="a; b.m")
    allowed = (
        r"|%.+|function mpc = plan|mpc\.\w+ = ('2';|10;|\[|\{)|[\]}];|[-+.\de\t]+;|\t'([^']|'')*';"
    )
    assert [row for row in export.text.splitlines() if not re.fullmatch(allowed, row)] == []
    assert "\t'x''}; disp(''hi''); %';" in export.text
    assert "rename" in export.notes[-1]


def test_names_come_back_from_pandapower():
    study, plan = awkwardly_named([*AWKWARD_NAMES, "010"])
    net = pp.from_json_string(exported(study, plan, format="pandapower").text)
    assert tuple(net.bus.name) == study.network.buses.labels
    assert isinstance(net.name, str)


@pytest.mark.parametrize(("labels", "kept"), [(["7", "30"], True), (["7", "030"], False)])
def test_bus_numbers_are_kept_where_matpower_can_hold_them(labels, kept):
    study = study_of({"sources": [{"bus": labels[0]}], "lines": [line(*labels, 1, 1)]})
    text = exported(study, Plan(), format="matpower").text
    assert ("\n\t7\t30\t" in text) == kept == ("mpc.bus_name = {" not in text)


def test_an_export_is_of_the_first_year_and_tells_of_broken_limits():
    plan, costs = Plan((Bank("a", 150),)), {"horizon_years": 9, "load_growth": 0.3}
    for vmin_pu, broken in ((0.9, False), (0.99, True)):
        study = chain_named(["a"], costs=costs, limits={"vmin_pu": vmin_pu})
        export = exported(study, plan, format="matpower")
        assert ("NOT WITHIN THE LIMITS" in export.text) == broken
        expected_kw = level_state(study, plan, "medium").loss_kw
        assert solve_in_pypower(export.text)[0] == pytest.approx(expected_kw, abs=1e-4)


def test_an_export_tells_of_too_many_banks_on_a_bus():
    export = exported(chain_named(["a"]), Plan((Bank("a", 150, 4),)), format="opendss")
    assert "NOT WITHIN THE LIMITS" in export.text


def test_bad_requests_name_the_cure(monkeypatch):
    with pytest.raises(InputError, match="choose night, day"):
        exported(substation(), PLAN, format="opendss", level="noon")
    with pytest.raises(InputError, match=r"\.dss"):
        check_export(Path("plan.raw"), substation())
    monkeypatch.setitem(sys.modules, "pandapower", None)
    with pytest.raises(InputError, match=r"\[pandapower\]"):
        check_export(Path("plan.JSON"), substation())
