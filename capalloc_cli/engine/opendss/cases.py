"""Solving cases on a copy of the circuit. This runs in the engine's process."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from capalloc_cli.engine.opendss.commands import (
    FileState,
    Loading,
    load_commands,
    protection_has_acted,
    resize_bank,
    switch_commands,
    tripped,
)
from capalloc_cli.engine.opendss.elements import (
    Elements,
    SeriesElements,
    primitive_admittance,
    read_elements,
    read_series,
    steps_on,
)
from capalloc_cli.engine.opendss.process import (
    UNSETTLED_CONTROLS,
    built_copy,
    each,
    free_contexts,
    heartbeat,
    memo,
    run,
)
from capalloc_cli.engine.opendss.regulators import (
    Regulator,
    Sensed,
    Taps,
    node_volts,
    read_regulators,
    sense,
    solve_flow,
    stays_within,
)
from capalloc_cli.model.arrays import Bools, Complexes, Floats, Ints
from capalloc_cli.model.network import Command

_UNWATCHED_ROUNDS = 20  # of the controls, which seldom need more
_ENOUGH_FOR_CONTROLS_PU = 5e-3  # of a power flow on their way, which is not the last
_VOLTAGE_STEP_V = 1e-4

NOT_CONVERGED = (
    "OpenDSS does not converge. Check the loads' kW and kV, the lines' units of length, "
    "and that the circuit solves in OpenDSS at this load."
)
HUNTING = (
    "the controls of its regulators or capacitors never settle. Widen the band of the one that "
    "hunts, which OpenDSS's event log names."
)


@dataclass(frozen=True, eq=False)
class CircuitFlow:
    """One of OpenDSS's solutions."""

    loss_kw: float
    generated_kw: float  # by generators, PV systems, storage and current sources
    volts: Complexes  # per node
    amperes: Complexes  # per conductor, into its element, as OpenDSS lists them
    source_kva: Complexes  # per source element
    source_amperes: Complexes  # per conductor of those
    steps_on: Bools  # of the capacitors, the existing ones first
    taps: Floats  # per regulator
    tap_error_v: Floats  # its set point, less the voltage that its controller sees
    tripped: tuple[str, ...]  # fuses, reclosers and relays

    @property
    def load_kw(self) -> float:
        """From the balance, since asking each load takes longer than the power flow."""
        return float(self.source_kva.real.sum()) + self.generated_kw - self.loss_kw


@dataclass(frozen=True, eq=False)
class Derivatives:
    """What it takes to linearise a flow."""

    system: tuple[Complexes, Ints, Ints]  # the admittance matrix from node 1, by columns
    # Per probe and node, the change in injected current per real and per imaginary volt.
    injection: Complexes
    regulator_admittance: list[Complexes]
    sensed: list[Sensed]
    holding: Bools  # per regulator, whether its tap follows its set point


@dataclass(frozen=True, eq=False)
class Outcome:
    """A solved case. Limits are held on one flow, and costs are taken from the other."""

    controlled: CircuitFlow  # with the file's own controls
    ranked: CircuitFlow  # at set points if that was asked for, and otherwise the same
    failure: str | None
    derivatives: Derivatives | None = None


@dataclass(frozen=True, eq=False)
class FlowRequest:
    regulators: tuple[Regulator, ...]
    tap_effects: Floats | None  # given for a solution at set points
    probe: Ints | None = None  # given for derivatives: per node, its place on its bus


class NewBank(NamedTuple):
    name: str
    kvar: float
    command: str  # that adds it


class FlowCase(NamedTuple):
    setup: tuple[str, ...]  # commands: the changes to existing banks, and the mode
    banks: tuple[NewBank, ...]
    loading: Loading
    ending: tuple[Floats, Bools] | None = None  # the taps and steps that its controls end with


def read_wiring(dss: Any) -> tuple[list[str], SeriesElements, Elements, tuple[Regulator, ...]]:
    """The nodes' names from node 1, the series elements, the sources and the regulators."""
    dss.Solution.SolveDirect()
    regulators = read_regulators(dss) if dss.Solution.ControlMode() >= 0 else ()
    dss.Solution.SolveDirect()
    names = [name.lower() for name in dss.Circuit.YNodeOrder()]
    return names, read_series(dss), read_elements(dss, dss.Vsources), regulators


def solve_in_order(
    dss: Any,
    request: FlowRequest,
    state: FileState,
    rows: Sequence[tuple[Loading, Sequence[str]]],
    chunk: int,
) -> Iterator[list[Outcome]]:
    """Each row starts from the taps and the switches that the one before left."""
    before = None
    for start in range(0, len(rows), chunk):
        outcomes = []
        for loading, switching in rows[start : start + chunk]:
            run(dss, [*load_commands(state, loading, before), *switching])
            outcomes.append(solve(dss, request))
            before = loading
        yield outcomes


def solve(dss: Any, request: FlowRequest, *, forgetful: bool = False) -> Outcome:
    """A `forgetful` circuit has no state but its taps and the banks' switches."""
    try:
        failure = _settle_controls(dss, request, forgetful)
    except dss.DSSException as error:
        failure = f"OpenDSS says: {error.args[-1]}"
        dss.Text.Command("Set ControlMode=static")  # any command lifts the abort of the solution
    controlled = _flow(dss, request)
    if not (dss.Solution.Converged() and np.isfinite(controlled.loss_kw)):
        failure = NOT_CONVERGED
    if failure or (request.tap_effects is None and request.probe is None):
        return Outcome(controlled, controlled, failure)
    taps, ranked, derivatives = Taps(dss, request.regulators), controlled, None
    rested, regulating = taps.ratio, taps.regulating()
    if request.tap_effects is not None:
        failure = None if taps.settle(regulating, request.tap_effects) else NOT_CONVERGED
        ranked = _flow(dss, request)
    if request.probe is not None and not failure:
        holding = regulating & taps.between_stops()
        derivatives = _derivatives(dss, request.regulators, holding, request.probe)
    taps.move_to(rested)
    return Outcome(controlled, ranked, failure, derivatives)


def _settle_controls(dss: Any, request: FlowRequest, forgetful: bool) -> str | None:
    """OpenDSS's own loop, taken over where it stops short. Controls hunt if a state recurs."""
    solution, most = dss.Solution, dss.Solution.MaxControlIterations()
    solution.MaxControlIterations(_UNWATCHED_ROUNDS if forgetful else most)
    try:
        solution.Solve()
        if solution.Converged():
            return None
    except dss.DSSException as error:
        if error.args[0] != UNSETTLED_CONTROLS:
            raise
        dss.Text.Command("Set ControlMode=static")
    finally:
        solution.MaxControlIterations(most)
    visits, before = Counter[bytes](), b""
    for _ in range(most - solution.ControlIterations()):
        converged = solve_flow(dss)
        if not (converged or stays_within(dss, _ENOUGH_FOR_CONTROLS_PU)):
            return NOT_CONVERGED
        solution.ControlActionsDone(False)
        solution.CheckControls()
        if solution.ControlActionsDone():
            return None if converged else NOT_CONVERGED
        state = Taps(dss, request.regulators).ratio.round(9).tobytes() + steps_on(dss).tobytes()
        visits[state] += state != before
        if forgetful and visits[state] > 2:  # a second visit may yet differ, by a dead time
            break
        before = state
    return HUNTING


def _flow(dss: Any, request: FlowRequest) -> CircuitFlow:
    source_kva = [-dss.CktElement.Powers().view(complex).sum() for _ in each(dss.Vsources)]
    source_amperes = [dss.CktElement.Currents().view(complex) for _ in each(dss.Vsources)]
    generating = dss.Generators, dss.PVsystems, dss.Storages, dss.Isource
    generated_kw = [-dss.CktElement.Powers()[::2].sum() for kind in generating for _ in each(kind)]
    taps = Taps(dss, request.regulators)
    return CircuitFlow(
        loss_kw=float(dss.Circuit.Losses()[0]) / 1000,
        generated_kw=float(sum(generated_kw)),
        volts=_finite(node_volts(dss)),
        amperes=_finite(dss.PDElements.AllCurrents().view(complex)),
        source_kva=np.array(source_kva, complex),
        source_amperes=np.concatenate(source_amperes),
        steps_on=steps_on(dss),
        taps=taps.ratio,
        tap_error_v=taps.error_v(),
        tripped=tripped(dss),
    )


def _finite(values: Complexes) -> Complexes:
    """A copy with 0 for NaN, which OpenDSS gives at a node that only a load is joined to."""
    return np.where(np.isfinite(values), values, 0)


def _derivatives(
    dss: Any, regulators: tuple[Regulator, ...], holding: Bools, probe: Ints
) -> Derivatives:
    admittances = []
    for regulator in regulators:
        dss.Circuit.SetActiveElement(regulator.transformer)
        admittances.append(primitive_admittance(dss))
    sensed = [sense(dss, regulator, node_volts(dss)) for regulator in regulators]
    system = dss.YMatrix.getYsparse(False)
    return Derivatives(system, _injection_slopes(dss, probe), admittances, sensed, holding)


def injected_amperes(dss: Any) -> Complexes:
    """Per node, at the engine's voltages: by loads and generators, beyond their admittances."""
    dss.YMatrix.ZeroInjCurr()
    dss.YMatrix.GetPCInjCurr()
    buffer = dss.dss_ffi.buffer(dss.YMatrix.IVector(), node_volts(dss).nbytes)
    return _finite(np.frombuffer(buffer, complex))


def _injection_slopes(dss: Any, probe: Ints) -> Complexes:
    """By differences of OpenDSS's own currents, so that every model of a load is covered.

    A load feels only its own bus, so one node of every bus can be moved at once.
    """
    volts = node_volts(dss)
    solved, at_rest = volts.copy(), injected_amperes(dss)
    slopes = np.zeros((probe.max() + 1, 2, len(volts)), np.complex128)
    for place, part in np.ndindex(slopes.shape[:2]):
        volts[probe == place] += _VOLTAGE_STEP_V * 1j**part
        slopes[place, part] = (injected_amperes(dss) - at_rest) / _VOLTAGE_STEP_V
        volts[:] = solved
    return slopes


# A circuit solves sooner than it is copied and given new banks. So where every state can be put
# back (see `FileState.can_be_put_back`), one copy serves many cases.

_KEPT_COPIES = 3
_MOST_IDLE_BANKS = 200
_KEEP_ADMITTANCES = 0x10000000  # the C-API's AlwaysResetYPrimInvalid


def solve_on_kept_copy(
    dss: Any,
    script: tuple[Command, ...] | None,
    state: FileState,
    cases: Sequence[FlowCase],
    request: FlowRequest,
) -> list[Outcome]:
    """On copies that outlive the call, one for each setup.

    Without the `script`, it stops before the first case that needs a new copy.
    """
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
        outcomes.append(copy.solve(state, case, request))
        if not outcomes[-1].failure and copy.put_back(state):
            _kept[case.setup] = copy
        else:
            free_contexts.append(copy.dss)
    return outcomes


def solve_on_this_copy(
    dss: Any,
    state: FileState,
    cases: Sequence[FlowCase],
    request: FlowRequest,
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
        outcomes.append(copy.solve(state, case, request))
    return outcomes


class _Copy:
    def __init__(self, dss: Any, setup: Sequence[str], request: FlowRequest) -> None:
        run(dss, setup)
        self.dss, self._regulators = dss, request.regulators
        self._taps = Taps(dss, request.regulators).ratio
        self._states = {name: dss.Capacitors.States().tolist() for name in each(dss.Capacitors)}
        self._steps_on = steps_on(dss)
        self._loading = Loading()
        self._bank_kvar: dict[str, float] = {}

    def solve(self, state: FileState, case: FlowCase, request: FlowRequest) -> Outcome:
        commands = [bank.command for bank in case.banks if bank.name not in self._bank_kvar]
        wanted = dict.fromkeys(self._bank_kvar, 0.0) | {bank.name: bank.kvar for bank in case.banks}
        commands += [
            resize_bank(name, wanted[name])
            for name, kvar in self._bank_kvar.items()
            if kvar != wanted[name]
        ]
        run(self.dss, [*commands, *load_commands(state, case.loading, self._loading)])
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
        """Restore the taps and the switches, and tell whether the copy is fit for another case."""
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
        free_contexts.append(_kept.pop(next(iter(_kept))).dss)
