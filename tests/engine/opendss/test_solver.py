"""The circuit solver's figures, against OpenDSS run the plain way."""

from dataclasses import replace

import numpy as np
import pytest

from capalloc_cli import evaluate
from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.engine.opendss.process import FEW_COMMANDS
from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.engine.solvers import for_ranking, solver_for
from capalloc_cli.model.errors import InputError, NoSolutionError
from capalloc_cli.model.plan import Bank, Change, Plan
from capalloc_cli.model.study import Level, Profile
from tests.support.proving import tuned
from tests.support.unbalanced import (
    CONTROLLED_BANK,
    MIDDLES,
    circuit_case,
    loss_kw,
    plain_opendss,
    script,
    voltages_pu,
)

PLAN = Plan((Bank("d", 300, 2), Bank("e", 300)))
BANKS = "New Capacitor.x bus1=d kv=12.47 kvar=600\nNew Capacitor.y bus1=e kv=12.47 kvar=300\n"
WYE = {"banks": {"connection": "wye"}}


@pytest.fixture(params=["forked", "built again", "put back"])
def case_of(request, tmp_path):
    """Loads a script so that it is solved on each kind of copy. Only a long one is forked."""
    unused = FEW_COMMANDS if request.param == "forked" else 0
    padding = "".join(f"New LineCode.unused{number} r1=1\n" for number in range(unused))
    nodes = 1500 if request.param == "put back" else 0
    return lambda text, **keys: tuned(
        circuit_case(tmp_path, text + padding, **keys), kept_copy_nodes=nodes
    )


def losses(study, plan=PLAN):
    return [level.loss_kw for level in Evaluator(study).evaluate(plan).levels]


@pytest.mark.parametrize("connection", ["wye", "delta"])
@pytest.mark.parametrize("middle", ["per phase", "meshed", "open delta"])
def test_a_plan_has_the_losses_voltages_and_source_power_of_opendss(tmp_path, middle, connection):
    case = circuit_case(tmp_path, script(middle), banks={"connection": connection})
    level = evaluate(case, PLAN).evaluation.levels[0]
    dss = plain_opendss(script(middle), BANKS.replace("kv=", f"conn={connection} kv="))
    primary = {node: pu for node, pu in voltages_pu(dss).items() if not node.startswith("shop")}
    assert level.loss_kw == pytest.approx(loss_kw(dss), rel=1e-5)
    assert [-level.source_kw, -level.source_kvar] == pytest.approx(dss.Circuit.TotalPower(), 1e-4)
    assert f"{level.vmin_bus}.{level.vmin_phase}" == min(primary, key=primary.get)
    assert level.vmin_pu == pytest.approx(min(primary.values()), abs=1e-6)


def test_the_load_is_what_the_load_elements_draw(tmp_path):
    extra = (
        "BatchEdit Load..* model=2\n"
        "New PVSystem.p bus1=e kv=12.47 kva=900 pmpp=800\n"
        "New Generator.g bus1=d kv=12.47 kw=200\n"
        "New Storage.s bus1=d kv=12.47 kwrated=90 kwhrated=500 state=discharging\n"
        "New Isource.i bus1=d amps=2\n"
    )
    study = circuit_case(tmp_path, script(extra=extra), **WYE).study
    solved = solver_for(study).solve_plan(PlanBatch.of(study, PLAN))
    dss = plain_opendss(script(extra=extra), BANKS)
    drawn_kw = sum(sum(dss.CktElement.Powers()[::2]) for _ in dss.Loads)
    assert solved.load_kw == pytest.approx([drawn_kw], rel=1e-5)


@pytest.mark.parametrize("end", ["", "Solve\n"])
def test_each_level_starts_from_the_state_that_the_file_leaves(case_of, end):
    text = script(extra=CONTROLLED_BANK) + "Set LoadMult=0.9\n" + end
    study, scales = case_of(text, **WYE).study, (1.3, 0.2, 0.8, 0.5)
    found = losses(replace(study, levels=tuple(Level(str(each), each) for each in scales)))
    alone = [loss_kw(plain_opendss(text, BANKS, f"Set LoadMult={0.9 * each}")) for each in scales]
    assert found == pytest.approx(alone, rel=1e-5)


def test_a_copy_that_is_put_back_gives_what_a_new_one_does(tmp_path):
    rng = np.random.default_rng(3)
    solar = "New PVSystem.p bus1=e kv=12.47 kva=900 pmpp=800\n"
    levels = tuple(
        Level(str(n), scale, 1, sun, reactive_scale=scale * rng.choice([1, 0.7]))
        for n, (scale, sun) in enumerate(rng.uniform(0.1, 1.2, (6, 2)))
    )
    kvar, found = 300.0 * rng.integers(0, 3, (5, 2, 6)), []
    solar += "New Fuse.f MonitoredObj=Line.a RatedCurrent=9000\n"
    switch = "New SwtControl.s SwitchedObj=Line.a\n"  # whose state cannot be put back
    for node_count, extra in ((0, switch), (0, ""), (1000, "")):
        case = circuit_case(tmp_path, script(extra=CONTROLLED_BANK + solar + extra))
        study = tuned(case, kept_copy_nodes=node_count).study
        solver = solver_for(for_ranking(replace(study, levels=levels)))
        assert solver.keeps_a_copy == bool(node_count)
        assert solver.compiled.state.can_be_put_back == (not extra)
        sites = np.array([study.grid.bus_index[bus] for bus in "cd"])
        (solved,) = solver.solve(PlanBatch(sites, kvar, np.zeros(5), np.zeros(5, int)))
        assert solved.converged.all() and 0 < solved.existing_on.mean() < 1
        found.append(np.vstack([solved.loss_kw, abs(solved.voltage_pu)]))
    assert found[1] == pytest.approx(found[0], rel=2e-5)
    assert found[2] == pytest.approx(found[0], rel=2e-5)


def test_set_points_are_the_same_whether_or_not_the_controls_were_solved_before(tmp_path):
    levels = tuple(Level(str(each), each) for each in (1.3, 0.2, 0.8, 0.3))
    text, found = script(extra=CONTROLLED_BANK), []
    for before in (False, True):
        study = replace(circuit_case(tmp_path, text).study, levels=levels)
        if before:
            losses(study)
        found.append(losses(for_ranking(study)))
    assert found[1] == pytest.approx(found[0], rel=1e-6)


def test_a_fuse_that_blows_at_one_level_is_whole_at_the_next(case_of):
    text = script(extra="New Fuse.f monitoredobj=Line.spur ratedcurrent=40\n")
    study = replace(case_of(text).study, levels=(Level("peak", 2.3), Level()))
    solved = solver_for(study).solve_plan(PlanBatch.of(study, Plan()))
    assert solved.converged.tolist() == [False, True]
    assert solved.loss_kw[1] == pytest.approx(loss_kw(plain_opendss(text)), rel=1e-5)


@pytest.mark.parametrize("extra", ["Open Load.a 1\n", "Set ControlMode=time\nSolve\n"])
def test_a_level_does_not_depend_on_the_one_before(tmp_path, extra):
    levels = Level("heavy", 1.2), Level("light", 0.3)
    study = replace(circuit_case(tmp_path, script() + extra).study, levels=levels)
    text = script() + extra.replace("Open Load.a 1", "Disable Load.a")
    alone = loss_kw(plain_opendss(text, BANKS, "Set LoadMult=0.3 ControlMode=static"))
    assert losses(study)[1] == pytest.approx(alone, rel=1e-5)


@pytest.mark.parametrize(("scale", "reactive"), [(0.8, 0.4), (0.0, 0.5)])
def test_reactive_load_and_generation_have_scales_of_their_own(tmp_path, scale, reactive):
    def text(active=1.0, reactive=1.0, sun=1.0):
        return f"""Clear
New Circuit.two basekv=12.47
New Line.a bus1=sourcebus bus2=d r1=2 x1=3 r0=4 x0=6
New Line.b bus1=d bus2=e r1=2 x1=3 r0=4 x0=6
New Load.a bus1=e kv=12.47 kw={900 * active} kvar={700 * reactive}
New Load.fixed bus1=d kv=12.47 kw=100 kvar=90 status=fixed
New Generator.g bus1=d kv=12.47 kw={400 * sun} pf=1
New PVSystem.p bus1=e kv=12.47 kva=600 pmpp=500 irradiance={0.9 * sun}
Set VoltageBases=[12.47]
CalcVoltageBases
"""

    level = Level(scale=scale, reactive_scale=reactive, generation_scale=0.5)
    study = replace(circuit_case(tmp_path, text()).study, levels=(level,))
    expected = loss_kw(plain_opendss(text(scale, reactive, 0.5)))
    assert losses(study, Plan()) == pytest.approx([expected], rel=1e-5)


@pytest.mark.parametrize("end", ["", "Solve\n"])
def test_newtons_algorithm_gives_the_same_losses(case_of, end):
    text = script("plain", "Set Algorithm=Newton\n") + end
    expected = loss_kw(plain_opendss(script("plain")))
    assert losses(case_of(text).study, Plan()) == pytest.approx([expected], 1e-6)


@pytest.mark.parametrize("mode", ["snapshot", "daily", "yearly"])
def test_growth_reaches_the_loads_that_loadmult_passes_by(case_of, mode):
    def text(growth):
        def grown(*values):
            return " ".join(str(growth * value) for value in values)

        extra = f"""
New LoadShape.kw npts=2 interval=12 mult=[{grown(300, 500)}] useactual=yes
New LoadShape.kvar like=kw mult=[{grown(90, 50)}] qmult=[{grown(70, 20)}] useactual=yes
New Load.metered bus1=d kv=12.47 pf=0.8 daily=kw
New Load.both bus1=e kv=12.47 daily=kvar status=exempt
New Load.fixed bus1=e kv=12.47 kw={grown(200)} pf=0.9 status=fixed daily=kw kw={grown(200)}
New Load.exempt bus1=c kv=12.47 kw={grown(150)} pf=0.7 status=exempt
"""
        plain = f"New Load.plain bus1=c kv=12.47 kw={grown(250)} pf=0.9\n"
        lines = (
            script("plain")
            .replace("New Load.", "! ")
            .replace("Set Volt", extra + plain + "Set Volt")
        )
        return lines + f"Set Mode={mode} StepSize={4380 if mode == 'yearly' else 12}h\n"

    costs = {"horizon_years": 3, "load_growth": 0.2}
    grown = evaluate(case_of(text(1), costs=costs), Plan()).final
    alone = [evaluate(case_of(text(1.2**n)), Plan()).final for n in range(3)]
    assert grown.yearly_loss_cost == pytest.approx([each.loss_cost for each in alone], rel=1e-6)


def test_growth_is_refused_where_generation_would_grow_too(tmp_path):
    extra = "New LoadShape.kw npts=2 interval=12 mult=[300 500] useactual=yes\n"
    extra += "Load.a.daily=kw\nNew Generator.g bus1=d kv=12.47 daily=kw\n"
    keys = {"profile": {"shapes": "daily"}, "costs": {"horizon_years": 2, "load_growth": 0.1}}
    with pytest.raises(InputError, match="share the actual kW of kw with generation"):
        circuit_case(tmp_path, script(extra=extra), **keys)


def test_a_day_of_shapes_runs_in_time_order(case_of):
    shapes = """
New LoadShape.homes npts=6 interval=4 mult=(0.3 0.55 1.2 0.6 0.2 0.9)
New LoadShape.shop npts=6 interval=4 mult=(0.1 1 0.9 1 0.4 0.1)
BatchEdit Load..* daily=homes
Load.shop.daily=shop
"""
    text = script(extra=CONTROLLED_BANK + shapes) + "Set Mode=daily StepSize=4h Number=6\n"
    study = case_of(text, **WYE).study.on_full_profile()
    solved = solver_for(study).solve_plan(PlanBatch.of(study, PLAN))
    dss = plain_opendss(text, BANKS, "Set Number=1")
    expected = [loss_kw(dss)]
    for _ in range(5):
        dss.Solution.Solve()
        expected.append(loss_kw(dss))
    assert solved.loss_kw == pytest.approx(expected, rel=1e-5)


def test_a_switched_bank_follows_its_levels_through_a_profile(case_of):
    scale, level = np.array([0.4, 1.1, 0.5, 1.0]), np.array([0, 1, 0, 1])
    study = replace(
        case_of(script(), banks={"switched": {"extra_cost": 1}}).study,
        levels=(Level("low", 0.45), Level("high", 1.05)),
        profile=Profile(scale, np.ones(4), np.ones(4), level),
        hourly=True,
    )
    batch = PlanBatch.of(study, Plan((Bank("d", 600, 1, ("high",)),)))
    bank = "New Capacitor.x bus1=d kv=12.47 kvar=600 states=[0]\nSet LoadMult=0.4"
    dss = plain_opendss(script(), bank)
    expected = [loss_kw(dss)]
    for multiplier, on in zip(scale[1:], level[1:], strict=True):
        expected.append(
            loss_kw(plain_opendss(f"Capacitor.x.states=[{on}]", f"Set LoadMult={multiplier}"))
        )
    assert solver_for(study).solve_plan(batch).loss_kw == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("to_bus", [None, "e"])
def test_a_changed_bank_leaves_its_controller_behind(case_of, to_bus):
    text = script(extra=CONTROLLED_BANK) + "Set LoadMult=0.1\nSolve\nSet LoadMult=1\n"
    assert not plain_opendss(text, "Set LoadMult=0.1").Capacitors.States().any()
    study = case_of(text).study
    before = losses(study, Plan())
    moved = "New Capacitor.new bus1=e kv=12.47 kvar=600" if to_bus else ""
    expected = loss_kw(plain_opendss(text, "Disable CapControl.old\nDisable Capacitor.old", moved))
    changed = study.after((Change("old", to_bus),))
    assert losses(changed, Plan()) == pytest.approx([expected], rel=1e-5)
    assert losses(replace(study, network=replace(study.network)), Plan()) == before


@pytest.mark.parametrize("middle", [name for name in MIDDLES if name != "plain"])
def test_set_points_are_what_opendss_gives_with_very_fine_taps(tmp_path, middle):
    study = for_ranking(circuit_case(tmp_path, script(middle), **WYE).study)
    fine = "BatchEdit Transformer.r.* wdg=2 numtaps=40000\n"
    fine += "BatchEdit RegControl..* band=0.002 maxtapchange=9999"
    expected = loss_kw(plain_opendss(script(middle), BANKS, fine))
    assert losses(study) == pytest.approx([expected], rel=3e-5)


def test_limits_at_set_points_are_held_on_the_solution_with_the_files_controls(tmp_path):
    limits = {"vmin_pu": 0.99, "vmax_pu": 1.02, "min_power_factor": 0.99}
    study = circuit_case(tmp_path, script(), limits=limits).study
    plain, ranked = (Evaluator(each).evaluate(PLAN) for each in (study, for_ranking(study)))
    assert plain.violations and ranked.violations == plain.violations
    assert ranked.loss_cost != pytest.approx(plain.loss_cost, rel=1e-4)


@pytest.mark.parametrize(
    "control", ["Set ControlMode=off", "BatchEdit RegControl..* maxtapchange=0"]
)
def test_regulators_that_cannot_move_have_no_set_point(tmp_path, control):
    assert not for_ranking(circuit_case(tmp_path, script() + control).study).at_set_points


@pytest.mark.parametrize("scope", ["primary", "all"])
def test_voltage_limits_hold_on_each_phase_in_scope(tmp_path, scope):
    case = circuit_case(tmp_path, script("plain"), limits={"vmin_pu": 0.92, "scope": scope})
    broken = [each for each in evaluate(case, Plan()).violations if each.kind == "vmin_pu"]
    expected = {
        node: pu
        for node, pu in voltages_pu(plain_opendss(script("plain"))).items()
        if pu < 0.92 and (scope == "all" or not node.startswith("shop"))
    }
    assert expected
    assert {f"{each.element}.{each.phase}": each.value for each in broken} == pytest.approx(
        expected
    )


def test_ratings_hold_on_each_phase_but_only_where_the_file_gives_them(tmp_path):
    limits = {"max_loading_percent": 5, "enforce_network": True}
    violations = evaluate(circuit_case(tmp_path, script(), limits=limits), Plan()).violations
    found = {(each.element, each.phase): each for each in violations}
    dss = plain_opendss(script())
    dss.Circuit.SetActiveElement("Line.c")
    amperes = dss.CktElement.CurrentsMagAng()[::2].reshape(2, 3).max(axis=0)
    assert [found["Line.c", phase].value for phase in (1, 2, 3)] == pytest.approx(amperes, 1e-5)
    assert found["Line.c", 1].limit == pytest.approx(11.5)
    assert ("Transformer.shop", 1) in found and ("Line.e", 1) not in found


def test_a_rating_of_400_a_counts_if_it_was_written_down(tmp_path):
    extra = """
New LineCode.unrated r1=1 x1=1
New LineCode.rated r1=1 x1=1 normamps=400
New Line.x bus1=e bus2=x linecode=unrated
New Line.y bus1=e bus2=y linecode=rated
New Line.z bus1=e bus2=z r1=1 x1=1 normamps=400
"""
    series = solver_for(circuit_case(tmp_path, script(extra=extra)).study).wiring.series
    rating_a = dict(zip(series.names, series.rating_a, strict=True))
    assert [rating_a[f"Line.{name}"] for name in "exyz"] == [np.inf, np.inf, 400, 400]


def test_inflow_is_the_reactive_power_that_arrives_at_a_bus(tmp_path):
    study = circuit_case(tmp_path, script(), **WYE).study
    buses = np.array([study.grid.bus_index[bus] for bus in ("d", "b", "sourcebus")])
    inflow = solver_for(study).solve_plan(PlanBatch.of(study, PLAN)).inflow_kvar(buses)
    dss, expected = plain_opendss(script(), BANKS), []
    for line, terminal, sign in (("d", 1, -1), ("c", 0, 1)):
        dss.Circuit.SetActiveElement(f"Line.{line}")
        expected.append(sign * dss.CktElement.TotalPowers()[2 * terminal + 1])
    assert inflow[:, 0] == pytest.approx([*expected, -dss.Circuit.TotalPower()[1]], abs=0.01)


def test_a_bank_needs_three_phases(tmp_path):
    with pytest.raises(InputError, match=r"bus spur.*three"):
        evaluate(circuit_case(tmp_path, script()), "spur:300")


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ("New Fuse.f monitoredobj=Line.spur ratedcurrent=40\n", "Fuse.f blows"),
        ("New Recloser.r Line.spur phasetrip=80 groundtrip=80\n", "Recloser.r trips"),
        ("New Relay.r Line.spur phasecurve=very_inv phasetrip=80\n", "Relay.r trips"),
        (CONTROLLED_BANK.replace("on=300 off=-350", "on=1600 off=1550"), "never settle"),
    ],
)
def test_a_level_that_cuts_load_off_or_hunts_has_no_price(tmp_path, extra, words):
    study = circuit_case(tmp_path, script(extra=extra)).study
    with pytest.raises(NoSolutionError, match=f"'peak'.*{words}"):
        losses(replace(study, levels=(Level("usual"), Level("peak", 2.3))), Plan())


@pytest.mark.parametrize("middle", ["per phase", "ganged"])
@pytest.mark.parametrize(("limit", "edge_v"), [("vmin_pu", -1), ("vmax_pu", 1)])
def test_voltages_in_the_band_are_those_of_a_set_point_at_its_edge(tmp_path, middle, limit, edge_v):
    def excess(set_point_v, **flags):
        text = script(middle, f"BatchEdit RegControl..* vreg={set_point_v}\n" + flags.pop("more"))
        study = replace(circuit_case(tmp_path, text, limits={limit: 1.0}).study, **flags)
        solver = solver_for(study)
        return solver.limits.excess(solver.solve_plan(PlanBatch.of(study, PLAN)))

    fine = "BatchEdit Transformer..* wdg=2 numtaps=100000\nBatchEdit RegControl..* band=0.01 "
    at_edge = excess(121 + edge_v, more=fine + "maxtapchange=100000\n")
    assert excess(121, more="", in_band=True) == pytest.approx(at_edge, abs=2e-3)
    assert middle == "ganged" or excess(121, more="") != pytest.approx(at_edge, abs=4e-3)
