"""Regulators at their set points: continuous taps that leave nothing to the dead band.

This runs in the engine's process.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from capalloc_cli.engine.opendss.process import each
from capalloc_cli.model.arrays import Bools, Complexes, Floats, Ints

_DEFAULT_TOLERANCE = 1e-4  # OpenDSS's own, of a power flow
_TOLERANCE_V = 3e-4  # on the controller's own scale, of about 120 V
_MAX_ROUNDS = 15
_TRIAL_TAP_CHANGE = 0.005
_AT_END_STOP = 1e-7
# Regulators in parallel share one voltage, so some mixes of their taps do next to nothing.
_WEAKEST_EFFECT = 1e-3


@dataclass(frozen=True, eq=False)
class Regulator:
    """Its controller sees |sensed·V + compensation·I| − drop·|I|, on one of the phases."""

    transformer: str
    tap_winding: int  # from 1
    lowest_tap: float
    highest_tap: float
    tap_step: float
    set_point_v: float
    band_v: float
    nodes: Ints  # per phase that it may watch, the two between which the voltage is sensed
    conductors: Ints  # per such phase, the transformer's conductor whose current is sensed
    pt_ratio: float
    compensation_ohm: complex
    drop_ohm: float
    watches_lowest: bool  # of those phases; otherwise the highest
    delay_s: float
    most_steps: int  # in one action
    tap_per_v: float  # what the controller takes a volt of error to need


@dataclass(frozen=True)
class Sensed:
    """The controller's voltage changes by Re(per_volt·dV + per_ampere·dI) on this phase."""

    voltage_v: float
    phase: int  # a place in the regulator's `nodes` and `conductors`
    per_volt: complex
    per_ampere: complex


def node_volts(dss: Any) -> Complexes:
    """A view of the engine's own voltages. Node 0 is the ground."""
    buffer = dss.dss_ffi.buffer(dss.YMatrix.VVector(), 16 * (dss.Circuit.NumNodes() + 1))
    return np.frombuffer(buffer, complex)


def solve_flow(dss: Any) -> bool:
    """Solve with the controls held. True if it converged, if only to the default tolerance."""
    dss.Solution.SolveNoControl()
    return bool(dss.Solution.Converged()) or stays_within(dss, _DEFAULT_TOLERANCE)


def stays_within(dss: Any, tolerance: float) -> bool:
    """Whether a flow that did not converge does so at this wider tolerance.

    Some models of a load jump at their `vminpu` or `vmaxpu`, and one just there flips for ever.
    """
    solution = dss.Solution
    before = solution.Convergence(), solution.MaxIterations()
    run = "Set Tolerance={!r} MaxIterations={}".format
    dss.Text.Command(run(tolerance, 4))
    solution.SolveNoControl()
    dss.Text.Command(run(*before))
    return bool(solution.Converged())


def read_regulators(dss: Any) -> tuple[Regulator, ...]:
    """The regulators that may move a tap, one for each winding."""
    found: dict[tuple[str, int], Regulator] = {}
    for name in list(each(dss.RegControls)):
        if regulator := _read(dss, name):
            found.setdefault((regulator.transformer, regulator.tap_winding), regulator)
    return tuple(found.values())


def sense(dss: Any, regulator: Regulator, at: Complexes) -> Sensed:
    """What its controller sees when the nodes' voltages are `at`."""
    volts = [(one - other) / regulator.pt_ratio for one, other in at[regulator.nodes].tolist()]
    phase = volts.index((min if regulator.watches_lowest else max)(volts, key=abs))
    dss.Circuit.SetActiveElement(regulator.transformer)
    current = complex(dss.CktElement.Currents().view(complex)[regulator.conductors[phase]])
    seen = volts[phase] + regulator.compensation_ohm * current
    along, with_current = (each.conjugate() / (abs(each) or 1) for each in (seen, current))
    return Sensed(
        abs(seen) - regulator.drop_ohm * abs(current),
        phase,
        along / regulator.pt_ratio,
        along * regulator.compensation_ohm - regulator.drop_ohm * with_current,
    )


class Taps:
    """The taps of a solved circuit."""

    def __init__(self, dss: Any, regulators: tuple[Regulator, ...]) -> None:
        self._dss, self._regulators = dss, regulators
        self._set_point = np.array([each.set_point_v for each in regulators])
        self._lowest = np.array([each.lowest_tap for each in regulators])
        self._highest = np.array([each.highest_tap for each in regulators])
        self.ratio = np.array([self._tap(each) for each in regulators])

    def move_to(self, ratio: Floats) -> None:
        for regulator, old, new in zip(self._regulators, self.ratio, ratio, strict=True):
            if new != old:
                winding = f"Wdg={regulator.tap_winding} Tap={float(new)!r}"
                self._dss.Text.Command(f'Edit "{regulator.transformer}" {winding}')
        self.ratio = ratio

    def regulating(self) -> Bools:
        """Which follow their set points, once OpenDSS's controls have settled. One that rests
        outside its band with taps to spare obeys another rule, such as a voltage limit."""
        reach = np.array(
            [max(each.band_v, each.tap_step * each.set_point_v) for each in self._regulators]
        )
        regulating: Bools = (np.abs(self.error_v()) <= 0.55 * reach) | ~self.between_stops()
        return regulating

    def between_stops(self) -> Bools:
        room: Floats = np.minimum(self.ratio - self._lowest, self._highest - self.ratio)
        return room > _AT_END_STOP

    def settle(self, regulating: Bools, effects: Floats) -> bool:
        """Move to the set points by Broyden's method. False if a power flow fails on the way."""
        effects, error, raising = effects.copy(), self.error_v(), np.sign(np.diag(effects))
        for _ in range(_MAX_ROUNDS):
            room = np.where(
                error * raising > 0, self._highest - self.ratio, self.ratio - self._lowest
            )
            free = regulating & (room > _AT_END_STOP)
            among, step = effects[np.ix_(free, free)], np.zeros(len(free))
            step[free] = np.linalg.lstsq(among, error[free], rcond=_WEAKEST_EFFECT)[0]
            step[free] = np.clip(self.ratio + step, self._lowest, self._highest)[free]
            step[free] -= self.ratio[free]
            if np.abs(effects @ step).max(initial=0) < _TOLERANCE_V:
                break
            self.move_to(self.ratio + step)
            if not solve_flow(self._dss):
                return False
            before, error = error, self.error_v()
            effects += np.outer(before - error - effects @ step, step) / (step @ step)
        return True

    def error_v(self) -> Floats:
        volts = node_volts(self._dss)
        seen = [sense(self._dss, each, volts).voltage_v for each in self._regulators]
        error: Floats = self._set_point - np.array(seen)
        return error

    def _tap(self, regulator: Regulator) -> float:
        self._dss.Circuit.SetActiveElement(regulator.transformer)
        return float(_items(self._dss.Properties.Value("Taps"))[regulator.tap_winding - 1])


def tap_effects(dss: Any, regulators: tuple[Regulator, ...]) -> Floats:
    """Roughly, each controller's volts per unit of each tap. It spoils the circuit."""
    taps, seen, solution = Taps(dss, regulators), [], dss.Solution
    solution.LoadMult(solution.LoadMult() / 2)  # which needs no control to act first
    for ratio in taps.ratio + np.eye(len(regulators) + 1, len(regulators)) * _TRIAL_TAP_CHANGE:
        taps.move_to(ratio)
        if not solve_flow(dss):
            solution.SolveDirect()
        seen.append(-taps.error_v())
    effects: Floats = (np.array(seen[:-1]) - seen[-1]).T / _TRIAL_TAP_CHANGE
    return effects


def _items(array: str) -> list[str]:
    return array.strip("[]").replace(",", " ").split()


def _read(dss: Any, name: str) -> Regulator | None:
    element, value = dss.CktElement, dss.Properties.Value
    dss.Circuit.SetActiveElement(f"RegControl.{name}")
    control = {key.lower(): value(key) for key in element.AllPropertyNames()}
    remote_nodes = element.NodeRef() if control["bus"] else None
    for kind in ("Transformer", "AutoTrans"):
        if dss.Circuit.SetActiveElement(f"{kind}.{control['transformer']}") >= 0:
            break
    if not element.Enabled() or not int(control["maxtapchange"]):
        return None
    transformer, phases = element.Name(), element.NumPhases()
    winding, tap_winding = int(control["winding"]), int(control["tapwinding"])
    first = (winding - 1) * element.NumConductors()
    own_nodes = np.array(element.NodeRef()[first:], np.int64)
    delta = _items(value("Conns"))[winding - 1].lower() == "delta"
    watched = np.arange(phases)
    if control["ptphase"].isdigit():
        watched = watched[[min(int(control["ptphase"]), phases) - 1]]
    other = np.full(len(watched), phases)
    if delta and phases == 3:
        other = (watched + _delta_direction(dss, transformer, winding, own_nodes)) % 3
    nodes = np.column_stack([own_nodes[watched], own_nodes[other]])
    drop, compensation = float(control["ldc_z"]), complex(float(control["r"]), float(control["x"]))
    if remote_nodes is not None:
        nodes = np.array([[remote_nodes[0], remote_nodes[1] if delta else 0]], np.int64)
        drop, compensation = 0.0, 0j
    winding_v = 1000 * float(_items(value("kVs"))[winding - 1])
    winding_v /= 1 if delta or phases == 1 else 3**0.5
    dss.Text.Command(f'Edit "{transformer}" Wdg={tap_winding}')
    lowest, highest = float(value("MinTap")), float(value("MaxTap"))
    return Regulator(
        transformer=transformer,
        tap_winding=tap_winding,
        lowest_tap=lowest,
        highest_tap=highest,
        tap_step=(highest - lowest) / max(int(value("NumTaps")), 1),
        set_point_v=float(control["vreg"]),
        band_v=float(control["band"]),
        nodes=nodes,
        conductors=first + watched,
        pt_ratio=float(control["ptratio" if remote_nodes is None else "remoteptratio"]),
        compensation_ohm=0j if drop else compensation / float(control["ctprim"]),
        drop_ohm=drop / float(control["ctprim"]),
        watches_lowest=control["ptphase"].lower() == "min",
        delay_s=float(control["delay"]),
        most_steps=int(control["maxtapchange"]),
        tap_per_v=float(control["ptratio"]) / winding_v * (1 if winding == tap_winding else -1),
    )


def _delta_direction(dss: Any, transformer: str, winding: int, nodes: Ints) -> int:
    """Whether the first coil of a delta winding ends on the next phase or on the one before."""
    if not transformer.lower().startswith("transformer."):
        return 1
    dss.Transformers.Name(transformer.split(".", 1)[1])
    dss.Transformers.Wdg(winding)
    coil, volts = dss.Transformers.WdgVoltages().view(complex)[0], node_volts(dss)[nodes]
    return 1 if abs(volts[0] - volts[1] - coil) <= abs(volts[0] - volts[2] - coil) else -1
