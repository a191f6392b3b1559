"""What all the studies of one circuit share: its wiring, and the cases that were solved last."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from capalloc_cli.engine.opendss.cases import (
    FlowCase,
    FlowRequest,
    Outcome,
    solve_case,
    solve_on_kept_copy,
    solve_on_this_copy,
    survey,
    tap_effects,
)
from capalloc_cli.engine.opendss.commands import (
    change_commands,
    file_state,
    load_commands,
    mode_commands,
)
from capalloc_cli.engine.opendss.process import CAN_FORK, engine_for, on_copy, once_per_circuit
from capalloc_cli.engine.opendss.wiring import Wiring
from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.network import Circuit, trip_words
from capalloc_cli.model.plan import Change

SMALL_NODE_COUNT = 1500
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
    # A retuned bank's schedule is in the loadings, so one survey serves them all.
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
    """With its `changes` made."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = replace(circuit)  # to hold the original would keep it alive for ever
        self._solved = _solved_last(circuit)
        self.state = file_state(circuit)
        self.changes = change_commands(self.state, circuit.changes)
        self._snapshot = [*self.changes, *mode_commands(self.state, None)]
        self.wiring = Wiring(circuit.grid, on_copy(circuit, survey, self._snapshot))

    def solve(
        self, cases: Sequence[FlowCase], at_set_points: bool, *, derivatives: bool
    ) -> list[Outcome]:
        """Each from the state that the file leaves. It depends on nothing else, so it is kept."""
        found = {case: self._known(case, at_set_points, derivatives) for case in cases}
        if missing := [case for case, outcome in found.items() if outcome is None]:
            request = self.request(at_set_points, derivatives=derivatives)
            sent = [self._with_ending(case) for case in missing]
            solving = self._on_kept_copy if self.keeps_a_copy else self._on_new_copies
            for case, outcome in zip(missing, solving(sent, request), strict=True):
                if (before := self._solved.get((False, case))) and not before.failure:
                    outcome = replace(outcome, controlled=before.controlled)
                found[case] = self._solved[at_set_points, case] = outcome
            held = np.cumsum([_bytes(each) for each in reversed(self._solved.values())])
            for oldest in list(self._solved)[: np.count_nonzero(held > _KEPT_BYTES)]:
                del self._solved[oldest]
        return [known for case in cases if (known := found[case])]

    @property
    def keeps_a_copy(self) -> bool:
        worth_it = self.wiring.node_count <= SMALL_NODE_COUNT or not CAN_FORK
        return worth_it and self.state.can_be_put_back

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
        known = self._solved.get((False, case))
        if known is None or known.failure:
            return case
        return case._replace(ending=(known.controlled.taps, known.controlled.steps_on))

    def _on_new_copies(self, cases: list[FlowCase], request: FlowRequest) -> Iterator[Outcome]:
        circuit, state, done = self._circuit, self.state, 0
        while state.can_be_put_back and done < len(cases):
            rest = cases[done:]
            outcomes = on_copy(circuit, solve_on_this_copy, state, circuit.shapes, rest, request)
            done += len(outcomes)
            yield from outcomes
        for setup, banks, loading, _ in cases[done:]:
            load = load_commands(state, circuit.shapes, loading)
            commands = [*setup, *(bank.command for bank in banks), *load]
            yield on_copy(circuit, solve_case, commands, request)

    def _on_kept_copy(self, cases: list[FlowCase], request: FlowRequest) -> list[Outcome]:
        engine, outcomes = engine_for(self._circuit), list[Outcome]()
        for script in (None, self._circuit.commands):
            if rest := cases[len(outcomes) :]:
                given = script, self.state, self._circuit.shapes, rest, request
                outcomes += engine.inspect(solve_on_kept_copy, *given)
        return outcomes

    def request(self, at_set_points: bool, *, derivatives: bool) -> FlowRequest:
        return FlowRequest(
            self.wiring.survey.regulators,
            self.tap_effects if at_set_points else None,
            self.wiring.probe if derivatives else None,
        )

    def failure(self, outcome: Outcome) -> str | None:
        """Why the case has no figures. Load that is cut off would pass for a saving in losses."""
        grid, flow = self._circuit.grid, outcome.controlled
        if devices := [name for name in flow.tripped if name not in self._circuit.tripped]:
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
        return on_copy(self._circuit, tap_effects, self._snapshot, self.wiring.survey.regulators)
