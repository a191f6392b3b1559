"""New schedules for existing banks, against networks built by hand, enumeration and OpenDSS."""

import itertools
import json
from dataclasses import replace

import numpy as np
import opendssdirect
import pytest

from capalloc_cli import Change, InputError, Plan, allocate, evaluate, load_case, result_to_dict
from tests.support.circuits import (
    DAILY_SHAPES,
    REGULATOR,
    feeder,
    load_circuit,
    public_circuit,
    write_circuit,
)
from tests.support.features import least_costs, random_case
from tests.support.proving import unenumerated
from tests.support.running import capalloc, result_of, saved, small_case, words
from tests.support.utility import UTILITY

LEVELS = [{"name": "night", "scale": 0.2, "hours": 5000}, {"name": "day", "hours": 3000}]
MILL, YARD = {"bus": "3", "kvar": 900, "name": "mill"}, {"bus": "2", "kvar": 100, "name": "yard"}
RETUNE = "banks.existing.retune_cost=20"


def with_mill(shunts=(MILL, YARD), levels=LEVELS, **banks):
    """The mill's bank suits the day, and is far too large for the night."""
    rules = {"existing": {"retune_cost": 20}, "switched": {"extra_cost": 100}, **banks}
    case = small_case(levels=levels, banks=rules, costs={"upkeep_share": 0.1})
    case["network"]["shunts"] = list(shunts)
    return case


def idle(name, wiring):
    """Its controller never closes it."""
    return (
        f"New Capacitor.{name} {wiring}\n"
        f"New CapControl.{name} capacitor={name} element=line.a type=kvar on=9000 off=8000\n"
    )


def orders(result, level):
    states = (state for state in result.scan.states if level in state.levels)
    return [each.order for state in states for each in state.resonances]


def test_each_level_is_that_of_a_network_with_the_bank_or_without():
    result = evaluate(load_case(with_mill()), "retune mill@day")
    for level, shunts in enumerate([[YARD], [MILL, YARD]]):
        by_hand, name = evaluate(load_case(with_mill(shunts)), "none"), LEVELS[level]["name"]
        loss_kw = by_hand.evaluation.levels[level].loss_kw
        assert result.evaluation.levels[level].loss_kw == pytest.approx(loss_kw, rel=1e-8)
        assert orders(result, name) == pytest.approx(orders(by_hand, name)) != []
    assert result.plan.changes == (Change("mill", "3", ("day",)),)
    assert (result.economics.investment, result.plan.sites) == (120, ())
    assert result.evaluation.bank_cost == pytest.approx(20 + 100 * 1.1)


@pytest.mark.parametrize(
    ("banks", "plan", "message"),
    [
        ({}, "retune mill@noon", "no level 'noon'; use night, day"),
        ({}, "retune mill", "retune NAME@LEVEL"),
        ({}, "retune mill@day,retune mill@night", "named twice"),
        ({}, Plan(changes=(Change("mill", "2", ("day",)),)), "stays at bus 3"),
        ({}, "remove mill", "set banks.existing.remove_cost"),
        ({}, "move mill to 2", "set banks.existing.move_cost"),
        ({"existing": {"move_cost": 1}}, "retune mill@day", "set banks.existing.retune_cost"),
        ({"switched": None}, "retune mill@day", "set banks.switched.extra_cost"),
    ],
)
def test_what_cannot_be_done_is_refused(banks, plan, message):
    with pytest.raises(InputError, match=message):
        evaluate(load_case(with_mill(**banks)), plan)


@pytest.mark.parametrize("action", ["move", "remove", "retune"])
@pytest.mark.parametrize("exhaustive", [True, False])
def test_only_what_has_a_price_is_done(action, exhaustive):
    existing = {f"{action}_cost": 20}
    case = load_case(with_mill([MILL | {"kvar": 1500}], existing=existing, model="impedance"))
    result = allocate(case if exhaustive else unenumerated(case), method="best")
    assert [change.action for change in result.plan.changes] == [action]
    assert result.lower_bound <= least_costs(case, case.study)[-1]


def test_a_bank_that_is_switched_off_for_good_might_be_removed():
    result = allocate(load_case(with_mill([MILL | {"kvar": 4000}], max_total=0)), method="best")
    assert result.plan.changes == (Change("mill", "3", ()),)
    assert "banks.existing.remove_cost" in " ".join(result.notes)


def test_a_schedule_may_name_the_halves_of_a_profiles_level():
    case = with_mill([MILL])
    del case["levels"]
    case["profile"] = {"levels": 1, "rows": [0.1, 0.2, 1.0, 1.2], "hours_per_row": 2190}
    _, level, _ = load_case(case).study.levels
    result = evaluate(load_case(case), f"retune mill@{level.name}a")
    by_level = evaluate(load_case(with_mill([MILL])), "retune mill@day")
    losses = [[state.loss_kw for state in each.final.levels] for each in (result, by_level)]
    assert losses[0][1:3] == pytest.approx(losses[1][::-1])


def test_a_bank_that_gains_a_switch_must_keep_to_the_voltage_step():
    case = load_case(with_mill() | {"limits": {"max_voltage_step_percent": 2}})
    broken = evaluate(case, "retune mill@day").violations
    assert [(each.kind, each.element) for each in broken] == [("max_voltage_step_percent", "3")]
    assert allocate(case, method="best").feasible


@pytest.mark.slow
def test_without_the_exhaustive_search_the_plans_are_found_and_bounded():
    retuned = 0
    for seed, other in enumerate(["", "vmin", "vmax", "growth", "budget", "feeders"] * 2):
        case = unenumerated(random_case(seed, {"retune", other}), work=5000)
        result = allocate(case, method="best")
        least = least_costs(case, result.study)[-1]
        if least < np.inf:
            assert result.evaluation.total_cost == pytest.approx(least, rel=1e-7)
            assert result.lower_bound <= least
        retuned += bool(result.plan.retunes)
    assert retuned >= 6


@pytest.mark.slow
def test_among_many_levels_a_schedule_need_not_follow_the_load():
    levels = [{"name": f"at{k}", "scale": k / 6, "hours": 1400} for k in range(1, 7)]
    levels[4]["vmax_pu"] = levels[3]["vmax_pu"] = 1.0
    case = with_mill([MILL | {"kvar": 1200}], levels, max_total=0)
    case["network"]["generators"] = [{"bus": "3", "p_kw": 900}]
    for level in levels:
        level["generation_scale"] = float(level is levels[4])
    case, names = load_case(case), [level["name"] for level in levels]
    every = (
        evaluate(case, f"retune mill@{'+'.join(itertools.compress(names, on))}")
        for on in itertools.product((0, 1), repeat=len(names))
    )
    best = min((each for each in every if each.feasible), key=lambda at: at.final.total_cost)
    result = allocate(unenumerated(case), method="best")
    assert result.plan == best.plan
    assert {"at4", "at5", "at6"} & {*best.plan.changes[0].on_levels} == {"at4", "at6"}
    assert (result.lower_bound or 0) <= best.final.total_cost


@pytest.mark.slow
def test_with_too_many_schedules_to_cover_there_is_no_bound():
    levels = [{"name": f"at{k}", "scale": k / 8, "hours": 1000} for k in range(1, 9)]
    existing = {"move_cost": 900, "remove_cost": 900, "retune_cost": 20}
    case = with_mill(levels=levels, existing=existing, model="impedance", max_total=0)
    result = allocate(load_case(case), method="best")
    assert result.plan.retunes
    assert result.lower_bound is None
    assert "too many ways" in result.proof.reason


@pytest.mark.slow
def test_every_output_carries_the_schedule(tmp_path):
    path, page = saved(tmp_path, with_mill(max_total=0)), tmp_path / "plan.html"
    shown = capalloc("allocate", path, "--method", "best", "--report", page).stdout
    for text in (words(shown), words(page.read_text(encoding="utf-8"))):
        assert "Retune 1 existing bank" in text
        assert "retune: add a switch, on at day" in text
    result = result_of("allocate", path, "--method", "best")
    row = {"name": "mill", "bus": "3", "kvar": 900, "action": "retune", "to_bus": None}
    assert result["changes"][0] == row | {"on_levels": ["day"]}
    again = result_of("evaluate", path, "--plan", "-", stdin=json.dumps(result))
    assert (again["cost"], again["changes"]) == (result["cost"], result["changes"])
    assert again["provenance"]["options"]["plan"] == "retune mill@day"
    night = result_of("evaluate", path, "--plan", "-", "--level", "night", stdin=json.dumps(result))
    assert night["levels"][0]["loss_kw"] == pytest.approx(result["levels"][0]["loss_kw"])
    (earlier := tmp_path / "result.json").write_text(json.dumps(result), encoding="utf-8")
    capalloc("allocate", path, "--method", "best", "--check", earlier)
    csv = capalloc("allocate", path, "--method", "best", "--format", "csv").stdout
    assert "3,900,1,,day,retune,mill," in csv
    assert result_of("frontier", path)["frontier"][0]["changes"] == result["changes"]
    (own,) = result_of("portfolio", path, "--budget", 120)["feeders"]
    assert (own["changes"], own["investment"]) == (result["changes"][:1], 120)
    assert result_of("portfolio", path, "--budget", 119)["investment"] == 0


WIRINGS = {
    "wye": "bus1=c kv=12.47 kvar=600",
    "delta": "bus1=c kv=12.47 kvar=600 conn=delta",
    "floating": "bus1=c bus2=c.4.4.4 kv=12.47 kvar=600",
    "steps": "bus1=c kv=12.47 numsteps=2 kvar=[300 300]",
    "one phase": "bus1=c.2 phases=1 kv=7.2 kvar=200",
}


def in_opendss(*commands):
    dss = opendssdirect.NewContext()
    dss.Text.Commands(list(commands))
    return dss


@pytest.mark.slow
@pytest.mark.parametrize("wiring", WIRINGS)
def test_opendss_finds_our_losses_at_each_level(wiring, tmp_path):
    """Both from the export, and from a circuit that was written with the bank or without."""
    other = idle("other", "bus1=a kv=12.47 kvar=300")
    master = write_circuit(tmp_path, feeder(REGULATOR, idle("old", WIRINGS[wiring]), other))
    export, levels = tmp_path / "plan.dss", [*LEVELS, {"name": "dusk", "scale": 0.6, "hours": 9}]
    for at, level in enumerate(levels):
        result = result_of(
            *("evaluate", master, "--set", f"levels={levels}", "--set", RETUNE),
            *("--plan", "b:150,retune OLD@day", "--export", export),
            *("--export-level", level["name"]),
        )
        by_hand = feeder(
            REGULATOR,
            f"New Capacitor.old {WIRINGS[wiring]}" * (level["name"] == "day"),
            "New Capacitor.new bus1=b kv=12.47 kvar=150",
            end=f"Set Tolerance=1e-7 LoadMult={level.get('scale', 1)}",
        )
        for script in ([f"Redirect [{master}]", f"Redirect [{export}]"], by_hand.splitlines()):
            loss_kw = in_opendss(*script, "Solve").Circuit.Losses()[0] / 1000
            assert loss_kw == pytest.approx(result["levels"][at]["loss_kw"], rel=1e-5)
    assert result["economics"]["investment"] == 600 + 20


@pytest.mark.slow
@pytest.mark.parametrize("exhaustive", [True, False])
def test_on_a_circuit_the_best_schedules_are_found_beside_fixed_new_banks(exhaustive, tmp_path):
    banks = idle("far", "bus1=c kv=12.47 kvar=900"), idle("near", "bus1=b kv=12.47 kvar=150")
    rules = "banks={candidates: [a], max_per_bus: 1, sizes: [{kvar: 300, cost_per_kvar: 1}]}"
    case = load_circuit(tmp_path, feeder(*banks), f"levels={LEVELS}", rules, RETUNE)
    schedules = [None, "", "night", "day", "night+day"]
    costs = []
    for new, *each in itertools.product([[], ["a:300"]], schedules, schedules):
        named = zip(("far", "near"), each, strict=True)
        plan = [*new, *(f"retune {name}@{on}" for name, on in named if on is not None)]
        costs.append(evaluate(case, ",".join(plan)).evaluation.total_cost)
    result = allocate(case if exhaustive else unenumerated(case), method="best")
    assert result.evaluation.total_cost == pytest.approx(min(costs), rel=1e-9)
    assert [change.on_levels for change in result.plan.changes] == [("day",), ("night", "day")]
    assert (result.lower_bound is not None) == exhaustive


@pytest.mark.slow
def test_through_load_shapes_each_row_and_scan_has_the_bank_or_not(tmp_path):
    keys = "profile.shapes=daily", RETUNE
    case = load_circuit(tmp_path, feeder(DAILY_SHAPES, idle("old", WIRINGS["delta"])), *keys)
    busy = [level.name for level in case.study.levels if level.scale > 0.6]
    result = evaluate(case, f"retune old@{'+'.join(busy)}")
    for bank in ("", f"New Capacitor.old {WIRINGS['delta']}"):
        by_hand = evaluate(load_circuit(tmp_path, feeder(DAILY_SHAPES, bank), *keys), "none")
        pairs = zip(result.final.levels, by_hand.final.levels, strict=True)
        alike = [pair for pair in pairs if (pair[0].name in busy) == bool(bank)]
        assert alike
        for ours, theirs in alike:
            assert ours.loss_kw == pytest.approx(theirs.loss_kw, rel=1e-5)
            assert orders(result, ours.name) == pytest.approx(orders(by_hand, ours.name))


@pytest.mark.slow
def test_a_time_switch_is_replaced_at_no_price_for_a_switch(tmp_path):
    clock = "New Capacitor.old bus1=c kv=12.47 kvar=1200\nNew CapControl.t Line.a 1 old time on=7"
    case = load_circuit(tmp_path, feeder(clock), f"levels={LEVELS}", RETUNE, "banks.max_total=0")
    result = allocate(case, method="best")
    assert result.plan.changes == (Change("old", "c", ("day",)),)
    assert result.economics.investment == 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("control", "wiring", "new"),
    [
        ("kvar", "bus1=c kv=12.47 kvar=900", True),
        ("kvar", "bus1=a kv=12.47 kvar=1200 conn=delta", False),
        ("voltage", "bus1=c kv=12.47 kvar=900 conn=delta", True),
        ("voltage", "bus1=c.2 phases=1 kv=7.2 kvar=500", False),
    ],
)
def test_opendss_switches_them_as_we_do_through_a_day(control, wiring, new, tmp_path):
    regulator = REGULATOR * (control == "kvar" and new)
    script = feeder(DAILY_SHAPES, regulator, idle("old", wiring))
    master, export = write_circuit(tmp_path, script), tmp_path / "plan.dss"
    keys = "profile.shapes=daily", f"banks.switched={{extra_cost: 50, control: {control}}}", RETUNE
    levels = load_case(master, overrides=keys).study.levels
    busy = "+".join(level.name for level in levels if level.scale > 0.6)
    result = result_of(
        *("evaluate", master, *(word for key in keys for word in ("--set", key))),
        *("--plan", f"retune old@{busy}" + f",a:900@{busy}" * new),
        *("--export", export, "--export-controls"),
    )
    ours = [row["control"]["banks_on"] for row in (*result["changes"], *result["plan"])]
    dss = in_opendss(
        f"Redirect [{master}]", f"Redirect [{export}]", "Set Mode=daily StepSize=1h Number=1"
    )
    states, kwh = [], 0.0
    for _ in range(24):
        dss.Solution.Solve()
        kwh += dss.Circuit.Losses()[0] / 1000
        states.append([each.States()[0] for each in dss.Capacitors])
    assert np.transpose(states).tolist() == ours
    assert kwh * 365 == pytest.approx(result["controls"]["first_year_loss_kwh"], rel=1e-4)
    assert len(set(ours[0])) == 2


@pytest.mark.slow
def test_on_a_balanced_network_a_controller_keeps_the_schedule_and_clear_of_resonance():
    case = with_mill(switched={"extra_cost": 100, "control": "voltage"})
    result = evaluate(load_case(case), "retune mill@day")
    assert result_to_dict(result)["changes"][0]["control"]["banks_on"] == [0, 1]
    assert result.controls.total_cost == pytest.approx(result.final.total_cost)
    avoided = (round(min(orders(result, "day"))),)
    study = result.study
    study = replace(study, limits=replace(study.limits, avoid_harmonics=avoided))
    controls = evaluate(replace(load_case(case), study=study), "retune mill@day").controls
    assert controls.feasible
    assert not controls.controllers[0].is_on.any()


@pytest.mark.slow
def test_ckt5_needs_only_its_own_four_banks():
    """All 16 states were priced at each level: the least that losses can cost is $945,494."""
    path, price = public_circuit("epri/ckt5/Master_ckt5.dss"), "banks.existing.retune_cost=500"
    result = allocate(load_case(path, study=UTILITY, overrides=[price]), method="best")
    assert round(result.final.total_cost) <= 945_494 + 4 * 500
