"""The study of a circuit: its candidate buses, and its own load shapes as a profile."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from capalloc_cli.engine.opendss.process import each, engine_for
from capalloc_cli.model.arrays import Complexes, Floats, Ints
from capalloc_cli.model.network import Circuit, Command, Shapes
from capalloc_cli.model.study import Level, Profile, Study
from capalloc_cli.model.words import counted, listed
from capalloc_cli.readers.builder.levels import reduce_profile
from capalloc_cli.readers.builder.study import check_levels_and_sizes, study_of
from capalloc_cli.readers.findings import Findings, closest, shown
from capalloc_cli.readers.opendss import remarks
from capalloc_cli.readers.opendss.language import quoted
from capalloc_cli.readers.opendss.network import ReadCircuit, read_circuit
from capalloc_cli.readers.opendss.screening import Clock
from capalloc_cli.readers.opendss.survey import CircuitSurvey
from capalloc_cli.readers.opendss.topology import PRIMARY_KV
from capalloc_cli.readers.schema import (
    DEFAULT_LEVEL_COUNT,
    YEAR_HOURS,
    BanksSection,
    CaseFile,
    ProfileShapes,
)
from capalloc_cli.readers.text import OpenFile

SHORTEST_STEP_HOURS = 0.25
_LEAST_SHARE = 0.2  # of its own rows' hours, that a level keeps when the hours are adjusted

Mode = Literal["daily", "yearly"]


@dataclass(frozen=True, eq=False)
class CircuitStudy:
    study: Study
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    files: tuple[Path, ...]
    digest: str  # of what the case itself does not hold


def build_circuit_study(
    file: OpenFile, profile: ProfileShapes | None, case: CaseFile, findings: Findings
) -> CircuitStudy | None:
    """None after an error in the case. Raises InputError for one in the circuit."""
    check_levels_and_sizes(case, findings)
    if "model" in case.banks.model_fields_set and case.banks.model != "impedance":
        message = "banks on an OpenDSS circuit are of constant impedance; write impedance"
        findings.add(("banks", "model"), message)
    if findings.failed:
        return None
    mode = profile.shapes if profile else None
    read = read_circuit(file.content, file.name, mode, case.cvr_factor)
    notes, warnings = [*read.notes], [*read.warnings]
    candidates = _candidates(read, case.banks, findings)
    powers = float(read.circuit.grid.load_kva.real.sum()), read.survey.generation_kw
    study = study_of(
        read.circuit, case, case.name or read.survey.name, candidates, powers, findings
    )
    study = replace(study, banks=replace(study.banks, model="impedance"))
    has_levels = case.levels is not None or case.profile is not None
    study = _with_shapes(study, read, profile, has_levels, findings, warnings)
    if findings.failed:
        return None
    circuit = study.network
    assert isinstance(circuit, Circuit)
    timeless = remarks.timeless(read.survey, study, circuit.shapes.mode if circuit.shapes else None)
    held = () if circuit.shapes else tuple(_held_on(read.survey))
    circuit = replace(
        circuit,
        commands=(*circuit.commands, *(Command(text, file.name, 0) for text in held)),
        assumed=(*circuit.assumed, *held),
        cautions=(*circuit.cautions, *timeless),
    )
    study, warnings = replace(study, network=circuit), [*circuit.cautions, *warnings]
    understood = [command.text for command in circuit.commands]
    if study.profile and study.profile.shape_step is not None:
        understood += [f"{level.shape_step} {level.hours}" for level in study.levels]
        understood.append(f"{mode or read.clock.mode} {len(study.profile.scale)}")
    digest = hashlib.sha256("\n".join(understood).encode()).hexdigest()
    return CircuitStudy(study, tuple(notes), tuple(warnings), read.files, digest)


def _held_on(survey: CircuitSurvey) -> Iterator[str]:
    """At hour 0 a time switch is open, though the bank is there for the peak."""
    for control, bank in survey.timed_banks.items():
        yield f"Edit {quoted(f'CapControl.{control}')} Enabled=No"
        if shunt := survey.shunts.get(f"capacitor.{bank.lower()}"):
            yield f"Edit {quoted(f'Capacitor.{bank}')} States=[{' '.join('1' * shunt.step_count)}]"
            yield f"Close {quoted(f'Capacitor.{bank}')} 1"


def _candidates(read: ReadCircuit, banks: BanksSection, findings: Findings) -> Ints:
    grid = read.circuit.grid

    def among(key: str, labels: list[str]) -> list[int]:
        for index, label in enumerate(labels):
            if (
                grid.canonical_label(label) not in grid.bus_index
                and grid.canonical_label(label) not in read.dead_buses
            ):
                guess = closest(label, grid.bus_labels)
                cure = f"did you mean {guess}?" if guess else f"they are {listed(grid.bus_labels)}"
                findings.add(("banks", key, index), f"unknown bus {shown(label)}; {cure}")
        return [grid.bus_index[b] for b in map(grid.canonical_label, labels) if b in grid.bus_index]

    allowed = read.sites.copy()
    if banks.candidates is not None:
        allowed[:] = False
        allowed[among("candidates", banks.candidates)] = True
        allowed &= read.three_phase
        usable = {grid.bus_labels[bus] for bus in np.flatnonzero(allowed)}
        if unusable := [
            label for label in banks.candidates if grid.canonical_label(label) not in usable
        ]:
            findings.notes.append(f"Not candidates, lacking three live phases: {listed(unusable)}.")
    allowed[among("forbidden", banks.forbidden)] = False
    if banks.candidates is None:
        findings.notes.append(
            f"Banks may go at {counted(int(allowed.sum()), 'three-phase bus')} of "
            f"{PRIMARY_KV[0]:g} to {PRIMARY_KV[1]:g} kV outside regulators and the substation; "
            "banks.candidates names others."
        )
    return np.flatnonzero(allowed)


def _with_shapes(
    study: Study,
    read: ReadCircuit,
    wanted: ProfileShapes | None,
    has_levels: bool,
    findings: Findings,
    warnings: list[str],
) -> Study:
    mode = (wanted.shapes if wanted else None) or read.clock.shapes_mode
    if mode is None:
        if wanted:
            findings.add(("profile",), "has nothing to follow; add `shapes: daily`, or yearly")
        elif read.clock.mode != "snapshot":
            findings.notes.append(f"The script's {read.clock.mode} mode is not followed.")
        if read.survey.shape_modes:
            findings.notes.append(
                "The loads' kW are taken as written, without their shapes; in place of levels, "
                f"profile.shapes={read.survey.shape_modes[0]} follows those."
            )
        return study
    followers = engine_for(read.circuit).inspect(_find_followers, mode, read.dead_buses)
    if not followers.curves:
        if wanted:
            cure = "attach them in the script" + ", or write yearly" * (mode == "daily")
            findings.add(
                ("profile", "shapes"), f"nothing in the circuit has a {mode} shape; {cure}"
            )
        findings.notes.append(f"The script ends in {mode} mode, but no load has a shape for it.")
        return study
    run = _run_of_time(mode, read.clock, followers)
    load_kw = _power_kva(followers.loads, followers.curves, run).real
    load_kw *= read.circuit.load_multiplier
    span = f"{load_kw.min():,.0f} to {load_kw.max():,.0f} kW"
    if has_levels:
        warnings.append(
            f"The script ends in {mode} mode, where its loads draw {span}, but the case scales "
            f"their {study.grid.load_kva.real.sum():,.0f} kW as written. To follow the shapes, "
            f"use --set levels=null --set 'profile={{shapes: {mode}}}'."
        )
        return study
    shared = [name for name in followers.generators if name in followers.loads]
    if study.costs.load_growth and (
        shared := [n for n in shared if n in followers.curves and followers.curves[n].is_actual]
    ):
        message = f"loads share the actual kW of {listed(shared)} with generation, which must not"
        findings.add(("costs", "load_growth"), f"{message} grow; give it a shape of its own")
    level_count = wanted.levels if wanted else DEFAULT_LEVEL_COUNT
    levels, profile = _representative_steps(followers, run, level_count)
    findings.notes.append(
        f"Loads follow their {mode} shapes, from {span}, over {counted(run.step_count, 'step')} "
        f"of {run.step_hours:g} h that stand for a year."
    )
    steady = [
        kva for n, powers in followers.loads.items() if n not in followers.curves for kva in powers
    ]
    if steady:
        findings.notes.append(
            f"No {mode} shape moves {counted(len(steady), 'load')} ({sum(steady).real:,.1f} kW)."
        )
    circuit = replace(read.circuit, shapes=run)
    return replace(study, network=circuit, levels=levels, profile=profile)


class Curve(NamedTuple):
    hours: Floats  # of each point
    is_even: bool
    values: Complexes  # for kW and for kvar
    is_actual: bool  # the values are kW and kvar, not multipliers

    def at(self, hours: Floats) -> Complexes:
        """As OpenDSS reads it: over and over, and at the nearest point if they are even."""
        if self.is_even:
            nearest = np.rint(hours / self.hours[0]).astype(int) - 1
            return np.asarray(self.values.take(nearest, mode="wrap"))
        wrapped = np.where(hours > self.hours[-1], hours % (self.hours[-1] or 1), hours)
        return np.asarray(np.interp(wrapped, self.hours, self.values))


@dataclass(frozen=True)
class Followers:
    """By the name of a shape, the power of each element that follows it. "" is no shape."""

    curves: dict[str, Curve]
    loads: dict[str, list[complex]]
    generators: dict[str, list[complex]]


def _find_followers(dss: Any, mode: Mode, dead_buses: frozenset[str]) -> Followers:
    """Runs in the engine's process, and changes nothing."""
    loads, generators = defaultdict(list), defaultdict(list)

    def is_live() -> bool:
        return dss.CktElement.BusNames()[0].partition(".")[0] not in dead_buses

    def shape() -> str:
        return str(dss.Properties.Value(mode) or dss.Properties.Value("daily")).lower()

    for _ in each(dss.Loads):
        if is_live():
            name = "" if dss.Loads.Status() == 1 else shape()  # 1 is fixed
            loads[name].append(complex(dss.Loads.kW(), dss.Loads.kvar()))
    for group, power in ((dss.Generators, dss.Generators.kW), (dss.PVsystems, dss.PVsystems.Pmpp)):
        for _ in each(group):
            if is_live():
                generators[shape()].append(complex(power()))
    curves = {name: _curve(dss.LoadShape, name) for name in {*loads, *generators} - {"", "none"}}
    return Followers({n: c for n, c in curves.items() if c}, dict(loads), dict(generators))


def _curve(shapes: Any, name: str) -> Curve | None:
    shapes.Name(name)
    active, reactive = np.asarray(shapes.PMult()), np.asarray(shapes.QMult())
    if not shapes.Npts() or len(active) != shapes.Npts():
        return None
    if len(reactive) != len(active) or (len(active) == 1 and not reactive.any()):
        reactive = active * (not shapes.UseActual())
    interval = shapes.HrInterval()
    hours = np.arange(1, len(active) + 1) * interval if interval > 0 else shapes.TimeArray()
    return Curve(np.asarray(hours), interval > 0, active + 1j * reactive, shapes.UseActual())


def _run_of_time(mode: Mode, clock: Clock, followers: Followers) -> Shapes:
    """A whole day or year, since it stands for every day or year, or the script's run of days."""
    period_hours = YEAR_HOURS if mode == "yearly" else 24
    if clock.mode == mode:
        step_hours = clock.step_hours
        days = round(step_hours * (clock.step_count or 0) / 24)
        period_hours = min(max(period_hours, 24 * days), YEAR_HOURS)
    else:
        step_hours = min([1.0, *(c.hours[0] for c in followers.curves.values() if c.is_even)])
    count = max(round(period_hours / max(step_hours, SHORTEST_STEP_HOURS)), 1)
    return Shapes(mode, period_hours / count, count)


def _power_kva(
    groups: dict[str, list[complex]], curves: dict[str, Curve], run: Shapes
) -> Complexes:
    """Per step, at nominal voltage."""
    hours = np.arange(1, run.step_count + 1, dtype=np.float64) * run.step_hours
    total = np.zeros(len(hours), complex)
    for name, powers in groups.items():
        kva = sum(powers)
        if name not in curves:
            total += kva
            continue
        values = curves[name].at(hours)
        if not curves[name].is_actual:
            total += kva.real * values.real + 1j * kva.imag * values.imag
        elif values.imag.any():
            total += len(powers) * values
        else:  # the power factor stays
            total += len(powers) * values.real * (kva / kva.real if kva.real else 1)
    return total


def _representative_steps(
    followers: Followers, run: Shapes, level_count: int
) -> tuple[tuple[Level, ...], Profile]:
    """Each level is a real step. The extremes are among them."""
    load = _power_kva(followers.loads, followers.curves, run)
    generation = _power_kva(followers.generators, followers.curves, run).real
    rated_load = sum(map(sum, followers.loads.values()), 0j)
    rated_generation = sum(map(sum, followers.generators.values()), 0j).real

    def share(power: Floats, rated: float) -> Floats:
        return np.asarray(power / rated).round(6) if rated else np.ones(len(power))

    scale, generation_scale = share(load.real, rated_load.real), share(generation, rated_generation)
    hours = np.full(run.step_count, YEAR_HOURS / run.step_count)
    weight = rated_generation / rated_load.real if rated_load.real > 0 else 1.0
    reduced = reduce_profile(scale, generation_scale, hours, level_count, generation_share=weight)
    steps = []
    for index, level in enumerate(reduced.levels):
        rows = np.flatnonzero(reduced.profile.level == index)
        off = np.hypot(scale - level.scale, weight * (generation_scale - level.generation_scale))
        steps.append(int(rows[off[rows].argmin()]))
    # Losses, and what a bank saves of them, are close to a sum of these.
    moments = np.array([hours, load.real, load.imag, generation, abs(load - generation) ** 2])
    level_hours = _matching_hours(moments, hours, steps, [at.hours for at in reduced.levels])
    reactive_scale = share(load.imag, rated_load.imag)
    levels = tuple(
        Level(
            level.name,
            float(scale[step]),
            float(own_hours),
            float(generation_scale[step]),
            reactive_scale=float(reactive_scale[step]),
            shape_step=step,
        )
        for level, step, own_hours in zip(reduced.levels, steps, level_hours, strict=True)
    )
    return levels, replace(
        reduced.profile,
        reactive_scale=reactive_scale,
        shape_step=np.arange(run.step_count),
        step_hours=np.full(run.step_count, run.step_hours),
    )


def _matching_hours(moments: Floats, hours: Floats, steps: list[int], start: list[float]) -> Floats:
    """The least change to the levels' hours that gives them the profile's yearly sums."""
    moments = moments / np.maximum(abs(moments).max(axis=1, keepdims=True), 1e-9)
    at_levels, root = moments[:, steps], np.sqrt(start)
    shortfall = moments @ hours - at_levels @ start
    change = root * np.linalg.lstsq(at_levels * root, shortfall, rcond=1e-3)[0]
    excess = max(float((-change / start).max()) / (1 - _LEAST_SHARE), 1)
    adjusted = start + change / excess
    adjusted = (adjusted * hours.sum() / adjusted.sum()).round(2)
    adjusted[adjusted.argmax()] += round(hours.sum() - adjusted.sum(), 2)
    return np.asarray(adjusted.round(2))
