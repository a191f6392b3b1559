"""OpenDSS commands that add the plan's banks to the planner's own circuit."""

import re
from collections import Counter
from collections.abc import Iterator

from capalloc_cli.model.plan import Bank
from capalloc_cli.model.snapshot import Snapshot
from capalloc_cli.model.words import listed
from capalloc_cli.reports.exports.notes import (
    Export,
    bank_words,
    comment_lines,
    level_notes,
)
from capalloc_cli.reports.work_order import work

# A dot starts a list of nodes; spaces, quotes and most signs mean something to the parser.
_NOT_IN_A_NAME = re.compile(r"[^A-Za-z0-9_-]")


def opendss_commands(snapshot: Snapshot) -> Export:
    names = _bus_names(snapshot)
    notes = (*level_notes(snapshot), *_model_notes(snapshot), *_name_notes(names))
    heading = f"Capacitor banks for {snapshot.study.name}, from capalloc."
    usage = "Redirect this file after the circuit is defined, then solve. It sets no load level."
    lines = comment_lines("!", [heading, usage, *notes])
    for step in work(snapshot.study, snapshot.plan):
        edit = "enabled=no" if step.to_bus is None else f"bus1={names[step.to_bus]}"
        name = _NOT_IN_A_NAME.sub("_", step.bank.name)
        lines += ["", *comment_lines("!", [step.words]), f"Edit Capacitor.{name} {edit}"]
    for number, bank in enumerate(snapshot.plan.banks, 1):
        lines += ["", *comment_lines("!", [f"Install {bank_words(bank)}."])]
        lines.append(_command(snapshot, bank, number, names[bank.bus]))
    return Export("\n".join(lines) + "\n", notes)


def _command(snapshot: Snapshot, bank: Bank, number: int, bus: str) -> str:
    base_kv = snapshot.network.buses.base_kv[snapshot.bus_of(bank)]
    command = (
        f"New Capacitor.capalloc_{number} bus1={bus} phases=3 conn=wye "
        f"kv={base_kv:.12g} kvar={bank.count * bank.kvar:.12g}"
    )
    if not bank.switched:
        return command
    states = " ".join(["1" if snapshot.is_on(bank) else "0"] * bank.count)
    return f"{command} numsteps={bank.count} states=[{states}]"


def _bus_names(snapshot: Snapshot) -> dict[str, str]:
    """OpenDSS ignores letter case. A changed name never falls on another bus of the network."""
    uses = Counter(label.lower() for label in snapshot.network.buses.labels)
    names = {}
    for label in snapshot.plan.sites:
        name = stem = _NOT_IN_A_NAME.sub("_", label)
        if name != label or uses[name.lower()] > 1:
            copy = 1
            while name.lower() in uses:
                copy += 1
                name = f"{stem}_{copy}"
            uses[name.lower()] = 1
        names[label] = name
    return names


def _name_notes(names: dict[str, str]) -> Iterator[str]:
    changed = [f"{label!r} as {name}" for label, name in names.items() if name != label]
    if changed:
        yield (
            f"Bus names that OpenDSS cannot hold or tell apart are changed: {listed(changed)}. "
            "Edit bus1 to your circuit's names: a bank on an unknown bus does nothing."
        )


def _model_notes(snapshot: Snapshot) -> Iterator[str]:
    if snapshot.plan.changes:
        yield (
            "Existing banks are edited by the names that the study gives them. If your circuit "
            "calls one otherwise, OpenDSS stops at that line: put in your own name."
        )
    if not (snapshot.constant_power_banks and snapshot.plan.banks):
        return
    loss_kw = snapshot.capacitor_loss_kw
    losses = "no solution" if loss_kw is None else f"{loss_kw:,.3f} kW"
    yield (
        "The study's banks give constant kvar, but an OpenDSS capacitor's kvar goes with the "
        f"square of the voltage: expect {losses} there, not {snapshot.loss_kw:,.3f} kW. "
        "To plan with such banks, use --set banks.model=impedance."
    )
