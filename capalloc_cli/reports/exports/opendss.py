"""OpenDSS commands that add the plan's banks, and their controllers, to the planner's circuit."""

import re
from collections import Counter
from collections.abc import Iterator
from math import sqrt

from capalloc_cli.model.checks import BASE_VOLTS, DELAY_STEP_S, ControlWiring
from capalloc_cli.model.network import quoted
from capalloc_cli.model.plan import Bank, Change
from capalloc_cli.model.snapshot import CircuitCommands, Snapshot
from capalloc_cli.model.words import listed
from capalloc_cli.reports.controls import control_warnings
from capalloc_cli.reports.exports import Export, bank_words, comment_lines, level_notes
from capalloc_cli.reports.wording import quantity
from capalloc_cli.reports.work_order import work

# A dot starts a list of nodes; spaces, quotes and most signs mean something to the parser.
_NOT_IN_A_NAME = re.compile(r"[^A-Za-z0-9_-]")
_CONDITIONS = "The level and the accuracy of the losses above. To keep your own, delete from here."
_START = "What the study assumes of taps, switches, storage or cvr_factor, where your file differs."
_CIRCUIT_NOTE = (
    "The file ends by setting this level's load and the solution's accuracy. Solve once after it: "
    "from other taps, regulators can come to rest elsewhere in their bands."
)


def opendss_commands(snapshot: Snapshot) -> Export:
    usage = "Redirect this file after the circuit is defined, then solve."
    wiring = snapshot.wiring
    notes = tuple(_control_notes(snapshot, wiring) if wiring else level_notes(snapshot))
    if commands := snapshot.commands:
        notes += () if wiring else (_CIRCUIT_NOTE,)
    else:
        names = _bus_names(snapshot)
        commands, usage = _balanced_commands(snapshot, names), f"{usage} It sets no load level."
        notes += (*_model_notes(snapshot), *_name_notes(names))
    heading = f"Capacitor banks for {snapshot.study.name}, from capalloc."
    lines = comment_lines("!", [heading, usage, *notes])
    if commands.start:
        lines += _block(_START, *commands.start)
    for step in work(snapshot.study, snapshot.plan):
        lines += _block(step.words, *commands.changes[step.bank.name])
    if wiring and wiring.commands:
        lines += _block("The solution's accuracy, and what the controllers need.", *wiring.commands)
    for row, (name, command) in enumerate(commands.new_banks.items()):
        bank = snapshot.plan.banks[row]
        made = [command + _steps(snapshot, bank)]
        if wiring and bank.switched:
            made = _controlled_banks(snapshot, row, name, command)
        lines += _block(f"Install {bank_words(bank)}.", *made)
    first = len(snapshot.plan.banks)
    for row, change in enumerate(snapshot.plan.retunes if wiring else (), first):
        lines += _block(f"The new controller of {change.name}.", *_retuned(snapshot, row, change))
    if commands.conditions and not wiring:
        lines += _block(_CONDITIONS, *commands.conditions)
    return Export("\n".join(lines) + "\n", notes)


def _block(comment: str, *commands: str) -> list[str]:
    return ["", *comment_lines("!", [comment]), *commands]


def _steps(snapshot: Snapshot, bank: Bank) -> str:
    """OpenDSS gets a delta capacitor of several steps wrong, and a circuit's may be delta."""
    may_be_delta = snapshot.commands or snapshot.study.banks.connection == "delta"
    steps = 1 if may_be_delta else bank.count
    states = " ".join(["1" if snapshot.is_on(bank) else "0"] * steps)
    return f" numsteps={steps} states=[{states}]" if bank.switched else ""


def _balanced_commands(snapshot: Snapshot, buses: dict[str, str]) -> CircuitCommands:
    """For a circuit of the planner's that capalloc has not seen."""
    changes, new_banks = {}, {}
    for change in snapshot.plan.changes:
        edit = f"bus1={buses[change.to_bus or '']}" if change.is_move else "enabled=no"
        if change.action == "retune":
            edit = f"states=[{snapshot.is_on(change):d}]"
        changes[change.name] = [f"Edit Capacitor.{_NOT_IN_A_NAME.sub('_', change.name)} {edit}"]
    for number, bank in enumerate(snapshot.plan.banks, 1):
        name, base_kv = f"capalloc_{number}", snapshot.study.grid.base_kv[snapshot.bus_of(bank)]
        new_banks[name] = (
            f"New Capacitor.{name} bus1={buses[bank.bus]} phases=3 "
            f"conn={snapshot.study.banks.connection or 'wye'} "
            f"kv={base_kv:.12g} kvar={bank.count * bank.kvar:.12g}"
        )
    return CircuitCommands(changes, new_banks, [])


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


def _controlled_banks(snapshot: Snapshot, row: int, name: str, command: str) -> list[str]:
    """`command` makes the row's banks as one capacitor, called `name`."""
    bank, lines = snapshot.plan.banks[row], []
    for place, is_on in enumerate(_first_states(snapshot, row)):
        own = f"{name}_{place + 1}" if place else name
        capacitor = re.sub(r"kvar=\S+$", f"kvar={bank.kvar:.10g}", command.replace(name, own, 1))
        lines += [f"{capacitor} states=[{is_on:d}]", _controller(snapshot, row, place, own, own)]
    return lines


def _retuned(snapshot: Snapshot, row: int, change: Change) -> list[str]:
    (is_on,) = _first_states(snapshot, row)
    capacitor = change.name if snapshot.commands else _NOT_IN_A_NAME.sub("_", change.name)
    name = f"capalloc_{_NOT_IN_A_NAME.sub('_', change.name)}_{row + 1}"
    while snapshot.commands and name in "".join(snapshot.commands.changes[change.name]):
        name += "_"  # the controller that it loses came from an earlier export
    start = [] if snapshot.commands else [f"Edit Capacitor.{capacitor} states=[{is_on:d}]"]
    return [*start, _controller(snapshot, row, 0, name, capacitor)]


def _first_states(snapshot: Snapshot, row: int) -> list[bool]:
    assert snapshot.result.controls is not None
    states: list[bool] = snapshot.result.controls.controllers[row].is_on[-1].tolist()
    return states


def _controller(snapshot: Snapshot, row: int, place: int, name: str, capacitor: str) -> str:
    controls, wiring, grid = snapshot.result.controls, snapshot.wiring, snapshot.study.grid
    assert controls is not None
    assert wiring is not None
    bank, controller = snapshot.plan.rows(grid)[row], controls.controllers[row]
    mark, delay_s = "", controller.delay_s + DELAY_STEP_S * place
    reads = f"{quoted(f'Capacitor.{capacitor}')} Terminal=1"
    if sensor := wiring.sensors.get(bank.bus):
        reads = f"{sensor.kind}.{_NOT_IN_A_NAME.sub('_', sensor.name)} Terminal={sensor.terminal}"
    if controls.type == "voltage":
        volts = grid.base_kv[snapshot.bus_of(bank)] * 1000 / sqrt(3)
        reads += f" PTPhase=avg PTRatio={volts / BASE_VOLTS:.10g}"
    elif sensor:
        reads += " PTRatio=1 CTRatio=1"
    else:
        mark, reads = "! ", "NAME_OF_THE_SUPPLY Terminal=1"
    return (
        f"{mark}New CapControl.{name} Capacitor={quoted(capacitor)} Type={controls.type} "
        f"Element={reads} OnSetting={controller.on:.10g} OffSetting={controller.off:.10g} "
        f"Delay={delay_s} DelayOff={delay_s}"
    )


def _control_notes(snapshot: Snapshot, wiring: ControlWiring) -> Iterator[str]:
    result, controls = snapshot.result, snapshot.result.controls
    assert controls is not None
    if not result.feasible:
        yield "NOT WITHIN THE LIMITS: this plan breaks limits that the study enforces."
    yield (
        f"Each switched bank has a {controls.type} controller, and starts as it stands before the "
        "study's first step. Under control, capalloc finds losses of "
        f"{quantity(controls.first_year_loss_kwh)} kWh in the first year."
    )
    yield from control_warnings(result)
    if controls.type != "kvar" and not wiring.sensors:
        return
    if snapshot.commands:
        yield (
            f"{'Each' if controls.type == 'kvar' else 'On fewer than three phases, a'} controller "
            "reads a link of a microohm (Line.capalloc_sensor_N), put between its bus and what "
            "feeds it."
        )
        return
    yield (
        "Each controller reads the branch into its bus, by the study's name for it: if OpenDSS "
        "stops at that line, put in your own. Terminal must be the end nearer the source, so the "
        "reading also holds that branch's own kvar."
    )
    rows = snapshot.plan.rows(snapshot.study.grid)
    if any(rows[row].bus not in wiring.sensors for row in controls.controllers):
        yield "The controller at a source's bus is commented out: name the element to read."
