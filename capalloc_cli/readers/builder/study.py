"""The study: the network with its levels, prices, banks and limits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from capalloc_cli.model.arrays import Ints
from capalloc_cli.model.network import Circuit, Network
from capalloc_cli.model.study import (
    BankRules,
    BankSize,
    Costs,
    ExistingBankCosts,
    Level,
    Limits,
    Study,
)
from capalloc_cli.model.words import listed
from capalloc_cli.readers.builder.levels import profile_levels
from capalloc_cli.readers.builder.network import build_network
from capalloc_cli.readers.builder.topology import Topology, build_topology
from capalloc_cli.readers.findings import Findings, KeyPath, shown
from capalloc_cli.readers.schema import BanksSection, CaseFile


def build_study(case: CaseFile, name: str, findings: Findings) -> Study | None:
    """None after an error. With errors already found, only names and connections are checked."""
    values_are_sound = not findings.failed
    check_levels_and_sizes(case, findings)
    topology = build_topology(case.network, findings)
    if topology is None:
        return None
    _check_bank_buses(case.banks, topology, findings)
    if not values_are_sound:
        return None
    network = build_network(topology, case.network.base_kv, case.cvr_factor or 0.0, findings)
    if network is None:
        return None
    candidates = _candidates(case, network, findings)
    load, generation = network.load_pu.real.sum(), network.buses.generation_pu.real.sum()
    return study_of(network, case, name, candidates, (load, generation), findings)


def study_of(
    network: Network | Circuit,
    case: CaseFile,
    name: str,
    candidates: Ints,
    load_and_generation: tuple[float, float],
    findings: Findings,
) -> Study:
    levels = tuple(Level(**dict(level)) for level in case.levels or ()) or (Level(),)
    profile = None
    if case.profile is not None:
        levels, profile = profile_levels(case.profile, *load_and_generation, findings)
    return Study(
        name=name,
        network=network,
        banks=_bank_rules(case.banks, candidates),
        levels=levels,
        costs=Costs(**case.costs.model_dump(exclude_none=True)),
        limits=Limits(**_tuples(case.limits.model_dump(exclude_none=True))),
        profile=profile,
        cvr_factor=case.cvr_factor,
    )


def _tuples(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in keys.items()}


def _check_distinct(values: Sequence[str], path: KeyPath, key: str, findings: Findings) -> None:
    seen = set()
    for index, value in enumerate(values):
        if value in seen:
            message = f"{shown(value)} is there twice; give each of the {path[-1]} its own {key}"
            findings.add((*path, index, key), message)
        seen.add(value)


def check_levels_and_sizes(case: CaseFile, findings: Findings) -> None:
    if not findings.failed:
        sizes = [f"{size.kvar:.12g}" for size in case.banks.sizes]
        _check_distinct(sizes, ("banks", "sizes"), "kvar", findings)
    _check_levels(case, findings)


def _check_levels(case: CaseFile, findings: Findings) -> None:
    levels = case.levels or []
    if levels and case.profile:
        findings.add(("profile",), "a case has levels or a profile, not both; remove one")
    _check_distinct([level.name for level in levels], ("levels",), "name", findings)
    limits = case.limits
    bands: dict[KeyPath, tuple[float | None, float | None]] = {
        ("limits", "vmin_pu"): (limits.vmin_pu, limits.vmax_pu)
    }
    for index, level in enumerate(levels):
        if level.vmin_pu is not None or level.vmax_pu is not None:
            bands["levels", index] = (
                limits.vmin_pu if level.vmin_pu is None else level.vmin_pu,
                limits.vmax_pu if level.vmax_pu is None else level.vmax_pu,
            )
    for path, (low, high) in bands.items():
        if low is not None and high is not None and low > high:
            findings.add(path, f"vmin_pu, {low:g}, is above vmax_pu, {high:g}; correct one")


def _check_bank_buses(banks: BanksSection, topology: Topology, findings: Findings) -> None:
    if not banks.candidates and not banks.forbidden:
        return
    known = set(topology.labels)
    for key, labels in (("candidates", banks.candidates or []), ("forbidden", banks.forbidden)):
        for index, label in enumerate(labels):
            if label not in known:
                message = f"unknown bus {shown(label)}; the buses are {listed(topology.labels)}"
                findings.add(("banks", key, index), message)


def _candidates(case: CaseFile, network: Network, findings: Findings) -> Ints:
    banks = case.banks

    def among(labels: Sequence[str]) -> list[int]:
        return [network.bus_index[label] for label in labels if label in network.bus_index]

    allowed = np.full(network.bus_count, banks.candidates is None)
    allowed[network.sources.bus] = False
    allowed[among(banks.candidates or [])] = True
    allowed[among([row["bus"] for row in case.network.buses if row.get("internal")])] = False
    usable = {network.buses.labels[bus] for bus in among(banks.candidates or []) if allowed[bus]}
    if unusable := [label for label in banks.candidates or [] if label not in usable]:
        findings.notes.append(f"Not candidates, being dead or internal buses: {listed(unusable)}.")
    allowed[among(banks.forbidden)] = False
    return np.flatnonzero(allowed)


def _bank_rules(banks: BanksSection, candidates: Ints) -> BankRules:
    sizes = sorted(banks.sizes, key=lambda size: size.kvar)
    return BankRules(
        candidates=candidates,
        sizes=tuple(BankSize(size.kvar, size.cost_per_kvar) for size in sizes),
        max_per_bus=banks.max_per_bus,
        max_total=banks.max_total,
        budget=banks.budget,
        site_cost=banks.site_cost,
        model=banks.model,
        switched_extra_cost=banks.switched.extra_cost if banks.switched else None,
        control=banks.switched.control if banks.switched else None,
        connection=banks.connection,
        max_sites=banks.max_sites,
        existing=ExistingBankCosts(**dict(banks.existing)) if banks.existing else None,
    )
