"""A MATPOWER case, format 2, of the study's network with the plan's banks."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from capalloc_cli.model.arrays import Complexes, Floats, Ints
from capalloc_cli.model.network import BASE_MVA, Network
from capalloc_cli.model.snapshot import Snapshot
from capalloc_cli.reports.blocks import printable
from capalloc_cli.reports.exports import (
    Export,
    apparent_rating_pu,
    bank_notes,
    comment_lines,
    conversion_notes,
    leftover_admittance_pu,
    level_notes,
    solvable_impedance_pu,
    work_order,
)

_CASE_MVA = 10.0
_NO_LIMIT_MW = 99999.0
_NO_VMAX_PU = 2.0
_PQ, _PV, _REFERENCE = 1, 2, 3
# Solvers allocate an array as long as the highest bus number.
_BUS_NUMBER = re.compile(r"[1-9][0-9]{0,6}")
_FUNCTION_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,62}")
# MATLAB's keywords, Octave's further ones, and what a case of the same name would hide.
_RESERVED = re.compile(
    "break|case|catch|classdef|continue|else|elseif|end|for|function|global|if|otherwise|parfor"
    "|persistent|return|spmd|switch|try|while"
    "|do|until|unwind_protect(_cleanup)?|end_(try_catch|unwind_protect)"
    "|end(arguments|classdef|enumeration|events|for|function|if|methods|parfor|properties|spmd"
    "|switch|while)"
    "|loadcase|mpoption|runpf|runopf"
)
_COLUMNS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin Pc1 Pc2 Qc1min Qc1max Qc2min Qc2max "
    "ramp_agc ramp_10 ramp_30 ramp_q apf",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax",
}


def matpower_case(snapshot: Snapshot, stem: str) -> Export:
    """`stem` is the file's name, which MATPOWER calls as a function."""
    network = snapshot.network
    labels = network.buses.labels
    renumbered = not all(map(_BUS_NUMBER.fullmatch, labels))
    numbers = np.arange(1, len(labels) + 1) if renumbered else np.array(labels).astype(np.int64)
    charging = network.branches.to_admittance_pu - network.branches.to_admittance_pu.real
    leftover = leftover_admittance_pu(network, charging)
    notes = tuple(_notes(snapshot, leftover, renumbered, stem))
    heading = f"{snapshot.study.name} with its capacitor banks, from capalloc."
    lines = [
        f"function mpc = {stem if _is_callable(stem) else 'plan'}",
        *comment_lines("%", [heading, *notes, *work_order(snapshot)]),
        "",
        "mpc.version = '2';",
        f"mpc.baseMVA = {_CASE_MVA:g};",
        *_matrix("bus", _bus_rows(snapshot, numbers, leftover)),
        *_matrix("gen", list(_generator_rows(snapshot, numbers))),
        *_matrix("branch", _branch_rows(network, numbers, charging)),
    ]
    if renumbered:
        quoted = (printable(label).replace("'", "''") for label in labels)
        lines += ["", "mpc.bus_name = {", *(f"\t'{label}';" for label in quoted), "};"]
    return Export("\n".join(lines) + "\n", notes)


def _is_callable(stem: str) -> bool:
    return bool(_FUNCTION_NAME.fullmatch(stem)) and not _RESERVED.fullmatch(stem)


def _notes(snapshot: Snapshot, leftover: Complexes, renumbered: bool, stem: str) -> Iterator[str]:
    yield from level_notes(snapshot)
    as_shunts = "The banks that are on are added to their buses' Bs."
    yield from bank_notes(snapshot, "mpc.gen", "shunts (Bs)", as_shunts)
    if snapshot.plan.changes:
        yield "Existing banks are moved, removed and switched in their buses' Bs."
    if renumbered:
        yield "MATPOWER needs bus numbers: buses are numbered from 1, and named in mpc.bus_name."
    yield from conversion_notes(snapshot, leftover)
    if not _is_callable(stem):
        yield f"MATPOWER cannot run a case named {stem!r}: rename the file to plan.m."


def _matrix(name: str, rows: Sequence[Sequence[float]]) -> list[str]:
    header = "%\t" + _COLUMNS[name].replace(" ", "\t")
    body = ("\t" + "\t".join(f"{value + 0.0:.15g}" for value in row) + ";" for row in rows)
    return ["", header, f"mpc.{name} = [", *body, "];"]


def _rows(*columns: Floats | Ints | float) -> list[list[float]]:
    rows: list[list[float]] = np.column_stack(np.broadcast_arrays(*columns)).tolist()
    return rows


def _bus_rows(snapshot: Snapshot, numbers: Ints, leftover: Complexes) -> list[list[float]]:
    network, buses = snapshot.network, snapshot.network.buses
    kind = np.full(network.bus_count, _PQ)
    kind[network.held_buses], kind[network.sources.bus] = _PV, _REFERENCE
    load = snapshot.power_load_pu * BASE_MVA
    shunt = (buses.shunt_admittance_pu + snapshot.load_admittance_pu + leftover) * BASE_MVA
    for bank in snapshot.plan.banks:
        if snapshot.is_on(bank) and not snapshot.constant_power_banks:
            shunt[snapshot.bus_of(bank)] += 1j * bank.count * bank.kvar / 1000
    # The solved voltages are the start: from a flat one, phase shifts can defeat Newton's method.
    voltage = np.abs(snapshot.voltage_pu), np.degrees(np.angle(snapshot.voltage_pu))
    limits = np.minimum(buses.vmax_pu, _NO_VMAX_PU), buses.vmin_pu
    powers = load.real, load.imag, shunt.real, shunt.imag
    return _rows(numbers, kind, *powers, 1, *voltage, buses.base_kv, 1, *limits)


def _generator_rows(snapshot: Snapshot, numbers: Ints) -> Iterator[list[float]]:
    """Sources come first: MATPOWER takes a reference bus's first generator as its slack."""

    def row(bus: int, mva: complex, *, free_p: bool, free_q: bool, on: bool = True) -> list[float]:
        p_range = [_NO_LIMIT_MW, -_NO_LIMIT_MW] if free_p else [mva.real] * 2
        q_range = [_NO_LIMIT_MW, -_NO_LIMIT_MW] if free_q else [mva.imag] * 2
        setting = [abs(snapshot.voltage_pu[bus]), _CASE_MVA, on]
        return [numbers[bus], mva.real, mva.imag, *q_range, *setting, *p_range, *[0] * 11]

    network = snapshot.network
    for bus in network.sources.bus:
        yield row(bus, 0j, free_p=True, free_q=True)
    generation = snapshot.generation_pu * BASE_MVA
    held = ~np.isnan(network.buses.held_voltage_pu)
    for bus in np.flatnonzero(held | (generation != 0)).tolist():
        yield row(bus, generation[bus], free_p=False, free_q=held[bus])
    for bank in snapshot.plan.banks if snapshot.constant_power_banks else ():
        mva = 1j * bank.count * bank.kvar / 1000
        yield row(snapshot.bus_of(bank), mva, free_p=False, free_q=False, on=snapshot.is_on(bank))


def _branch_rows(network: Network, numbers: Ints, charging: Complexes) -> list[list[float]]:
    branches, to_case = network.branches, _CASE_MVA / BASE_MVA
    impedance = solvable_impedance_pu(branches) * to_case
    section = impedance.real, impedance.imag, 2 * charging.imag / to_case
    rating = np.nan_to_num(apparent_rating_pu(branches), posinf=0) * BASE_MVA
    tap = np.where(branches.is_transformer | (branches.ratio != 1), np.abs(branches.ratio), 0)
    shift = np.degrees(np.angle(branches.ratio))
    ends = numbers[branches.from_bus], numbers[branches.to_bus]
    return _rows(*ends, *section, rating, 0, 0, tap, shift, 1, -360, 360)
