"""The solver of unbalanced circuits. Every figure that it reports is OpenDSS's own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from capalloc_cli.engine.harmonics import HarmonicNetwork
from capalloc_cli.engine.opendss.cases import (
    CircuitFlow,
    FlowCase,
    FlowRequest,
    NewBank,
    Outcome,
    read_wiring,
    solve,
    solve_in_order,
    solve_on_kept_copy,
    solve_on_this_copy,
)
from capalloc_cli.engine.opendss.commands import (
    Loading,
    change_commands,
    control_wiring,
    file_state,
    load_commands,
    mode_commands,
    new_bank,
    plan_commands,
    resize_bank,
)
from capalloc_cli.engine.opendss.diagnosis import collapse, large_losses
from capalloc_cli.engine.opendss.harmonics import CircuitHarmonics
from capalloc_cli.engine.opendss.limits import CircuitLimits
from capalloc_cli.engine.opendss.linearisation import CircuitLinearisation
from capalloc_cli.engine.opendss.process import CAN_FORK, engine_for, once_per_circuit
from capalloc_cli.engine.opendss.regulators import tap_effects
from capalloc_cli.engine.opendss.wiring import Wiring
from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.engine.solver import Busbars
from capalloc_cli.model.arrays import Bools, Complexes, Floats, Ints
from capalloc_cli.model.checks import ControlledPlan, ControlWiring
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.evaluation import LevelState
from capalloc_cli.model.network import Circuit, trip_words
from capalloc_cli.model.plan import Change, Plan
from capalloc_cli.model.snapshot import CircuitCommands
from capalloc_cli.model.study import Study

_KEPT_BYTES = 250e6  # of solved cases
_OVERHEAD_BYTES = 20_000  # of each
_KEPT_VARIANTS = 4  # sets of changes to one circuit's existing banks
_DEAD_PU = 0.02  # a node at or below this has lost its supply


@once_per_circuit
def _variants(circuit: Circuit) -> dict[tuple[Change, ...], "CompiledCircuit"]:
    return {}


@once_per_circuit
def _solved_last(circuit: Circuit) -> dict[tuple[object, ...], Outcome]:
    return {}


def compiled(circuit: Circuit) -> "CompiledCircuit":
    """The same one for all the studies of a circuit that make the same changes."""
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
    """A circuit in the engine's process with its `changes` made, and the cases solved last."""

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


_CHUNK_NODES = 200_000  # nodes times cases held at once
# In the units of Solver.case_work.
_KEPT_COPY_WORK = 2_000
_NEW_COPY_WORK = 25_000
_NODE_WORK = 30
_REGULATED_NODE_WORK = 70


@dataclass(frozen=True, eq=False)
class SolvedCases:
    solver: "CircuitSolver"
    batch: PlanBatch
    plan: Ints
    point: Ints
    outcomes: list[Outcome]

    @property
    def controlled(self) -> list[CircuitFlow]:
        """The flows with the file's own controls, whatever the study ranks plans by."""
        return [outcome.controlled for outcome in self.outcomes]

    @cached_property
    def converged(self) -> Bools:
        return np.array([not self.solver.failure(each) for each in self.outcomes])

    @property
    def loss_kw(self) -> Floats:
        return np.array([outcome.ranked.loss_kw for outcome in self.outcomes])

    @property
    def load_kw(self) -> Floats:
        return np.array([outcome.ranked.load_kw for outcome in self.outcomes])

    @property
    def source_kva(self) -> Complexes:
        return self._by_source([outcome.ranked for outcome in self.outcomes])

    @cached_property
    def controlled_source_kva(self) -> Complexes:
        return self._by_source(self.controlled)

    @cached_property
    def voltage_pu(self) -> Complexes:
        return np.column_stack([self.solver.wiring.voltage_pu(f.volts) for f in self.controlled])

    @property
    def existing_on(self) -> Bools:
        count = len(self.solver.step_names)
        return np.column_stack([flow.steps_on[:count] for flow in self.controlled])

    @property
    def existing_share(self) -> Floats:
        step_of = np.array(self.solver.step_names)
        on, existing = self.existing_on, self.solver.study.grid.existing_banks
        shares = [on[step_of == bank.name.lower()].mean(axis=0) for bank in existing]
        return np.reshape(shares, (len(existing), len(self.plan)))

    @property
    def taps(self) -> Floats:
        return np.column_stack([flow.taps for flow in self.controlled])

    def inflow_kvar(self, buses: Ints) -> Floats:
        wiring = self.solver.wiring
        inflow, reported = wiring.inflow[buses], wiring.series.reported
        kvar = [
            inflow @ (flow.volts[wiring.series.node] * flow.amperes[reported].conj()).imag / 1000
            for flow in self.controlled
        ]
        at_source = buses[:, None] == wiring.grid.source_bus
        total: Floats = np.column_stack(kvar) + at_source @ self.controlled_source_kva.imag
        return total

    def linearise(self, case: int) -> CircuitLinearisation:
        return self.solver.linearise(self, case)

    def _by_source(self, flows: list[CircuitFlow]) -> Complexes:
        return self.solver.wiring.by_source(np.column_stack([flow.source_kva for flow in flows]))


class CircuitSolver:
    def __init__(self, study: Study, known: CompiledCircuit | None = None) -> None:
        self.study, self.circuit = study, study.circuit
        self.compiled = known or compiled(self.circuit)
        self.wiring = self.compiled.wiring
        self.tree = self.wiring.tree
        # A small circuit solves much sooner than its process forks.
        pays = self.wiring.node_count <= study.settings.kept_copy_nodes or not CAN_FORK
        self.keeps_a_copy = pays and self.compiled.state.can_be_put_back
        node_work = _REGULATED_NODE_WORK if self.wiring.regulators else _NODE_WORK
        fixed_work = _KEPT_COPY_WORK if self.keeps_a_copy else _NEW_COPY_WORK
        self.case_work = fixed_work + node_work * self.wiring.node_count
        self._at_set_points = study.at_set_points and bool(self.wiring.regulators)
        self._chunk = int(
            np.clip(_CHUNK_NODES // self.wiring.node_count, 1, study.settings.circuit_chunk_cases)
        )
        removed = {each.name for each in self.circuit.changes if each.action == "remove"}
        banks = self.compiled.state.banks.items()
        self.step_names = [
            name for name, bank in banks if name not in removed for _ in range(bank.steps)
        ]
        self.nodes_in_scope = self._nodes_in_scope()

    def _nodes_in_scope(self) -> Ints:
        grid = self.study.grid
        in_scope = grid.is_primary[grid.node_bus] | (self.study.limits.scope == "all")
        if grid.node_to_phase is not None:  # two phases have only one voltage between them
            in_scope &= grid.node_phase != np.where(
                grid.node_to_phase, grid.node_to_phase % 3 + 1, 0
            )
        return np.flatnonzero(in_scope)

    @cached_property
    def limits(self) -> CircuitLimits:
        return CircuitLimits(self.study, self.wiring, self.nodes_in_scope, enforced=True)

    @cached_property
    def reported_limits(self) -> CircuitLimits:
        return CircuitLimits(self.study, self.wiring, self.nodes_in_scope, enforced=False)

    @cached_property
    def in_delta(self) -> Bools:
        """Per bus, whether a new bank there is connected in delta."""
        connections = map(self.study.connection_at, self.study.grid.bus_labels)
        return np.array([each == "delta" for each in connections])

    def solve(self, batch: PlanBatch, *, thorough: bool = False) -> Iterator[SolvedCases]:
        return self._chunks(batch, derivatives=False)

    def solve_plan(self, batch: PlanBatch, *, derivatives: bool = True) -> SolvedCases:
        parts = self._chunks(batch, derivatives=derivatives)
        outcomes = [each for part in parts for each in part.outcomes]
        point = np.arange(len(outcomes))
        return SolvedCases(self, batch, np.zeros_like(point), point, outcomes)

    def failure(self, outcome: Outcome) -> str | None:
        return self.compiled.failure(outcome)

    def linearise(self, solved: SolvedCases, case: int) -> CircuitLinearisation:
        outcome = solved.outcomes[case]
        if outcome.derivatives is None:
            plan, point = solved.plan[[case]], solved.point[[case]]
            (outcome,) = self.solve_apart(solved.batch, plan, point, derivatives=True)
        return CircuitLinearisation(self.wiring, self.in_delta, self.limits, outcome)

    def short_circuit_pu(self, buses: Ints) -> Complexes:
        return self._harmonics.short_circuit_pu(buses)

    def busbars(self) -> Busbars:
        grid = self.study.grid
        kvar = np.zeros(grid.bus_count)
        for bank in grid.existing_banks:
            bus = grid.bus_index[bank.bus]
            kvar[bus] += bank.kvar_at(grid.base_kv[bus])
        return Busbars(np.arange(grid.bus_count), kvar, np.zeros(grid.bus_count, bool))

    def harmonic_network(self, load_scale: float) -> HarmonicNetwork:
        return self._harmonics.network(load_scale)

    @cached_property
    def _harmonics(self) -> CircuitHarmonics:
        own = compiled(self.circuit)  # an equivalent's `compiled` lacks the changes
        return CircuitHarmonics(self.study, own.wiring, own.snapshot, self.in_delta)

    def why_unsolved(self, batch: PlanBatch, point: int) -> str:
        for solved in self.solve(batch):
            for case in np.flatnonzero(solved.point == point).tolist():
                profile = self.study.profile if self.study.hourly else None
                row = (
                    f"in step {point % len(profile.level) + 1} of the profile, " if profile else ""
                )
                return f"{row}{self.failure(solved.outcomes[case])}"
        raise IndexError(point)

    def cautions(self, levels: tuple[LevelState, ...]) -> list[str]:
        losses = list(large_losses(self.study, levels))
        return [*self.circuit.cautions, *(losses or collapse(self.study.grid, levels))]

    def export_commands(self, plan: Plan, controls: ControlledPlan | None) -> CircuitCommands:
        return plan_commands(self.study, plan, controls)

    def control_wiring(self, buses: dict[str, int]) -> ControlWiring:
        return control_wiring(self.wiring, self.compiled.state, buses)

    def solve_apart(
        self, batch: PlanBatch, plans: Ints, points: Ints, *, derivatives: bool
    ) -> list[Outcome]:
        """Solve each pair of plan and point from the state that the file leaves."""
        cases, levels = [], self.study.points.level
        for plan, point in zip(plans.tolist(), points.tolist(), strict=True):
            loading = Loading.at(self.study, point)
            banks = self._new_banks(batch.sites, batch.in_service(plan, levels[point]))
            cases.append(FlowCase(self._setup(loading), banks, loading))
        return self.compiled.solve(
            cases, self._at_set_points, derivatives=derivatives, keep_copy=self.keeps_a_copy
        )

    def _chunks(self, batch: PlanBatch, *, derivatives: bool) -> Iterator[SolvedCases]:
        year = self.study.points.year
        if self.study.hourly and self.study.profile:
            for plan, each_year in product(range(len(batch)), np.unique(year)):
                yield from self._in_order(batch, plan, np.flatnonzero(year == each_year))
            return
        count = len(batch) * len(year)
        for start in range(0, count, self._chunk):
            plans, points = np.divmod(np.arange(start, min(start + self._chunk, count)), len(year))
            outcomes = self.solve_apart(batch, plans, points, derivatives=derivatives)
            yield SolvedCases(self, batch, plans, points, outcomes)

    def _in_order(self, batch: PlanBatch, plan: int, points: Ints) -> Iterator[SolvedCases]:
        most = batch.kvar[plan].max(axis=1)
        rows, before = [], most
        for point in points.tolist():
            kvar = batch.in_service(plan, self.study.points.level[point])
            switched = np.flatnonzero(kvar != before)
            switching = [resize_bank(self._name(batch.sites[at]), kvar[at]) for at in switched]
            rows.append((Loading.at(self.study, point), switching))
            before = kvar
        banks = [bank.command for bank in self._new_banks(batch.sites, most)]
        commands = [*self._setup(rows[0][0], in_order=True), *banks]
        request = self.compiled.request(self._at_set_points, derivatives=False)
        given = request, self.compiled.state, rows, self._chunk
        for outcomes in self.compiled.engine.stream_from_copy(
            solve_in_order, *given, setup=commands
        ):
            done, points = np.split(points, [len(outcomes)])
            yield SolvedCases(self, batch, np.full(len(done), plan), done, outcomes)

    def _setup(self, loading: Loading, *, in_order: bool = False) -> tuple[str, ...]:
        mode = mode_commands(self.compiled.state, loading.shapes, in_order=in_order)
        return (*self.compiled.changes, *mode)

    def _name(self, bus: int) -> str:
        """A free name for a new bank: the circuit may hold some that an earlier run exported."""
        name = f"capalloc_{bus}_{self.study.connection_at(self.study.grid.bus_labels[bus])}"
        while name in self.compiled.state.banks:
            name += "_"
        return name

    def _new_banks(self, sites: Ints, kvar: Floats) -> tuple[NewBank, ...]:
        used = np.flatnonzero(kvar)
        if lacking := [bus for bus in sites[used].tolist() if not self.wiring.three_phase[bus]]:
            message = "it does not have three live phases, as a bank needs; choose another bus"
            labels = self.study.grid.bus_labels
            raise InputError(*(Problem("plan", f"bus {labels[bus]}", message) for bus in lacking))
        return tuple(
            NewBank(name := self._name(bus), size, new_bank(self.study, name, bus, size))
            for bus, size in zip(sites[used].tolist(), kvar[used].tolist(), strict=True)
        )
