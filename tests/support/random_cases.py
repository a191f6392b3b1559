"""Small random studies that use every feature, and the price of all of their plans."""

import itertools
from dataclasses import dataclass

import numpy as np

from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.model.plan import Plan
from capalloc_cli.readers.case.loading import case_from_mapping

MOST_PLANS = 6000
CATALOGUES = [[150], [300], [150, 300], [100, 250, 400], [167, 333.3]]


def random_network(random, *, loops):
    size = int(random.integers(4, 10))
    lines, transformers, loads, shunts, generators = [], [], [], [], []
    for bus in range(2, size + 1):
        ends = [int(random.integers(max(1, bus - 3), bus)), bus]
        row = dict(zip(("from", "to"), ends[:: random.choice([1, -1])], strict=True))
        row |= {"r_ohm": random.uniform(0.2, 2), "x_ohm": random.uniform(0.1, 2)}
        kind = random.random()
        if kind < 0.1:
            row |= {"ratio": random.uniform(0.97, 1.03), "no_load_kw": 2, "no_load_kvar": 8}
            row |= {"shift_deg": 0 if loops else 30, "r_ohm": random.choice([0, 0.1])}
            transformers.append(row)
        elif kind < 0.15:
            lines.append(row | {"r_ohm": 0, "x_ohm": 0})
        elif kind < 0.2:
            lines += [row, row | {"x_ohm": random.uniform(0.1, 2)}]
        elif kind < 0.23:
            lines.append(row | {"x_ohm": -0.3})
        else:
            lines.append(row | {"b_us": random.choice([0, 0, 300])})
        model = random.choice(["power"] * 5 + ["current", "impedance"])
        load = {"p_kw": random.uniform(50, 700), "q_kvar": random.uniform(-50, 550)}
        loads.append({"bus": bus, "model": str(model), **load})
    if random.random() < 0.35:
        generators.append({"bus": size, "p_kw": random.uniform(500, 3500)})
    if random.random() < 0.2:
        shunts.append({"bus": size - 1, "kvar": random.uniform(-200, 300)})
    if loops:
        for _ in range(random.integers(1, 3)):
            first, second = random.choice(size, 2, replace=False) + 1
            lines.append({"from": int(first), "to": int(second), "r_ohm": 1.5, "x_ohm": 1.2})
    network = {"base_kv": 11, "sources": [{"bus": 1, "voltage_pu": random.uniform(1, 1.04)}]}
    rows = {"lines": lines, "transformers": transformers, "loads": loads}
    return network | rows | {"shunts": shunts, "generators": generators}, size


def random_study(seed, *, loops=False, extras=False):
    """`extras` adds some of: prices on kVA, consumption and kvar, kvar scales, most sites, a bank
    at the source, a leading limit."""
    random = np.random.default_rng(seed)
    network, size = random_network(random, loops=loops)
    scales = [[1.0], [0.3, 1.0], [0.3, 0.8, 1.3]][random.integers(3)]
    levels = [
        {"name": f"level{index}", "scale": scale, "hours": random.choice([0, 800, 3000, 3000])}
        | {"generation_scale": random.uniform(0, 1)}
        for index, scale in enumerate(scales)
    ]
    levels[0]["hours"] = 3000
    costs = {"energy_per_kwh": random.uniform(0.05, 0.3), "demand_per_kw": random.choice([0, 100])}
    if random.random() < 0.15:
        costs |= {"horizon_years": 3, "discount_rate": 0.08, "load_growth": 0.03}
        costs |= {"upkeep_share": 0.02}
    catalogue = CATALOGUES[random.integers(len(CATALOGUES))]
    banks = {
        "sizes": [{"kvar": kvar, "cost_per_kvar": random.uniform(1, 5)} for kvar in catalogue],
        "max_per_bus": int(random.integers(1, 4)),
        "model": str(random.choice(["power", "power", "impedance"])),
        "site_cost": random.choice([0, 0, 300]),
    }
    if len(levels) > 1 and random.random() < 0.5:
        banks |= {"switched": {"extra_cost": random.uniform(0, 300)}}
        banks |= {"max_per_bus": 1 if len(catalogue) > 1 else min(banks["max_per_bus"], 2)}
    if random.random() < 0.25:
        banks["max_total"] = int(random.integers(1, 4))
    if random.random() < 0.2:
        banks["budget"] = random.uniform(500, 3000)
    case = {"network": network, "levels": levels, "costs": costs, "banks": banks}
    options = len(bus_options(case_from_mapping(plain(case)).study))
    site_count = min(size - 1, int(np.log(MOST_PLANS) / np.log(options)))
    banks["candidates"] = (random.choice(size - 1, site_count, replace=False) + 2).tolist()
    if extras:
        add_extras(random, case)
    add_limits(random, case)
    if extras:
        add_bill(random, case)
    return case_from_mapping(plain(case)).study


def add_extras(random, case):
    if random.random() < 0.5:
        case["costs"]["capacity_per_kva"] = random.uniform(1, 60)
    if random.random() < 0.5:
        for level in case["levels"]:
            level["reactive_scale"] = level["scale"] * random.uniform(0.5, 1.4)
    if random.random() < 0.4:
        case["banks"]["max_sites"] = int(random.integers(1, 3))
    if random.random() < 0.4:
        case["banks"]["candidates"][0] = 1


def add_bill(random, case):
    costs = case["costs"]
    if random.random() < 0.5:
        case["cvr_factor"] = random.uniform(0, 2)
        costs["consumption_per_kwh"] = random.choice([-1, -0.1, 0, 0.05, 0.3])
        costs["consumption_per_kw"] = random.choice([-100, 0, 200])
    if random.random() < 0.5:
        costs["reactive_per_kvarh"] = random.uniform(0, 0.03)
        costs["reactive_free_share"] = random.choice([0, 0.3, 0.6])
    if random.random() < 0.25:
        case["limits"]["min_leading_power_factor"] = random.choice([1, 0.95])


def add_limits(random, case):
    """Limits a little beyond the base case's values, so that they often bind."""
    base = Evaluator(case_from_mapping(plain(case)).study).evaluate(Plan()).levels
    limits = case["limits"] = {}
    if random.random() < 0.4:
        limits["vmin_pu"] = min(level.vmin_pu for level in base) + random.uniform(0, 0.02)
    if random.random() < 0.3:
        limits["vmax_pu"] = max(level.vmax_pu for level in base) + random.uniform(0.0, 0.01)
        limits["vmax_pu"] = max(limits["vmax_pu"], limits.get("vmin_pu", 0) + 0.01)
    if random.random() < 0.15:
        limits["min_power_factor"] = random.uniform(0.8, 0.97)
    if random.random() < 0.25 and case["network"]["lines"]:
        line = case["network"]["lines"][0]
        key = str(random.choice(["max_a", "max_kva", "max_kw"]))
        line[key] = 1e-3
        broken = Evaluator(case_from_mapping(plain(case)).study).evaluate(Plan()).violations
        used = max([found.value for found in broken if found.kind == key], default=1)
        line[key] = used * random.uniform(0.998 if key == "max_kw" else 0.88, 1.01)


def plain(value):
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def bus_options(study):
    """Every set of banks that a bus can hold, as (kvar per level, investment, number of banks)."""
    rules, level_count = study.banks, len(study.levels)
    kinds = [
        (np.ones(level_count) * size.kvar, size.kvar * size.cost_per_kvar) for size in rules.sizes
    ]
    if rules.switched_extra_cost is not None:
        schedules = list(itertools.product([0, 1], repeat=level_count))[1:-1]
        kinds += [
            (kvar * on, price + rules.switched_extra_cost)
            for kvar, price in kinds
            for on in schedules
        ]
    return [
        (
            sum((kvar for kvar, _ in banks), np.zeros(level_count)),
            sum(price for _, price in banks) + rules.site_cost * (count > 0),
            count,
        )
        for count in range(rules.max_per_bus + 1)
        for banks in itertools.combinations_with_replacement(kinds, count)
    ]


@dataclass
class Everything:
    batch: PlanBatch
    cost: np.ndarray
    feasible: np.ndarray

    @property
    def least_cost(self):
        return self.cost[self.feasible].min() if self.feasible.any() else None


def price_everything(study):
    """By brute force, with none of the search's own reasoning about which plans matter."""
    kvar, investment, count = (np.array(part) for part in zip(*bus_options(study), strict=True))
    sites = study.banks.candidates
    choices = np.array(list(itertools.product(range(len(kvar)), repeat=len(sites))))
    batch = PlanBatch(
        sites, kvar[choices], investment[choices].sum(axis=1), count[choices].sum(axis=1)
    )
    prices = Evaluator(study).costs(batch)
    return Everything(batch, prices.total_cost, prices.feasible)
