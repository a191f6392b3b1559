"""The per-unit network: the one place where the case's units are converted."""

from itertools import compress
from math import sqrt

import numpy as np

from capalloc_cli.model.arrays import Bools, Complexes, Floats
from capalloc_cli.model.grid import ExistingBank
from capalloc_cli.model.network import BASE_KVA, BASE_MVA, Branches, Buses, Network, Sources
from capalloc_cli.model.words import listed
from capalloc_cli.readers.builder.topology import Columns, Topology, base_voltages
from capalloc_cli.readers.findings import Findings

_PLAUSIBLE_RATIOS = (0.5, 2.0)
# Any smaller impedance drops less than rounding error, and its square may underflow.
_ZERO_IMPEDANCE_PU = 1e-30
_SAME_VOLTAGE_PU = 1e-9
_DEFAULT_X_OVER_R = 10.0


def _all_branches(topology: Topology, base_kv: Floats, findings: Findings) -> Branches:
    """Every branch of the case, open or closed, in the topology's order and without labels.

    A line is read as a transformer whose row leaves out the windings, and so has the ratio 1.
    """
    rows = topology.branches
    is_transformer = np.arange(len(rows)) >= topology.line_count
    from_base_kv = base_kv[topology.from_bus]
    to_base_kv = np.where(is_transformer, base_kv[topology.to_bus], from_base_kv)
    from_kv, to_kv = rows.numbers("from_kv", from_base_kv), rows.numbers("to_kv", to_base_kv)
    ratio = rows.numbers("ratio", 1) * (from_kv / from_base_kv) / (to_kv / to_base_kv)
    low, high = _PLAUSIBLE_RATIOS
    for row in np.flatnonzero((ratio < low) | (ratio > high)).tolist():
        findings.add(
            topology.branch_path(row),
            f"between buses of {from_base_kv[row]:g} and {to_base_kv[row]:g} kV, its ratio is "
            f"{ratio[row]:.4g} times theirs; give each side's base_kv under `buses`, "
            "and keep `ratio` for the tap, near 1",
        )
    base_ohm = to_base_kv**2 / BASE_MVA
    impedance_pu = _ohms(topology, to_kv, findings) / base_ohm
    impedance_pu[np.abs(impedance_pu) < _ZERO_IMPEDANCE_PU] = 0
    shunt_pu = rows.pairs("g_us", "b_us", 0) * 1e-6 * base_ohm
    no_load_kva = rows.pairs("no_load_kw", "no_load_kvar", 0).conj()
    end_admittance_pu = (shunt_pu + no_load_kva / BASE_KVA * (to_base_kv / to_kv) ** 2) / 2
    max_a = rows.numbers("max_a", np.inf)
    return Branches(
        labels=(),
        from_bus=topology.supplied_index[topology.from_bus],
        to_bus=topology.supplied_index[topology.to_bus],
        impedance_pu=impedance_pu,
        ratio=rows.phasors(ratio, "shift_deg"),
        from_admittance_pu=end_admittance_pu,
        to_admittance_pu=end_admittance_pu,
        is_transformer=is_transformer,
        max_active_pu=rows.numbers("max_kw", np.inf) / BASE_KVA,
        max_apparent_pu=rows.numbers("max_kva", rows.numbers("rated_kva", np.inf)) / BASE_KVA,
        max_from_current_pu=rows.numbers("max_from_a", max_a) * sqrt(3) * from_base_kv / BASE_KVA,
        max_to_current_pu=rows.numbers("max_to_a", max_a) * sqrt(3) * to_base_kv / BASE_KVA,
    )


def _check_resistances(topology: Topology, findings: Findings) -> None:
    """Only a leg of a three-winding transformer's star may have a negative one."""
    rows = topology.tables["transformers"]
    internal = {row["bus"] for row in topology.tables["buses"].rows if row.get("internal")}
    for index in np.flatnonzero(rows.numbers("r_ohm", 0) < 0).tolist():
        row = rows.rows[index]
        if internal.isdisjoint((row["from"], row["to"])):
            message = f"must be 0 or more, not {row['r_ohm']:g}, unless one end is an internal bus"
            findings.add(("network", "transformers", index, "r_ohm"), message)


def _ohms(topology: Topology, to_kv: Floats, findings: Findings) -> Complexes:
    """Each branch's series impedance, referred to its to side."""
    r_ohm, x_ohm, r_percent, x_percent, rated_kva = map(
        topology.branches.numbers, ("r_ohm", "x_ohm", "r_percent", "x_percent", "rated_kva")
    )
    in_ohms = np.isfinite(r_ohm + x_ohm) & np.isnan(r_percent) & np.isnan(x_percent)
    in_percent = np.isfinite(r_percent + x_percent + rated_kva) & np.isnan(r_ohm) & np.isnan(x_ohm)
    for row in np.flatnonzero(~(in_ohms | in_percent)).tolist():
        findings.add(
            topology.branch_path(row),
            "give the impedance one way: rated_kva, r_percent and x_percent, or r_ohm and x_ohm",
        )
    rated_ohm = to_kv**2 * 1000 / rated_kva
    return np.where(in_ohms, r_ohm + 1j * x_ohm, (r_percent + 1j * x_percent) / 100 * rated_ohm)


def _stub_admittances(topology: Topology, branches: Branches, bypassed: Bools) -> Complexes:
    """Per bus, the admittance of branches open at their far end, and of bypassed ties."""
    total = np.zeros(len(topology.labels), complex)
    rows = np.flatnonzero((topology.from_closed != topology.to_closed) | bypassed)
    end, impedance = branches.to_admittance_pu[rows], branches.impedance_pu[rows]
    seen = np.where(bypassed[rows], end, end + end / (1 + impedance * end))
    seen_from = seen / np.abs(branches.ratio[rows]) ** 2
    np.add.at(total, topology.from_bus[rows], np.where(topology.from_closed[rows], seen_from, 0))
    np.add.at(total, topology.to_bus[rows], np.where(topology.to_closed[rows], seen, 0))
    return total


def _settle_ties(
    topology: Topology,
    branches: Branches,
    source_voltage_pu: Complexes,
    held_voltage_pu: Floats,
    findings: Findings,
) -> Bools:
    """The ties to leave out: those in a loop of ties, or between sources at one voltage.

    Of several generators tied to each other or to a source, only one goes on holding the voltage:
    the others are cleared in `held_voltage_pu`. Neither step changes any voltage or loss.
    """
    ties = np.flatnonzero(topology.live & (branches.impedance_pu == 0))
    changes_voltage = np.abs(branches.ratio - 1) > _SAME_VOLTAGE_PU
    sources = dict(zip(topology.bus_of["sources"].tolist(), source_voltage_pu, strict=True))
    held = np.flatnonzero(~np.isnan(held_voltage_pu))
    setpoints = dict(zip(held.tolist(), held_voltage_pu[held], strict=True)) | sources
    bypassed = np.zeros(len(topology.branches), bool)
    parent: dict[int, int] = {}  # union-find over the buses that ties join

    def root_of(bus: int) -> int:
        while (above := parent.get(bus, bus)) != bus:
            parent[bus] = bus = parent.get(above, above)
        return bus

    # Plain ties go first, so each group that they form is at one voltage.
    for tie in ties[np.argsort(changes_voltage[ties], kind="stable")].tolist():
        ends = (root_of(int(bus[tie])) for bus in (topology.from_bus, topology.to_bus))
        # A group's root is the bus that holds its voltage.
        other, root = sorted(ends, key=lambda bus: (bus in sources, bus in setpoints))
        undetermined = root == other or other in setpoints
        if undetermined and changes_voltage[tie]:
            message = "has no impedance, yet both its voltages are fixed; give its impedance"
            findings.add(topology.branch_path(tie), message)
        elif root == other:
            bypassed[tie] = True
        elif not undetermined:
            parent[other] = root
        elif _differ(setpoints[root], setpoints[other], in_angle=other in sources):
            findings.add(
                topology.branch_path(tie),
                f"joins buses {topology.labels[root]} and {topology.labels[other]}, held at "
                "different voltages, with no impedance; open it or give its impedance",
            )
        else:
            parent[other] = root
            bypassed[tie] = other in sources
            held_voltage_pu[other] = np.nan
    if bypassed.any():
        findings.notes.append(
            "Left out, having no impedance and both ends already at one voltage: "
            f"{listed(topology.branch_labels(np.flatnonzero(bypassed)))}."
        )
    return bypassed


def _differ(first: complex, second: complex, *, in_angle: bool) -> bool:
    return abs(first - second if in_angle else abs(first) - abs(second)) > _SAME_VOLTAGE_PU


def build_network(
    topology: Topology, default_kv: float | None, cvr_factor: float, findings: Findings
) -> Network | None:
    """The supplied part of the network; None after an error."""
    base_kv = base_voltages(topology, default_kv, findings)
    with np.errstate(all="ignore"):  # dead buses may have no base voltage
        branches = _all_branches(topology, base_kv, findings)
    _check_resistances(topology, findings)
    sources = topology.tables["sources"]
    source_voltage = sources.phasors(sources.numbers("voltage_pu", 1), "angle_deg")
    held_voltage = _held_voltages(topology, source_voltage, findings)
    _check_bus_limits(topology.tables["buses"], findings)
    if findings.failed:
        return None
    bypassed = _settle_ties(topology, branches, source_voltage, held_voltage, findings)
    kept = np.flatnonzero(topology.live & ~bypassed)
    if not kept.size:
        findings.add(("network", "lines"), "no closed branch leaves a source; close or add one")
    with np.errstate(all="ignore"):
        stubs = _stub_admittances(topology, branches, bypassed)
        buses = _supplied_buses(topology, base_kv, held_voltage, stubs, cvr_factor)
    if not np.isfinite(buses.stub_admittance_pu).all():
        message = "a branch open at one end is at resonance or has no base voltage; check its data"
        findings.add(("network",), message)
    if findings.failed:
        return None
    arrays = {key: values[kept] for key, values in vars(branches).items() if key != "labels"}
    source_bus = topology.supplied_index[topology.bus_of["sources"]]
    return Network(
        buses,
        Branches(topology.branch_labels(kept), **arrays),
        Sources(source_bus, source_voltage, _source_impedances(sources)),
        _existing_banks(topology),
    )


def _supplied_buses(
    topology: Topology,
    base_kv: Floats,
    held_voltage_pu: Floats,
    stubs_pu: Complexes,
    cvr_factor: float,
) -> Buses:
    supplied = topology.supplied

    def per_bus(kind: str, kva: Complexes) -> Complexes:
        total = np.zeros(len(supplied), complex)
        np.add.at(total, topology.bus_of[kind], kva / BASE_KVA)
        return total[supplied]

    def limit(key: str, default: float) -> Floats:
        limits = np.full(len(supplied), default)
        limits[topology.bus_of["buses"]] = topology.tables["buses"].numbers(key, default)
        return limits[supplied]

    loads, shunts = topology.tables["loads"], topology.tables["shunts"]
    load_kva = loads.pairs("p_kw", "q_kvar")
    is_current, is_impedance = loads.equal("model", "current"), loads.equal("model", "impedance")
    is_power = ~(is_current | is_impedance)
    # P·V^k, as the parabola in V that has its value, slope and curvature at 1 pu.
    following_kw = np.maximum(load_kva.real, 0) * is_power
    as_current = following_kw * cvr_factor * (2 - cvr_factor)
    as_impedance = following_kw * cvr_factor * (cvr_factor - 1) / 2
    shunt_base_kv = base_kv[topology.bus_of["shunts"]]
    shunt_scale = (shunt_base_kv / shunts.numbers("rated_kv", shunt_base_kv)) ** 2
    generation = per_bus("generators", topology.tables["generators"].pairs("p_kw", "q_kvar", 0))
    held_voltage_pu = held_voltage_pu[supplied]
    return Buses(
        labels=tuple(compress(topology.labels, supplied.tolist())),
        base_kv=base_kv[supplied],
        vmin_pu=limit("vmin_pu", 0.0),
        vmax_pu=limit("vmax_pu", np.inf),
        power_load_pu=per_bus("loads", load_kva * is_power - as_current - as_impedance),
        current_load_pu=per_bus("loads", load_kva * is_current + as_current),
        impedance_load_pu=per_bus("loads", load_kva * is_impedance + as_impedance),
        generation_pu=np.where(np.isnan(held_voltage_pu), generation, generation.real),
        held_voltage_pu=held_voltage_pu,
        shunt_admittance_pu=per_bus("shunts", shunts.pairs("p_kw", "kvar", 0) * shunt_scale),
        stub_admittance_pu=stubs_pu[supplied],
    )


def _source_impedances(sources: Columns) -> Complexes:
    angle = np.arctan(sources.numbers("x_over_r", _DEFAULT_X_OVER_R))
    magnitude = BASE_MVA / sources.numbers("short_circuit_mva")
    return np.asarray(magnitude * np.exp(1j * angle), complex)


def _held_voltages(topology: Topology, source_voltage_pu: Complexes, findings: Findings) -> Floats:
    generators = topology.tables["generators"]
    setpoints = generators.numbers("voltage_pu")
    held = np.full(len(topology.labels), np.nan)
    sources = dict(zip(topology.bus_of["sources"].tolist(), abs(source_voltage_pu), strict=True))
    for row in np.flatnonzero(~np.isnan(setpoints)).tolist():
        bus, setpoint = int(topology.bus_of["generators"][row]), setpoints[row]
        label, path = topology.labels[bus], ("network", "generators", row)
        if generators.rows[row].get("q_kvar"):
            findings.add(path, "has both q_kvar and voltage_pu; keep the one that is fixed")
        elif bus in sources:
            if abs(sources[bus] - setpoint) > _SAME_VOLTAGE_PU:
                findings.notes.append(
                    f"Bus {label} is at its source's voltage, not its generator's {setpoint:g} pu."
                )
        elif abs(held[bus] - setpoint) > _SAME_VOLTAGE_PU:
            findings.add(
                (*path, "voltage_pu"),
                f"{setpoint:g} pu, but another generator holds bus {label} at {held[bus]:g} pu; "
                "give both the same voltage",
            )
        else:
            held[bus] = setpoint
    return held


def _check_bus_limits(buses: Columns, findings: Findings) -> None:
    low, high = buses.numbers("vmin_pu"), buses.numbers("vmax_pu")
    for row in np.flatnonzero(low > high).tolist():
        message = f"{low[row]:g} is above vmax_pu, {high[row]:g}; swap or correct them"
        findings.add(("network", "buses", row, "vmin_pu"), message)


def _existing_banks(topology: Topology) -> tuple[ExistingBank, ...]:
    """A row with no name is `cap_BUS`; a repeat is numbered from 2.

    Dead buses' rows are left out, but keep their names, so that closing a switch renames nothing.
    """
    rows = zip(topology.tables["shunts"].rows, topology.bus_of["shunts"].tolist(), strict=True)
    capacitors = [(row, bus) for row, bus in rows if row["kvar"] > 0]
    given = {row.get("name") for row, _ in capacitors}
    taken: set[str] = set()
    last_number: dict[str, int] = {}
    banks = []
    for row, bus in capacitors:
        name = stem = row.get("name") or f"cap_{row['bus']}"
        while name in taken or (name in given and name != row.get("name")):
            last_number[stem] = last_number.get(stem, 1) + 1
            name = f"{stem}_{last_number[stem]}"
        taken.add(name)
        if topology.supplied[bus]:
            rating = row["kvar"], row.get("rated_kv")
            banks.append(ExistingBank(name, row["bus"], *rating, pinned=bool(row.get("pinned"))))
    return tuple(banks)
