"""Feeders that share only an ideal source do not feel each other, so each is a study of its own."""

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from itertools import compress
from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from capalloc_cli.engine.balanced.radial import as_radial
from capalloc_cli.engine.pricing.pricer import Pricer
from capalloc_cli.methods.best.run import BestRun, Clock
from capalloc_cli.model.arrays import Bools
from capalloc_cli.model.network import Branches, Buses, Network, Sources
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.proof import Proof, StopReason
from capalloc_cli.model.study import Study

Table = TypeVar("Table", Buses, Branches, Sources)
_STOPS: tuple[StopReason, ...] = ("done", "effort", "time_limit", "interrupted")
_RULES = ("max_total", "budget", "max_sites")


def separate_feeders(study: Study) -> list[Bools]:
    """The buses of each, with the sources; none unless at least two can take banks."""
    network, limits = study.network, study.limits
    if not isinstance(network, Network):
        return []
    if limits.avoid_harmonics or limits.max_voltage_step_percent is not None:
        return []  # a source has an impedance there
    shared = np.zeros(network.bus_count, bool)
    # A limit or a price on a source's power ties its own feeders together.
    if not (study.costs.capacity_per_kva or (limits.enforce and limits.min_power_factor)):
        shared[network.sources.bus] = True
        if not network.branches.impedance_pu.all() and (radial := as_radial(network)):
            shared = shared[radial.hub]
    ends = np.stack([network.branches.from_bus, network.branches.to_bus])
    ends = ends[:, ~shared[ends].any(axis=0)]
    graph = sparse.csr_matrix((np.ones(ends.shape[1]), tuple(ends)), (len(shared),) * 2)
    group = connected_components(graph, directed=False)[1]
    candidates = study.banks.candidates
    with_banks = np.unique(group[candidates[~shared[candidates]]])
    if len(with_banks) < 2:
        return []
    group[~np.isin(group, with_banks)] = with_banks[0]
    return [(group == each) | shared for each in with_banks]


def best_of_each(
    study: Study,
    feeders: list[Bools],
    starts: Sequence[Plan],
    clock: Clock,
    search: Callable[[Study, float | None, Sequence[Plan]], BestRun],
) -> BestRun | None:
    """None if together they break a rule on the whole plan, which then ties them after all."""
    runs: list[BestRun] = []
    sizes, margin = [int(buses.sum()) for buses in feeders], 0.0
    for place, buses in enumerate(feeders):
        part, seconds = _part(study, buses), clock.share(sizes[place] / sum(sizes[place:]))
        if any(run.proof.stopped == "interrupted" for run in runs):
            seconds = 0.0
        sites = {part.grid.bus_labels[bus] for bus in part.banks.candidates.tolist()}
        own = [Plan(tuple(bank for bank in plan.banks if bank.bus in sites)) for plan in starts]
        runs.append(run := search(part, seconds, own))
        margin += Pricer(part).evaluate(run.plan).total_cost - (run.proof.lower_bound or 0.0)

    banks = (bank for run in runs for bank in run.plan.banks)
    plan = Plan(tuple(sorted(banks, key=lambda bank: study.grid.bus_index[bank.bus])))
    whole = Pricer(study).evaluate(plan)
    if any(violation.kind in _RULES for violation in whole.violations):
        return None
    stopped = max((run.proof.stopped for run in runs), key=_STOPS.index)
    unbounded = [run.proof for run in runs if run.proof.lower_bound is None]
    if any(proof.infeasible for proof in unbounded):
        proof = Proof(infeasible=True, stopped=stopped)
    elif unbounded:
        proof = replace(unbounded[0], stopped=stopped)
    else:
        proof = Proof(lower_bound=max(whole.total_cost - margin, 0.0), stopped=stopped)
    return BestRun(plan, proof, sum(run.flow_count for run in runs))


def _part(study: Study, buses: Bools) -> Study:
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
    return replace(study, network=part, banks=replace(study.banks, candidates=number[candidates]))


def _rows(table: Table, kept: Bools) -> Table:
    columns: dict[str, Any] = {field.name: getattr(table, field.name) for field in fields(table)}
    for name, values in columns.items():
        columns[name] = tuple(compress(values, kept)) if isinstance(values, tuple) else values[kept]
    return type(table)(**columns)
