"""Impedance against order at some buses, with one set of capacitors on, and its peaks.

With Z the impedance without capacitance and the capacitors' patterns as the columns of W, the
impedance at a terminal p is  Z_pp − tᵀ·(WᵀZW + 1/jh)⁻¹·t,  where t = WᵀZp. W is first turned into
the natural modes of the lossless network, which say where sharp peaks are and tell peaks apart.
"""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.engine.harmonics.network import LOWEST_ORDER, Interpolation
from capalloc_cli.model.arrays import Complexes, Floats, Ints

_GRID_RATIO = 1.025
_SHARP_QUALITY = 12.0  # a mode with a higher X/R gets a sample of its own
_HIGHEST_QUALITY = 1e6  # keeps the peaks of a lossless network finite
_FIRST_PEAK_SHARE = 0.6  # no peak lies below this share of the first lossless order
_REFINEMENTS = 2
# Resistance couples the modes. That is kept among this many near each order, and the rest act
# each alone, so that the work does not grow with the cube of the number of banks.
_COUPLED_MODES = 64
_ORDERS_PER_WINDOW = 6
# Unequal phases split a mode in two. Modes this close that both make a peak count as one.
_TWIN_SHARE = 0.05
_TWIN_PART = 0.3
_NO_REACTANCE = 1e-12


@dataclass(frozen=True)
class Peak:
    order: float
    bus: int
    impedance_pu: float


class Response:
    def __init__(
        self,
        interpolation: Interpolation,
        buses: Ints,
        probe: Floats,
        *,
        impedance: Complexes,
        patterns: Floats,
        series: Complexes,
    ) -> None:
        """`impedance` is per sample, among the buses' terminals and then any other ports.
        `patterns` is per port and capacitor, and `series` per capacitor."""
        self._interpolation, self.buses, self._probe = interpolation, buses, probe
        samples, terminal_count = interpolation.samples, probe.size
        reactance = patterns.T @ (impedance[0].imag / samples[0]) @ patterns
        values, axes = np.linalg.eigh(reactance + np.diag(series.imag))
        self.mode_orders: Floats = np.maximum(values[::-1], _NO_REACTANCE) ** -0.5
        axes = axes[:, ::-1]
        self.mode_currents: Floats = patterns @ axes  # per port and mode
        transfer = impedance @ self.mode_currents
        self._among = self.mode_currents.T @ transfer
        if series.any():
            own = series.real + 1j * samples[:, None] * series.imag
            self._among += (axes.T * own[:, None]) @ axes
        self._own = np.einsum("smm->sm", self._among)
        shape = (len(samples), *probe.shape)
        self._transfer = transfer[:, :terminal_count].reshape(*shape, len(values))
        self._open = np.einsum("spp->sp", impedance)[:, :terminal_count].reshape(shape)

    def magnitude(self, orders: Floats, places: Ints | slice = slice(None)) -> Floats:
        """Per order, and per place among the buses."""
        step = len(orders) if len(self.mode_orders) <= _COUPLED_MODES else _ORDERS_PER_WINDOW
        parts = [orders[start : start + step] for start in range(0, len(orders), step)]
        return np.concatenate([self._magnitude(part, places) for part in parts])

    def peaks(self, highest_order: float) -> list[Peak]:
        """Lowest first. Each resonance once, at the bus where it is highest."""
        orders = self._grid(highest_order)
        if len(orders) < 3 or not len(self.buses):
            return []
        size = self.magnitude(orders)
        at, place = np.nonzero((size[1:-1] > size[:-2] * (1 + 1e-12)) & (size[1:-1] >= size[2:]))
        around = at[:, None] + np.arange(3)
        brackets, sizes = orders[around], size[around, place[:, None]]
        chosen = self._highest_of_each_mode(brackets[:, 1], place, sizes[:, 1])
        chosen = chosen[np.argsort(brackets[chosen, 1], kind="stable")]
        found = [
            peak
            for start in range(0, len(chosen), _ORDERS_PER_WINDOW)
            for part in [chosen[start : start + _ORDERS_PER_WINDOW]]
            for peak in self._refined(brackets[part], sizes[part], place[part])
            if peak.order <= highest_order
        ]
        return sorted(found, key=lambda peak: peak.order)

    def _grid(self, highest_order: float) -> Floats:
        """The same orders for every state, and those of the sharp modes."""
        modes = self.mode_orders
        lowest = max(_FIRST_PEAK_SHARE * modes.min(initial=np.inf), LOWEST_ORDER)
        if lowest > highest_order:
            return np.zeros(0)
        first, last = np.log(np.array([lowest, highest_order]) / LOWEST_ORDER) / np.log(_GRID_RATIO)
        grid = LOWEST_ORDER * _GRID_RATIO ** np.arange(int(first), int(last) + 3)
        inside = np.flatnonzero((modes > grid[0]) & (modes < grid[-1]))
        own = np.einsum(
            "ms,sm->m", self._interpolation.weights(modes[inside]), self._own[:, inside]
        )
        sharp = modes[inside][own.imag > _SHARP_QUALITY * own.real]
        return np.unique(np.append(grid, sharp).round(9))

    def _magnitude(self, orders: Floats, places: Ints | slice) -> Floats:
        weights = self._interpolation.weights(orders)
        capacitor = (1 / _HIGHEST_QUALITY - 1j) / orders[:, None]
        transfer = _mixed(weights, self._transfer[:, places])
        impedance = _mixed(weights, self._open[:, places])
        transfer = transfer.reshape(len(orders), impedance[0].size, -1)
        mode_count = len(self.mode_orders)
        middle = int(np.searchsorted(self.mode_orders, orders[len(orders) // 2]))
        start = max(0, min(middle - _COUPLED_MODES // 2, mode_count - _COUPLED_MODES))
        near = slice(start, start + _COUPLED_MODES)
        loops = _mixed(weights, self._among[:, near, near])
        np.einsum("hmm->hm", loops)[:] += capacitor
        currents = np.linalg.solve(loops, transfer[:, :, near].transpose(0, 2, 1))
        drop = np.einsum("hpm,hmp->hp", transfer[:, :, near], currents)
        if mode_count > _COUPLED_MODES:
            alone = 1 / (weights @ self._own + capacitor)
            alone[:, near] = 0
            drop += (transfer**2 @ alone[:, :, None])[:, :, 0]
        impedance -= drop.reshape(impedance.shape)
        size: Floats = np.abs((impedance * self._probe[places]).sum(axis=2))
        return size

    def _highest_of_each_mode(self, orders: Floats, places: Ints, sizes: Floats) -> Ints:
        """A peak belongs to the mode that bends the curve most there."""
        shape = np.einsum("bt,btm->bm", self._probe, self._transfer[0].imag ** 2)
        loop = self._interpolation.weights(orders) @ self._own - 1j / orders[:, None]
        part = shape[places] / (np.abs(loop) + 1 / (_HIGHEST_QUALITY * orders[:, None])) ** 2
        modes = part.argmax(axis=1).tolist()
        claimed, chosen = np.zeros(len(self.mode_orders), bool), []
        # Rounded, so that the first of two buses that are tied together is named every time.
        for peak in np.argsort(-sizes.astype(np.float32), kind="stable").tolist():
            mode = modes[peak]
            if not claimed[mode]:
                chosen.append(peak)
                close = np.abs(self.mode_orders / self.mode_orders[mode] - 1) < _TWIN_SHARE
                claimed |= close & (part[peak] >= _TWIN_PART * part[peak, mode])
        return np.array(chosen, np.int64)

    def _refined(self, orders: Floats, sizes: Floats, places: Ints) -> list[Peak]:
        """From three samples about each peak. Near one, however sharp, 1/|Z|² is a parabola."""
        rows = np.arange(len(places))
        for _ in range(_REFINEMENTS):
            depth = np.maximum(sizes, np.finfo(np.float32).tiny) ** -2.0
            with np.errstate(all="ignore"):
                slope = np.diff(depth) / np.diff(orders)
                share = np.nan_to_num(slope[:, 0] / (slope[:, 0] - slope[:, 1]), nan=0.5)
            left, right = ((orders[:, :2] + orders[:, 1:]) / 2).T
            top = left + np.clip(share, 0, 1) * (right - left)
            orders = np.column_stack([orders, top])
            sizes = np.column_stack([sizes, self.magnitude(top, places)[rows, rows]])
            ascending = np.argsort(orders, axis=1)
            best = sizes[rows[:, None], ascending][:, 1:3].argmax(axis=1)
            kept = ascending[rows[:, None], best[:, None] + np.arange(3)]
            orders, sizes = orders[rows[:, None], kept], sizes[rows[:, None], kept]
        found = orders[:, 1].tolist(), self.buses[places].tolist(), sizes[:, 1].tolist()
        return list(map(Peak, *found))


def _mixed(weights: Complexes, samples: Complexes) -> Complexes:
    return (weights @ samples.reshape(len(samples), -1)).reshape(len(weights), *samples.shape[1:])
