"""Lines and transformers in per unit."""

from dataclasses import dataclass, fields
from math import sqrt

import numpy as np

from capalloc_cli.model.arrays import Bools, Complexes, Floats, Ints
from capalloc_cli.model.network import BASE_KVA, Branches
from capalloc_cli.readers.builder.columns import Columns
from capalloc_cli.readers.builder.topology import Topology
from capalloc_cli.readers.findings import Findings

_BASE_MVA = BASE_KVA / 1000
_PLAUSIBLE_RATIOS = (0.5, 2.0)
# Any smaller impedance drops less than rounding error, and its square may underflow.
_ZERO_IMPEDANCE_PU = 1e-30


@dataclass(frozen=True, eq=False)
class PiSections:
    """Every branch of the case, open or closed, in the topology's order."""

    impedance_pu: Complexes
    ratio: Complexes
    end_admittance_pu: Complexes  # the same at both ends
    max_active_pu: Floats
    max_apparent_pu: Floats
    max_from_current_pu: Floats
    max_to_current_pu: Floats


def pi_sections(topology: Topology, base_kv: Floats, findings: Findings) -> PiSections:
    split = topology.line_count
    from_kv, to_kv = base_kv[topology.from_bus], base_kv[topology.to_bus]
    lines = _lines(topology.tables["lines"], from_kv[:split])
    transformers = _transformers(
        topology.tables["transformers"], from_kv[split:], to_kv[split:], findings
    )
    _check_resistances(topology, findings)
    names = [field.name for field in fields(PiSections)]
    sections = PiSections(
        *(np.concatenate([getattr(lines, name), getattr(transformers, name)]) for name in names)
    )
    sections.impedance_pu[np.abs(sections.impedance_pu) < _ZERO_IMPEDANCE_PU] = 0
    return sections


def _check_resistances(topology: Topology, findings: Findings) -> None:
    """Only a leg of a three-winding transformer's star may have a negative one."""
    rows = topology.tables["transformers"]
    internal = {row["bus"] for row in topology.tables["buses"].rows if row.get("internal")}
    for index in np.flatnonzero(rows.numbers("r_ohm", 0) < 0).tolist():
        row = rows.rows[index]
        if internal.isdisjoint((row["from"], row["to"])):
            message = f"must be 0 or more, not {row['r_ohm']:g}, unless one end is an internal bus"
            findings.add(("network", "transformers", index, "r_ohm"), message)


def _lines(lines: Columns, base_kv: Floats) -> PiSections:
    base_ohm = base_kv**2 / _BASE_MVA
    siemens = lines.pairs("g_us", "b_us", 0) * 1e-6
    max_current_pu = _current_pu(lines.numbers("max_a", np.inf), base_kv)
    return PiSections(
        impedance_pu=lines.pairs("r_ohm", "x_ohm") / base_ohm,
        ratio=np.ones(len(lines), complex),
        end_admittance_pu=siemens * base_ohm / 2,
        max_active_pu=lines.numbers("max_kw", np.inf) / BASE_KVA,
        max_apparent_pu=lines.numbers("max_kva", np.inf) / BASE_KVA,
        max_from_current_pu=max_current_pu,
        max_to_current_pu=max_current_pu,
    )


def _transformers(
    rows: Columns, from_base_kv: Floats, to_base_kv: Floats, findings: Findings
) -> PiSections:
    from_kv, to_kv = rows.numbers("from_kv", from_base_kv), rows.numbers("to_kv", to_base_kv)
    ratio = rows.numbers("ratio", 1) * (from_kv / from_base_kv) / (to_kv / to_base_kv)
    low, high = _PLAUSIBLE_RATIOS
    for row in np.flatnonzero((ratio < low) | (ratio > high)).tolist():
        findings.add(
            ("network", "transformers", row),
            f"between buses of {from_base_kv[row]:g} and {to_base_kv[row]:g} kV, its ratio is "
            f"{ratio[row]:.4g} times theirs; give each side's base_kv under `buses`, "
            "and keep `ratio` for the tap, near 1",
        )
    no_load_kva = rows.pairs("no_load_kw", "no_load_kvar", 0).conj()
    return PiSections(
        impedance_pu=_transformer_ohms(rows, to_kv, findings) * _BASE_MVA / to_base_kv**2,
        ratio=rows.phasors(ratio, "shift_deg"),
        end_admittance_pu=no_load_kva / BASE_KVA * (to_base_kv / to_kv) ** 2 / 2,
        max_active_pu=rows.numbers("max_kw", np.inf) / BASE_KVA,
        max_apparent_pu=rows.numbers("max_kva", rows.numbers("rated_kva", np.inf)) / BASE_KVA,
        max_from_current_pu=_current_pu(rows.numbers("max_from_a", np.inf), from_base_kv),
        max_to_current_pu=_current_pu(rows.numbers("max_to_a", np.inf), to_base_kv),
    )


def _transformer_ohms(rows: Columns, to_kv: Floats, findings: Findings) -> Complexes:
    r_ohm, x_ohm, r_percent, x_percent, rated_kva = map(
        rows.numbers, ("r_ohm", "x_ohm", "r_percent", "x_percent", "rated_kva")
    )
    in_ohms = np.isfinite(r_ohm + x_ohm) & np.isnan(r_percent) & np.isnan(x_percent)
    in_percent = np.isfinite(r_percent + x_percent + rated_kva) & np.isnan(r_ohm) & np.isnan(x_ohm)
    for row in np.flatnonzero(~(in_ohms | in_percent)).tolist():
        findings.add(
            ("network", "transformers", row),
            "give the impedance one way: rated_kva, r_percent and x_percent, or r_ohm and x_ohm",
        )
    rated_ohm = to_kv**2 * 1000 / rated_kva
    return np.where(in_ohms, r_ohm + 1j * x_ohm, (r_percent + 1j * x_percent) / 100 * rated_ohm)


def _current_pu(amperes: Floats, base_kv: Floats) -> Floats:
    return amperes * sqrt(3) * base_kv / BASE_KVA


def stub_admittances(topology: Topology, sections: PiSections, bypassed: Bools) -> Complexes:
    """Per bus, the admittance of branches open at their far end, and of bypassed ties."""
    total = np.zeros(len(topology.labels), complex)
    rows = np.flatnonzero((topology.from_closed != topology.to_closed) | bypassed)
    end, impedance = sections.end_admittance_pu[rows], sections.impedance_pu[rows]
    seen = np.where(bypassed[rows], end, end + end / (1 + impedance * end))
    seen_from = seen / np.abs(sections.ratio[rows]) ** 2
    np.add.at(total, topology.from_bus[rows], np.where(topology.from_closed[rows], seen_from, 0))
    np.add.at(total, topology.to_bus[rows], np.where(topology.to_closed[rows], seen, 0))
    return total


def chosen_branches(topology: Topology, sections: PiSections, rows: Ints, index: Ints) -> Branches:
    """The model's branches. `index` is each bus's position in the model."""
    return Branches(
        labels=topology.branch_labels(rows),
        from_bus=index[topology.from_bus[rows]],
        to_bus=index[topology.to_bus[rows]],
        impedance_pu=sections.impedance_pu[rows],
        ratio=sections.ratio[rows],
        from_admittance_pu=sections.end_admittance_pu[rows],
        to_admittance_pu=sections.end_admittance_pu[rows],
        is_transformer=rows >= topology.line_count,
        max_active_pu=sections.max_active_pu[rows],
        max_apparent_pu=sections.max_apparent_pu[rows],
        max_from_current_pu=sections.max_from_current_pu[rows],
        max_to_current_pu=sections.max_to_current_pu[rows],
    )
