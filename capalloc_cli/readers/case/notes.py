"""Notes that tell the user what was understood of a case, and what was assumed."""

import numpy as np

from capalloc_cli.model.network import BASE_KVA, Network
from capalloc_cli.model.study import Study
from capalloc_cli.model.words import counted, listed
from capalloc_cli.readers.case.schema import LEAP_YEAR_HOURS, Case

_LEAST_PLAUSIBLE_AMPERES = 1.0


def understood(case: Case, study: Study) -> list[str]:
    notes = [_network_note(case, study.balanced), *level_notes(study)]
    if not study.balanced.load_pu.any():
        notes.append("The network has no load.")
    elif _load_amperes(study.balanced) < _LEAST_PLAUSIBLE_AMPERES:
        notes.append("The loads draw under 1 A in all: check that they are in kW, not MW or pu.")
    return notes


def level_notes(study: Study) -> list[str]:
    notes = []
    hours = sum(level.hours for level in study.levels)
    if hours > LEAP_YEAR_HOURS + 1:
        notes.append(f"The levels last {hours:,.0f} h in all, which is more than a year.")
    if study.profile is not None:
        names = listed([level.name for level in study.levels])
        notes.append(f"The profile is reduced to {counted(len(study.levels), 'level')}: {names}.")
    return notes


def assumed(case: Case, study: Study) -> list[str]:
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


def unenforced_limits(network: Network) -> list[str]:
    buses, branches = network.buses, network.branches
    upper = (
        buses.vmax_pu,
        branches.max_active_pu,
        branches.max_apparent_pu,
        branches.max_from_current_pu,
        branches.max_to_current_pu,
    )
    if not buses.vmin_pu.any() and not any(np.isfinite(limits).any() for limits in upper):
        return []
    return [
        "The network file's own limits are reported against; "
        "--set limits.enforce_network=true enforces them."
    ]


def _load_amperes(network: Network) -> float:
    return float((abs(network.load_pu) * BASE_KVA / network.buses.base_kv).sum() / np.sqrt(3))


def _network_note(case: Case, network: Network) -> str:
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
