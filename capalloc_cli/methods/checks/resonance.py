"""A plan's resonances, in each state of the banks that occurs, and each bank's voltage step.

With X the short-circuit reactance at its bus and Q in per unit, switching Q in raises the voltage
by Q·X. Alone on the network, capacitors of Q would resonate at order 1/√(Q·X).
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from capalloc_cli.engine.evaluation.constraints import ResonanceLimit, bank_state
from capalloc_cli.engine.harmonics import LOWEST_ORDER, BankState, Peak
from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.engine.solver import NEGLIGIBLE_PU, Solver
from capalloc_cli.model.checks import (
    HARMONICS,
    BankCheck,
    FrequencyScan,
    LoneResonance,
    Resonance,
    StateScan,
    near_harmonic,
)
from capalloc_cli.model.evaluation import Evaluation
from capalloc_cli.model.network import BASE_KVA, BASE_MVA
from capalloc_cli.model.plan import Bank, Plan
from capalloc_cli.model.study import Study

_CURVE_COUNT = 4  # buses whose impedance is drawn against the order
_CURVE_POINTS = 200
_LEAST_OHM = 1e-9
_MAX_STATES = 256  # of one busbar's banks; with more, only the schedule's are checked


def scan_plan(
    study: Study,
    limits: ResonanceLimit,
    evaluation: Evaluation,
    before: tuple[ResonanceLimit, Evaluation],
) -> FrequencyScan:
    """Scan a study that has the plan's changes made. `before` is the network without the plan."""
    batch = PlanBatch.of(study, evaluation.plan)
    harmonics = tuple(sorted({*HARMONICS, *study.limits.avoid_harmonics}))
    states: dict[object, tuple[BankState, list[int]]] = {}
    for controls in evaluation.controls:
        state = bank_state(batch, 0, controls)
        states.setdefault(limits.key(state), (state, []))[1].append(controls.level)
    kinds = list(dict.fromkeys(state.banks for state, _ in states.values()))
    scan = FrequencyScan(
        states=tuple(
            _scan(study, limits, state, kinds.index(state.banks), levels, harmonics)
            for state, levels in states.values()
        ),
        harmonics=harmonics,
        highest_order=limits.scanner(0).highest_order,
        load_damping=study.limits.load_damping,
        infinite_source=limits.scanner(0).network.infinite_source,
    )
    return scan if evaluation.plan.is_empty else _compared(study, scan, *before)


def _compared(
    study: Study, scan: FrequencyScan, limits: ResonanceLimit, base: Evaluation
) -> FrequencyScan:
    """Compare each resonance near a harmonic with the worst state of the network with no plan."""
    index = study.grid.bus_index
    buses = np.unique([index[each.bus] for each, _ in scan.resonances if each.near_harmonic])
    if not len(buses):
        return scan
    # Banks of no size make the scan look at these buses.
    states = [BankState(buses, np.zeros(len(buses)), controls) for controls in base.controls]
    highest_pu, near = np.zeros((len(scan.harmonics), len(buses))), set[float | None]()
    for state in {limits.key(state): state for state in states}.values():
        response = limits.scanner(state.controls.level).response(state)
        places = np.searchsorted(response.buses, buses)
        highest_pu = np.maximum(highest_pu, response.magnitude(np.array(scan.harmonics), places))
        near |= {near_harmonic(p.order, scan.harmonics) for p in response.peaks(scan.highest_order)}
    highest_ohm = highest_pu * study.grid.base_kv[buses] ** 2 * 1000 / BASE_KVA

    def compared(each: Resonance) -> Resonance:
        if each.near_harmonic is None:
            return each
        at = scan.harmonics.index(each.near_harmonic), np.searchsorted(buses, index[each.bus])
        amplification = each.at_harmonic_ohm / max(float(highest_ohm[at]), _LEAST_OHM)
        return replace(each, amplification=amplification, is_new=each.near_harmonic not in near)

    found = (replace(s, resonances=tuple(map(compared, s.resonances))) for s in scan.states)
    return replace(scan, states=tuple(found))


def _scan(
    study: Study,
    limits: ResonanceLimit,
    state: BankState,
    kind: int,
    levels: list[int],
    harmonics: tuple[float, ...],
) -> StateScan:
    labels, base_ohm = study.grid.bus_labels, study.grid.base_kv**2 * 1000 / BASE_KVA
    scanner = limits.scanner(levels[0])
    response = scanner.response(state)
    peaks = response.peaks(scanner.highest_order)
    drawn = list(dict.fromkeys(peak.bus for peak in peaks))[:_CURVE_COUNT]
    orders = np.geomspace(LOWEST_ORDER, scanner.highest_order, _CURVE_POINTS)
    orders = np.union1d(orders, [peak.order for peak in peaks if peak.bus in drawn])
    curves = response.magnitude(orders, np.searchsorted(response.buses, drawn)).T if drawn else ()
    patterns = scanner.network.existing.pattern[scanner.existing_on(state)]
    existing_kvar = round(BASE_KVA * float((patterns**2).mean(axis=1).sum()))  # at 1 pu

    def resonance(peak: Peak) -> Resonance:
        near, ohm = near_harmonic(peak.order, harmonics), float(base_ohm[peak.bus])
        place = np.searchsorted(response.buses, [peak.bus])
        at_pu = response.magnitude(np.array([near]), place).item() if near else 0.0
        return Resonance(peak.order, labels[peak.bus], peak.impedance_pu * ohm, near, at_pu * ohm)

    return StateScan(
        levels=tuple(study.levels[level].name for level in levels),
        banks=kind,
        connected_kvar=float(state.kvar.sum() + existing_kvar),
        resonances=tuple(map(resonance, peaks)),
        orders=orders,
        impedance_ohm={
            labels[bus]: curve * base_ohm[bus] for bus, curve in zip(drawn, curves, strict=True)
        },
    )


def check_banks(study: Study, solver: Solver, plan: Plan) -> tuple[BankCheck, ...]:
    """A check for each row of the plan, on a study that has the plan's changes made."""
    if not plan.banks:
        return ()
    grid = study.grid
    buses = np.array([grid.bus_index[bank.bus] for bank in plan.banks], np.int64)
    impedances = solver.short_circuit_pu(buses).tolist()
    busbar, capacitors_kvar, ideal = solver.busbars()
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
            short_circuit_mva=BASE_MVA / abs(impedance) if impedance else None,
            reactance_ohm=reactance * float(grid.base_kv[bus]) ** 2 / BASE_MVA,
            infinite_source=bool(ideal[bus]),
            voltage_rise_percent=100 * reactance * bank.kvar / BASE_KVA,
            existing_kvar=existing,
            resonances=tuple(_resonance(existing + kvar, reactance) for kvar in resonant),
        )

    return tuple(map(check, plan.banks, buses.tolist(), impedances))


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
