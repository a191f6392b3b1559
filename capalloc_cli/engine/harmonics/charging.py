"""The capacitance of all the lines, as a few equivalent capacitors.

Each is a natural mode of the lines alone: a pattern of current w, with the capacitance about the
sum of w·wᵀ. A mode of order m that is left out changes the impedance at order h by under (h/m)².
"""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.engine.harmonics.network import HarmonicNetwork, in_parts
from capalloc_cli.model.arrays import Floats, Ints

_KEPT_ABOVE_SCAN = 6.0  # modes are kept up to this many times the highest order scanned
_LEAST_ABOVE_SCAN = 2.0  # where there are too many for that, the scan ends this far below them
_BLOCKS = (8, 32, 128, 400)
_MOST_VALUES = 2_000_000  # nodes times modes, for memory's sake
_ITERATIONS = 3
_RANK_TOLERANCE = 1e-13


@dataclass(frozen=True, eq=False)
class Charging:
    currents: Floats  # per node and mode
    buses: Ints  # where the modes within the scan's reach are strongest
    highest_order: float  # up to which the modes stand for the lines


def reduced_charging(network: HarmonicNetwork, highest_order: float) -> Charging:
    size = network.charging.shape[0]
    currents, orders = np.zeros((size, 0)), np.zeros(0)
    most = int(np.clip(_MOST_VALUES // max(size, 1), _BLOCKS[1], _BLOCKS[-1]))
    blocks = [*(block for block in _BLOCKS if block < most), most]
    for block in blocks if network.charging.count_nonzero() else ():
        currents, orders = _lowest_modes(network, min(block, size))
        if len(orders) < block or orders[-1] > _KEPT_ABOVE_SCAN * highest_order:
            break
    if len(orders) == most < size:
        highest_order = min(highest_order, float(orders[-1]) / _LEAST_ABOVE_SCAN)
    kept = orders <= _KEPT_ABOVE_SCAN * highest_order
    currents = currents[:, kept]
    within = currents[:, orders[kept] < _LEAST_ABOVE_SCAN * highest_order]
    if not within.size:
        return Charging(currents, np.zeros(0, np.int64), highest_order)
    # Among buses with charging of their own: an unloaded spur would only repeat their voltage.
    shapes = network.terminals.T @ _reactive_voltages(network, within)
    shapes *= network.terminals.T @ within != 0
    strength = (shapes**2).reshape(*network.probe.shape, -1).sum(axis=1)
    return Charging(currents, np.unique(network.watched_at[strength.argmax(axis=0)]), highest_order)


def _reactive_voltages(network: HarmonicNetwork, currents: Floats) -> Floats:
    """The reactance at the fundamental, times the currents."""
    voltages, impedance = np.empty_like(currents), network.impedance
    for part, given in in_parts(currents):
        voltages[:, part] = impedance.voltages(0, given).imag / impedance.orders[0]
    return voltages


def _lowest_modes(network: HarmonicNetwork, count: int) -> tuple[Floats, Floats]:
    """Their currents and orders, by subspace iteration on reactance times susceptance."""
    charging = network.charging
    voltages = np.random.default_rng(0).standard_normal((charging.shape[0], count))
    for _ in range(_ITERATIONS):
        currents = charging @ voltages
        scale = np.sqrt(np.abs(np.einsum("nm,nm->m", voltages, currents))) + np.finfo(float).tiny
        size, axes = np.linalg.eigh((voltages / scale).T @ (currents / scale))
        kept = size > _RANK_TOLERANCE * size.max(initial=0)
        currents = (currents / scale) @ (axes[:, kept] / np.sqrt(size[kept]))
        voltages = _reactive_voltages(network, currents)
        values, axes = np.linalg.eigh(currents.T @ voltages)
        axes, values = axes[:, values > 0][:, ::-1], values[values > 0][::-1]
        currents, voltages = currents @ axes, voltages @ axes
    return currents, values**-0.5
