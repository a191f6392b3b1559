"""Controller settings, against a plain simulation, enumeration and OpenDSS."""

import itertools
from functools import cache

import numpy as np
import opendssdirect
import pytest

from capalloc_cli import api
from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.engine.solvers import solver_for
from capalloc_cli.model.plan import Bank, Plan
from tests.support.circuits import DAILY_SHAPES, EXISTING_BANK, REGULATOR, feeder, write_circuit
from tests.support.running import capalloc, result_of, saved, small_case, words

pytestmark = pytest.mark.slow

_DAY = "30 30 28 30 35 50 70 80 60 50 45 50 55 60 65 70 85 95 100 90 80 60 50 40"
DAY = [int(percent) / 100 for percent in _DAY.split()]
LEVELS = [
    {"name": "night", "scale": 0.2, "hours": 3000},
    {"name": "day", "scale": 0.6, "hours": 4000},
    {"name": "peak", "scale": 1.0, "hours": 1760},
]


def controlled(control="kvar", **sections):
    banks = {"model": "impedance", "switched": {"extra_cost": 50, "control": control}}
    if "levels" not in sections:
        sections.setdefault("profile", {"rows": DAY, "hours_per_row": 365})
    return small_case(banks=banks, **sections)


def on_at(case, *banks):
    """Each bank is a bus, a size, a count and the least scale at which the schedule has it on."""
    levels = case.study.levels
    return Plan(
        tuple(
            Bank(*bank, tuple(level.name for level in levels if level.scale >= least))
            for *bank, least in banks
        )
    )


def flows_of(study):
    """Per set of banks, the kvar, volts and losses at every point."""
    study = study.on_full_profile()
    solver = solver_for(study)

    @cache
    def flows(banks):
        solved = solver.solve_plan(PlanBatch.of(study, Plan(banks)))
        return solved.inflow_kvar(np.arange(3)), 120 * abs(solved.voltage_pu), solved.loss_kw

    return flows


def simulate(study, flows, settings, steps):
    """`settings` are (bank, on, off) by delay. Gives the losses' cost, and the states."""
    points, cost, states = study.on_full_profile().points, 0.0, []
    by_year = np.arange(len(points)).reshape(points.year.max(), -1)
    for year in by_year:
        state = [False] * len(settings)
        for lap, step in itertools.product(range(2), steps):
            for _ in range(20):
                on_now = tuple(each[0] for each in itertools.compress(settings, state))
                kvar, volts, loss_kw = (each[..., year[step]] for each in flows(on_now))
                for place, (bank, on, off) in enumerate(settings):
                    bus = study.grid.bus_index[bank.bus]
                    if study.banks.control == "kvar":
                        moves = kvar[bus] < off if state[place] else kvar[bus] > on
                    else:
                        moves = volts[bus] > off if state[place] else volts[bus] < on
                    if moves:
                        state[place] = not state[place]
                        break
                else:
                    break
            if lap:
                cost += loss_kw * points.price_per_kw[year[step]] / steps.count(step)
                states.append(list(state))
    return cost, np.array(states).reshape(len(by_year), len(steps), -1)


@pytest.mark.parametrize("control", ["kvar", "voltage"])
@pytest.mark.parametrize("days", [0, 1, 7])
def test_cost_states_and_operations_are_those_of_a_plain_simulation(control, days):
    noise = np.random.default_rng(days).uniform(0.8, 1.1, 24 * days)
    rows = {"profile": {"rows": (np.tile(DAY, days) * noise).tolist(), "hours_per_row": 50}}
    costs = {"horizon_years": 5, "load_growth": 0.03, "demand_per_kw": 80}
    case = api.load_case(controlled(control, costs=costs, **(rows if days else {"levels": LEVELS})))
    result = api.evaluate(case, on_at(case, ("2", 450, 1, 0.7), ("3", 300, 2, 0.45)))
    far, near = (result.controls.controllers[row] for row in (1, 0))
    assert far.delay_s + 15 < near.delay_s
    for each, kvar in ((far, 300), (near, 450)):
        assert (each.on - each.off) * (1 if control == "kvar" else -1) > each.step
        assert control == "voltage" or each.step >= kvar
        assert each.on == round(each.on, 1 if control == "voltage" else -1)
    settings = [(Bank("3", 300), far.on, far.off)] * 2 + [(Bank("2", 450), near.on, near.off)]
    steps = list(range(24 * days)) or [0, 1, 2, 1]
    cost, states = simulate(case.study, flows_of(case.study), settings, steps)
    assert result.controls.total_cost == pytest.approx(cost + result.final.bank_cost, rel=1e-8)
    assert np.column_stack([far.is_on, near.is_on]).tolist() == states[0].tolist()
    moves = (states != np.roll(states, 1, axis=1)).reshape(5, max(days, 1), -1, 3).sum(axis=2)
    assert far.operations_per_day >= moves[..., :2].max() > 0
    assert result.controls.share_of_saving > 0.97


def test_no_setting_of_one_bank_does_better():
    case = api.load_case(controlled())
    result = api.evaluate(case, on_at(case, ("3", 600, 1, 0.5)))
    flows, bank = flows_of(case.study), Bank("3", 600)
    least = min(
        simulate(case.study, flows, [(bank, on, on - band)], list(range(24)))[0]
        for on in range(180, 740, 35)
        for band in (620, 700, 800)
    )
    assert result.controls.total_cost - result.final.bank_cost <= least * (1 + 1e-4)


def test_the_limit_on_operations_is_kept():
    three_dips = {
        "rows": [0.05, 1, 0.05, 1, 0.25, 1, 1, 0.05],
        "hours_per_row": 1095,
        "step_hours": 3,
    }

    def operations(**limits):
        case = api.load_case(controlled(profile=three_dips, limits=limits))
        controls = api.evaluate(case, on_at(case, ("3", 600, 1, 0.5))).controls
        assert controls.feasible
        return controls.controllers[0].operations_per_day

    assert (operations(), operations(max_operations_per_day=4)) == (6, 4)


def test_limits_that_only_the_controllers_break_are_told_apart(tmp_path):
    """The bank must be on at the peak and off at night, and may never switch."""
    limits = {"vmin_pu": 0.94, "vmax_pu": 1.002, "max_operations_per_day": 0}
    command = ["evaluate", saved(tmp_path, controlled(levels=LEVELS, limits=limits))]
    command += ["--plan", "3:600@day+peak"]
    result = result_of(*command)
    assert result["feasible"]
    assert not result["controls"]["feasible"]
    assert "No kvar settings were found that keep the limits" in str(result["warnings"])
    shown = words(capalloc(*command, "--report", tmp_path / "r.html").stdout)
    for text in (shown, (tmp_path / "r.html").read_text()):
        assert "Limits broken under control" in text
        assert "No limit is broken" not in text


def test_an_idle_bank_is_not_taken_for_its_whole_bus(tmp_path):
    case = saved(tmp_path, controlled(levels=LEVELS))
    command = ["evaluate", case, "--plan", "3:150@night+day+peak,3:600@peak"]
    operations = [bank["control"]["operations_per_day"] for bank in result_of(*command)["plan"]]
    assert operations == [0, 2]
    assert "At bus 3 the banks that never operate stay off." in words(capalloc(*command).stdout)


def test_a_bank_that_reads_too_little_says_so_and_names_the_other_control():
    case = controlled(levels=LEVELS)
    case["network"]["lines"].append({"from": "3", "to": "4", "r_ohm": 0.01, "x_ohm": 0.01})
    result = api.evaluate(api.load_case(case), "4:600@day+peak")
    assert result.controls.share_of_saving < 0.97
    (warning,) = (each for each in result.warnings if "keep 97%" in each)
    assert "banks.switched.control=voltage they keep 100.0%" in warning


def test_controllers_keep_clear_of_an_avoided_harmonic():
    """Left alone, they pass through a state with only the larger bank on."""

    def controls(**limits):
        case = api.load_case(controlled(limits=limits))
        return api.evaluate(case, on_at(case, ("2", 450, 1, 0.5), ("3", 600, 1, 0.5)))

    free = controls().controls
    (alone,) = {each.order for each in free.further_resonances if each.order < 8}
    result = controls(avoid_harmonics=[alone + 0.5])
    assert result.feasible
    assert result.controls.feasible
    assert alone not in {each.order for each in result.controls.further_resonances}


def day_in_opendss(master, export, banks):
    dss = opendssdirect.NewContext()
    for command in (
        f"Redirect [{master}]",
        f"Redirect [{export}]",
        "Set Mode=daily StepSize=1h Number=1",
    ):
        dss.Text.Command(command)
    states, kwh = [], 0.0
    for _ in range(24):
        dss.Solution.Solve()
        kwh += dss.Circuit.Losses()[0] / 1000
        counts = dict.fromkeys(banks, 0)
        for name in dss.CapControls.AllNames():
            dss.Capacitors.Name(name)
            counts[dss.CktElement.BusNames()[0].split(".")[0]] += dss.Capacitors.States()[0]
        states.append(list(counts.values()))
    return np.transpose(states).tolist(), kwh


@pytest.mark.parametrize(
    ("control", "parts", "keys"),
    [
        ("kvar", (), ()),
        ("voltage", (), ()),
        ("kvar", (REGULATOR, EXISTING_BANK), ("banks.connection=delta",)),
    ],
)
def test_opendss_finds_our_states_and_energy_through_a_day(tmp_path, control, parts, keys):
    master = write_circuit(tmp_path, feeder(DAILY_SHAPES, *parts))
    keys = ("profile.shapes=daily", f"banks.switched={{extra_cost: 50, control: {control}}}", *keys)
    case = api.load_case(master, overrides=keys)
    plan = on_at(case, (*(("a_reg", 600) if parts else ("a", 900)), 1, 0.75), ("c", 300, 2, 0.5))
    text = ",".join(f"{b.bus}:{b.kvar}x{b.count}@{'+'.join(b.on_levels)}" for b in plan.banks)
    options = [word for key in keys for word in ("--set", key)]
    export = tmp_path / "plan.dss"
    result = result_of(
        "evaluate", master, *options, "--plan", text, "--export", export, "--export-controls"
    )
    ours = {row["bus"]: row["control"]["banks_on"] for row in result["plan"]}
    states, kwh = day_in_opendss(master, export, ours)
    assert states == list(ours.values())
    assert all(len(set(each)) > 1 for each in states)
    assert kwh * 365 == pytest.approx(result["controls"]["first_year_loss_kwh"], rel=1e-4)


def test_a_balanced_export_names_the_feeding_branch(tmp_path):
    export = tmp_path / "plan.dss"
    command = ["evaluate", saved(tmp_path, controlled(levels=LEVELS)), "--plan", "3:600@day+peak"]
    control = result_of(*command, "--export", export, "--export-controls")["plan"][0]["control"]
    dss = opendssdirect.NewContext()
    dss.Text.Commands(
        "New Circuit.c bus1=1 basekv=11 mvasc3=1e9 mvasc1=1e9\n"
        "New Line.1-2 bus1=1 bus2=2 r1=1.5 x1=2 c1=0 c0=0\n"
        "New Line.2-3 bus1=2 bus2=3 r1=2 x1=2.5 c1=0 c0=0\n"
        "New Load.2 bus1=2 kv=11 kw=700 kvar=500 vminpu=0\n"
        "New Load.3 bus1=3 kv=11 kw=900 kvar=700 vminpu=0\n"
        f"Redirect [{export}]"
    )
    states = []
    for level in (0, 1, 2, 1):
        dss.Text.Command(f"Solve LoadMult={LEVELS[level]['scale']}")
        states.append(int(dss.Capacitors.States()[0]))
    assert states == control["banks_on"] == [0, 1, 1, 1]
    assert "--export FILE.dss" in capalloc(*command, "--export-controls", status=2).stderr
