"""What all the studies of one circuit share: its wiring, and the cases that were solved last."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from capalloc_cli.engine.opendss.cases import (
    FlowCase,
    FlowRequest,
    Outcome,
    read_wiring,
    solve,
    solve_on_kept_copy,
    solve_on_this_copy,
)
from capalloc_cli.engine.opendss.commands import (
    change_commands,
    file_state,
    load_commands,
    mode_commands,
)
from capalloc_cli.engine.opendss.process import engine_for, once_per_circuit
from capalloc_cli.engine.opendss.regulators import tap_effects
from capalloc_cli.engine.opendss.wiring import Wiring
from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.network import Circuit, trip_words
from capalloc_cli.model.plan import Change

_KEPT_BYTES = 250e6  # of solved cases
_OVERHEAD_BYTES = 20_000  # of each
_KEPT_VARIANTS = 4
_DEAD_PU = 0.02


@once_per_circuit
def _variants(circuit: Circuit) -> dict[tuple[Change, ...], "CompiledCircuit"]:
    return {}


@once_per_circuit
def _solved_last(circuit: Circuit) -> dict[tuple[object, ...], Outcome]:
    return {}


def compiled(circuit: Circuit) -> "CompiledCircuit":
    variants = _variants(circuit)
    # A retuned bank's schedule is in the loadings, so one compilation serves them all.
    key = tuple(replace(at, on_levels=at.on_levels and ()) for at in circuit.changes)
    found = variants.pop(key, None) or CompiledCircuit(circuit)
    variants[key] = found
    for oldest in list(variants)[:-_KEPT_VARIANTS]:
        del variants[oldest]
    return found


def _bytes(outcome: Outcome) -> int:
    """Roughly: the matrix and the slopes of the derivatives come to about three flows."""
    flows = 1 + (outcome.ranked is not outcome.controlled) + 3 * bool(outcome.derivatives)
    return flows * (outcome.ranked.volts.nbytes + outcome.ranked.amperes.nbytes) + _OVERHEAD_BYTES


class CompiledCircuit:
    """A circuit in the engine's process, with its `changes` made."""

    def __init__(self, circuit: Circuit) -> None:
        self._tripped = circuit.tripped  # to hold the circuit itself would keep it alive for ever
        self.engine, self._solved = engine_for(circuit), _solved_last(circuit)
        self.state = file_state(circuit)
        self.changes = change_commands(self.state, circuit.changes)
        self.snapshot = [*self.changes, *mode_commands(self.state, None)]
        self.wiring = Wiring(circuit.grid, *self.engine.on_copy(read_wiring, setup=self.snapshot))

    def solve(
        self, cases: Sequence[FlowCase], at_set_points: bool, *, derivatives: bool, keep_copy: bool
    ) -> list[Outcome]:
        """Each case from the state that the file leaves, so its outcome can be remembered."""
        found = {case: self._known(case, at_set_points, derivatives) for case in cases}
        if missing := [case for case, outcome in found.items() if outcome is None]:
            request = self.request(at_set_points, derivatives=derivatives)
            sent = [self._with_ending(case) for case in missing]
            solving = self._on_kept_copy if keep_copy else self._on_new_copies
            for case, outcome in zip(missing, solving(sent, request), strict=True):
                if (before := self._solved.get((False, case))) and not before.failure:
                    outcome = replace(outcome, controlled=before.controlled)
                found[case] = self._solved[at_set_points, case] = outcome
            held = np.cumsum([_bytes(each) for each in reversed(self._solved.values())])
            for oldest in list(self._solved)[: np.count_nonzero(held > _KEPT_BYTES)]:
                del self._solved[oldest]
        return [known for case in cases if (known := found[case])]

    def _known(self, case: FlowCase, at_set_points: bool, derivatives: bool) -> Outcome | None:
        ranked = self._solved.get((True, case))
        if ranked and not (at_set_points or derivatives or ranked.failure):
            return Outcome(ranked.controlled, ranked.controlled, None)
        known = self._solved.pop((at_set_points, case), None)
        if known is None or (derivatives and not (known.derivatives or known.failure)):
            return None
        self._solved[at_set_points, case] = known
        return known

    def _with_ending(self, case: FlowCase) -> FlowCase:
        """Where the controls are known to end, a solution at set points need not run them."""
        known = self._solved.get((False, case))
        if known is None or known.failure:
            return case
        return case._replace(ending=(known.controlled.taps, known.controlled.steps_on))

    def _on_new_copies(self, cases: list[FlowCase], request: FlowRequest) -> list[Outcome]:
        outcomes: list[Outcome] = []
        while self.state.can_be_put_back and (rest := cases[len(outcomes) :]):
            outcomes += self.engine.on_copy(solve_on_this_copy, self.state, rest, request)
        for setup, banks, loading, _ in cases[len(outcomes) :]:
            setup += *(bank.command for bank in banks), *load_commands(self.state, loading)
            outcomes.append(self.engine.on_copy(solve, request, setup=setup))
        return outcomes

    def _on_kept_copy(self, cases: list[FlowCase], request: FlowRequest) -> list[Outcome]:
        outcomes: list[Outcome] = []
        for script in (None, self.engine.commands):  # it is long, and seldom needed
            if rest := cases[len(outcomes) :]:
                outcomes += self.engine.inspect(
                    solve_on_kept_copy, script, self.state, rest, request
                )
        return outcomes

    def request(self, at_set_points: bool, *, derivatives: bool) -> FlowRequest:
        return FlowRequest(
            self.wiring.regulators,
            self.tap_effects if at_set_points else None,
            self.wiring.probe if derivatives else None,
        )

    def failure(self, outcome: Outcome) -> str | None:
        """Why the case has no figures. Load that is cut off would pass for a saving in losses."""
        grid, flow = self.wiring.grid, outcome.controlled
        if devices := [name for name in flow.tripped if name not in self._tripped]:
            return f"{trip_words(devices)}. Check the rating or the trip settings against the load."
        if outcome.failure:
            return outcome.failure
        voltage_pu = np.abs(self.wiring.voltage_pu(flow.volts))
        if voltage_pu.min() > _DEAD_PU:
            return None
        node = int(np.argmax(voltage_pu <= _DEAD_PU))
        return (
            f"phase {grid.node_phase[node]} of bus {grid.bus_labels[grid.node_bus[node]]} loses "
            "its supply. Check the switch controls and the sources above it."
        )

    @cached_property
    def tap_effects(self) -> Floats:
        return self.engine.on_copy(tap_effects, self.wiring.regulators, setup=self.snapshot)
