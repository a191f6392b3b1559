"""What to do with each existing bank, the same in every output."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from capalloc_cli.model.grid import ExistingBank
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.study import Study
from capalloc_cli.model.words import counted
from capalloc_cli.reports.wording import quantity

Action = Literal["keep", "move", "remove"]

TABLE_HEADER = ("Existing bank", "At bus", "kvar", "Action")
TEXT_COLUMNS = (0, 1, 3)


@dataclass(frozen=True)
class Step:
    bank: ExistingBank  # as it stands before the work
    action: Action
    to_bus: str | None = None

    @property
    def words(self) -> str:
        bank = f"{self.action.capitalize()} {self.bank.name} ({quantity(self.bank.kvar)} kvar)"
        if self.action == "keep":
            return f"{bank} at bus {self.bank.bus}."
        destination = f" to bus {self.to_bus}" if self.action == "move" else ""
        return f"{bank} from bus {self.bank.bus}{destination}{self.controller_words}."

    @property
    def controller_words(self) -> str:
        """A controller's settings suit only the flows at its old place."""
        fixed = self.action == "move" and self.bank.controlled
        return ", as a fixed bank without its controller" if fixed else ""


def steps(study: Study, plan: Plan) -> list[Step]:
    """One for each existing bank, in the network's order; none unless they may be changed."""
    to_bus = {change.name: change.to_bus for change in plan.changes}
    return [
        Step(bank, "keep")
        if bank.name not in to_bus
        else Step(bank, "remove" if to_bus[bank.name] is None else "move", to_bus[bank.name])
        for bank in (study.grid.existing_banks if study.banks.existing else ())
    ]


def work(study: Study, plan: Plan) -> list[Step]:
    """The moves, then the removals."""
    changed = (step for step in steps(study, plan) if step.action != "keep")
    return sorted(changed, key=lambda step: step.action)


def table_rows(study: Study, plan: Plan) -> list[list[str]]:
    """The work first, then the banks that are kept."""
    kept = (step for step in steps(study, plan) if step.action == "keep")
    return [
        [
            step.bank.name,
            step.bank.bus,
            quantity(step.bank.kvar),
            f"move to bus {step.to_bus}{step.controller_words}" if step.to_bus else step.action,
        ]
        for step in (*work(study, plan), *kept)
    ]


def change_rows(study: Study, plan: Plan) -> list[dict[str, object]]:
    """The JSON result's `changes`."""
    return [
        {
            "name": step.bank.name,
            "bus": step.bank.bus,
            "kvar": int(kvar) if (kvar := float(step.bank.kvar)).is_integer() else kvar,
            "action": step.action,
            "to_bus": step.to_bus,
        }
        for step in steps(study, plan)
    ]


def work_words(plan: Plan, new_banks: str) -> str:
    """The whole plan in a line, given the words for its new banks."""
    installs = [f"install {new_banks}"] if plan.banks or not plan.changes else []
    *first, last = [*_change_words(plan), *installs]
    words = f"{', '.join(first)} and {last}" if first else last
    return words[0].upper() + words[1:]


def plan_words(plan: Plan, new_banks: str) -> str:
    """As `work_words`, within a sentence. With no changes, just the new banks."""
    words = work_words(plan, new_banks)
    return words[0].lower() + words[1:] if plan.changes else new_banks


def _change_words(plan: Plan) -> Iterator[str]:
    removed = sum(change.to_bus is None for change in plan.changes)
    for verb, count in (("move", len(plan.changes) - removed), ("remove", removed)):
        if count:
            yield f"{verb} {counted(count, 'existing bank')}"
