"""What may be done with the existing banks."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.engine.plan_space import PlanBatch, fitting_buses
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.grid import ExistingBank
from capalloc_cli.model.plan import Change, Changes, Plan
from capalloc_cli.model.study import ExistingBankCosts

_FEW_LEVELS = 4


class ExistingBanks:
    """The banks that a plan may change. An *option* is a change, or None to keep the bank."""

    def __init__(self, evaluator: Evaluator, largest_kvar: Floats, step_kvar: Floats) -> None:
        """The limits are per bus: on a bank that is moved there, and on one switched there."""
        self._evaluator, self._step_kvar = evaluator, step_kvar
        self._study = study = evaluator.study
        self._prices = study.banks.existing or ExistingBankCosts()
        self.may_remove = self._prices.remove_cost is not None
        self.banks: list[ExistingBank] = []
        self.destinations: list[Bools] = []
        for bank in study.grid.existing_banks if study.banks.existing else ():
            buses = self._destinations(bank, largest_kvar)
            if not bank.pinned and (self.may_remove or buses.any() or study.may_retune(bank)):
                self.banks.append(bank)
                self.destinations.append(buses)
        self.may_retune = any(map(study.may_retune, self.banks))

    def options(self, bank: int, buses: Ints, now: Change | None) -> list[Change | None]:
        """With moves to these buses only; and of the schedules of many levels, only those that
        begin above some load, or differ from the bank's present one at one level."""
        levels = self._study.levels
        if len(levels) <= _FEW_LEVELS:
            return self._options(bank, buses, self._every_schedule())
        scale = np.array([level.kvar_scale for level in levels])
        present = self.in_service(bank, now, len(levels))[1] > 0
        flips = np.eye(len(levels) + 1, len(levels), dtype=bool)
        schedules = np.vstack([scale >= np.append(scale, np.inf)[:, None], present ^ flips])
        return self._options(bank, buses, np.unique(schedules, axis=0))

    def taken_out(self, bank: int) -> Change | None:
        """The option that leaves it out of service, if there is one."""
        never = np.zeros((1, len(self._study.levels)), bool)
        return next(filter(None, self._options(bank, np.zeros(0, np.int64), never)), None)

    @property
    def count(self) -> int:
        """How many sets of changes there are."""
        schedules = 2 ** len(self._study.levels)
        return math.prod(
            1 + self.may_remove + int(buses.sum()) + self._study.may_retune(bank) * schedules
            for bank, buses in zip(self.banks, self.destinations, strict=True)
        )

    def __iter__(self) -> Iterator[Changes]:
        """Every set of changes, the empty one first."""
        per_bank = (
            self._options(bank, np.flatnonzero(buses), self._every_schedule())
            for bank, buses in enumerate(self.destinations)
        )
        return (tuple(filter(None, options)) for options in itertools.product(*per_bank))

    def chosen(self, changes: Changes) -> list[Change | None]:
        by_name = {change.name: change for change in changes}
        return [by_name.get(bank.name) for bank in self.banks]

    def put(self, changes: Changes, bank: int, option: Change | None) -> Changes:
        options = self.chosen(changes)
        options[bank] = option
        return tuple(filter(None, options))

    def in_service(self, bank: int, option: Change | None, periods: int) -> tuple[int, Floats]:
        """Where the bank then stands, and its kvar in each period."""
        grid, own = self._study.grid, self.banks[bank]
        bus = grid.bus_index[(option and option.to_bus) or own.bus]
        on = np.full(len(self._study.levels), float(bool(option and option.is_move)))
        if option is None:
            on = self._share_today[own.name]
        elif option.on_levels is not None:
            on += [level.name in option.on_levels for level in self._study.levels]
        return bus, on.reshape(periods, -1).mean(axis=1) * own.kvar_at(grid.base_kv[bus])

    @cached_property
    def _share_today(self) -> dict[str, Floats]:
        """By name and per level, how much of a bank is on in the base case."""
        study, level = self._study, self._study.points.level
        solved = self._evaluator.solver.solve_plan(PlanBatch.of(study, Plan()))
        shares = zip(study.grid.existing_bank, solved.existing_share, strict=True)
        return {name: np.bincount(level, own) / np.bincount(level) for name, own in shares}

    def _every_schedule(self) -> Iterator[Sequence[bool]]:
        return itertools.product((False, True), repeat=len(self._study.levels))

    def _options(
        self, bank: int, buses: Ints, schedules: Iterable[Sequence[bool]]
    ) -> list[Change | None]:
        study, grid, own = self._study, self._study.grid, self.banks[bank]
        options: list[Change | None] = [None, *[Change(own.name)] * self.may_remove]
        for bus in buses[self.destinations[bank][buses]].tolist():
            options.append(Change(own.name, grid.bus_labels[bus]))
        may_switch = grid.kvar_of(own) <= self._step_kvar[grid.bus_index[own.bus]]
        for on in schedules if study.may_retune(own) else ():
            if may_switch or all(on) or not any(on):
                names = (level.name for level in itertools.compress(study.levels, on))
                options.append(Change(own.name, own.bus, tuple(names)))
        return options

    def _destinations(self, bank: ExistingBank, largest_kvar: Floats) -> Bools:
        grid, rules = self._study.grid, self._study.banks
        allowed: Bools = (
            bank.kvar * (grid.base_kv / (bank.rated_kv or grid.base_kv)) ** 2 <= largest_kvar
        )
        allowed &= (largest_kvar > 0) & (rules.max_per_bus > 0 and rules.max_sites != 0)
        allowed &= self._prices.move_cost is not None
        allowed[grid.bus_index[bank.bus]] = False
        return allowed & fitting_buses(self._study, bank)
