"""Small random studies with chosen features, and the cost of their plans by brute force."""

import itertools
from dataclasses import replace

import numpy as np

from capalloc_cli import Bank, Change, Plan, evaluate, load_case
from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.engine.plan_space import PlanBatch
from tests.support.random_cases import bus_options, plain

MOST_PLANS = 3000


def _base(case):
    return evaluate(load_case(plain(case | {"limits": {}})), Plan()).final.levels


def _catalogue(case, random):
    prices = np.sort(random.uniform(2, 7, 2))
    case["banks"]["sizes"] = [
        {"kvar": 200, "cost_per_kvar": prices[1]},
        {"kvar": random.choice([400, 550]), "cost_per_kvar": prices[0]},
    ]
    case["banks"]["site_cost"] = random.choice([0, 400])


def _feeders(case, random):
    case["network"]["lines"][random.integers(1, 3)]["from"] = 0


def _profile(case, random):
    del case["levels"]
    scales = random.uniform(0.25, 1.1, 6)
    case["profile"] = {"levels": 2, "rows": [{"hours": 1460, "scale": at} for at in scales]}


def _existing(case, random):
    case["network"]["shunts"] = [
        {"bus": bus, "kvar": random.choice([300, 600, 900])}
        for bus in random.choice(5, random.integers(1, 3), replace=False)
    ]
    prices = {"move_cost": random.uniform(100, 700), "remove_cost": random.uniform(0, 300)}
    case["banks"].setdefault("existing", {}).update(prices)


def _retune(case, random):
    """Only a bank with a switch can be retuned, and here each has to buy one."""
    shunt = {"bus": random.integers(1, 5), "kvar": random.choice([900, 1200])}
    case["network"]["shunts"] = case["network"].get("shunts", [shunt])
    case["banks"].setdefault("existing", {})["retune_cost"] = random.uniform(0, 200)
    case["banks"].setdefault("switched", {"extra_cost": random.uniform(0, 300)})


def _consumption(case, random):
    """At the largest negative price, the total is below zero."""
    case["cvr_factor"] = random.uniform(0.4, 1.5)
    case["costs"]["consumption_per_kwh"] = random.choice([-0.8, -0.1, 0.03, 0.08])
    case["costs"]["consumption_per_kw"] = random.choice([-50, 0, 100])


def _no_worse(case, random):
    lowest = min(at.vmin_pu for at in _base(case))
    case["limits"].setdefault("vmin_pu", lowest + random.uniform(0.001, 0.01))
    case["limits"]["existing_violations"] = "no_worse"


def _rating(case, random):
    line = case["network"]["lines"][0]
    line["max_kva"] = 1e-3
    broken = evaluate(load_case(plain(case)), Plan()).violations
    used = max(each.value for each in broken if each.kind == "max_kva")
    line["max_kva"] = used * random.uniform(0.88, 1.0)


def _set(section, **draws):
    def change(case, random):
        case[section].update({key: draw(case, random) for key, draw in draws.items()})

    return change


# In the order in which they are applied: limits are set near the base case that the others leave.
FEATURES = {
    "catalogue": _catalogue,
    "switching": _set("banks", switched=lambda _, r: {"extra_cost": r.uniform(0, 300)}),
    "feeders": _feeders,
    "profile": _profile,
    "growth": _set("costs", horizon_years=lambda *_: 3, load_growth=lambda *_: 0.04),
    "capacity": _set("costs", capacity_per_kva=lambda _, r: r.uniform(2, 30)),
    "consumption": _consumption,
    "tariff": _set(
        "costs",
        reactive_per_kvarh=lambda _, r: r.uniform(0.0005, 0.01),
        reactive_free_share=lambda _, r: r.choice([0, 0.2, 0.426]),
    ),
    "existing": _existing,
    "retune": _retune,
    "sites": _set("banks", max_sites=lambda _, r: r.integers(1, 3)),
    "count": _set("banks", max_total=lambda _, r: r.integers(1, 4)),
    "budget": _set("banks", budget=lambda _, r: r.uniform(1000, 3500)),
    "vmin": _set(
        "limits", vmin_pu=lambda c, r: min(at.vmin_pu for at in _base(c)) + r.uniform(0, 0.025)
    ),
    "vmax": _set(
        "limits", vmax_pu=lambda c, r: max(at.vmax_pu for at in _base(c)) + r.uniform(0, 0.002)
    ),
    "power factor": _set("limits", min_power_factor=lambda _, r: r.uniform(0.8, 0.95)),
    "leading": _set("limits", min_leading_power_factor=lambda _, r: r.choice([1, 0.99])),
    "rating": _rating,
    "no worse": _no_worse,
    "resonance": _set("limits", avoid_harmonics=lambda *_: [5, 7, 11]),
    "step": _set("limits", max_voltage_step_percent=lambda _, r: r.uniform(0.7, 2)),
}


def random_case(seed, features, *, bus_count=5):
    """Above five buses, every bus is a candidate and there are too many plans to price."""
    random, share = np.random.default_rng(seed), 5 / bus_count
    lines = [
        {"from": random.integers(max(min(1, bus - 1), bus - 2), bus), "to": bus}
        | {"r_ohm": share * random.uniform(0.5, 1.6), "x_ohm": share * random.uniform(0.5, 1.5)}
        for bus in range(1, bus_count)
    ]
    loads = [
        {"bus": bus, "p_kw": share * 500, "q_kvar": share * random.uniform(250, 600)}
        for bus in range(1, bus_count)
    ]
    source = {"bus": 0, "voltage_pu": 1.02, "short_circuit_mva": random.uniform(50, 120)}
    case = {
        "network": {"base_kv": 11, "sources": [source], "lines": lines, "loads": loads},
        "levels": [{"name": "low", "scale": 0.35, "hours": 5000}, {"name": "high", "hours": 3000}],
        "costs": {"energy_per_kwh": random.uniform(0.06, 0.25)},
        "banks": {"sizes": [{"kvar": 300, "cost_per_kvar": random.uniform(2, 8)}]},
        "limits": {},
    }
    case["banks"] |= {"model": random.choice(["power", "impedance"]), "max_per_bus": 2}
    for name, add in FEATURES.items():
        if name in features:
            add(case, random)
    if bus_count == 5:
        case["banks"]["max_per_bus"] = 1 if "switched" in case["banks"] else random.integers(1, 3)
        options = len(bus_options(load_case(plain(case)).study))
        most = MOST_PLANS / 6 ** len(case["network"].get("shunts", [])) ** 0.5
        count = min(4, int(np.log(most) / np.log(options)))
        case["banks"]["candidates"] = (random.permutation(4)[:count] + 1).tolist()
    return load_case(plain(case))


def least_costs(case, study):
    """By number of sites, of the plans with no more. The study is the case's, on the levels used.

    The rules on banks are applied here afresh, and each plan is priced whole.
    """
    rules, labels = study.banks, study.grid.bus_labels
    sites = rules.candidates.tolist()
    kvar, price, count, largest = (np.array(part) for part in zip(*_options(study), strict=True))
    picks = np.array(list(itertools.product(range(len(kvar)), repeat=len(sites))))
    most_kvar = np.array([_largest_kvar(case, labels[bus]) for bus in sites])
    picks = picks[(largest[picks] <= most_kvar).all(axis=1)]
    free = replace(rules, max_sites=None, max_total=None, budget=None)
    least = np.full(len(sites) + 1, np.inf)
    for changes in _sets_of_changes(case, study, dict(zip(sites, most_kvar, strict=True))):
        to_buses = [change.to_bus for change in changes if change.is_move]
        held = count[picks] + [to_buses.count(labels[bus]) for bus in sites]
        used = np.count_nonzero(held, axis=1)
        work, switches = np.sum([(0, 0), *map(study.change_outlay, changes)], axis=0)
        bought = price[picks].sum(axis=1) + rules.site_cost * used + switches
        fits = held.max(axis=1) <= rules.max_per_bus
        for use, most in (
            (used, rules.max_sites),
            (count[picks].sum(axis=1), rules.max_total),
            (bought + work, rules.budget),
        ):
            fits &= use <= (np.inf if most is None else most)
        after = replace(study.after(changes), banks=free)
        batch = PlanBatch(rules.candidates, kvar[picks[fits]], bought[fits], used[fits])
        if len(batch):
            prices = Evaluator(after).costs(batch)
            cost = np.where(prices.feasible, prices.total_cost + work, np.inf)
            if study.profile:
                cost[~Evaluator(after.on_full_profile()).costs(batch).feasible] = np.inf
            np.minimum.at(least, used[fits], cost)
    return np.minimum.accumulate(least)


def _options(study):
    for size_count in range(1, len(study.banks.sizes) + 1):
        rules = replace(study.banks, sizes=study.banks.sizes[:size_count], site_cost=0)
        for kvar, price, count in bus_options(replace(study, banks=rules)):
            if size_count == 1 or count:
                yield kvar, price, count, rules.sizes[-1].kvar * (count > 0)


def _largest_kvar(case, bus):
    """The voltage step is in proportion to the bank."""
    limit = case.study.limits.max_voltage_step_percent
    if limit is None:
        return np.inf
    size = case.study.banks.sizes[0].kvar
    tight = replace(case.study, limits=replace(case.study.limits, max_voltage_step_percent=1e-9))
    broken = Evaluator(tight).evaluate(Plan((Bank(bus, size),))).violations
    return size * limit / next(at.value for at in broken if "step" in at.kind)


def _sets_of_changes(case, study, most_kvar):
    per_bank, prices, names = [], study.banks.existing, [level.name for level in study.levels]
    for bank in study.grid.existing_banks if prices else ():
        buses = (study.grid.bus_labels[bus] for bus, most in most_kvar.items() if bank.kvar <= most)
        moves = [Change(bank.name, bus) for bus in buses if bus != bank.bus]
        may_switch = bank.kvar <= _largest_kvar(case, bank.bus)
        retunes = [
            Change(bank.name, bank.bus, on_levels)
            for count in range(len(names) + 1)
            for on_levels in itertools.combinations(names, count)
            if may_switch or count in (0, len(names))
        ]
        every = [Change(bank.name), *moves, *retunes]
        per_bank.append([None, *(each for each in every if prices.of(each.action) is not None)])
    return (tuple(filter(None, changes)) for changes in itertools.product(*per_bank))
