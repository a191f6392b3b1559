"""What can be done with the existing banks."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from capalloc_cli.engine.pricing.changes import change_outlay, fitting_buses
from capalloc_cli.model.arrays import Bools
from capalloc_cli.model.grid import ExistingBank
from capalloc_cli.model.plan import Change, Plan
from capalloc_cli.model.study import Study

Changes = tuple[Change, ...]


class Choices:
    def __init__(self, study: Study) -> None:
        self.study = study
        free = (bank for bank in study.grid.existing_banks if not bank.pinned)
        self.banks = {bank.name: bank for bank in free} if study.banks.existing else {}
        self.destinations = {name: self._destinations(bank) for name, bank in self.banks.items()}

    @property
    def count(self) -> int:
        return math.prod(int(buses.sum()) + 2 for buses in self.destinations.values())

    def __iter__(self) -> Iterator[Changes]:
        """Every set of changes, the empty one first."""
        labels = self.study.grid.bus_labels
        per_bank = [
            [None, Change(name), *(Change(name, labels[bus]) for bus in np.flatnonzero(buses))]
            for name, buses in self.destinations.items()
        ]
        return (tuple(filter(None, each)) for each in itertools.product(*per_bank))

    def bus_of(self, plan: Plan, name: str) -> str | None:
        """Where the plan leaves this bank."""
        ends = (change.to_bus for change in plan.changes if change.name == name)
        return next(ends, self.banks[name].bus)

    def put(self, plan: Plan, name: str, bus: str | None) -> Plan:
        """The plan with this bank on that bus, or removed."""
        to_bus = {change.name: change.to_bus for change in plan.changes} | {name: bus}
        changed = (key for key, bank in self.banks.items() if to_bus.get(key, bank.bus) != bank.bus)
        return Plan(plan.banks, tuple(Change(key, to_bus[key]) for key in changed))

    def new_banks_study(self, changes: Changes) -> Study:
        """For a search of the new banks alone, with what the changes leave of the rules."""
        rules, work = self.study.banks, Plan(changes=changes)
        arrivals = [self.study.grid.bus_index[each.to_bus] for each in changes if each.to_bus]
        held = np.bincount(arrivals, minlength=self.study.grid.bus_count)
        spent = change_outlay(self.study, work)[0]
        rules = replace(
            rules,
            existing=None,
            candidates=rules.candidates[held[rules.candidates] < max(rules.max_per_bus, 1)],
            budget=None if rules.budget is None else max(rules.budget - spent, 0),
            max_sites=rules.max_sites and max(rules.max_sites - len(work.sites), 0),
        )
        return replace(self.study.after(changes), banks=rules)

    def _destinations(self, bank: ExistingBank) -> Bools:
        grid, rules = self.study.grid, self.study.banks
        allowed = np.zeros(grid.bus_count, bool)
        allowed[rules.candidates] = rules.max_per_bus > 0 and rules.max_sites != 0
        allowed[grid.bus_index[bank.bus]] = False
        return allowed & fitting_buses(self.study, bank)
