"""The study of a circuit: its candidate buses, and its own load shapes as a profile."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from capalloc_cli.engine.opendss.process import each, engine_for
from capalloc_cli.model.arrays import Complexes, Floats, Ints
from capalloc_cli.model.network import Command, Shapes
from capalloc_cli.model.study import Level, Profile, Study
from capalloc_cli.model.words import counted, listed
from capalloc_cli.readers.builder.levels import reduce_profile
from capalloc_cli.readers.builder.study import (
    candidate_buses,
    check_levels_and_sizes,
    level_notes,
    named_buses,
    study_of,
)
from capalloc_cli.readers.findings import Findings, closest, shown
from capalloc_cli.readers.opendss.circuit import ReadCircuit, read_circuit
from capalloc_cli.readers.opendss.language import quoted
from capalloc_cli.readers.opendss.screening import Clock
from capalloc_cli.readers.opendss.survey import CircuitSurvey
from capalloc_cli.readers.opendss.topology import PHASES, PRIMARY_KV, default_sites
from capalloc_cli.readers.schema import (
    DEFAULT_LEVEL_COUNT,
    YEAR_HOURS,
    BanksSection,
    CaseFile,
    ProfileShapes,
)
from capalloc_cli.readers.text import OpenFile

_SHORTEST_STEP_HOURS = 0.25
_LEAST_SHARE = 0.2  # of its own rows' hours, that a level keeps when the hours are adjusted

Mode = Literal["daily", "yearly"]


def build_circuit_study(
    file: OpenFile, profile: ProfileShapes | None, case: CaseFile, findings: Findings
) -> Study | None:
    """Errors in the case go to `findings`. Raises InputError for one in the circuit."""
    check_levels_and_sizes(case, findings)
    if "model" in case.banks.model_fields_set and case.banks.model != "impedance":
        message = "banks on an OpenDSS circuit are of constant impedance; write impedance"
        findings.add(("banks", "model"), message)
    if findings.failed:
        return None
    read = read_circuit(file, profile.shapes if profile else None, case.cvr_factor, findings)
    circuit, survey = read.circuit, read.survey
    candidates = _candidates(read, case.banks, findings)
    powers = float(circuit.grid.load_kva.real.sum()), survey.generation_kw
    study = study_of(circuit, case, case.name or survey.name, candidates, powers, findings)
    has_levels = case.levels is not None or case.profile is not None
    study, shapes = _with_shapes(study, read, profile, has_levels, findings)
    held = () if shapes else tuple(_held_on(survey))
    circuit = replace(
        circuit,
        commands=(*circuit.commands, *(Command(text, file.name, 0) for text in held)),
        shapes=shapes,
        assumed=(*circuit.assumed, *held),
        cautions=(*circuit.cautions, *_timeless(survey, study, shapes.mode if shapes else None)),
    )
    findings.warnings[:0] = circuit.cautions
    findings.notes += level_notes(study)
    return replace(study, network=circuit, banks=replace(study.banks, model="impedance"))


def _held_on(survey: CircuitSurvey) -> Iterator[str]:
    """At hour 0 a time switch is open, though the bank is there for the peak."""
    for control, bank in survey.timed_banks.items():
        yield f"Edit {quoted(f'CapControl.{control}')} Enabled=No"
        if shunt := survey.shunts.get(f"capacitor.{bank.lower()}"):
            yield f"Edit {quoted(f'Capacitor.{bank}')} States=[{' '.join('1' * shunt.step_count)}]"
            yield f"Close {quoted(f'Capacitor.{bank}')} 1"


def _timeless(survey: CircuitSurvey, study: Study, mode: str | None) -> list[str]:
    """What depends on the time of day, which the study lacks unless it follows shapes in `mode`."""
    found, follow = [], "set profile.shapes=daily, with a daily shape on the loads"
    solar = [name for name, modes in survey.solar.items() if mode not in modes]
    if solar and (mode or all(level.generation_scale >= 1 for level in study.levels)):
        cure = f"give each level a generation_scale, or {follow} and the plant"
        found.append(
            f"{listed(solar, 3)}: full output is taken for all hours, night and peak included, "
            f"which misstates losses and voltages; {f'attach a {mode} shape' if mode else cure}."
        )
    if survey.timed_banks and not mode:
        found.append(
            f"{listed([f'Capacitor.{name}' for name in survey.timed_banks.values()], 3)}: switched "
            f"by time of day, but taken as on at every level, since levels have no clock; {follow}."
        )
    if survey.storage and not mode:
        found.append(
            f"{listed(survey.storage, 3)}: storage never fills or empties in a study on levels, "
            f"which have no clock; {follow}."
        )
    return found


def _candidates(read: ReadCircuit, banks: BanksSection, findings: Findings) -> Ints:
    grid = read.circuit.grid
    for path, bus in named_buses(banks):
        if grid.canonical_label(bus) not in read.survey.base_kv:  # which has the dead buses too
            guess = closest(bus, grid.bus_labels)
            cure = f"did you mean {guess}?" if guess else f"they are {listed(grid.bus_labels)}"
            findings.add(path, f"unknown bus {shown(bus)}; {cure}")
    three_phase = np.array([read.topology.live[bus] >= set(PHASES) for bus in grid.bus_labels])
    sites = three_phase & default_sites(grid, read.survey)
    found = candidate_buses(grid, banks, sites, three_phase, "lacking three live phases", findings)
    if banks.candidates is None:
        findings.notes.append(
            f"Banks may go at {counted(len(found), 'three-phase bus')} of "
            f"{PRIMARY_KV[0]:g} to {PRIMARY_KV[1]:g} kV outside regulators and the substation; "
            "banks.candidates names others."
        )
    return found


def _with_shapes(
    study: Study,
    read: ReadCircuit,
    wanted: ProfileShapes | None,
    has_levels: bool,
    findings: Findings,
) -> tuple[Study, Shapes | None]:
    """The study with levels from the circuit's own shapes, if it follows them, and their run."""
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
        return study, None
    dead_buses = frozenset(read.survey.base_kv.keys() - read.topology.buses.keys())
    followers = engine_for(read.circuit).inspect(_find_followers, mode, dead_buses)
    if not followers.curves:
        if wanted:
            cure = "attach them in the script" + ", or write yearly" * (mode == "daily")
            findings.add(
                ("profile", "shapes"), f"nothing in the circuit has a {mode} shape; {cure}"
            )
        findings.notes.append(f"The script ends in {mode} mode, but no load has a shape for it.")
        return study, None
    run = _run_of_time(mode, read.clock, followers)
    load_kw = _power_kva(followers.loads, followers.curves, run).real
    load_kw *= read.circuit.load_multiplier
    span = f"{load_kw.min():,.0f} to {load_kw.max():,.0f} kW"
    if has_levels:
        findings.warnings.append(
            f"The script ends in {mode} mode, where its loads draw {span}, but the case scales "
            f"their {study.grid.load_kva.real.sum():,.0f} kW as written. To follow the shapes, "
            f"use --set levels=null --set 'profile={{shapes: {mode}}}'."
        )
        return study, None
    actual = {name for name, curve in followers.curves.items() if curve.is_actual}
    shared = [name for name in followers.generators if name in followers.loads and name in actual]
    if study.costs.load_growth and shared:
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
    return replace(study, levels=levels, profile=profile), run


class Curve(NamedTuple):
    """A load shape."""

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
    count = max(round(period_hours / max(step_hours, _SHORTEST_STEP_HOURS)), 1)
    return Shapes(mode, period_hours / count, count)


def _power_kva(
    groups: dict[str, list[complex]], curves: dict[str, Curve], run: Shapes
) -> Complexes:
    """The groups' total power at each step of the run, at nominal voltage."""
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
    """Levels that are real steps of the run, the extremes among them; and the whole run."""
    load = _power_kva(followers.loads, followers.curves, run)
    generation = _power_kva(followers.generators, followers.curves, run).real
    rated_load = sum(map(sum, followers.loads.values()), 0j)
    rated_generation = sum(map(sum, followers.generators.values()), 0j).real

    def share(power: Floats, rated: float) -> Floats:
        return np.asarray(power / rated).round(6) if rated else np.ones(len(power))

    scale, generation_scale = share(load.real, rated_load.real), share(generation, rated_generation)
    hours = np.full(run.step_count, YEAR_HOURS / run.step_count)
    weight = rated_generation / rated_load.real if rated_load.real > 0 else 1.0
    means, profile = reduce_profile(
        scale, generation_scale, hours, level_count, generation_share=weight
    )
    steps = []
    for index, level in enumerate(means):
        rows = np.flatnonzero(profile.level == index)
        off = np.hypot(scale - level.scale, weight * (generation_scale - level.generation_scale))
        steps.append(int(rows[off[rows].argmin()]))
    # Losses, and what a bank saves of them, are close to a sum of these.
    moments = np.array([hours, load.real, load.imag, generation, abs(load - generation) ** 2])
    level_hours = _matching_hours(moments, hours, steps, [at.hours for at in means])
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
        for level, step, own_hours in zip(means, steps, level_hours, strict=True)
    )
    return levels, replace(
        profile,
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
