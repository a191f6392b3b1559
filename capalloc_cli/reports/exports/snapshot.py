"""A plan solved at one level: what every export is written from."""

import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from capalloc_cli.engine.pricing.plan_space import PlanBatch
from capalloc_cli.engine.pricing.pricer import Pricer
from capalloc_cli.model.arrays import Complexes
from capalloc_cli.model.errors import InputError, NoSolutionError, Problem
from capalloc_cli.model.network import BASE_KVA, Network
from capalloc_cli.model.plan import Bank, Plan
from capalloc_cli.model.study import Level, Study
from capalloc_cli.model.words import counted, listed
from capalloc_cli.reports.plain_text import printable
from capalloc_cli.reports.wording import operation_words

BASE_MVA = BASE_KVA / 1000


@dataclass(frozen=True)
class Export:
    text: str
    notes: tuple[str, ...]  # what it holds and where it differs from the study; in the file too


@dataclass(frozen=True, eq=False)
class Snapshot:
    study: Study
    plan: Plan
    level: Level
    voltage_pu: Complexes
    loss_kw: float
    feasible: bool  # at all the levels, and on the full profile

    @property
    def network(self) -> Network:
        return self.study.balanced

    @property
    def constant_power_banks(self) -> bool:
        return self.study.banks.model == "power"

    def bus_of(self, bank: Bank) -> int:
        return self.network.bus_index[bank.bus]

    def is_on(self, bank: Bank) -> bool:
        return bank.on_levels is None or self.level.name in bank.on_levels

    @property
    def power_load_pu(self) -> Complexes:
        """Constant-power loads, and constant-current ones as they draw at the solved voltage."""
        buses = self.network.buses
        drawn = buses.power_load_pu + buses.current_load_pu * np.abs(self.voltage_pu)
        return self.level.scale * drawn

    @property
    def load_admittance_pu(self) -> Complexes:
        return self.level.scale * self.network.buses.impedance_load_pu.conj()

    @property
    def generation_pu(self) -> Complexes:
        return self.level.generation_scale * self.network.buses.generation_pu

    def shunt_loss_kw(self, admittance_pu: Complexes) -> float:
        return float(BASE_KVA * admittance_pu.real @ np.abs(self.voltage_pu) ** 2)


def take_snapshot(study: Study, plan: Plan, level_name: str | None) -> Snapshot:
    """In the first year, on the levels themselves even where they stand for a profile."""
    study = replace(study, hourly=False)
    level = export_level(study, level_name)
    prices, solved = Pricer(study).price_solved(PlanBatch.of(study, plan))
    point = study.levels.index(level)  # the first year comes first
    if not solved.converged[point]:
        raise NoSolutionError(f"the power flow has no solution at level {level.name!r}")
    loss_kw = float(solved.loss_kw[point])
    # Only an evaluation checks the rules of each bus, and only the full profile every hour.
    exact = Pricer(study.on_full_profile() if study.profile else study)
    feasible = bool(prices.feasible[0]) and exact.evaluate(plan).feasible
    return Snapshot(study, plan, level, solved.voltage_pu[:, point], loss_kw, feasible)


def export_level(study: Study, name: str | None) -> Level:
    if name is None:
        return study.longest_level
    for level in study.levels:
        if level.name == name:
            return level
    names = listed([level.name for level in study.levels])
    message = f"no level is called {name!r}; choose {names}"
    raise InputError(Problem("--export-level", "", message))


def level_notes(snapshot: Snapshot) -> Iterator[str]:
    level, plan = snapshot.level, snapshot.plan
    if not snapshot.feasible:
        yield "NOT WITHIN THE LIMITS: this plan breaks limits that the study enforces."
    yield (
        f"{counted(plan.bank_count, 'bank')}, {plan.total_kvar:,.10g} kvar, at level {level.name} "
        f"(loads x {level.scale:g}, generation x {level.generation_scale:g}), "
        f"where capalloc finds losses of {snapshot.loss_kw:,.3f} kW."
    )
    if any(bank.switched for bank in plan.banks):
        off = sum(bank.count for bank in plan.banks if not snapshot.is_on(bank))
        yield (
            f"Switched banks stand as at this level ({off:,} off), with no controller; "
            "--export-level chooses another level."
        )


def conversion_notes(snapshot: Snapshot) -> Iterator[str]:
    """What a network built from the study holds in another form, or leaves out."""
    network = snapshot.network
    if network.buses.impedance_load_pu.any():
        yield "Constant-impedance loads are written as shunts, which is exact."
    if network.buses.current_load_pu.any():
        yield (
            "Constant-current loads are written as the constant power that they draw here: "
            "exact until the case is changed."
        )
    if np.isfinite(network.branches.max_active_pu).any():
        yield "Branch limits in kW (max_kw) have no counterpart and are left out."
    yield "Loads and generators are summed by bus. Open branches and study limits are left out."


def bank_words(bank: Bank) -> str:
    return f"{bank.count} x {bank.kvar:.10g} kvar at bus {bank.bus}, {operation_words(bank)}"


def comment_lines(mark: str, sentences: Iterable[str]) -> list[str]:
    """ASCII lines that each start with `mark`, so that no name in them can become a command."""
    plain = (printable(text).encode("ascii", "backslashreplace").decode() for text in sentences)
    return [f"{mark} {line}" for text in plain for line in textwrap.wrap(text, 96)]
