"""A script as a Circuit: its buses, and its existing banks as their admittances show them."""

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
from capalloc_cli.engine.opendss.process import Engine, on_copy
from capalloc_cli.model.arrays import Complexes, Floats
from capalloc_cli.model.errors import CapallocError, InputError, Problem, require_extra
from capalloc_cli.model.grid import ExistingBank, Grid
from capalloc_cli.model.network import Circuit, Command
from capalloc_cli.readers.findings import Findings
from capalloc_cli.readers.opendss import remarks
from capalloc_cli.readers.opendss.files import decoded_lines
from capalloc_cli.readers.opendss.language import Vocabulary, engine_vocabulary, quoted
from capalloc_cli.readers.opendss.screening import Clock, Screening
from capalloc_cli.readers.opendss.script import DssScript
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
    screening = Screening(script, shapes)
    commands, survey = _surveyed(screening, name)
    groups, survey = _set_apart(survey)
    topology = trace(survey)
    if flaw := remarks.fatal_flaw(survey, topology, screening.bad_values):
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
    cautions, warnings = remarks.warnings(grid, survey, topology)
    if flaw := screening.bad_values:
        warnings.append(f"{flaw[0].upper()}{flaw[1:]}.")
    findings.notes[:0] = [*remarks.notes(grid, survey, topology), *screening.notes]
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


def _surveyed(screening: Screening, name: str) -> tuple[tuple[Command, ...], CircuitSurvey]:
    # This solution moves no control and cannot diverge. It shows which nodes are live.
    commands = (*screening.commands, Command("_solvedirect", name, 0))
    try:
        survey = on_copy(Engine(commands), take_survey)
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
    return Engine(()).call(engine_vocabulary)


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
    """One for each capacitor on a live bus. Those of a group share its output by their sizes."""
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
