"""What the checks of a plan find: resonances, voltage steps and controller settings."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from capalloc_cli.model.arrays import Bools, Floats
from capalloc_cli.model.evaluation import Violation

HARMONICS = (5, 7, 11, 13)  # those that six-pulse converters draw most
NEAR_SHARE = 0.1  # an order within this share of a harmonic is near it
CLEARLY_WORSE = 1.5  # the amplification that takes a harmonic of 2% to IEEE 519's limit of 3%
ControlType = Literal["kvar", "voltage"]
BASE_VOLTS = 120.0  # 1 pu, as a controller's voltage transformer gives it
WANTED_SHARE = 0.97  # of the schedule's saving
FIRST_DELAY_S = 120  # after the regulators, which usually wait under a minute
DELAY_STEP_S = 15


def near_band(harmonic: float) -> tuple[float, float]:
    """The orders near a harmonic once rounded to a decimal, so that those which print alike are
    judged alike."""
    lowest = math.ceil(round(10 * harmonic * (1 - NEAR_SHARE), 9))
    highest = math.floor(round(10 * harmonic * (1 + NEAR_SHARE), 9))
    return (lowest - 0.5) / 10, (highest + 0.5) / 10


def joined_bands(each: Iterable[tuple[float, float]]) -> list[tuple[float, float]]:
    """The bands in ascending order, with those that overlap made one."""
    bands: list[tuple[float, float]] = []
    for low, high in sorted(each):
        if bands and low <= bands[-1][1]:
            low = bands.pop()[0]
        bands.append((low, high))
    return bands


def near_harmonic(order: float, harmonics: Iterable[float] = HARMONICS) -> float | None:
    """The nearest of the harmonics that an order is near."""
    near = [each for each in harmonics if near_band(each)[0] <= order <= near_band(each)[1]]
    return min(near, key=lambda each: abs(round(order, 1) / each - 1), default=None)


@dataclass(frozen=True)
class Resonance:
    """A peak of impedance against order, at the bus where it is highest."""

    order: float
    bus: str
    impedance_ohm: float  # per phase
    near_harmonic: float | None  # among HARMONICS and those that the study avoids
    at_harmonic_ohm: float = 0.0  # the bus's impedance at that harmonic itself
    amplification: float | None = None  # that, over the most that it is without the plan
    is_new: bool = False  # without the plan, no resonance is near that harmonic

    @property
    def is_the_plans_doing(self) -> bool:
        """Whether the plan creates it near a harmonic, or makes one clearly worse."""
        return (self.amplification or 0) > (1 if self.is_new else CLEARLY_WORSE)


@dataclass(frozen=True, eq=False)
class StateScan:
    """One state of the banks."""

    levels: tuple[str, ...]  # at which it occurs
    banks: int  # the same number for states that have the same banks on
    connected_kvar: float  # of new and existing banks
    resonances: tuple[Resonance, ...]  # lowest first
    orders: Floats
    impedance_ohm: dict[str, Floats]  # per order, at the buses of the first few resonances


@dataclass(frozen=True, eq=False)
class FrequencyScan:
    states: tuple[StateScan, ...]
    harmonics: tuple[float, ...]  # those that are warned of
    highest_order: float
    load_damping: bool
    infinite_source: bool  # some source has no stated strength

    @property
    def resonances(self) -> list[tuple[Resonance, StateScan]]:
        """Those of every state, lowest first."""
        found = [(each, state) for state in self.states for each in state.resonances]
        return sorted(found, key=lambda pair: pair[0].order)


@dataclass(frozen=True)
class Unrestricted:
    """The best plan found with no limit on resonance or on the voltage step."""

    total_cost: float  # on the study's levels
    feasible: bool  # within the other limits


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
        """The order with the most capacitors on."""
        return self.resonances[0].order if self.resonances else None

    @property
    def near_harmonics(self) -> tuple[float, ...]:
        return tuple(sorted({state.near_harmonic or 0 for state in self.resonances} - {0}))


@dataclass(frozen=True, eq=False)
class Controller:
    """That of each bank in one row of a plan. Each further bank there waits DELAY_STEP_S longer.

    Settings are in three-phase kvar flowing into the bus, or in volts on BASE_VOLTS.
    """

    on: float
    off: float
    step: float  # the most that one bank moves its own reading
    delay_s: int
    operations_per_day: int  # of one bank, on its busiest day
    mean_operations_per_day: float
    is_on: Bools  # per step of the first year, and bank


@dataclass(frozen=True, eq=False)
class ControlledPlan:
    """The plan under its controllers in place of its schedule. Costs are over the horizon."""

    type: ControlType
    controllers: dict[int, Controller]  # by place in `Plan.rows`
    in_time_order: bool  # or else the load went up and down, once a day
    rows: tuple[int, ...]  # per step of a year, the level or the row of the profile
    total_cost: float
    saving: float
    scheduled_saving: float
    first_year_loss_kwh: float
    violations: tuple[Violation, ...]
    further_resonances: tuple[Resonance, ...]  # near a harmonic, in states that the schedule lacks
    other: "ControlledPlan | None" = None  # under the other type of control, if this falls short

    @property
    def share_of_saving(self) -> float | None:
        return self.saving / self.scheduled_saving if self.scheduled_saving > 0 else None

    @property
    def feasible(self) -> bool:
        return not any(violation.enforced for violation in self.violations)

    @property
    def falls_short(self) -> bool:
        share = self.share_of_saving
        return not self.feasible or (share is not None and share < WANTED_SHARE)


@dataclass(frozen=True)
class Sensor:
    """The terminal of an OpenDSS element at which a controller reads its kvar."""

    kind: str
    name: str
    terminal: int


@dataclass(frozen=True)
class ControlWiring:
    sensors: dict[str, Sensor]  # by bus
    commands: list[str]  # that prepare a circuit for the controllers
