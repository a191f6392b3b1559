"""A pandapower network with the plan's banks: the user's own, or one built from the study."""

import math
import warnings
from collections.abc import Iterable, Sequence
from math import pi, sqrt
from typing import Any

import numpy as np
import pandapower as pp

from capalloc_cli.model.arrays import Complexes, Ints
from capalloc_cli.model.network import BASE_KVA, BASE_MVA, Network
from capalloc_cli.model.snapshot import Snapshot
from capalloc_cli.readers.formats.pandapower_file import parse_net
from capalloc_cli.reports.exports import (
    Export,
    apparent_rating_pu,
    bank_notes,
    bank_words,
    conversion_notes,
    leftover_admittance_pu,
    level_notes,
    solvable_impedance_pu,
    work_order,
)
from capalloc_cli.reports.work_order import BankWork, work

_NO_LIMIT_KA = 99999.0
_AGREEMENT = 1e-4
_LOAD_COLUMNS = (("load", "scaling"), ("motor", "scaling"), ("ward", "ps_mw"))
_GENERATION_COLUMNS = (("sgen", "scaling"), ("gen", "scaling"), ("storage", "scaling"))
_BRANCH_RESULTS = ("res_line", "res_trafo", "res_trafo3w", "res_impedance")


def _built_network(snapshot: Snapshot) -> tuple[Any, list[str], float]:
    """The network, notes on it, and the kW that its lines and transformers should lose.

    Each bus's index is its position in the study, and its name is its label.
    """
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
    if switch.any():
        ends = branches.from_bus[switch], branches.to_bus[switch]
        pp.create_switches(net, *ends, et="b", name=_names(network, np.flatnonzero(switch)))
    _add_loads_and_generators(net, snapshot)
    leftover = leftover_admittance_pu(network, held)
    _add_shunts(net, network.buses.shunt_admittance_pu, "existing shunt")
    off = [change.name for change in snapshot.plan.retunes if not snapshot.is_on(change)]
    off_pu = np.asarray(1j * snapshot.study.balanced.susceptance_pu(off), complex)
    _add_shunts(net, off_pu, "retuned bank", in_service=False)
    _add_shunts(net, snapshot.load_admittance_pu, "constant-impedance load")
    _add_shunts(net, leftover, "branch admittance")
    notes = list(conversion_notes(snapshot, leftover, int(switch.sum())))
    return net, notes, snapshot.loss_kw - snapshot.shunt_loss_kw(leftover)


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


def _add_shunts(net: Any, admittance_pu: Complexes, name: str, **more: Any) -> None:
    buses = np.flatnonzero(admittance_pu)
    if len(buses):
        drawn = admittance_pu[buses].conj() * BASE_MVA
        base_kv = net.bus.vn_kv.to_numpy()[buses]
        pp.create_shunts(
            net, buses, q_mvar=drawn.imag, p_mw=drawn.real, vn_kv=base_kv, name=name, **more
        )


def pandapower_network(snapshot: Snapshot, own_content: bytes | None) -> Export:
    banks = snapshot.plan.banks
    as_shunts = "The banks are the last rows of net.shunt, one step a bank."
    notes = [*level_notes(snapshot), *bank_notes(snapshot, "net.sgen", "shunts", as_shunts)]
    with warnings.catch_warnings(action="ignore"):
        if own_content is None:
            net, own_notes, loss_kw = _built_network(snapshot)
            _add_banks(net, snapshot, [snapshot.bus_of(bank) for bank in banks])
        else:
            net, own_notes, loss_kw = _own_network(snapshot, own_content)
            _add_banks(net, snapshot, [int(bank.bus) for bank in banks])
        notes += own_notes
        solved = _solve(net)
        if not solved and own_content is None:
            notes.append(_start_from_solution(net, snapshot))
            solved = _solve(net)
        if solved:
            notes.append(_comparison(net, loss_kw))
        else:
            notes.append("Check this network: pandapower's runpp did not solve it.")
        net["capalloc_notes"] = notes
        net["capalloc_work_order"] = work_order(snapshot)
        return Export(pp.to_json(net), tuple(notes))


def _own_network(snapshot: Snapshot, content: bytes) -> tuple[Any, list[str], float]:
    net, level = parse_net(content, "the pandapower network"), snapshot.level
    own_rows = {table: net[table].index for table, _ in _LOAD_COLUMNS}
    if level.kvar_scale != level.scale:
        _add_reactive_load(net, level.kvar_scale - level.scale)
    for table, column in _LOAD_COLUMNS:
        net[table].loc[own_rows[table], column] *= level.scale
    net.ward["qs_mvar"] *= level.kvar_scale
    for table, column in _GENERATION_COLUMNS:
        net[table][column] *= level.generation_scale
    note = "The network is your own file's, without any change that the case or --set made to it."
    if (level.scale, level.generation_scale) != (1, 1):
        note += " The level multiplies the scaling column of its loads and generators."
    if level.kvar_scale != level.scale:
        note += " Loads named 'capalloc: reactive' hold the rest of the level's kvar."
    if snapshot.plan.changes:
        note += " Existing banks are moved, or put out of service, in net.shunt."
    for step in work(snapshot.study, snapshot.plan):
        if snapshot.level.name not in (step.on_levels or ()):
            _change_shunt(net, step)
    return net, [note], snapshot.loss_kw


def _add_reactive_load(net: Any, scale: float) -> None:
    """pandapower's scaling cannot tell P from Q, so what Q has beyond it is a load of its own."""
    motor = net.motor[net.motor.in_service]
    motor_mw = motor.pn_mech_mw * motor.loading_percent / motor.efficiency_percent * motor.scaling
    motor_mvar = np.abs(motor_mw * np.tan(np.arccos(motor.cos_phi.astype(float))))
    load = net.load[net.load.in_service]
    shares = {key: load[key].to_numpy() for key in load.columns if key.startswith("const_")}
    for buses, mvar, more in (
        (load.bus, load.q_mvar * load.scaling, shares),
        (motor.bus, motor_mvar, {}),
    ):
        if len(buses):
            mvar = mvar.to_numpy(float) * scale
            pp.create_loads(net, buses.to_numpy(), 0.0, mvar, name="capalloc: reactive", **more)


def _change_shunt(net: Any, step: BankWork) -> None:
    """A row that is just this bank is edited. Any other is offset by a shunt of opposite sign."""
    bank, shunt = step.bank, net.shunt
    bus, mvar = int(bank.bus), bank.kvar / 1000
    rated_kv = bank.rated_kv or net.bus.vn_kv[bus]
    same = shunt.in_service & (shunt.bus == bus) & (shunt.p_mw == 0) & (shunt.vn_kv == rated_kv)
    rows = shunt.index[same & np.isclose(-shunt.q_mvar * shunt.step, mvar)]
    rows = [*rows[shunt.name[rows] == bank.name], *rows]
    name = f"capalloc: {step.words}"
    if not rows:
        pp.create_shunt(net, bus, mvar, vn_kv=rated_kv, name=name)
        if step.to_bus is not None:
            pp.create_shunt(net, int(step.to_bus), -mvar, vn_kv=rated_kv, name=name)
    elif step.to_bus is None:
        shunt.loc[rows[0], "in_service"] = False
    else:
        shunt.loc[rows[0], "bus"] = int(step.to_bus)


def _add_banks(net: Any, snapshot: Snapshot, buses: Sequence[int]) -> None:
    banks = snapshot.plan.banks
    if not banks:
        return
    names = [f"capalloc: {bank_words(bank)}" for bank in banks]
    on = [snapshot.is_on(bank) for bank in banks]
    counts = [bank.count for bank in banks]
    if snapshot.constant_power_banks:
        mvar = [bank.count * bank.kvar / 1000 for bank in banks]
        pp.create_sgens(
            net, buses, 0.0, q_mvar=mvar, name=names, in_service=on, current_source=False
        )
        return
    pp.create_shunts(
        net,
        buses,
        q_mvar=[-bank.kvar / 1000 for bank in banks],
        vn_kv=net.bus.vn_kv.loc[buses].to_numpy(),
        step=[count if is_on else 0 for count, is_on in zip(counts, on, strict=True)],
        max_step=counts,
        name=names,
    )


def _solve(net: Any) -> bool:
    """Solving also replaces results in the user's file, which would be those without the banks."""
    try:
        pp.runpp(net, numba=False)
    except Exception:  # pandapower's failures share no base class
        pp.reset_results(net)
        return False
    return True


def _start_from_solution(net: Any, snapshot: Snapshot) -> str:
    """pandapower's own start fails on a line without reactance, or an ideal transformer."""
    net.res_bus = net.res_bus.reindex(net.bus.index)
    net.res_bus["vm_pu"] = np.abs(snapshot.voltage_pu)
    net.res_bus["va_degree"] = np.degrees(np.angle(snapshot.voltage_pu))
    pp.set_user_pf_options(net, init="results")
    return "runpp fails from its usual start, so the file sets init='results': keep its res_bus."


def _comparison(net: Any, expected_kw: float) -> str:
    found_kw = 1000 * sum(net[table].pl_mw.sum() for table in _BRANCH_RESULTS if table in net)
    if math.isclose(found_kw, expected_kw, rel_tol=_AGREEMENT, abs_tol=1e-3):
        return f"pandapower's runpp agrees: its branches lose {found_kw:,.3f} kW."
    return (
        f"Check this network: in pandapower's runpp its branches lose {found_kw:,.3f} kW, not "
        f"{expected_kw:,.3f} kW. Either the case changed the network, or a bus has voltage-"
        "dependent loads, whose shares pandapower applies to all that is on the bus."
    )
