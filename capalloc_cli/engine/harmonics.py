"""The frequency scan of any network that can describe itself as a HarmonicNetwork, in per unit.

Capacitance is set apart. What is left has resistance and inductance only, so its impedance is
smooth in the order: a few samples give it at every order, and it is the same for every plan.

A bus has a fixed number of *terminals*: patterns of current into its nodes. A balanced bus has
one. A three-phase bus has three, its Clarke components α, β and 0.

The lines' charging becomes a few equivalent capacitors. Each is a natural mode of the lines alone:
a pattern of current w, with the capacitance about the sum of w·wᵀ. A mode of order m that is left
out changes the impedance at order h by under (h/m)².
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from capalloc_cli.model.arrays import Bools, Complexes, Floats, Ints
from capalloc_cli.model.evaluation import ControlState
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.study import Limits

LOWEST_ORDER = 1.5
_USUAL_HIGHEST_ORDER = 25.0
_ROOM_ABOVE_AVOIDED = 1.25  # the scan reaches this far beyond the highest harmonic to avoid
_SAMPLE_COUNT = 6
_SOLVE_VALUES = 250_000  # nodes times columns solved at once
_LARGE_NODE_COUNT = 20_000  # above it only one factorisation is kept, for memory's sake
_KEPT_ABOVE_SCAN = 6.0  # modes are kept up to this many times the highest order scanned
_LEAST_ABOVE_SCAN = 2.0  # where there are too many for that, the scan ends this far below them
_BLOCKS = (8, 32, 128, 400)  # numbers of modes, tried in turn
_MOST_VALUES = 2_000_000  # nodes times modes, for memory's sake
_ITERATIONS = 3
_RANK_TOLERANCE = 1e-13


def highest_order(limits: Limits) -> float:
    return max(_USUAL_HIGHEST_ORDER, _ROOM_ABOVE_AVOIDED * max(limits.avoid_harmonics, default=0))


def sample_orders(limits: Limits) -> Floats:
    """Chebyshev points in the logarithm of the order."""
    place = (1 - np.cos(np.pi * (np.arange(_SAMPLE_COUNT) + 0.5) / _SAMPLE_COUNT)) / 2
    orders: Floats = LOWEST_ORDER * (highest_order(limits) / LOWEST_ORDER) ** place
    return orders


def in_parts(currents: Any) -> Iterator[tuple[slice, Floats]]:
    """A few columns at a time, dense, so that a large network's voltages fit in memory."""
    width = max(1, _SOLVE_VALUES // max(currents.shape[0], 1))
    for start in range(0, currents.shape[1], width):
        part = slice(start, start + width)
        yield part, currents[:, part].toarray() if sparse.issparse(currents) else currents[:, part]


class Interpolation:
    """Exact for R + jhX. With more than two samples it also follows loops and shunts, whose
    impedance has poles on the negative real axis of jh."""

    def __init__(self, samples: Floats) -> None:
        self.samples = samples
        self._poles = np.geomspace(samples[0] / 2, samples[-1] * 2, len(samples) - 2)
        self._inverse = np.linalg.inv(self._terms(samples))

    def weights(self, orders: Floats) -> Complexes:
        """Per order, the weight of each sample."""
        return self._terms(orders) @ self._inverse

    def _terms(self, orders: Floats) -> Complexes:
        fractions = 1 / (1j * orders[:, None] + self._poles)
        return np.column_stack([np.ones(len(orders)), orders, fractions])


class Impedance(Protocol):
    """Between the nodes of the network without its capacitance. It is symmetric."""

    @property
    def orders(self) -> Floats:
        """The orders at which it is sampled, ascending."""

    def voltages(self, sample: int, currents: Floats) -> Complexes:
        """The nodes' voltages at one sample, for each column of injected currents."""

    def between(self, rows: Any, columns: Any) -> Complexes:
        """Per sample, rowsᵀ·Z·columns, for sparse patterns of current."""


@dataclass(frozen=True, eq=False)
class Capacitors:
    """Single capacitors, each across a combination of the terminals of its bus."""

    bus: Ints
    pattern: Floats  # per capacitor and terminal; its squared length is the susceptance
    series: Complexes  # its own R + jX at the fundamental, times its susceptance
    step: Ints  # its row in `Solved.existing_on`


@dataclass(frozen=True, eq=False)
class TapChangers:
    """The transformers whose taps move. The impedance has them at `ratio`."""

    conductors: Any  # sparse, per node and conductor of theirs
    admittance: Complexes  # per sample, among the conductors
    tap: Ints  # per conductor, its winding's row in `Solved.taps`; -1 if that has none
    ratio: Floats  # per row

    def admittance_change(self, ratio: Floats) -> Complexes:
        """Per sample, what taps at this `ratio` add among the nodes that they touch."""
        scale = np.append(self.ratio / ratio, 1.0)[self.tap]
        touching = self.conductors[self.nodes].toarray()
        change: Complexes = touching @ (self.admittance * (np.outer(scale, scale) - 1)) @ touching.T
        return change

    @cached_property
    def nodes(self) -> Ints:
        return np.unique(self.conductors.nonzero()[0])


@dataclass(frozen=True, eq=False)
class HarmonicNetwork:
    impedance: Impedance
    charging: Any  # sparse, between nodes: the lines' susceptance at the fundamental
    terminals: Any  # sparse, per node and terminal; a bus's terminals are side by side
    in_bank: Bools  # per bus and terminal: whether a new bank there has a capacitor across it
    probe: Floats  # per bus and terminal: its weight in the impedance that is reported
    watched_at: Ints  # per bus, the one whose impedance shows its capacitors' resonances
    existing: Capacitors
    infinite_source: bool
    tap_changers: TapChangers | None = None


class NodalImpedance:
    """An Impedance from the admittance matrix at each of the orders."""

    def __init__(self, orders: Floats, admittances: list[Any], to_nodes: Any = None) -> None:
        """`to_nodes` gives the nodes' voltages from the unknowns, where those are fewer."""
        self.orders, self._admittances = orders, admittances
        self._factors: dict[int, Any] = {}
        size = admittances[0].shape[0]
        self._to_nodes = sparse.identity(size, format="csr") if to_nodes is None else to_nodes

    def voltages(self, sample: int, currents: Floats) -> Complexes:
        voltages: Complexes = self._to_nodes @ self._solve(sample, self._to_nodes.T @ currents)
        return voltages

    def between(self, rows: Any, columns: Any) -> Complexes:
        left, right = (rows.T @ self._to_nodes).tocsr(), (self._to_nodes.T @ columns).tocsc()
        found = np.zeros((len(self.orders), left.shape[0], right.shape[1]), complex)
        for sample in range(len(self.orders)):
            for part, currents in in_parts(right):
                found[sample, :, part] = left @ self._solve(sample, currents)
        return found

    def _solve(self, sample: int, currents: Floats) -> Complexes:
        given = currents.astype(complex)
        return self._factorised(sample).solve(given) if len(given) else given

    def _factorised(self, sample: int) -> Any:
        from scipy.sparse.linalg import splu  # radial networks seldom need it

        if sample not in self._factors:
            admittance = self._admittances[sample].tocsc()
            if admittance.shape[0] > _LARGE_NODE_COUNT:
                self._factors.clear()
            self._factors[sample] = splu(admittance, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        return self._factors[sample]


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
    """The modes' currents and orders, by subspace iteration on reactance times susceptance."""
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


# Impedance against order at some buses, with one set of capacitors on, and its peaks.
#
# With Z the impedance without capacitance and the capacitors' patterns as the columns of W, the
# impedance at a terminal p is  Z_pp − tᵀ·(WᵀZW + 1/jh)⁻¹·t,  where t = WᵀZp. W is first turned into
# the natural modes of the lossless network, which say where sharp peaks are and tell peaks apart.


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


class FrequencyResponse:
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
        """The size of the impedance, per order and per place among the buses."""
        step = len(orders) if len(self.mode_orders) <= _COUPLED_MODES else _ORDERS_PER_WINDOW
        parts = [orders[start : start + step] for start in range(0, len(orders), step)]
        return np.concatenate([self._magnitude(part, places) for part in parts])

    def peaks(self, highest_order: float) -> list[Peak]:
        """Each resonance once, at the bus where it is highest, in ascending order."""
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
        """Each peak from three samples about it: near it, however sharp, 1/|Z|² is a parabola."""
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


_MOST_TERMINALS_KEPT = 900


@dataclass(frozen=True, eq=False)
class BankState:
    """The banks that are on."""

    buses: Ints  # of new banks, ascending
    kvar: Floats
    controls: ControlState

    @property
    def banks(self) -> tuple[object, ...]:
        """Equal for states that differ only in their level or their taps."""
        return self.buses.tobytes(), self.kvar.tobytes(), self.controls.existing_on


class FrequencyScanner:
    """A network reduced to the buses that hold banks, from which any state of them is scanned."""

    def __init__(self, network: HarmonicNetwork, highest_order: float) -> None:
        self.network = network
        self._interpolation = Interpolation(network.impedance.orders)
        self._charging = reduced_charging(network, highest_order)
        self.highest_order = self._charging.highest_order
        self._width = network.probe.shape[1]
        # Ports that every state has: the lines' modes, then the nodes of the tap changers.
        currents, taps = self._charging.currents, network.tap_changers
        self._line_count = currents.shape[1]
        if taps is not None:
            currents = np.hstack([currents, np.arange(len(currents))[:, None] == taps.nodes])
        self._fixed_currents = currents
        self._among_fixed = self._to_fixed(currents)
        self._forget()

    def _to_fixed(self, currents: Any) -> Complexes:
        """Per sample, the impedance between the fixed ports and these patterns of current."""
        impedance, fixed = self.network.impedance, self._fixed_currents
        found = np.zeros((len(impedance.orders), fixed.shape[1], currents.shape[1]), complex)
        for sample, block in enumerate(found if fixed.size else ()):
            for part, given in in_parts(currents):
                voltages = impedance.voltages(sample, given)
                block[:, part] = fixed.T @ voltages.real + 1j * (fixed.T @ voltages.imag)
        return found

    def _forget(self) -> None:
        self._known: Ints = np.zeros(0, np.int64)
        self._place: Ints = np.full(len(self.network.probe), -1)
        self._impedance: Complexes = self._among_fixed  # then among the known terminals too

    def response(self, state: BankState) -> FrequencyResponse:
        """The scan at the buses of the banks that are on, and where the lines alone resonate."""
        existing, on = self.network.existing, self.existing_on(state)
        held = np.append(state.buses, existing.bus[on])
        watched = np.append(self.network.watched_at[held], self._charging.buses)
        buses = np.union1d(held, watched)
        bank, terminal = np.nonzero(self.network.in_bank[state.buses])
        new = np.eye(self._width)[terminal] * np.sqrt(state.kvar[bank, None] / BASE_KVA)
        place = np.searchsorted(buses, np.append(state.buses[bank], existing.bus[on]))
        line_count, terminal_count = self._line_count, len(buses) * self._width
        patterns = np.zeros((terminal_count + line_count, len(place) + line_count))
        rows = self._terminals(place).reshape(-1, self._width)
        patterns[rows, np.arange(len(place))[:, None]] = np.vstack([new, existing.pattern[on]])
        patterns[terminal_count:, len(place) :] = np.eye(line_count)
        return FrequencyResponse(
            self._interpolation,
            buses,
            self.network.probe[buses],
            impedance=self._at_taps(self._among(buses), np.array(state.controls.taps)),
            patterns=patterns,
            series=np.concatenate([np.zeros(len(bank)), existing.series[on], np.zeros(line_count)]),
        )

    def existing_on(self, state: BankState) -> Bools:
        """Whether each existing capacitor is on."""
        step, on = self.network.existing.step, np.array(state.controls.existing_on, bool)
        return on[step] if len(on) else np.ones(len(step), bool)

    def existing_susceptance(self, state: BankState) -> tuple[Ints, Floats]:
        """Buses, and what balanced banks there would act like the existing ones that are on."""
        existing, on = self.network.existing, self.existing_on(state)
        buses, place = np.unique(self.network.watched_at[existing.bus[on]], return_inverse=True)
        squares = (existing.pattern[on] ** 2).sum(axis=1)
        on_probe = (existing.pattern[on] ** 2 * self.network.probe[existing.bus[on]]).sum(axis=1)
        balanced = np.where(buses[place] == existing.bus[on], on_probe, squares / self._width)
        return buses, np.bincount(place, balanced, len(buses)).astype(float)

    def reactance(self, buses: Ints) -> Floats:
        """The reactance among these buses, to balanced currents at the fundamental."""
        self.reduce_to(np.unique(buses))
        first = self._fixed_currents.shape[1] + self._width * self._place[buses]
        reactance = np.zeros((len(buses), len(buses)))
        for terminal, weight in enumerate(np.sqrt(self.network.probe[buses]).T):
            among = self._impedance[0][np.ix_(first + terminal, first + terminal)].imag
            reactance += among * np.outer(weight, weight)
        return reactance / float(self._interpolation.samples[0])

    def voltages(self, buses: Ints, currents: Floats) -> Floats:
        """Roughly, `reactance` from every bus to these, times the columns of `currents`."""
        first, impedance = self.network.terminals[:, :: self._width], self.network.impedance
        voltages: Floats = first.T @ impedance.voltages(0, first[:, buses] @ currents).imag
        return voltages / float(impedance.orders[0])

    def reduce_to(self, buses: Ints) -> None:
        """Find the impedance among these buses too: at one go, that is quicker than one by one."""
        new = buses[self._place[buses] < 0]
        if not len(new):
            return
        if (len(self._known) + len(new)) * self._width > _MOST_TERMINALS_KEPT:
            self._forget()
            new = buses
        self._place[new] = len(self._known) + np.arange(len(new))
        self._known = np.append(self._known, new)
        rows, columns = (self.network.terminals[:, self._terminals(b)] for b in (self._known, new))
        to_fixed = self._to_fixed(columns)
        added = np.concatenate([to_fixed, self.network.impedance.between(rows, columns)], axis=1)
        old = self._impedance.shape[1]
        self._impedance = np.block([[self._impedance, added[:, :old]], [added.transpose(0, 2, 1)]])

    def _among(self, buses: Ints) -> Complexes:
        """Per sample, the impedance among the buses' terminals and then the fixed ports."""
        self.reduce_to(buses)
        fixed = np.arange(self._fixed_currents.shape[1])
        ports = np.append(len(fixed) + self._terminals(self._place[buses]), fixed)
        return self._impedance[:, ports[:, None], ports]

    def _at_taps(self, impedance: Complexes, ratio: Floats) -> Complexes:
        """The impedance at these taps, without the tap changers' nodes, which come last."""
        taps = self.network.tap_changers
        if taps is None:
            return impedance
        rest, own = slice(-len(taps.nodes)), slice(-len(taps.nodes), None)
        change = taps.admittance_change(ratio if len(ratio) else taps.ratio)
        loop = np.eye(len(taps.nodes)) + change @ impedance[:, own, own]
        drawn = np.linalg.solve(loop, change @ impedance[:, own, rest])
        tapped: Complexes = impedance[:, rest, rest] - impedance[:, rest, own] @ drawn
        return tapped

    def _terminals(self, buses: Ints) -> Ints:
        return np.ravel(buses[:, None] * self._width + np.arange(self._width))
