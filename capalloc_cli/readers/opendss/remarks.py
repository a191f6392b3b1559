"""What was read of a circuit, and what looks wrong in it."""

import math
from collections.abc import Iterator

import numpy as np

from capalloc_cli.model.grid import Grid
from capalloc_cli.model.network import trip_words
from capalloc_cli.model.words import counted, listed
from capalloc_cli.readers.opendss.survey import CircuitSurvey
from capalloc_cli.readers.opendss.topology import CircuitTopology

_SUITABLE_OUTPUT = (0.85, 1.15)  # of a bank at 1 pu, over its rating
_MUCH_LOAD = 0.05  # as a share of all
_MOST_OFF_KV = 1.3  # above 240 V on a base of 208 V, and below the root of 3
_CHECK_KV = "Check kv in the script: it is line to line, but across the unit for one phase."
_TRIPS = "at the script's own load"
_CHECK_TRIPS = "check its rating or its trip settings, which are 1 A unless they are given"


def fatal_flaw(survey: CircuitSurvey, topology: CircuitTopology, bad_values: str) -> str | None:
    sources = {source.terminal.bus for source in survey.sources}
    if survey.is_positive_sequence:
        return (
            "`Set CktModel=positive` makes this one phase of a balanced circuit, which is not "
            "read; give the three-phase circuit, or the balanced network as a case or a table"
        )
    if sources.isdisjoint(topology.buses):
        unsound = f"check {listed(survey.unsound, 3)} for a kV, a rating or an impedance of 0"
        return "OpenDSS finds no voltages; " + (
            bad_values
            or unsound * bool(survey.unsound)
            or "check for impedances or ratings of 0, and that the source is enabled and runs at "
            f"the solution's {survey.frequency_hz:g} Hz, which `Set DefaultBaseFrequency` changes"
        )
    if topology.buses.keys() <= sources:
        if survey.tripped:
            return f"{trip_words(survey.tripped)} {_TRIPS}, and cuts off every bus; {_CHECK_TRIPS}"
        return "nothing is connected to the source; check its bus1 against the first line's"
    return None


def notes(grid: Grid, survey: CircuitSurvey, topology: CircuitTopology) -> list[str]:
    found = [_summary(grid, survey)]
    if dead := [bus for bus in survey.base_kv if bus not in topology.buses]:
        found.append(f"Left out {counted(len(dead), 'dead bus')}: {listed(dead, 5)}.")
    if rebased := topology.rebased:
        lack = "no" if not any(survey.base_kv[bus] for bus in rebased) else "no fitting"
        found.append(
            f"The script sets {lack} voltage base for {counted(len(rebased), 'bus')} "
            f"({listed(rebased, 3)}); the rated voltage of what feeds each is used."
        )
    # Single-phase units side by side, as in a bank of regulators, make no loop.
    joined = np.unique(np.sort([grid.from_bus, grid.to_bus], axis=0), axis=1).shape[1]
    if (loops := joined - grid.bus_count + len(set(grid.source_bus))) > 0:
        found.append(
            f"The circuit is not radial: its buses form {counted(loops, 'loop')}. "
            "Open any tie that should be open."
        )
    for grounding in dict.fromkeys(topology.line_to_line.values()):
        buses = [bus for bus, own in topology.line_to_line.items() if own == grounding]
        nominal = listed(list(dict.fromkeys(f"{topology.base_kv[bus]:.4g}" for bus in buses)))
        found.append(
            f"Voltages are line to line, on a base of {nominal} kV, at "
            f"{counted(len(buses), f'{grounding} bus')}: {listed(buses, 3)}."
        )
    if survey.load_multiplier != 1:
        found.append(f"The load includes the script's LoadMult of {survey.load_multiplier:g}.")
    if survey.year:
        found.append(f"The script's Year is {survey.year}, and OpenDSS adds that year's growth.")
    if fixed := [load for load in survey.loads if load.is_fixed]:
        found.append(
            f"A level's scale passes by {counted(len(fixed), 'load')} of fixed or exempt status "
            f"({sum(load.kva.real for load in fixed):,.1f} kW), as OpenDSS's LoadMult does."
        )
    if survey.controls_are_off:
        found.append("The script turns controls off, so taps and capacitors stay as it sets them.")
    return found


def _summary(grid: Grid, survey: CircuitSurvey) -> str:
    kinds = [branch.name.partition(".")[0] for branch in survey.branches]
    regulators = sum(branch.name in survey.regulators for branch in survey.branches)
    counts = {
        "line": kinds.count("line"),
        "transformer": kinds.count("transformer") + kinds.count("autotrans") - regulators,
        "regulator": regulators,
        "existing bank": len(grid.existing_banks),
        "generator": len(survey.generating_buses),
        "source": len(grid.source_bus),
    }
    parts = ", ".join(counted(count, noun) for noun, count in counts.items() if count)
    voltages = list(dict.fromkeys(f"{kv:.4g}" for kv in np.unique(grid.base_kv)[::-1]))
    load = grid.load_kva.sum()
    return (
        f"Read the OpenDSS circuit {survey.name}: {counted(grid.bus_count, 'bus')} and "
        f"{counted(len(grid.node_bus), 'node')} at {listed(voltages)} kV and "
        f"{survey.frequency_hz:g} Hz, {parts}; load {load.real:,.1f} kW and {load.imag:,.1f} kvar"
        + (f"; generation {survey.generation_kw:,.1f} kW." if survey.generation_kw else ".")
    )


def warnings(
    grid: Grid, survey: CircuitSurvey, topology: CircuitTopology
) -> tuple[list[str], list[str]]:
    """Those that put the whole answer in doubt, and the others."""
    cautions, others = [], _misrated_banks(grid)
    if survey.tripped:
        cautions.append(f"{trip_words(survey.tripped)} {_TRIPS}, and stays open; {_CHECK_TRIPS}.")
    dead = [
        (abs(load.kva.real) * (1 - live), load.terminal.bus)
        for load in survey.loads
        if load.kva and (live := topology.live_share(load.terminal)) < 1
    ]
    if dead:
        dead_kw, all_kw = sum(kw for kw, _ in dead), sum(abs(x.kva.real) for x in survey.loads)
        buses = list(dict.fromkeys(bus for _, bus in sorted(dead, reverse=True)))
        share = f"{dead_kw / all_kw:.1%}" if dead_kw > all_kw / 1000 else "under 0.1%"
        cure = " Check for open switches, missing lines and misspelt bus names."
        (cautions if dead_kw > _MUCH_LOAD * all_kw else others).append(
            f"{dead_kw:,.1f} kW of load, {share} of all, is on dead buses or phases and draws "
            f"nothing: {listed(buses, 5)}.{cure * (not survey.tripped)}"
        )
    return [*cautions, *_misrated_loads(survey, topology)], others


def _misrated_loads(survey: CircuitSurvey, topology: CircuitTopology) -> Iterator[str]:
    """Far from its rated voltage, OpenDSS makes an impedance of a load."""
    found, all_kw = [], sum(abs(load.kva.real) for load in survey.loads)
    for load in survey.loads:
        bus = load.terminal.bus
        if bus in topology.buses and (load.is_line_to_line or bus not in topology.line_to_line):
            kv = topology.base_kv[bus] / (1 if load.is_line_to_line else math.sqrt(3))
            if not kv / _MOST_OFF_KV < load.rated_kv < kv * _MOST_OFF_KV:
                words = f"Load.{load.name} ({load.rated_kv:.4g} kV on {kv:.4g})"
                found.append((abs(load.kva.real), words))
    if (kw := sum(own for own, _ in found)) > _MUCH_LOAD * all_kw:
        yield (
            f"{kw:,.1f} kW of load has a kV that does not suit its bus, and so draws another "
            f"power: {listed([words for _, words in sorted(found, reverse=True)], 3)}. {_CHECK_KV}"
        )


def _misrated_banks(grid: Grid) -> list[str]:
    least, most = _SUITABLE_OUTPUT
    misrated = []
    for bank in grid.existing_banks:
        base_kv = float(grid.base_kv[grid.bus_index[bank.bus]])
        if not least * bank.kvar <= (kvar := bank.kvar_at(base_kv)) <= most * bank.kvar:
            misrated.append(
                f"{bank.name} is rated {bank.kvar:,.0f} kvar at {bank.rated_kv:.4g} kV, and gives "
                f"{kvar:,.0f} kvar on the {base_kv:.4g} kV of bus {bank.bus}"
            )
    if not misrated:
        return []
    more = f"; and {len(misrated) - 4:,} more" * (len(misrated) > 4)
    return [
        f"The kV of an existing bank does not suit its bus: {'; '.join(misrated[:4])}{more}. "
        + _CHECK_KV
    ]
