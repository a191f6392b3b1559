"""Resonance and the voltage step in words, in tables and as JSON."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

from capalloc_cli.model.checks import NEAR_SHARE, BankCheck, FrequencyScan, Resonance, StateScan
from capalloc_cli.model.result import Result
from capalloc_cli.model.words import listed
from capalloc_cli.reports.blocks import Block, Table, Text, of_columns
from capalloc_cli.reports.wording import money, over_horizon, quantity, whole

_MAX_PLACES = 4
_CLUSTER_RATIO = 1.06
_LARGE_RISE_PERCENT = 3.0  # warned of where the study sets no limit of its own
_MAX_ROWS = 10


def ordinal(harmonic: float) -> str:
    endings = {1: "st", 2: "nd", 3: "rd"} if harmonic // 10 != 1 else {}
    return f"{harmonic:g}{endings.get(int(harmonic % 10), 'th') if harmonic % 1 == 0 else 'th'}"


def resonance_warnings(result: Result) -> list[str]:
    """One for each harmonic near which the plan creates a resonance, or makes one clearly worse."""
    scan, warnings = result.scan, []
    if scan is None or result.plan.is_empty:
        return []
    if unseen := [h for h in scan.harmonics if h * (1 + NEAR_SHARE) > scan.highest_order]:
        warnings.append(
            "The lines have too many resonances of their own to scan above order "
            f"{scan.highest_order:.1f}, so nothing is known near the "
            f"{listed([*map(ordinal, unseen)])}."
        )
    for harmonic in scan.harmonics:
        found = [
            (cluster, peak)
            for cluster in _clusters(scan)
            for peak in cluster.peaks
            if peak.near_harmonic == harmonic and peak.is_the_plans_doing
        ]
        if not found:
            continue
        cluster, worst = max(found, key=lambda pair: pair[1].amplification or 0)
        state = f" with {quantity(cluster.state.connected_kvar)} kvar on" * _banks_switch(scan)
        cure = ", or keep clear with limits.avoid_harmonics"
        warnings.append(
            f"Resonance near the {ordinal(harmonic)} harmonic (order {cluster.orders} at bus "
            f"{worst.bus}{state}): the plan {'creates' if worst.is_new else 'worsens'} it, and "
            f"raises the impedance to that harmonic {worst.amplification:.1f} times. Have a "
            "harmonic study made before buying"
            f"{cure * (harmonic not in result.study.limits.avoid_harmonics)}."
        )
    return warnings


def step_warnings(result: Result) -> list[str]:
    rises = {
        check.bus: f"bus {check.bus} ({check.voltage_rise_percent:.1f}%)"
        for check in sorted(result.bank_checks, key=lambda check: check.kvar)
        if check.voltage_rise_percent > _LARGE_RISE_PERCENT
    }
    if not rises or result.study.limits.max_voltage_step_percent is not None:
        return []
    return [
        f"Switching one bank in raises the voltage by more than {_LARGE_RISE_PERCENT:g}% at "
        f"{listed(list(rises.values()), _MAX_PLACES)}: consider smaller banks, "
        "or set limits.max_voltage_step_percent."
    ]


@dataclass
class _Cluster:
    """Peaks that only taps or unequal phases set apart. People are shown them as one."""

    peaks: list[Resonance]  # lowest first
    state: StateScan
    levels: dict[str, None]

    @property
    def near_harmonic(self) -> float | None:
        return self.peaks[0].near_harmonic

    @property
    def orders(self) -> str:
        return " to ".join(dict.fromkeys(f"{self.peaks[end].order:.1f}" for end in (0, -1)))

    @property
    def highest(self) -> Resonance:
        return max(self.peaks, key=lambda each: each.impedance_ohm)


def _clusters(scan: FrequencyScan) -> list[_Cluster]:
    found: list[_Cluster] = []
    last: dict[object, _Cluster] = {}
    for each, state in scan.resonances:
        key = state.banks, each.bus, each.near_harmonic
        if key not in last or each.order > last[key].peaks[-1].order * _CLUSTER_RATIO:
            last[key] = _Cluster([], state, {})
            found.append(last[key])
        last[key].peaks.append(each)
        last[key].levels |= dict.fromkeys(state.levels)
    return found


def _banks_switch(scan: FrequencyScan) -> bool:
    return any(state.banks for state in scan.states)


def resonance_blocks(result: Result) -> Iterator[Block]:
    """Lowest first. If the rows will be cut, those near a harmonic are kept."""
    scan, title = result.scan, "Resonances of the whole network"
    if scan is None or (result.plan.is_empty and not scan.resonances):
        return
    found = _clusters(scan)
    if len(found) > _MAX_ROWS:
        found[1:] = sorted(found[1:], key=lambda each: each.near_harmonic is None)
        found[:_MAX_ROWS] = sorted(found[:_MAX_ROWS], key=lambda each: each.peaks[0].order)
    ohms = [each.highest.impedance_ohm for each in found]
    columns = {
        "Order": [each.orders for each in found],
        "Near harmonic": [ordinal(at.near_harmonic) if at.near_harmonic else "-" for at in found],
        "Highest at bus": [each.highest.bus for each in found],
        "Impedance (ohm)": [f"{z:,.0f}" if round(z, 1) >= 100 else f"{z:#.3g}" for z in ohms],
    }
    if _banks_switch(scan) or (scan.load_damping and len(scan.states) > 1):
        columns["kvar on"] = [quantity(each.state.connected_kvar) for each in found]
        columns["At levels"] = [listed(list(each.levels), _MAX_PLACES) for each in found]
    yield Text(title, "heading")
    yield of_columns("", columns, text=(5,), most=_MAX_ROWS, flagged=1)
    yield Text(_caveat(scan), "note")


def step_table(result: Result) -> Table:
    """In the plan's order. If they will be cut, the largest rise comes first."""
    checks = list(result.bank_checks)
    if len(checks) > _MAX_ROWS:
        checks.sort(key=lambda check: -check.voltage_rise_percent)
    mva = [check.short_circuit_mva for check in checks]
    columns = {
        "Bus": [check.bus for check in checks],
        "Banks (kvar)": [f"{check.count} x {quantity(check.kvar)}" for check in checks],
        "Short-circuit MVA": ["infinite" if each is None else f"{each:,.1f}" for each in mva],
        "Rise (%)": [f"{check.voltage_rise_percent:.2f}" for check in checks],
    }
    return of_columns("Voltage rise on switching in one bank", columns, most=_MAX_ROWS)


def _caveat(scan: FrequencyScan) -> str:
    damping = "damped by the loads" if scan.load_damping else "with no damping by loads"
    reach = f"up to order {scan.highest_order:.3g}"
    if scan.resonances:
        caveat = f"A frequency scan with all banks, old and new, {reach}, {damping}."
        caveat += f" Near is within {NEAR_SHARE:.0%}. It is not a harmonic study."
    else:
        caveat = f"A frequency scan with all banks, old and new, {damping}, finds no peak {reach}."
    if scan.infinite_source:
        caveat += (
            " A source with no short_circuit_mva is taken as infinite,"
            " so real orders are lower and real rises larger."
        )
    return caveat


def keeping_clear_sentences(result: Result) -> Iterator[str]:
    """What the limits on resonance and on the voltage step cost."""
    study, unrestricted, limits = result.study, result.unrestricted, result.study.limits
    if unrestricted is None or not (result.feasible and unrestricted.feasible):
        return
    aims = []
    if limits.avoid_harmonics:
        plural = "s" * (len(limits.avoid_harmonics) > 1)
        orders = ", ".join(f"{each:g}" for each in limits.avoid_harmonics)
        aims.append(f"resonance clear of harmonic{plural} {orders}")
    if limits.max_voltage_step_percent is not None:
        aims.append(f"voltage steps within {limits.max_voltage_step_percent:g}%")
    aim, extra = f"Keeping {' and '.join(aims)}", result.cost_of_keeping_clear or 0.0
    if round(extra, 2) == 0:
        yield f"{aim} costs nothing."
        return
    scope = " on the reduced levels" if result.profile else ""
    yield (
        f"{aim} costs {money(extra, study)} {over_horizon(study.costs)}{scope}: the best plan "
        f"found without that costs {money(unrestricted.total_cost, study)}."
    )
    if limits.avoid_harmonics and result.scan and result.scan.infinite_source:
        yield "The source is taken as infinite: give its short_circuit_mva before relying on this."


def resonance_keys(result: Result) -> dict[str, Any]:
    resonances = [
        {
            "order": each.order,
            "bus": each.bus,
            "impedance_ohm": each.impedance_ohm,
            "level": level,
            "connected_kvar": state.connected_kvar,
            "near_harmonic": each.near_harmonic,
            "amplification": each.amplification,
        }
        for each, state in (result.scan.resonances if result.scan else ())
        for level in state.levels
    ]
    keys: dict[str, Any] = {
        "bank_screen": [_bank(check) for check in result.bank_checks],
        "resonances": resonances,
    }
    if result.unrestricted:
        keys["keeping_clear"] = {
            "cost": result.cost_of_keeping_clear,
            "unrestricted_total": result.unrestricted.total_cost,
        }
    return keys


def _bank(check: BankCheck) -> dict[str, Any]:
    return asdict(check) | {
        "kvar": whole(check.kvar),
        "resonant_order": check.resonant_order,
        "near_harmonics": check.near_harmonics,
    }
