"""The resonances of the network with a plan, in each state of the banks that occurs."""

import numpy as np

from capalloc_cli.engine.harmonics.network import LOWEST_ORDER
from capalloc_cli.engine.harmonics.scanner import BankState, Scanner
from capalloc_cli.engine.pricing.bank_limits import BankLimits, bank_state
from capalloc_cli.engine.pricing.plan_space import PlanBatch
from capalloc_cli.model.evaluation import Evaluation
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.resonance import (
    HARMONICS,
    FrequencyScan,
    Resonance,
    StateScan,
    near_harmonic,
)
from capalloc_cli.model.study import Study

_CURVE_COUNT = 4
_CURVE_POINTS = 200


def scan_plan(study: Study, limits: BankLimits, evaluation: Evaluation) -> FrequencyScan:
    """On a study that has the plan's changes made."""
    batch = PlanBatch.of(study, evaluation.plan)
    harmonics = tuple(sorted({*HARMONICS, *study.limits.avoid_harmonics}))
    states: dict[object, tuple[BankState, list[int]]] = {}
    for controls in evaluation.controls:
        state = bank_state(batch, 0, controls)
        states.setdefault(limits.key(state), (state, []))[1].append(controls.level)
    kinds = list(dict.fromkeys(state.banks for state, _ in states.values()))
    return FrequencyScan(
        states=tuple(
            _scan(
                study, limits.scanner(levels[0]), state, kinds.index(state.banks), levels, harmonics
            )
            for state, levels in states.values()
        ),
        harmonics=harmonics,
        highest_order=limits.scanner(0).highest_order,
        load_damping=study.limits.load_damping,
        infinite_source=limits.scanner(0).network.infinite_source,
    )


def _scan(
    study: Study,
    scanner: Scanner,
    state: BankState,
    kind: int,
    levels: list[int],
    harmonics: tuple[float, ...],
) -> StateScan:
    labels, base_ohm = study.grid.bus_labels, study.grid.base_kv**2 * 1000 / BASE_KVA
    response = scanner.response(state)
    peaks = response.peaks(scanner.highest_order)
    drawn = list(dict.fromkeys(peak.bus for peak in peaks))[:_CURVE_COUNT]
    orders = np.geomspace(LOWEST_ORDER, scanner.highest_order, _CURVE_POINTS)
    orders = np.union1d(orders, [peak.order for peak in peaks if peak.bus in drawn])
    curves = response.magnitude(orders, np.searchsorted(response.buses, drawn)).T if drawn else ()
    patterns = scanner.network.existing.pattern[scanner.existing_on(state)]
    existing_kvar = round(BASE_KVA * float((patterns**2).mean(axis=1).sum()))  # at 1 pu
    return StateScan(
        levels=tuple(study.levels[level].name for level in levels),
        banks=kind,
        connected_kvar=float(state.kvar.sum() + existing_kvar),
        resonances=tuple(
            Resonance(
                peak.order,
                labels[peak.bus],
                peak.impedance_pu * float(base_ohm[peak.bus]),
                near_harmonic(peak.order, harmonics),
            )
            for peak in peaks
        ),
        orders=orders,
        impedance_ohm={
            labels[bus]: curve * base_ohm[bus] for bus, curve in zip(drawn, curves, strict=True)
        },
    )
