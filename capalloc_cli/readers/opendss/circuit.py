"""A script as a Circuit: its buses, its existing banks, and what looks wrong in it."""

import cmath
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from capalloc_cli.engine.opendss.elements import banks_among, seen_from_outside
from capalloc_cli.engine.opendss.process import Engine
from capalloc_cli.model.arrays import Complexes, Floats
from capalloc_cli.model.errors import CapallocError, InputError, Problem, require_extra
from capalloc_cli.model.grid import ExistingBank, Grid
from capalloc_cli.model.network import Circuit, Command, trip_words
from capalloc_cli.model.words import counted, listed
from capalloc_cli.readers.findings import Findings
from capalloc_cli.readers.opendss.language import Vocabulary, engine_vocabulary, quoted
from capalloc_cli.readers.opendss.screening import Clock, Screener
from capalloc_cli.readers.opendss.script import DssScript, decoded_lines
from capalloc_cli.readers.opendss.survey import CircuitSurvey, take_survey
from capalloc_cli.readers.opendss.topology import PHASES, CircuitTopology, trace
from capalloc_cli.readers.text import OpenFile

_FREQUENCY_OPTION = re.compile("set (|base|defaultbase)frequency=")
_MOST_UNMEASURED = 0.1  # the share of lines that may lack a unit of length, for distances to hold
_SPLIT_PHASE_RADIANS = math.radians(150)  # legs further apart are halves of one winding
_NO_SIEMENS = 1e-12

Node = tuple[str, int] | None  # None is the ground


class ReadCircuit(NamedTuple):
    circuit: Circuit
    survey: CircuitSurvey
    topology: CircuitTopology
    clock: Clock  # as the script leaves it


def read_circuit(
    file: OpenFile, shapes: str | None, cvr_factor: float | None, findings: Findings
) -> ReadCircuit:
    """Raises InputError. The files that the script names are found from its own folder."""
    content, name = file
    require_extra("opendssdirect", extra="opendss", needed_for=name)
    script = DssScript(_vocabulary(), Path(name).parent)
    script.follow(decoded_lines(content, name), name)
    if not any(s.verb == "new" and s.kind == "circuit" for s in script.statements):
        message = "defines no circuit; give the master file, the one that leads to `New Circuit`"
        raise InputError(Problem(name, "", message))
    screening = Screener(script, shapes)
    commands, survey = _surveyed(screening, name)
    groups, survey = _set_apart(survey)
    topology = trace(survey)
    if flaw := _fatal_flaw(survey, topology, screening.bad_values):
        raise InputError(Problem(name, "", flaw))
    commands += tuple(
        Command(f"setkvbase bus={quoted(bus)} kvll={topology.base_kv[bus]:.9g}", name, 0)
        for bus in topology.rebased
    )
    load_edits = tuple(
        f"Edit {quoted(f'Load.{load.name}')} Model=4 CVRwatts={cvr_factor!r} CVRvars=0"
        for load in survey.loads
        if cvr_factor and load.is_constant_power and load.kva.real > 0
    )
    commands += tuple(Command(edit, name, 0) for edit in load_edits)
    grid = replace(
        _grid(survey, topology, screening.coordinates),
        existing_banks=tuple(_existing_banks(groups, survey, topology)),
        constant_power=not load_edits and all(load.is_constant_power for load in survey.loads),
        grounded=np.array([bus.is_grounded for bus in topology.buses.values()]),
    )
    cautions, warnings = _warnings(grid, survey, topology)
    if flaw := screening.bad_values:
        warnings.append(f"{flaw[0].upper()}{flaw[1:]}.")
    findings.notes[:0] = [*_notes(grid, survey, topology), *screening.notes]
    findings.warnings += [*warnings, *screening.warnings]
    findings.files += script.files.read
    circuit = Circuit(
        commands,
        grid,
        survey.load_multiplier,
        survey.frequency_hz,
        ends_in_snapshot=screening.clock.mode == "snapshot",
        skips_solutions=bool(screening.skipped_solves),
        tripped=survey.tripped,
        assumed=load_edits,
        cautions=tuple(cautions),
    )
    return ReadCircuit(circuit, survey, topology, screening.clock)


def _surveyed(screening: Screener, name: str) -> tuple[tuple[Command, ...], CircuitSurvey]:
    # This solution moves no control and cannot diverge. It shows which nodes are live.
    commands = (*screening.commands, Command("_solvedirect", name, 0))
    try:
        survey = Engine(commands).on_copy(take_survey)
    except InputError:
        raise
    except CapallocError as error:
        raise InputError(Problem(name, "", f"{error}; check that it solves in OpenDSS")) from None
    verbs = [command.text.split(".")[0] for command in commands]
    start = next(at for at, verb in enumerate(verbs) if verb.endswith("circuit"))
    early = Command(f"set defaultbasefrequency={survey.frequency_hz:.12g}", name, 0)
    is_late = any(_FREQUENCY_OPTION.match(verb) for verb in verbs[start:])
    if is_late and survey.source_hz != survey.frequency_hz and early not in commands:
        screening.commands.insert(start, early)
        screening.notes.append(
            f"The script sets {survey.frequency_hz:g} Hz after `New Circuit`, too late for the "
            "source in this version of OpenDSS; it is taken to hold from the start."
        )
        return _surveyed(screening, name)
    return commands, survey


@cache
def _vocabulary() -> Vocabulary:
    return Engine(()).on_copy(engine_vocabulary)


def _grid(
    survey: CircuitSurvey, topology: CircuitTopology, coordinates: dict[str, tuple[float, float]]
) -> Grid:
    index = {label: position for position, label in enumerate(topology.buses)}
    edges: dict[tuple[int, int], tuple[int, int, bool]] = {}  # a bank of regulators is one edge
    for branch in survey.branches:
        ends = [index[t.bus] for t in branch.terminals.values() if t.bus in index and any(t.nodes)]
        for end in ends[1:]:
            if end != ends[0]:
                pair = min(ends[0], end), max(ends[0], end)
                edges.setdefault(pair, (ends[0], end, bool(branch.windings)))
    from_bus, to_bus, is_transformer = np.array(list(edges.values()), np.int64).reshape(-1, 3).T
    load_kva = np.zeros(len(index), complex)
    for load in survey.loads:
        if live_share := topology.live_share(load.terminal):
            multiplier = 1 if load.is_fixed else survey.load_multiplier
            load_kva[index[load.terminal.bus]] += load.kva * multiplier * live_share
    nodes = [(index[bus], *pair) for bus in index for pair in topology.measured[bus].items()]
    node_bus, node_phase, node_to_phase = np.array(nodes, np.int64).reshape(-1, 3).T
    positions = np.array([coordinates.get(bus, (np.nan, np.nan)) for bus in index])
    sources = [source.terminal.bus for source in survey.sources]
    generating = set(survey.generating_buses)
    return Grid(
        bus_labels=tuple(index),
        base_kv=np.array([topology.base_kv[bus] for bus in index]),
        load_kva=load_kva,
        generates=np.array([bus in generating for bus in index]),
        from_bus=from_bus,
        to_bus=to_bus,
        is_transformer=is_transformer.astype(bool),
        source_bus=np.array(list(dict.fromkeys(index[bus] for bus in sources if bus in index))),
        node_bus=node_bus,
        node_phase=node_phase,
        coordinates=positions if np.isfinite(positions).any() else None,
        distance_km=_distances(survey, topology),
        ignores_case=True,
        node_to_phase=node_to_phase if node_to_phase.any() else None,
    )


def _distances(survey: CircuitSurvey, topology: CircuitTopology) -> Floats | None:
    lengths = np.array([branch.length_km for branch in survey.branches if not branch.is_tie])
    if not lengths.size or np.isnan(lengths).mean() > _MOST_UNMEASURED:
        return None
    return np.array([bus.distance_km for bus in topology.buses.values()])


class Group(NamedTuple):
    """Capacitors and reactors that hang on one bus as one bank."""

    names: list[str]
    bus: str
    nodes: list[int]
    siemens: Complexes  # among those nodes


def _set_apart(survey: CircuitSurvey) -> tuple[list[Group], CircuitSurvey]:
    """The shunt banks, and the survey without the buses that lie inside them."""
    nodes: dict[str, list[Node]] = {
        name: [(bus, node) if node else None for bus, own in shunt.terminals for node in own]
        for name, shunt in survey.shunts.items()
    }
    used = [t for b in survey.branches if b.name not in nodes for t in b.terminals.values()]
    used += [each.terminal for each in survey.loads] + [each.terminal for each in survey.sources]
    used_buses = {bus for bus, _ in used} | set(survey.generating_buses)
    used_nodes = {(bus, node) for bus, own in used for node in own if node not in PHASES}
    inner = {
        node
        for own in nodes.values()
        for node in own
        if node and (node[0] not in used_buses or not (node[1] in PHASES or node in used_nodes))
    }

    def group(names: list[str]) -> Group | None:
        parts = [(nodes[name], survey.shunts[name].admittance) for name in names]
        outer, siemens = seen_from_outside(parts, inner)
        buses, numbers = zip(*filter(None, outer), strict=True) if outer else ((), ())
        return Group(names, buses[0], list(numbers), siemens) if len(set(buses)) == 1 else None

    for names in banks_among(nodes, inner):
        found = group(names)
        if found is None or abs(found.siemens).max() < _NO_SIEMENS:  # in series, or a dead end
            inner -= {node for name in names for node in nodes[name] if node and node[1] in PHASES}
    groups = [found for names in banks_among(nodes, inner) if (found := group(names))]
    members = {name for each in groups for name in each.names}
    inside = {node[0] for name in members for node in nodes[name] if node in inner and node}
    inside -= used_buses | {each.bus for each in groups}
    return groups, replace(
        survey,
        base_kv={bus: kv for bus, kv in survey.base_kv.items() if bus not in inside},
        branches=[branch for branch in survey.branches if branch.name not in members],
    )


def _existing_banks(
    groups: list[Group], survey: CircuitSurvey, topology: CircuitTopology
) -> Iterator[ExistingBank]:
    """A bank for each capacitor on a live bus. A group's share its output by their sizes."""
    solved = dict(zip(survey.node_names, survey.node_kv, strict=True))
    for names, bus, nodes, siemens in groups:
        if not topology.live.get(bus, set()).intersection(nodes):
            continue
        base_kv = topology.base_kv[bus]
        angles = {phase: -2 * math.pi / 3 * (phase - 1) for phase in PHASES}
        legs = [solved.get(f"{bus}.{leg}", 0) for leg in (1, 2)]
        apart = abs(cmath.phase(legs[0] * legs[1].conjugate()))
        if apart > _SPLIT_PHASE_RADIANS and bus not in topology.line_to_line:
            angles[2] = math.pi
        kv = np.array([cmath.rect(base_kv, angles[n]) if n in angles else 0 for n in nodes])
        kvar = float((kv.conj() @ siemens @ kv).imag) * 1000 / 3
        sizes = {n: survey.shunts[n].admittance[0].imag for n in names if n.startswith("cap")}
        for name, size in sizes.items():
            shunt, label = survey.shunts[name], name.partition(".")[2]
            output = float(kvar * size / (sum(sizes.values()) or 1))
            rated = shunt.rated_kvar or round(output, 1)
            is_rated = shunt.rated_kvar * output > 0
            rated_kv = base_kv * math.sqrt(rated / output) if is_rated else base_kv
            yield ExistingBank(
                label,
                bus,
                rated,
                rated_kv=float(f"{rated_kv:.9g}"),
                phases=tuple(sorted(set(nodes).intersection(PHASES))),
                controlled=label in survey.controlled_capacitors,
                # Moving the capacitor alone would tear the group apart.
                pinned=len(sizes) > 1 or shunt.terminals[0].bus != bus,
            )


_SUITABLE_OUTPUT = (0.85, 1.15)  # of a bank at 1 pu, over its rating
_MUCH_LOAD = 0.05  # as a share of all
_MOST_OFF_KV = 1.3  # above 240 V on a base of 208 V, and below the root of 3
_CHECK_KV = "Check kv in the script: it is line to line, but across the unit for one phase."
_TRIPS = "at the script's own load"
_CHECK_TRIPS = "check its rating or its trip settings, which are 1 A unless they are given"


def _fatal_flaw(survey: CircuitSurvey, topology: CircuitTopology, bad_values: str) -> str | None:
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


def _notes(grid: Grid, survey: CircuitSurvey, topology: CircuitTopology) -> list[str]:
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


def _warnings(
    grid: Grid, survey: CircuitSurvey, topology: CircuitTopology
) -> tuple[list[str], list[str]]:
    """The warnings that put the whole answer in doubt, and the others."""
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
