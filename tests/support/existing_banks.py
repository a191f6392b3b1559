"""Small random studies with existing banks, and the cost of every work order for them."""

import itertools

import numpy as np

from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.model.plan import Plan
from capalloc_cli.readers.case.loading import case_from_mapping
from tests.support.random_cases import plain, random_network


def random_case(seed, *, candidates=3):
    random = np.random.default_rng([seed, 11])
    network, size = random_network(random, loops=random.random() < 0.15)
    network["shunts"] = [
        {"bus": random.integers(2, size + 1), "kvar": random.choice([150, 300, 450, 900])}
        for _ in range(random.integers(1, 3))
    ]
    scales = [[1.0], [0.3, 1.0]][random.integers(2)]
    levels = [{"name": f"at{scale}", "scale": scale, "hours": 4000} for scale in scales]
    sizes = [[150], [300], [150, 400]][random.integers(3)]
    banks = {
        "sizes": [{"kvar": kvar, "cost_per_kvar": random.uniform(1, 5)} for kvar in sizes],
        "max_per_bus": random.integers(1, 3),
        "model": random.choice(["power", "impedance"]),
        "site_cost": random.choice([0, 300]),
        "existing": {"move_cost": random.uniform(0, 700), "remove_cost": random.uniform(0, 300)},
        "candidates": (random.permutation(size - 1)[:candidates] + 2).tolist(),
    }
    if len(levels) > 1 and random.random() < 0.5:
        banks |= {"switched": {"extra_cost": random.uniform(0, 300)}, "max_per_bus": 1}
    for key, value in [
        ("max_total", random.integers(0, 3)),
        ("max_sites", random.integers(1, 3)),
        ("budget", random.uniform(300, 2500)),
    ]:
        if random.random() < 0.25:
            banks[key] = value
    costs = {"energy_per_kwh": random.uniform(0.05, 0.3), "upkeep_share": random.choice([0, 0.1])}
    case = plain({"network": network, "levels": levels, "costs": costs, "banks": banks})
    base = Evaluator(case_from_mapping(case).study).evaluate(Plan()).levels
    case["limits"] = limits = {}
    if random.random() < 0.3:
        limits["vmin_pu"] = min(level.vmin_pu for level in base) + random.uniform(-0.005, 0.012)
    elif random.random() < 0.3:
        limits["vmax_pu"] = max(level.vmax_pu for level in base) + random.uniform(-0.002, 0.004)
    return plain(case)


def least_cost(case):
    """Each choice is read as a network of its own, and the rules are applied here afresh."""
    rules, shunts = case["banks"], case["network"]["shunts"]
    sites, least = rules["candidates"], np.inf
    kvar, price, count = _new_banks(case)
    free = {"model": rules["model"]}
    for ends in itertools.product(*[{row["bus"], None, *sites} for row in shunts]):
        pairs = list(zip(shunts, ends, strict=True))
        moved = [bus for row, bus in pairs if bus not in (None, row["bus"])]
        work = len(moved) * rules["existing"]["move_cost"]
        work += ends.count(None) * rules["existing"]["remove_cost"]
        held = count + [moved.count(bus) for bus in sites]
        used = np.count_nonzero(held, axis=1)
        bought = price + rules["site_cost"] * used
        fits = (held.max(axis=1) <= rules["max_per_bus"]) & (used <= rules.get("max_sites", np.inf))
        fits &= count.sum(axis=1) <= rules.get("max_total", np.inf)
        fits &= bought + work <= rules.get("budget", np.inf)
        if not fits.any():
            continue
        network = case["network"] | {"shunts": [row | {"bus": bus} for row, bus in pairs if bus]}
        study = case_from_mapping(case | {"network": network, "banks": free}).study
        buses = np.array([study.grid.bus_index[str(bus)] for bus in sites])
        batch = PlanBatch(buses, kvar[fits], bought[fits], count[fits].sum(axis=1))
        prices = Evaluator(study).costs(batch)
        least = min(least, work + prices.total_cost.min(where=prices.feasible, initial=np.inf))
    return least


def _new_banks(case):
    rules, level_count = case["banks"], len(case["levels"])
    schedules = [(np.ones(level_count), 0)]
    if "switched" in rules:
        schedules += [(on, rules["switched"]["extra_cost"]) for on in np.eye(level_count)]
    kinds = [np.zeros(level_count + 2)] + [
        np.array([*(size["kvar"] * on), size["kvar"] * size["cost_per_kvar"] + extra, 1])
        for size in rules["sizes"]
        for on, extra in schedules
    ]
    on_a_bus = map(sum, itertools.combinations_with_replacement(kinds, rules["max_per_bus"]))
    plans = np.array(list(itertools.product(on_a_bus, repeat=len(rules["candidates"]))))
    return plans[:, :, :-2], plans[:, :, -2].sum(axis=1), plans[:, :, -1].astype(int)
