"""What every export says of itself."""

import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.plan import Bank
from capalloc_cli.model.snapshot import Snapshot
from capalloc_cli.model.words import counted
from capalloc_cli.reports.plain_text import printable
from capalloc_cli.reports.wording import operation_words
from capalloc_cli.reports.work_order import work, work_words

BASE_MVA = BASE_KVA / 1000


@dataclass(frozen=True)
class Export:
    text: str
    notes: tuple[str, ...]  # what it holds and where it differs from the study; in the file too


def level_notes(snapshot: Snapshot) -> Iterator[str]:
    level, plan = snapshot.level, snapshot.plan
    if not snapshot.result.feasible:
        yield "NOT WITHIN THE LIMITS: this plan breaks limits that the study enforces."
    banks = f"{counted(plan.bank_count, 'bank')}, {plan.total_kvar:,.10g} kvar"
    reactive = "" if level.kvar_scale == level.scale else f", their kvar x {level.kvar_scale:g}"
    yield (
        f"{work_words(plan, banks) if plan.changes else banks}, at level {level.name} "
        f"(loads x {level.scale:g}{reactive}, generation x {level.generation_scale:g}), "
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


def work_order(snapshot: Snapshot) -> list[str]:
    installs = (f"Install {bank_words(bank)}." for bank in snapshot.plan.banks)
    return [*(step.words for step in work(snapshot.study, snapshot.plan)), *installs]


def comment_lines(mark: str, sentences: Iterable[str]) -> list[str]:
    """ASCII lines that each start with `mark`, so that no name in them can become a command."""
    plain = (printable(text).encode("ascii", "backslashreplace").decode() for text in sentences)
    return [f"{mark} {line}" for text in plain for line in textwrap.wrap(text, 96)]
