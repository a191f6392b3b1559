"""Feeders that share only an ideal source do not feel each other, so each is a study of its own."""

from dataclasses import fields, replace
from itertools import compress
from typing import Any, TypeVar

import numpy as np

from capalloc_cli.engine.balanced.radial import as_radial
from capalloc_cli.engine.numerics.tree import components
from capalloc_cli.methods.search.problem import PlacementProblem
from capalloc_cli.model.arrays import Bools
from capalloc_cli.model.network import Branches, Buses, Network, Sources
from capalloc_cli.model.study import Study

Table = TypeVar("Table", Buses, Branches, Sources)


def separate_feeders(problem: PlacementProblem) -> list[Bools]:
    """The buses of each, with the sources. None unless two can take banks and nothing ties them."""
    study = problem.study
    limits = study.limits
    is_tied = problem.has_sum_limit or problem.avoids_harmonics or problem.existing.banks
    if is_tied or study.grid.is_unbalanced:
        return []
    network = study.balanced
    if limits.max_voltage_step_percent is not None and not as_radial(network):
        return []  # a feeder between two sources lowers the impedance that the others see
    shared = np.zeros(network.bus_count, bool)
    # A limit or a price on a source's power ties its own feeders together.
    is_billed = any(term.per_source for term in problem.evaluator.cost_terms)
    if not (is_billed or (limits.enforce and any(limits.power_factors))):
        shared[network.sources.bus] = True
        if not network.branches.impedance_pu.all() and (radial := as_radial(network)):
            shared = shared[radial.hub]
    ends = np.stack([network.branches.from_bus, network.branches.to_bus])
    group = components(len(shared), *ends[:, ~shared[ends].any(axis=0)])
    candidates = study.banks.candidates
    with_banks = np.unique(group[candidates[~shared[candidates]]])
    if len(with_banks) < 2:
        return []
    group[~np.isin(group, with_banks)] = with_banks[0]
    return [(group == each) | shared for each in with_banks]


def feeder_study(study: Study, buses: Bools) -> Study:
    network, number = study.balanced, np.cumsum(buses) - 1
    branches = _rows(
        network.branches, buses[network.branches.from_bus] & buses[network.branches.to_bus]
    )
    sources = _rows(network.sources, buses[network.sources.bus])
    part = Network(
        _rows(network.buses, buses),
        replace(branches, from_bus=number[branches.from_bus], to_bus=number[branches.to_bus]),
        replace(sources, bus=number[sources.bus]),
        tuple(bank for bank in network.existing_banks if buses[network.bus_index[bank.bus]]),
    )
    candidates = study.banks.candidates[buses[study.banks.candidates]]
    rules = replace(study.banks, candidates=number[candidates])
    return replace(study, network=part, banks=rules, unchanged=None)


def _rows(table: Table, kept: Bools) -> Table:
    columns: dict[str, Any] = {field.name: getattr(table, field.name) for field in fields(table)}
    for name, values in columns.items():
        columns[name] = tuple(compress(values, kept)) if isinstance(values, tuple) else values[kept]
    return type(table)(**columns)
