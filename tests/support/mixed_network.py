"""A small network that has every kind of element."""

from dataclasses import replace

import numpy as np

from capalloc_cli.model.network import Branches, Buses, Network, Sources
from capalloc_cli.model.study import BankRules, Study


def _at(count, fill, values):
    array = np.full(count, fill)
    array[list(values)] = list(values.values())
    return array


def mixed_study(model="power"):
    """Two sources, a phase-shifting transformer, a loop, ZIP loads and a held voltage."""
    load = np.array([0.1, 0.2, 0.9, 1.1, 0.7, 0.5, 0.8, 0.0, 0.6]) * (1 + 0.75j)
    buses = Buses(
        labels=tuple("ABCDEFGHI"),
        base_kv=np.full(9, 11.0),
        vmin_pu=np.zeros(9),
        vmax_pu=np.full(9, np.inf),
        power_load_pu=0.6 * load,
        current_load_pu=0.3 * load,
        impedance_load_pu=0.1 * load,
        generation_pu=_at(9, 0j, {4: 0.2 + 0.05j, 5: 0.4}),
        held_voltage_pu=_at(9, np.nan, {5: 0.985}),
        shunt_admittance_pu=_at(9, 0j, {2: 0.001 + 0.1j}),
        stub_admittance_pu=_at(9, 0j, {6: 0.0005 + 0.002j}),
    )
    ends = np.array([(0, 1), (1, 2), (2, 3), (3, 4), (2, 5), (5, 6), (7, 6), (1, 3), (4, 8)])
    unrated = np.full(9, np.inf)
    branches = Branches(
        labels=tuple(f"{i}-{j}" for i, j in ends),
        from_bus=ends[:, 0],
        to_bus=ends[:, 1],
        impedance_pu=np.array([1 + 8j, 8 + 6j, 9 + 7j, 12 + 9j, 20 + 30j] + [15 + 12j] * 4) / 1000,
        ratio=_at(9, 1 + 0j, {0: 0.98 * np.exp(1j * np.radians(30))}),
        from_admittance_pu=_at(9, 0.003j, {0: 0.002 - 0.01j}),
        to_admittance_pu=np.full(9, 0.004j),
        is_transformer=np.arange(9) == 0,
        max_active_pu=unrated,
        max_apparent_pu=unrated,
        max_from_current_pu=unrated,
        max_to_current_pu=unrated,
    )
    voltage = np.array([1.0, np.exp(1j * np.radians(-31))])
    sources = Sources(np.array([0, 7]), voltage, np.full(2, np.nan + 0j))
    rules = BankRules(np.array([1, 2, 3, 4, 5, 6, 8]), model=model)
    return Study("mixed", Network(buses, branches, sources), rules)


def with_branch(study, branch, **values):
    old = study.network.branches
    new = {name: getattr(old, name).copy() for name in values}
    for name, value in values.items():
        new[name][branch] = value
    return replace(study, network=replace(study.network, branches=replace(old, **new)))


def with_buses(study, **arrays):
    network = replace(study.network, buses=replace(study.network.buses, **arrays))
    return replace(study, network=network)
