"""The plan in the forms that a planner's simulator reads.

Here is what they share: their notes, and stand-ins for branches that a format cannot hold.
"""

import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from capalloc_cli.model.arrays import Complexes, Floats
from capalloc_cli.model.network import Branches, Network
from capalloc_cli.model.plan import Bank
from capalloc_cli.model.snapshot import Snapshot
from capalloc_cli.model.words import counted
from capalloc_cli.reports.blocks import printable
from capalloc_cli.reports.wording import operation_words
from capalloc_cli.reports.work_order import work, work_words

# Below this, rounding in an admittance matrix keeps Newton's method from its usual tolerance.
LEAST_IMPEDANCE_PU = 1e-7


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
    if not plan.is_fixed:
        off = sum(bank.count for bank in plan.rows(snapshot.study.grid) if not snapshot.is_on(bank))
        yield (
            f"Switched banks stand as at this level ({off:,} off), with no controller; "
            "--export-level chooses another level."
        )


def conversion_notes(
    snapshot: Snapshot, leftover_pu: Complexes, switch_count: int = 0
) -> Iterator[str]:
    """What a network built from the study holds in another form, or leaves out.

    `switch_count` branches of zero impedance are written as switches, and need no stand-in.
    """
    network = snapshot.network
    tiny_count = int((np.abs(network.branches.impedance_pu) < LEAST_IMPEDANCE_PU).sum())
    if raised := tiny_count - switch_count:
        yield (
            f"A reactance of {LEAST_IMPEDANCE_PU:g} pu on 1 MVA is given to "
            f"{counted(raised, 'branch')} of zero or almost zero impedance."
        )
    if leftover_pu.any():
        shunt_kw = snapshot.shunt_loss_kw(leftover_pu)
        yield (
            "Shunt admittance that the format's branches cannot hold, as of no-load losses or "
            f"open-ended lines, is written as bus shunts. They draw {shunt_kw:,.3f} kW, so the "
            f"branches alone lose {snapshot.loss_kw - shunt_kw:,.3f} kW."
        )
    if switch_count:
        yield "Lines of zero impedance are closed bus-bus switches, with no rating."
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


def bank_notes(snapshot: Snapshot, generators: str, shunts: str, as_shunts: str) -> Iterator[str]:
    """Where the new banks are. The format names its table of `generators`, and its `shunts`."""
    if snapshot.plan.banks and snapshot.constant_power_banks:
        yield (
            f"The study's banks give constant kvar, so they are the last rows of {generators}, "
            f"with no active power. For {shunts}, plan with --set banks.model=impedance."
        )
    elif snapshot.plan.banks:
        yield as_shunts


def bank_words(bank: Bank) -> str:
    return f"{bank.count} x {bank.kvar:.10g} kvar at bus {bank.bus}, {operation_words(bank)}"


def work_order(snapshot: Snapshot) -> list[str]:
    installs = (f"Install {bank_words(bank)}." for bank in snapshot.plan.banks)
    return [*(step.words for step in work(snapshot.study, snapshot.plan)), *installs]


def comment_lines(mark: str, sentences: Iterable[str]) -> list[str]:
    """ASCII lines that each start with `mark`, so that no name in them can become a command."""
    plain = (printable(text).encode("ascii", "backslashreplace").decode() for text in sentences)
    return [f"{mark} {line}" for text in plain for line in textwrap.wrap(text, 96)]


def solvable_impedance_pu(branches: Branches) -> Complexes:
    """Reactance is added, not resistance, so that the stand-in loses nothing itself."""
    impedance = branches.impedance_pu
    raised = impedance.real + 1j * LEAST_IMPEDANCE_PU
    return np.where(np.abs(impedance) < LEAST_IMPEDANCE_PU, raised, impedance)


def apparent_rating_pu(branches: Branches) -> Floats:
    """The lowest rating in kVA or in amperes, the latter at 1 pu; inf where there is none."""
    current = np.minimum(branches.max_from_current_pu, branches.max_to_current_pu)
    return np.minimum(branches.max_apparent_pu, current)


def leftover_admittance_pu(network: Network, held_pu: Complexes) -> Complexes:
    """Per bus, the branches' shunt admittance beyond `held_pu` at each end of each branch."""
    branches = network.branches
    leftover = network.buses.stub_admittance_pu.copy()
    at_from = (branches.from_admittance_pu - held_pu) / np.abs(branches.ratio) ** 2
    np.add.at(leftover, branches.from_bus, at_from)
    np.add.at(leftover, branches.to_bus, branches.to_admittance_pu - held_pu)
    return leftover
