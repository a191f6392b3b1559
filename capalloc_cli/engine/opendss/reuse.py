"""Solving many cases on one copy of a circuit, which is put back after each.

A circuit solves sooner than it is copied and given new banks. This suits only circuits whose every
state can be put back: see `FileState.can_be_put_back`. It runs in the engine's process.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from capalloc_cli.engine.opendss.cases import FlowCase, Outcome, Request, run, solve
from capalloc_cli.engine.opendss.commands import (
    Loading,
    load_commands,
    resize_bank,
    switch_commands,
)
from capalloc_cli.engine.opendss.copies import built_copy, release_copy
from capalloc_cli.engine.opendss.file_state import FileState, each, protection_has_acted
from capalloc_cli.engine.opendss.harmonic_survey import steps_on
from capalloc_cli.engine.opendss.process import heartbeat, memo
from capalloc_cli.engine.opendss.regulators import Taps
from capalloc_cli.model.arrays import Bools, Floats
from capalloc_cli.model.network import Command, Shapes

_KEPT_COPIES = 3
_MOST_IDLE_BANKS = 200
_KEEP_ADMITTANCES = 0x10000000  # the C-API's AlwaysResetYPrimInvalid


def solve_on_kept_copy(
    dss: Any,
    script: tuple[Command, ...] | None,
    state: FileState,
    shapes: Shapes | None,
    cases: Sequence[FlowCase],
    request: Request,
) -> list[Outcome]:
    """Without the `script`, only the cases before the first that needs a new copy."""
    if __name__ not in memo:  # the engine holds another circuit now
        _drop_all_but(0)
        memo[__name__] = True
    outcomes = []
    for case in cases:
        heartbeat()
        copy = _kept.pop(case.setup, None)
        if copy is None:
            if script is None:
                break
            _drop_all_but(_KEPT_COPIES - 1)
            copy = _Copy(built_copy(dss, script), case.setup, request)
        outcomes.append(copy.solve(state, shapes, case, request))
        if not outcomes[-1].failure and copy.put_back(state):
            _kept[case.setup] = copy
        else:
            release_copy(copy.dss)
    return outcomes


def solve_on_this_copy(
    dss: Any, state: FileState, shapes: Shapes | None, cases: Sequence[FlowCase], request: Request
) -> list[Outcome]:
    """The first case, and those after it for as long as the copy is fit."""
    copy, outcomes = _Copy(dss, cases[0].setup, request), list[Outcome]()
    if all(case.ending for case in cases):
        # Only set points are sought, so a tap's move need not renew every load's admittance.
        dss.YMatrix.SolverOptions(_KEEP_ADMITTANCES)
    for case in cases:
        if outcomes and (
            case.setup != cases[0].setup or outcomes[-1].failure or not copy.put_back(state)
        ):
            break
        outcomes.append(copy.solve(state, shapes, case, request))
    return outcomes


class _Copy:
    def __init__(self, dss: Any, setup: Sequence[str], request: Request) -> None:
        run(dss, setup)
        self.dss, self._regulators = dss, request.regulators
        self._taps = Taps(dss, request.regulators).ratio
        self._states = {name: dss.Capacitors.States().tolist() for name in each(dss.Capacitors)}
        self._steps_on = steps_on(dss)
        self._loading = Loading()
        self._bank_kvar: dict[str, float] = {}

    def solve(
        self, state: FileState, shapes: Shapes | None, case: FlowCase, request: Request
    ) -> Outcome:
        commands = [bank.command for bank in case.banks if bank.name not in self._bank_kvar]
        wanted = dict.fromkeys(self._bank_kvar, 0.0) | {bank.name: bank.kvar for bank in case.banks}
        commands += [
            resize_bank(name, wanted[name])
            for name, kvar in self._bank_kvar.items()
            if kvar != wanted[name]
        ]
        run(self.dss, [*commands, *load_commands(state, shapes, case.loading, self._loading)])
        self._bank_kvar, self._loading = wanted, case.loading
        if case.ending:
            self._skip_to(*case.ending)
        self.dss.YMatrix.SolutionInitialized(False)  # or it would start from the last voltages
        return solve(self.dss, request, forgetful=True)

    def _skip_to(self, taps: Floats, on: Bools) -> None:
        dss, first = self.dss, 0
        Taps(dss, self._regulators).move_to(taps)
        for name, states in self._states.items():
            own, first = slice(first, first + len(states)), first + len(states)
            if (on[own] != self._steps_on[own]).any():
                dss.Capacitors.Name(name)
                dss.Capacitors.States(on[own].astype(int).tolist())
                (dss.CktElement.Close if on[own].any() else dss.CktElement.Open)(1, 0)

    def put_back(self, state: FileState) -> bool:
        """Whether it is fit for another case."""
        dss = self.dss
        if protection_has_acted(dss):
            return False
        Taps(dss, self._regulators).move_to(self._taps)
        run(dss, switch_commands(state, self._loading.banks_off, on=True))
        self._loading = replace(self._loading, banks_off=())
        if dss.CapControls.Count():
            for name, states in self._states.items():
                dss.Capacitors.Name(name)
                dss.Capacitors.States(states)
            for _ in each(dss.CapControls):
                dss.CapControls.Reset()
            if not np.array_equal(steps_on(dss)[: len(self._steps_on)], self._steps_on):
                return False
        return len(self._bank_kvar) < _MOST_IDLE_BANKS


_kept: dict[tuple[str, ...], _Copy] = {}


def _drop_all_but(count: int) -> None:
    while len(_kept) > count:
        release_copy(_kept.pop(next(iter(_kept))).dss)
