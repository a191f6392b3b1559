"""What one bank does to its own bus."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LoneResonance:
    """Where one state of a bus's capacitors would resonate if the network had no others.

    The JSON keeps it for the scripts that read it. People are shown the frequency scan instead.
    """

    connected_kvar: float  # new banks that are on, plus the capacitors already there
    order: float
    near_harmonic: float | None


@dataclass(frozen=True)
class BankCheck:
    """One row of a plan. Rows on the same bus share their resonances. Every number is finite."""

    bus: str
    kvar: float
    count: int
    switched: bool
    short_circuit_mva: float | None  # None: infinite, with no impedance up to an infinite source
    reactance_ohm: float  # of the short-circuit impedance; it sets the rise
    infinite_source: bool  # a source that feeds this bus has no stated strength
    voltage_rise_percent: float  # on switching in one bank of `kvar`
    existing_kvar: float
    resonances: tuple[LoneResonance, ...]  # most kvar first; none without inductive reactance

    @property
    def resonant_order(self) -> float | None:
        """With the most capacitors on."""
        return self.resonances[0].order if self.resonances else None

    @property
    def near_harmonics(self) -> tuple[float, ...]:
        return tuple(sorted({state.near_harmonic or 0 for state in self.resonances} - {0}))
