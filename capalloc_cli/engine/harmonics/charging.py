"""The capacitance of all the lines, as a few equivalent capacitors.

Each is a natural mode of the lines alone: a pattern of current w, with the capacitance about the
sum of w·wᵀ. A mode of order m that is left out changes the impedance at order h by under (h/m)².
"""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.engine.harmonics.network import HarmonicNetwork
from capalloc_cli.model.arrays import Complexes, Floats, Ints

_KEPT_ABOVE_SCAN = 6.0  # modes are kept up to this many times the highest order scanned
_LEAST_ABOVE_SCAN = 2.0  # where there are too many for that, the scan ends this far below them
_BLOCKS = (8, 32, 128, 400)
_ITERATIONS = 3
_RANK_TOLERANCE = 1e-13


@dataclass(frozen=True, eq=False)
class Charging:
    own: Complexes  # per sample, the impedance among the modes
    voltages: Complexes  # per sample, node and mode
    buses: Ints  # where the modes within the scan's reach are strongest
    highest_order: float  # up to which the modes stand for the lines


def reduced_charging(network: HarmonicNetwork, highest_order: float) -> Charging:
    impedance, size = network.impedance, network.charging.shape[0]
    currents, orders = np.zeros((size, 0)), np.zeros(0)
    for block in _BLOCKS if network.charging.count_nonzero() else ():
        currents, orders = _lowest_modes(network, min(block, size))
        if len(orders) < block or orders[-1] > _KEPT_ABOVE_SCAN * highest_order:
            break
    if len(orders) == _BLOCKS[-1] < size:
        highest_order = min(highest_order, float(orders[-1]) / _LEAST_ABOVE_SCAN)
    kept = orders <= _KEPT_ABOVE_SCAN * highest_order
    currents, orders = currents[:, kept], orders[kept]
    voltages = np.zeros((len(impedance.orders), *currents.shape), complex)
    for sample in range(len(voltages) if len(orders) else 0):
        voltages[sample] = impedance.voltages(sample, currents)
    shapes = network.terminals.T @ voltages[0][:, orders < _LEAST_ABOVE_SCAN * highest_order].imag
    shapes = shapes.reshape(*network.probe.shape, -1)
    drawn = (network.terminals.T @ currents[:, : shapes.shape[2]]).reshape(shapes.shape)
    # Among buses with charging of their own: an unloaded spur would only repeat their voltage.
    strength = np.einsum("bt,btm->bm", network.probe, shapes**2 * (drawn != 0))
    buses = np.unique(strength.argmax(axis=0))
    return Charging(currents.T @ voltages, voltages, buses, highest_order)


def _lowest_modes(network: HarmonicNetwork, count: int) -> tuple[Floats, Floats]:
    """Their currents and orders, by subspace iteration on reactance times susceptance."""
    impedance, charging = network.impedance, network.charging
    voltages = np.random.default_rng(0).standard_normal((charging.shape[0], count))
    for _ in range(_ITERATIONS):
        currents = charging @ voltages
        scale = np.sqrt(np.abs(np.einsum("nm,nm->m", voltages, currents))) + np.finfo(float).tiny
        size, axes = np.linalg.eigh((voltages / scale).T @ (currents / scale))
        kept = size > _RANK_TOLERANCE * size.max(initial=0)
        currents = (currents / scale) @ (axes[:, kept] / np.sqrt(size[kept]))
        voltages = impedance.voltages(0, currents).imag / impedance.orders[0]
        values, axes = np.linalg.eigh(currents.T @ voltages)
        axes, values = axes[:, values > 0][:, ::-1], values[values > 0][::-1]
        currents, voltages = currents @ axes, voltages @ axes
    return currents, values**-0.5
