"""The study: the network with its levels, prices, banks and limits, and notes on them."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from capalloc_cli.model.arrays import Bools, Ints
from capalloc_cli.model.grid import Grid
from capalloc_cli.model.network import BASE_KVA, Circuit, Network
from capalloc_cli.model.study import (
    BankRules,
    BankSize,
    Costs,
    ExistingBankCosts,
    Level,
    Limits,
    Study,
)
from capalloc_cli.model.words import counted, listed
from capalloc_cli.readers.builder.levels import profile_levels
from capalloc_cli.readers.builder.network import build_network
from capalloc_cli.readers.builder.topology import build_topology
from capalloc_cli.readers.findings import Findings, KeyPath, shown
from capalloc_cli.readers.schema import LEAP_YEAR_HOURS, BanksSection, CaseFile

_LEAST_PLAUSIBLE_AMPERES = 1.0


def build_study(case: CaseFile, name: str, findings: Findings) -> Study | None:
    """None after an error. With errors already found, only names and connections are checked."""
    values_are_sound = not findings.failed
    check_levels_and_sizes(case, findings)
    topology = build_topology(case.network, findings)
    if topology is None:
        return None
    for path, bus in named_buses(case.banks):
        if bus not in topology.index:
            findings.add(path, f"unknown bus {shown(bus)}; the buses are {listed(topology.labels)}")
    if not values_are_sound:
        return None
    network = build_network(topology, case.network.base_kv, case.cvr_factor or 0.0, findings)
    if network is None:
        return None
    grid = network.grid
    is_outside = ~_among(grid, [row["bus"] for row in case.network.buses if row.get("internal")])
    sites = is_outside.copy()
    sites[grid.source_bus] = False
    candidates = candidate_buses(
        grid, case.banks, sites, is_outside, "being dead or internal buses", findings
    )
    powers = network.load_pu.real.sum(), network.buses.generation_pu.real.sum()
    study = study_of(network, case, name, candidates, powers, findings)
    findings.notes[:0] = [_network_note(case, network), *level_notes(study), *_load_notes(network)]
    return study


def study_of(
    network: Network | Circuit,
    case: CaseFile,
    name: str,
    candidates: Ints,
    load_and_generation: tuple[float, float],
    findings: Findings,
) -> Study:
    """The case's levels, prices, banks and limits, on either kind of network."""
    levels = tuple(Level(**dict(level)) for level in case.levels or ()) or (Level(),)
    profile = None
    if case.profile is not None:
        levels, profile = profile_levels(case.profile, *load_and_generation, findings)
    limits = case.limits.model_dump(exclude_none=True)
    limits["avoid_harmonics"] = tuple(case.limits.avoid_harmonics or ())
    return Study(
        name=name,
        network=network,
        banks=_bank_rules(case.banks, candidates),
        levels=levels,
        costs=Costs(**case.costs.model_dump(exclude_none=True)),
        limits=Limits(**limits),
        profile=profile,
        cvr_factor=case.cvr_factor,
    )


def _check_distinct(values: Sequence[str], path: KeyPath, key: str, findings: Findings) -> None:
    seen = set()
    for index, value in enumerate(values):
        if value in seen:
            message = f"{shown(value)} is there twice; give each of the {path[-1]} its own {key}"
            findings.add((*path, index, key), message)
        seen.add(value)


def check_levels_and_sizes(case: CaseFile, findings: Findings) -> None:
    if not findings.failed:  # a stand-in for a case with errors has made-up sizes
        sizes = [f"{size.kvar:.12g}" for size in case.banks.sizes]
        _check_distinct(sizes, ("banks", "sizes"), "kvar", findings)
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


def named_buses(banks: BanksSection) -> Iterator[tuple[KeyPath, str]]:
    """Each label under `candidates` and `forbidden`, with its place in the case."""
    for key, labels in (("candidates", banks.candidates or []), ("forbidden", banks.forbidden)):
        yield from ((("banks", key, index), label) for index, label in enumerate(labels))


def candidate_buses(
    grid: Grid, banks: BanksSection, sites: Bools, can_take: Bools, why_not: str, findings: Findings
) -> Ints:
    """The buses that the case names and that `can_take` a bank, or else the default `sites`.

    Forbidden ones are left out. `why_not` words the note on named buses that can take none.
    """
    if banks.candidates is not None:
        sites = can_take & _among(grid, banks.candidates)
        usable = set(compress(grid.bus_labels, sites))
        if unusable := [bus for bus in banks.candidates if grid.canonical_label(bus) not in usable]:
            findings.notes.append(f"Not candidates, {why_not}: {listed(unusable)}.")
    return np.flatnonzero(sites & ~_among(grid, banks.forbidden))


def _among(grid: Grid, labels: Sequence[str]) -> Bools:
    """Per bus, whether one of the labels names it."""
    named = [grid.bus_index.get(grid.canonical_label(label), -1) for label in labels]
    return np.isin(np.arange(grid.bus_count), named)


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


def level_notes(study: Study) -> Iterator[str]:
    hours = sum(level.hours for level in study.levels)
    if hours > LEAP_YEAR_HOURS + 1:
        yield f"The levels last {hours:,.0f} h in all, which is more than a year."
    if study.profile is not None:
        names = listed([level.name for level in study.levels])
        yield f"The profile is reduced to {counted(len(study.levels), 'level')}: {names}."


def assumed_notes(case: CaseFile, study: Study) -> list[str]:
    """The defaults that the cost of a plan rests on, where the user gave no value."""
    defaults = []
    label = study.costs.currency
    currency = f"{label} " if label[-1:].isalpha() else label
    if study.profile is None and case.levels is None:
        level = study.levels[0]
        defaults.append(f"the loads as given for {level.hours:g} h a year")
    for row in case.levels or []:
        if "hours" not in row.model_fields_set:
            defaults.append(f"{row.hours:g} h a year at level {row.name}")
    if "energy_per_kwh" not in case.costs.model_fields_set:
        defaults.append(f"energy at {currency}{case.costs.energy_per_kwh:g}/kWh")
    given = case.banks.model_fields_set
    for size in case.banks.sizes:
        if "sizes" not in given or "cost_per_kvar" not in size.model_fields_set:
            defaults.append(f"banks of {size.kvar:g} kvar at {currency}{size.cost_per_kvar:g}/kvar")
    if "max_per_bus" not in given:
        defaults.append(f"at most {case.banks.max_per_bus} banks a bus")
    cure = "Change these with --set."
    if "energy_per_kwh" not in case.costs.model_fields_set and "sizes" not in given:
        cure = (
            "The prices and banks are the paper's. Change these with --set, or run "
            "`capalloc example utility > study.yaml`, edit that and add `--study study.yaml`."
        )
    return [f"Assumed: {', '.join(defaults)}. {cure}"] if defaults else []


def _load_notes(network: Network) -> Iterator[str]:
    amperes = (abs(network.load_pu) * BASE_KVA / network.buses.base_kv).sum() / np.sqrt(3)
    if not network.load_pu.any():
        yield "The network has no load."
    elif amperes < _LEAST_PLAUSIBLE_AMPERES:
        yield "The loads draw under 1 A in all: check that they are in kW, not MW or pu."


def _network_note(case: CaseFile, network: Network) -> str:
    transformers = int(network.branches.is_transformer.sum())
    rows = case.network.rows("lines") + case.network.rows("transformers")
    counts = {
        "line": network.branch_count - transformers,
        "transformer": transformers,
        "open branch": sum(1 for row in rows if row.get("closed") is False or row.get("open_at")),
        "shunt": len(case.network.shunts),
        "generator": len(case.network.generators),
        "source": len(network.sources.bus),
    }
    voltages = ", ".join(f"{kv:g}" for kv in np.unique(network.buses.base_kv)[::-1][:8])
    parts = ", ".join(counted(count, noun) for noun, count in counts.items() if count)
    load = network.load_pu.sum() * BASE_KVA
    generation_kw = network.buses.generation_pu.real.sum() * BASE_KVA
    return (
        f"Read {counted(network.bus_count, 'bus')} at {voltages} kV, {parts}; "
        f"load {load.real:,.1f} kW and {load.imag:,.1f} kvar"
        + (f"; generation {generation_kw:,.1f} kW." if generation_kw else ".")
    )


def has_own_limits(network: Network) -> bool:
    """Whether any bus has a voltage limit, or any branch a rating."""
    buses, branches = network.buses, network.branches
    ratings = [values for key, values in vars(branches).items() if key.startswith("max_")]
    return bool(buses.vmin_pu.any() or np.isfinite(np.concatenate([buses.vmax_pu, *ratings])).any())
