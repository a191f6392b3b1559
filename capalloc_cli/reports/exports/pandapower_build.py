"""A pandapower network built from the study's, at the snapshot's level."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import pi, sqrt
from typing import Any

import numpy as np
import pandapower as pp

from capalloc_cli.model.arrays import Bools, Complexes, Ints
from capalloc_cli.model.network import BASE_KVA, Network
from capalloc_cli.model.snapshot import Snapshot
from capalloc_cli.reports.exports.branches import (
    LEAST_IMPEDANCE_PU,
    apparent_rating_pu,
    leftover_admittance_pu,
    leftover_notes,
    raised_notes,
    solvable_impedance_pu,
)
from capalloc_cli.reports.exports.notes import BASE_MVA, conversion_notes

_NO_LIMIT_KA = 99999.0


@dataclass(frozen=True)
class BuiltNetwork:
    net: Any
    notes: tuple[str, ...]
    shunt_loss_kw: float = 0.0  # of the study's losses, the part that is in no line or transformer


def build_network(snapshot: Snapshot) -> BuiltNetwork:
    """Each bus's index is its position in the study, and its name is its label."""
    network, branches = snapshot.network, snapshot.network.branches
    # pandapower would parse a name that holds this word as JSON, and build the object it names.
    name = snapshot.study.name.replace("_module", "-module")
    net = pp.create_empty_network(name=name, sn_mva=BASE_MVA, add_stdtypes=False)
    _add_buses(net, network)
    transformer = branches.is_transformer | (branches.ratio != 1)
    switch = ~transformer & (branches.impedance_pu == 0)
    held = np.where(switch, 0, branches.to_admittance_pu)
    held.imag[transformer] = np.minimum(held.imag[transformer], 0)  # a core cannot be capacitive
    _add_lines(net, network, np.flatnonzero(~transformer & ~switch))
    _add_transformers(net, network, np.flatnonzero(transformer), held)
    _add_switches(net, network, np.flatnonzero(switch))
    _add_loads_and_generators(net, snapshot)
    leftover = leftover_admittance_pu(network, held)
    _add_shunts(net, network.buses.shunt_admittance_pu, "existing shunt")
    _add_shunts(net, snapshot.load_admittance_pu, "constant-impedance load")
    _add_shunts(net, leftover, "branch admittance")
    raised: Bools = ~switch & (np.abs(branches.impedance_pu) < LEAST_IMPEDANCE_PU)
    notes = [*raised_notes(raised), *leftover_notes(snapshot, leftover)]
    if switch.any():
        notes.append("Lines of zero impedance are closed bus-bus switches, with no rating.")
    notes += conversion_notes(snapshot)
    return BuiltNetwork(net, tuple(notes), snapshot.shunt_loss_kw(leftover))


def _names(network: Network, rows: Iterable[int]) -> list[str]:
    return [network.branches.labels[row] for row in rows]


def _add_buses(net: Any, network: Network) -> None:
    buses, sources = network.buses, network.sources
    pp.create_buses(net, network.bus_count, buses.base_kv, name=list(buses.labels))
    if buses.vmin_pu.any() or np.isfinite(buses.vmax_pu).any():
        net.bus["min_vm_pu"], net.bus["max_vm_pu"] = buses.vmin_pu, np.minimum(buses.vmax_pu, 2)
    for bus, voltage, impedance in zip(
        sources.bus, sources.voltage_pu, sources.short_circuit_impedance_pu, strict=True
    ):
        strength = {}
        if impedance.imag > 0:
            strength = {
                "s_sc_max_mva": BASE_MVA / abs(impedance),
                "rx_max": impedance.real / impedance.imag,
            }
        angle = np.degrees(np.angle(voltage))
        pp.create_ext_grid(net, bus, vm_pu=abs(voltage), va_degree=angle, **strength)


def _add_lines(net: Any, network: Network, rows: Ints) -> None:
    if not len(rows):
        return
    branches = network.branches
    base_kv = network.buses.base_kv[branches.from_bus[rows]]
    base_ohm = base_kv**2 / BASE_MVA
    ohm = solvable_impedance_pu(branches)[rows] * base_ohm
    siemens = 2 * branches.to_admittance_pu[rows] / base_ohm
    max_ka = apparent_rating_pu(branches)[rows] * BASE_MVA / (sqrt(3) * base_kv)
    pp.create_lines_from_parameters(
        net,
        branches.from_bus[rows],
        branches.to_bus[rows],
        length_km=1.0,
        r_ohm_per_km=ohm.real,
        x_ohm_per_km=ohm.imag,
        c_nf_per_km=siemens.imag / (2 * pi * net.f_hz) * 1e9,
        g_us_per_km=siemens.real * 1e6,
        max_i_ka=np.minimum(max_ka, _NO_LIMIT_KA),
        name=_names(network, rows),
    )


def _add_transformers(net: Any, network: Network, rows: Ints, end_pu: Complexes) -> None:
    """The from side is pandapower's hv side, whichever voltage is higher: the ratio sits there."""
    if not len(rows):
        return
    branches, base_kv = network.branches, network.buses.base_kv
    rating_pu = np.nan_to_num(apparent_rating_pu(branches)[rows], posinf=1.0)
    series, shunt = solvable_impedance_pu(branches)[rows], 2 * end_pu[rows]
    pi_to_t = 1 + series * shunt / 4  # pandapower's transformer is a T section
    series, shunt = series / pi_to_t, shunt * pi_to_t
    pp.create_transformers_from_parameters(
        net,
        branches.from_bus[rows],
        branches.to_bus[rows],
        sn_mva=rating_pu * BASE_MVA,
        vn_hv_kv=base_kv[branches.from_bus[rows]] * np.abs(branches.ratio[rows]),
        vn_lv_kv=base_kv[branches.to_bus[rows]],
        vkr_percent=100 * series.real * rating_pu,
        vk_percent=100 * np.copysign(np.abs(series), series.imag) * rating_pu,
        pfe_kw=shunt.real * BASE_KVA,
        i0_percent=100 * np.abs(shunt) / rating_pu,
        shift_degree=np.degrees(np.angle(branches.ratio[rows])),
        name=_names(network, rows),
    )


def _add_switches(net: Any, network: Network, rows: Ints) -> None:
    if len(rows):
        ends = network.branches.from_bus[rows], network.branches.to_bus[rows]
        pp.create_switches(net, *ends, et="b", name=_names(network, rows))


def _add_loads_and_generators(net: Any, snapshot: Snapshot) -> None:
    load, generation = snapshot.power_load_pu * BASE_MVA, snapshot.generation_pu * BASE_MVA
    held = snapshot.network.held_buses
    if len(held):
        voltage = snapshot.network.buses.held_voltage_pu[held]
        pp.create_gens(net, held, p_mw=generation[held].real, vm_pu=voltage)
        generation[held] = 0
    for create, mva in ((pp.create_loads, load), (pp.create_sgens, generation)):
        buses = np.flatnonzero(mva)
        if len(buses):
            create(net, buses, p_mw=mva[buses].real, q_mvar=mva[buses].imag)


def _add_shunts(net: Any, admittance_pu: Complexes, name: str) -> None:
    buses = np.flatnonzero(admittance_pu)
    if len(buses):
        drawn = admittance_pu[buses].conj() * BASE_MVA
        base_kv = net.bus.vn_kv.to_numpy()[buses]
        pp.create_shunts(net, buses, q_mvar=drawn.imag, p_mw=drawn.real, vn_kv=base_kv, name=name)
