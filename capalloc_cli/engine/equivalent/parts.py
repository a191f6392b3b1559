"""What the equivalent needs beyond the series elements. This runs in the engine's process."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from capalloc_cli.engine.opendss.cases import FlowRequest, Outcome, injected_amperes, solve
from capalloc_cli.engine.opendss.commands import PLAIN_KINDS
from capalloc_cli.engine.opendss.elements import Elements, active_element, joined, steps_on
from capalloc_cli.engine.opendss.process import each
from capalloc_cli.engine.opendss.regulators import Regulator, Taps, node_volts
from capalloc_cli.model.arrays import Bools, Complexes, Floats, Ints

VOLTAGE_RATIOS = np.linspace(0.7, 1.3, 61)  # to a reference flow's, at which loads are sampled
PHASE_PLACES = 6  # one, two or three phases, repeated to this many, keep their mean
_KINDS = {*PLAIN_KINDS, "swtcontrol", "storage", "energymeter", "monitor", "sensor"}
SENSES = ("current", "voltage", "kvar")


class NotModelled(Exception):
    """Its text says why the equivalent cannot stand for the circuit."""


@dataclass(frozen=True, eq=False)
class BankControl:
    bank: str
    element: str
    conductors: Ints  # of that element, whose currents it senses
    nodes: Ints  # the pairs between which it senses the voltage
    # By OpenDSS's names in lower case; what it `senses`; and for the voltage and the current,
    # whether it `picks` the phases' mean, their highest or their lowest.
    settings: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Parts:
    taps: Floats  # as the file leaves them
    steps_on: Bools
    shunts: Elements  # with every capacitor on
    controls: list[BankControl]
    timed: list[str]  # the banks that a clock switches, whatever the plan
    loads: Ints  # the pairs of nodes between which they lie
    generators: Ints


@dataclass(frozen=True, eq=False)
class LoadCurrents:
    """Currents per node, at the voltages of the outcome's ranked flow."""

    outcome: Outcome
    injected: Complexes  # per voltage ratio: what OpenDSS adds to its loads' admittances
    generators: Complexes  # into them


def read_parts(dss: Any, regulators: tuple[Regulator, ...]) -> Parts | str:
    """The parts, or else the name of something that is not modelled."""
    for name in dss.Circuit.AllElementNames():
        if name.partition(".")[0].lower() not in _KINDS:
            return str(name)
    controls, timed = [], []
    for name in list(each(dss.CapControls)) if dss.Solution.ControlMode() >= 0 else ():
        dss.Circuit.SetActiveElement(f"CapControl.{name}")
        keys = dss.CktElement.AllPropertyNames()
        given = {key.lower(): dss.Properties.Value(key).lower() for key in keys}
        if (given["type"], given["voltoverride"]) == ("time", "no"):
            timed.append(given["capacitor"])
        elif control := _bank_control(dss, given):
            controls.append(control)
        else:
            return f"the rule of CapControl.{name}"
    on, element = steps_on(dss), dss.CktElement
    for _ in each(dss.Capacitors):
        element.Close(1, 0)
        dss.Capacitors.States([1] * dss.Capacitors.NumSteps())
    dss.Solution.SolveDirect()
    shunts = [active_element(dss) for _ in each(dss.PDElements) if dss.PDElements.IsShunt()]
    loads, generators = _branches(dss, [dss.Loads]), _branches(dss, _generating(dss))
    return Parts(
        Taps(dss, regulators).ratio, on, joined(shunts), controls, timed, loads, generators
    )


def load_currents(dss: Any, request: FlowRequest, nodes: Ints) -> LoadCurrents:
    """OpenDSS's own currents cover every model of a load, and every shape."""
    outcome, element = solve(dss, request), dss.CktElement
    volts = node_volts(dss)
    generators, injected = np.zeros(len(volts), complex), []
    for kind in _generating(dss):
        for _ in each(kind):
            np.add.at(generators, element.NodeRef(), element.Currents().view(complex))
    for ratio in VOLTAGE_RATIOS:
        volts[:] = outcome.ranked.volts * ratio
        injected.append(injected_amperes(dss)[nodes])
    return LoadCurrents(outcome, np.array(injected), generators[nodes])


def _generating(dss: Any) -> list[Any]:
    return [dss.Generators, dss.PVsystems, dss.Storages]


def _branches(dss: Any, kinds: list[Any]) -> Ints:
    pairs = set()
    for kind in kinds:
        for _ in each(kind):
            nodes, phases = dss.CktElement.NodeRef().tolist(), dss.CktElement.NumPhases()
            ends = nodes[1:] + nodes[:1] if len(nodes) == phases else nodes[-1:] * phases
            pairs |= {(max(pair), min(pair)) for pair in zip(nodes, ends, strict=False)}
    return np.array(sorted(pairs), np.int64).reshape(-1, 2)


def _bank_control(dss: Any, given: dict[str, str]) -> BankControl | None:
    """From a CapControl's properties; None if its rule is not modelled."""
    element = dss.CktElement
    dss.Capacitors.Name(given["capacitor"])
    in_delta = dss.Capacitors.IsDelta()
    if given["type"] not in SENSES or given["vbus"] or dss.Capacitors.NumSteps() > 1:
        return None
    dss.Circuit.SetActiveElement(given["element"])
    first = (int(given["terminal"]) - 1) * element.NumConductors()
    phases, nodes = np.arange(element.NumPhases()), element.NodeRef()[first:]

    def chosen(key: str) -> Ints:
        one = given[key].isdigit() and (key, given["type"]) != ("ctphase", "kvar")
        return np.resize(
            phases[min(int(given[key]), len(phases)) - 1] if one else phases, PHASE_PLACES
        )

    sensed = chosen("ptphase")
    across = in_delta and given["ptphase"].isdigit()
    keys = "ptratio ctratio onsetting offsetting vmin vmax delay delayoff deadtime"
    settings: dict[str, Any] = {key: float(given[key]) for key in keys.split()}
    if given["voltoverride"] == "no" or given["type"] == "voltage":
        settings |= {"vmin": 0.0, "vmax": np.inf}
    picks = [{"max": 1, "min": 2}.get(given[key], 0) for key in ("ptphase", "ctphase")]
    settings |= {"senses": SENSES.index(given["type"]), "phases": len(phases), "picks": picks}
    return BankControl(
        bank=given["capacitor"],
        element=given["element"],
        conductors=first + chosen("ctphase"),
        nodes=np.column_stack([nodes[sensed], nodes[(sensed + 1) % len(phases)] * across]),
        settings=settings,
    )
