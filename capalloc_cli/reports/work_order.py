"""The banks that the network has, what to do with each, and the banks to install."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

from capalloc_cli.model.grid import ExistingBank
from capalloc_cli.model.plan import Bank, Change, Plan
from capalloc_cli.model.result import Result
from capalloc_cli.model.study import Study
from capalloc_cli.model.words import counted, listed
from capalloc_cli.reports.blocks import Table, Text
from capalloc_cli.reports.wording import (
    METHOD_NAMES,
    connection_words,
    operation_words,
    quantity,
    whole,
)

_FEW_ROWS = 10


@dataclass(frozen=True)
class BankWork:
    """What is to be done with an existing bank."""

    bank: ExistingBank  # as it stands before the work
    action: str  # keep, move, remove or retune
    to_bus: str | None = None  # of a move
    on_levels: tuple[str, ...] | None = None  # of a retune
    detail: str = ""  # the words that follow the action's

    @property
    def words(self) -> str:
        """A sentence of the work order."""
        bank = f"{self.action.capitalize()} {self.bank.name} ({quantity(self.bank.kvar)} kvar)"
        place = "from" if self.action in ("move", "remove") else "at"
        return f"{bank} {place} bus {self.bank.bus}{self.detail}."


def _work_on(bank: ExistingBank, change: Change | None, study: Study) -> BankWork:
    if change is None or change.action == "remove":
        return BankWork(bank, "remove" if change else "keep")
    if change.on_levels is None:
        # A controller's settings suit only the flows at its old place.
        fixed = ", as a fixed bank without its controller" if bank.controlled else ""
        return BankWork(bank, "move", change.to_bus, detail=f" to bus {change.to_bus}{fixed}")
    switch = "" if bank.controlled else "add a switch, "
    when = f"on at {', '.join(change.on_levels) or 'no level'}"
    if len(change.on_levels) == len(study.levels):
        when = "always on"
    return BankWork(bank, "retune", on_levels=change.on_levels, detail=f": {switch}{when}")


def steps(study: Study, plan: Plan) -> list[BankWork]:
    """One for each existing bank, in the network's order; none unless they may be changed."""
    changes = {change.name: change for change in plan.changes}
    banks = study.grid.existing_banks if study.banks.existing else ()
    return [_work_on(bank, changes.get(bank.name), study) for bank in banks]


def work(study: Study, plan: Plan) -> list[BankWork]:
    """The moves, the removals, then the new schedules."""
    changed = (step for step in steps(study, plan) if step.action != "keep")
    return sorted(changed, key=lambda step: step.action)


def headline(result: Result) -> Text:
    plan, banks = result.plan, "no banks"
    if plan.banks:
        banks = f"{counted(plan.bank_count, 'bank')}, {quantity(plan.total_kvar)} kvar in all"
    if result.method is None:
        lead = "The plan" if result.feasible else "This plan breaks the limits"
        return Text(f"{lead}: {plan_words(plan, banks)}", "heading")
    if result.has_no_site:
        return Text("No plan: there is no candidate bus", "bad")
    if not result.feasible:
        which = "least violating" if result.proof else "method's plan"
        verdict = "exists" if result.proof and result.proof.infeasible else "was found"
        lead = f"No plan within the limits {verdict}. The {which}"
        return Text(f"{lead}: {plan_words(plan, banks)}", "bad")
    return Text(f"{work_words(plan, banks)} ({METHOD_NAMES[result.method]})", "good")


def new_banks_table(result: Result, most_buses: int) -> Table:
    """In a long plan, buses that get the same banks share a row."""
    buses: dict[tuple[Bank, str], list[str]] = {}
    for bank in result.plan.banks:
        kind = replace(bank, bus="") if len(result.plan.banks) > _FEW_ROWS else bank
        buses.setdefault((kind, connection_words(result.study, bank.bus)), []).append(bank.bus)
    rows = [
        [
            listed(own, most_buses),
            f"{bank.count} x {quantity(bank.kvar)} kvar",
            quantity(len(own) * bank.count * bank.kvar),
            operation_words(bank) + connection,
        ]
        for (bank, connection), own in buses.items()
    ]
    return Table("", ["Bus", "Banks", "Total kvar", "Type"], rows, text=(0, 3), most=most_buses)


def existing_banks_table(result: Result) -> Table:
    """When each is on in the base case, and any work on it. Only those kept may be cut."""
    study, rows = result.study, {}
    for bank, on_levels in zip(study.grid.existing_banks, _on_levels(result), strict=True):
        when = "always" if len(on_levels) == len(study.levels) else listed(on_levels) or "never"
        if not (on_levels or bank.name in result.final_base.idle_banks):
            when = "in later years"
        when += " (controlled)" * bank.controlled
        rows[bank.name] = [bank.name, bank.bus, quantity(bank.kvar), when]
    header, order = ["Existing bank", "At bus", "kvar", "On today"], list(rows)
    if study.banks.existing and result.command != "basecase":
        header.append("Action")
        for step in steps(study, result.plan):
            rows[step.bank.name].append(step.action + step.detail)
        order = list(dict.fromkeys([*(step.bank.name for step in work(study, result.plan)), *rows]))
    most = max(_FEW_ROWS, len(result.plan.changes))
    return Table("", header, [rows[name] for name in order], text=(0, 1, 3, 4), most=most)


def _on_levels(result: Result) -> Iterator[list[str]]:
    """Per existing bank, the levels at which some of it is on, in the base case's first year."""
    for bank in range(len(result.study.grid.existing_banks)):
        yield [state.name for state in result.final_base.levels if state.existing_share[bank]]


def existing_bank_rows(result: Result) -> list[dict[str, object]]:
    """The JSON result's `existing_banks`."""
    return [
        {
            "name": bank.name,
            "bus": bank.bus,
            "kvar": whole(bank.kvar),
            "controlled": bank.controlled,
            "on_levels": on_levels,
        }
        for bank, on_levels in zip(
            result.study.grid.existing_banks, _on_levels(result), strict=True
        )
    ]


def idle_bank_warnings(result: Result) -> Iterator[str]:
    """For the existing banks that are never on, unless the plan changes them."""
    unused = set(result.final_base.idle_banks) - {change.name for change in result.plan.changes}
    idle = [bank for bank in result.study.grid.existing_banks if bank.name in unused]
    if idle and result.command != "screen":
        names = [f"{bank.name} ({quantity(bank.kvar)} kvar at bus {bank.bus})" for bank in idle]
        prices = result.study.banks.existing
        cure = " With banks.existing.retune_cost, a plan may give a bank a new schedule."
        yield (
            f"{counted(len(idle), 'existing bank')} {'is' if len(idle) == 1 else 'are'} never on, "
            f"at any level: {listed(names, 5)}. Check the state and the controller's settings in "
            f"the file.{cure * (prices is None or prices.retune_cost is None)}"
        )


def change_rows(study: Study, plan: Plan) -> list[dict[str, object]]:
    """The JSON result's `changes`."""
    return [
        {
            "name": step.bank.name,
            "bus": step.bank.bus,
            "kvar": whole(step.bank.kvar),
            "action": step.action,
            "to_bus": step.to_bus,
        }
        | ({} if step.on_levels is None else {"on_levels": step.on_levels})
        for step in steps(study, plan)
    ]


def bank_rows(study: Study, plan: Plan) -> list[dict[str, object]]:
    """The JSON result's `plan`."""
    return [
        {"bus": bank.bus, "kvar": whole(bank.kvar), "count": bank.count, "switched": bank.switched}
        | ({"on_levels": bank.on_levels} if bank.switched else {})
        | ({"connection": wired} if (wired := study.connection_at(bank.bus)) else {})
        for bank in plan.banks
    ]


def work_words(plan: Plan, new_banks: str) -> str:
    """The whole plan in a line, given the words for its new banks."""
    words = plan_words(plan, new_banks) if plan.changes else f"install {new_banks}"
    return words[0].upper() + words[1:]


def plan_words(plan: Plan, new_banks: str) -> str:
    """As `work_words`, within a sentence. With no changes, just the new banks."""
    if not plan.changes:
        return new_banks
    counts = sorted(Counter(change.action for change in plan.changes).items())
    changes = [f"{verb} {counted(count, 'existing bank')}" for verb, count in counts]
    *first, last = changes + [f"install {new_banks}"] * bool(plan.banks)
    return f"{', '.join(first)} and {last}" if first else last
