"""A network reduced to the buses that hold banks, from which any state of them is scanned."""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.engine.harmonics.charging import reduced_charging
from capalloc_cli.engine.harmonics.network import HarmonicNetwork, Interpolation
from capalloc_cli.engine.harmonics.response import Response
from capalloc_cli.model.arrays import Bools, Complexes, Floats, Ints
from capalloc_cli.model.network import BASE_KVA

_MOST_TERMINALS_KEPT = 900


@dataclass(frozen=True, eq=False)
class BankState:
    """The banks that are on."""

    buses: Ints  # of new banks, ascending
    kvar: Floats
    existing_on: Bools  # per step of the existing banks

    @property
    def key(self) -> bytes:
        return self.buses.tobytes() + self.kvar.tobytes() + self.existing_on.tobytes()


class Scanner:
    def __init__(self, network: HarmonicNetwork, highest_order: float) -> None:
        self.network = network
        self._interpolation = Interpolation(network.impedance.orders)
        self._charging = reduced_charging(network, highest_order)
        self.highest_order = self._charging.highest_order
        self._width = network.probe.shape[1]
        self._forget()

    def response(self, state: BankState) -> Response:
        """At the buses of the banks that are on, and those where the lines alone resonate."""
        existing, on = self.network.existing, self.existing_on(state)
        buses = np.unique(np.concatenate([state.buses, existing.bus[on], self._charging.buses]))
        bank, terminal = np.nonzero(self.network.in_bank[state.buses])
        new = np.eye(self._width)[terminal] * np.sqrt(state.kvar[bank, None] / BASE_KVA)
        place = np.searchsorted(buses, np.append(state.buses[bank], existing.bus[on]))
        line_count, terminal_count = self._charging.own.shape[1], len(buses) * self._width
        patterns = np.zeros((terminal_count + line_count, len(place) + line_count))
        rows = self._terminals(place).reshape(-1, self._width)
        patterns[rows, np.arange(len(place))[:, None]] = np.vstack([new, existing.pattern[on]])
        patterns[terminal_count:, len(place) :] = np.eye(line_count)
        return Response(
            self._interpolation,
            buses,
            self.network.probe[buses],
            impedance=self._among(buses, buses),
            patterns=patterns,
            series=np.concatenate([np.zeros(len(bank)), existing.series[on], np.zeros(line_count)]),
        )

    def existing_on(self, state: BankState) -> Bools:
        """Per existing capacitor."""
        step = self.network.existing.step
        return state.existing_on[step] if len(state.existing_on) else np.ones(len(step), bool)

    def mode_slopes(self, response: Response, modes: Ints, buses: Ints) -> Floats:
        """Per mode and bus, how 1/order² grows with a new bank's rating in per unit."""
        self.reduce_to(np.union1d(buses, response.buses))
        reactance = self._among(buses, response.buses)[0].imag / self._interpolation.samples[0]
        voltage = reactance[: len(buses) * self._width] @ response.mode_currents[:, modes]
        squared = voltage.reshape(len(buses), self._width, len(modes)) ** 2
        slopes: Floats = np.einsum("bt,btm->mb", self.network.in_bank[buses], squared)
        return slopes * response.mode_orders[modes, None] ** 2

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
        to_lines = np.array([(columns.T @ each).T for each in self._charging.voltages])
        added = np.concatenate([to_lines, self.network.impedance.between(rows, columns)], axis=1)
        old = self._impedance.shape[1]
        self._impedance = np.block([[self._impedance, added[:, :old]], [added.transpose(0, 2, 1)]])

    def _forget(self) -> None:
        self._known: Ints = np.zeros(0, np.int64)
        self._place: Ints = np.full(len(self.network.probe), -1)
        self._impedance: Complexes = self._charging.own  # the lines' modes, then known terminals

    def _among(self, rows: Ints, columns: Ints) -> Complexes:
        """Between two lists of buses, each as its terminals followed by the lines' modes."""
        self.reduce_to(columns)
        lines = np.arange(self._charging.own.shape[1])
        down, across = (
            np.append(len(lines) + self._terminals(self._place[buses]), lines)
            for buses in (rows, columns)
        )
        return self._impedance[:, down[:, None], across]

    def _terminals(self, buses: Ints) -> Ints:
        return np.ravel(buses[:, None] * self._width + np.arange(self._width))
