"""The voltage rise of each bank, from the short-circuit impedance at its bus.

With X the reactance of that impedance and Q in per unit, switching Q in raises the voltage by Q·X.
Alone on the network, capacitors of Q would resonate at order 1/√(Q·X).
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from capalloc_cli.engine.balanced.short_circuit import (
    NEGLIGIBLE_PU,
    fed_by_ideal_source,
    joined_nodes,
)
from capalloc_cli.engine.solver import Solver
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.bank_check import BankCheck, LoneResonance
from capalloc_cli.model.network import BASE_KVA, Network
from capalloc_cli.model.plan import Bank, Plan
from capalloc_cli.model.resonance import near_harmonic
from capalloc_cli.model.study import Study

_BASE_MVA = BASE_KVA / 1000
_MAX_STATES = 256


def check_banks(study: Study, solver: Solver, plan: Plan) -> tuple[BankCheck, ...]:
    """For each row of the plan, in its order, on a study that has the plan's changes made."""
    if not plan.banks:
        return ()
    grid = study.grid
    buses = np.array([grid.bus_index[bank.bus] for bank in plan.banks], np.int64)
    impedances = solver.short_circuit_pu(buses).tolist()
    busbar, capacitors_kvar, ideal = _bus_facts(study)
    existing_kvar = np.bincount(busbar, capacitors_kvar)
    banks_on: dict[int, list[Bank]] = defaultdict(list)
    for bank, bus in zip(plan.banks, buses, strict=True):
        banks_on[busbar[bus]].append(bank)
    states = {bar: _connected_kvar(study, banks) for bar, banks in banks_on.items()}

    def check(bank: Bank, bus: int, impedance: complex) -> BankCheck:
        existing = float(existing_kvar[busbar[bus]])
        reactance = impedance.imag
        resonant = states[busbar[bus]] if reactance >= NEGLIGIBLE_PU else []
        return BankCheck(
            bus=bank.bus,
            kvar=bank.kvar,
            count=bank.count,
            switched=bank.switched,
            short_circuit_mva=_BASE_MVA / abs(impedance) if impedance else None,
            reactance_ohm=reactance * float(grid.base_kv[bus]) ** 2 / _BASE_MVA,
            infinite_source=bool(ideal[bus]),
            voltage_rise_percent=100 * reactance * bank.kvar / BASE_KVA,
            existing_kvar=existing,
            resonances=tuple(_resonance(existing + kvar, reactance) for kvar in resonant),
        )

    return tuple(map(check, plan.banks, buses.tolist(), impedances))


def _bus_facts(study: Study) -> tuple[Ints, Floats, Bools]:
    """Per bus: a number shared by the buses that couplers hold at one voltage, the kvar of its
    capacitors, and whether an infinite source feeds it."""
    network, grid = study.network, study.grid
    if isinstance(network, Network):
        nodes = joined_nodes(network)
        busbar = np.unique(nodes.of_bus + 1j * np.abs(nodes.ratio).round(9), return_inverse=True)[1]
        kvar = np.maximum(network.buses.shunt_admittance_pu.imag, 0) * BASE_KVA
        return busbar, kvar, fed_by_ideal_source(network)
    kvar = np.zeros(grid.bus_count)
    for bank in grid.existing_banks:
        bus = grid.bus_index[bank.bus]
        kvar[bus] += bank.kvar_at(grid.base_kv[bus])
    return np.arange(grid.bus_count), kvar, np.zeros(grid.bus_count, bool)


def _connected_kvar(study: Study, banks: Sequence[Bank]) -> list[float]:
    """Each amount of new kvar that can be on, largest first.

    Switched banks close one at a time, so every combination counts, not only the schedule's.
    """
    states = {sum(bank.kvar * bank.count for bank in banks if not bank.switched)}
    for bank in banks:
        if bank.switched:
            steps = range(min(bank.count, _MAX_STATES) + 1)
            states = {round(kvar + step * bank.kvar, 9) for kvar in states for step in steps}
        if len(states) > _MAX_STATES:
            states = _scheduled_kvar(study, banks)
            break
    return sorted(states - {0}, reverse=True)


def _scheduled_kvar(study: Study, banks: Sequence[Bank]) -> set[float]:
    all_on = sum(bank.kvar * bank.count for bank in banks)
    return {all_on} | {
        sum(
            bank.kvar * bank.count
            for bank in banks
            if bank.on_levels is None or level.name in bank.on_levels
        )
        for level in study.levels
    }


def _resonance(kvar: float, reactance_pu: float) -> LoneResonance:
    order = math.sqrt(BASE_KVA / reactance_pu) / math.sqrt(kvar)
    return LoneResonance(float(kvar), order, near_harmonic(order))
