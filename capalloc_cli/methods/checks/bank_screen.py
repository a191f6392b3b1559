"""The voltage rise and the resonance of each bank, from the short-circuit impedance at its bus.

With X the reactance of that impedance and Q in per unit, switching Q in raises the voltage by Q·X,
and capacitors of Q resonate at order 1/√(Q·X). Where X ≫ R these are Q/Ssc and √(Ssc/Q).
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from capalloc_cli.engine.balanced.radial import as_radial
from capalloc_cli.engine.balanced.short_circuit import (
    NEGLIGIBLE_PU,
    fed_by_ideal_source,
    joined_nodes,
    thevenin_impedance_pu,
)
from capalloc_cli.model.arrays import Ints
from capalloc_cli.model.bank_screen import HARMONICS, NEAR_SHARE, BankScreen, Resonance
from capalloc_cli.model.network import BASE_KVA, Network
from capalloc_cli.model.plan import Bank, Plan
from capalloc_cli.model.study import Study

_BASE_MVA = BASE_KVA / 1000
_MAX_STATES = 256


def screen_banks(study: Study, plan: Plan) -> tuple[BankScreen, ...]:
    """One screen for each row of the plan, in its order."""
    if not plan.banks or not isinstance(study.network, Network):
        return ()
    network = study.balanced
    buses = np.array([network.bus_index[bank.bus] for bank in plan.banks], np.int64)
    impedances = thevenin_impedance_pu(network, as_radial(network), buses).tolist()
    ideal = fed_by_ideal_source(network)
    busbar = _busbars(network)
    capacitors = np.maximum(network.buses.shunt_admittance_pu.imag, 0) * BASE_KVA
    existing_kvar = np.bincount(busbar, capacitors)
    banks_on: dict[int, list[Bank]] = defaultdict(list)
    for bank, bus in zip(plan.banks, buses, strict=True):
        banks_on[busbar[bus]].append(bank)
    states = {bar: _connected_kvar(study, banks) for bar, banks in banks_on.items()}

    def screen(bank: Bank, bus: int, impedance: complex) -> BankScreen:
        existing = float(existing_kvar[busbar[bus]])
        reactance = impedance.imag
        resonant = states[busbar[bus]] if reactance >= NEGLIGIBLE_PU else []
        return BankScreen(
            bus=bank.bus,
            kvar=bank.kvar,
            count=bank.count,
            switched=bank.switched,
            short_circuit_mva=_BASE_MVA / abs(impedance) if impedance else None,
            reactance_ohm=reactance * float(network.buses.base_kv[bus]) ** 2 / _BASE_MVA,
            infinite_source=bool(ideal[bus]),
            voltage_rise_percent=100 * reactance * bank.kvar / BASE_KVA,
            existing_kvar=existing,
            resonances=tuple(_resonance(existing + kvar, reactance) for kvar in resonant),
        )

    return tuple(map(screen, plan.banks, buses.tolist(), impedances))


def _busbars(network: Network) -> Ints:
    """Per bus, a number shared by the buses that couplers hold at one voltage."""
    nodes = joined_nodes(network)
    key = nodes.of_bus + 1j * np.abs(nodes.ratio).round(9)
    return np.unique(key, return_inverse=True)[1]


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


def _resonance(kvar: float, reactance_pu: float) -> Resonance:
    order = math.sqrt(BASE_KVA / reactance_pu) / math.sqrt(kvar)
    shown = round(order, 1)  # so that two orders which print alike are judged alike
    distance, nearest = min((round(abs(shown / each - 1), 9), each) for each in HARMONICS)
    return Resonance(float(kvar), order, nearest if distance <= NEAR_SHARE else None)
