"""A first look at what a bank does to its bus. It is a screen, not a harmonic study."""

from dataclasses import dataclass

HARMONICS = (5, 7, 11, 13)  # those that six-pulse converters draw most
NEAR_SHARE = 0.1  # an order within this share of a harmonic is near it


@dataclass(frozen=True)
class Resonance:
    """One state of a bus's capacitors, and the harmonic order at which it resonates."""

    connected_kvar: float  # new banks that are on, plus the capacitors already there
    order: float
    near_harmonic: int | None  # the one of HARMONICS that the order is near


@dataclass(frozen=True)
class BankScreen:
    """One row of a plan. Rows on the same bus share their resonances. Every number is finite."""

    bus: str
    kvar: float
    count: int
    switched: bool
    short_circuit_mva: float | None  # None: infinite, with no impedance up to an infinite source
    reactance_ohm: float  # of the short-circuit impedance; it sets the rise and the orders
    infinite_source: bool  # a source that feeds this bus has no stated strength
    voltage_rise_percent: float  # on switching in one bank of `kvar`
    existing_kvar: float
    resonances: tuple[Resonance, ...]  # most kvar first; none without inductive reactance

    @property
    def resonant_order(self) -> float | None:
        """With the most capacitors on."""
        return self.resonances[0].order if self.resonances else None

    @property
    def near_harmonics(self) -> tuple[int, ...]:
        return tuple(sorted({state.near_harmonic or 0 for state in self.resonances} - {0}))
