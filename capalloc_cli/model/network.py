"""The two kinds of network: a balanced one in per unit, and an unbalanced OpenDSS circuit."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from capalloc_cli.model.arrays import Bools, Complexes, Floats, Ints
from capalloc_cli.model.grid import BALANCED_PHASE, ExistingBank, Grid
from capalloc_cli.model.plan import Change, banks_after
from capalloc_cli.model.words import listed

BASE_KVA = 1000.0
BASE_MVA = BASE_KVA / 1000
_ROUNDING_PU = 1e-13


@dataclass(frozen=True, eq=False)
class Buses:
    labels: tuple[str, ...]
    base_kv: Floats
    vmin_pu: Floats  # the network's own limits: 0 and inf where it has none
    vmax_pu: Floats
    # At load scale s a bus draws s·(power + current·|V| + impedance·|V|²).
    power_load_pu: Complexes
    current_load_pu: Complexes
    impedance_load_pu: Complexes
    generation_pu: Complexes  # at generation scale 1; only P where a generator holds the voltage
    held_voltage_pu: Floats  # NaN unless a generator holds the voltage; NaN at sources
    shunt_admittance_pu: Complexes  # existing capacitors (+j) and reactors; not counted as losses
    stub_admittance_pu: Complexes  # branches open at their far end; counted as losses


@dataclass(frozen=True, eq=False)
class Branches:
    """Closed lines and transformers: an ideal ratio at the from end, then a π section.

    The series current I obeys V_from/ratio − V_to = impedance·I. The impedance may be zero, but
    branches of zero impedance form no loop and join no two buses whose voltage is held.
    """

    labels: tuple[str, ...]
    from_bus: Ints
    to_bus: Ints
    impedance_pu: Complexes
    ratio: Complexes
    from_admittance_pu: Complexes  # on the π side of the ratio
    to_admittance_pu: Complexes
    is_transformer: Bools
    # Ratings hold at both ends; inf where there is none.
    max_active_pu: Floats
    max_apparent_pu: Floats
    max_from_current_pu: Floats
    max_to_current_pu: Floats


@dataclass(frozen=True, eq=False)
class Sources:
    bus: Ints
    voltage_pu: Complexes
    short_circuit_impedance_pu: Complexes  # NaN where unknown; the power flow does not use it


@dataclass(frozen=True, eq=False)
class Network:
    """On BASE_KVA and each bus's own base voltage. Closed branches join every bus to a source."""

    buses: Buses
    branches: Branches
    sources: Sources
    existing_banks: tuple[ExistingBank, ...] = ()  # the capacitors among the buses' shunts
    changes: tuple[Change, ...] = ()  # already carried out

    def after(self, changes: tuple[Change, ...]) -> "Network":
        """Only a bank's susceptance goes with it: active power on its row may be a load's."""
        names = {change.name for change in changes if change.action != "retune"}
        banks = banks_after(self.existing_banks, changes)
        shunts = self.buses.shunt_admittance_pu.copy()
        for sign, each in ((-1, self.existing_banks), (1, banks)):
            for bank in each:
                if bank.name in names:
                    bus = self.bus_index[bank.bus]
                    shunts[bus] += sign * 1j * bank.kvar_at(self.buses.base_kv[bus]) / BASE_KVA
        shunts.imag[np.abs(shunts.imag) < _ROUNDING_PU] = 0
        buses = replace(self.buses, shunt_admittance_pu=shunts)
        return replace(self, buses=buses, existing_banks=banks, changes=changes)

    @property
    def retuned(self) -> list[str]:
        return [change.name for change in self.changes if change.action == "retune"]

    def susceptance_pu(self, names: Collection[str]) -> Floats:
        """Per bus, of these existing banks."""
        kvar = np.zeros(self.bus_count)
        for bank in self.existing_banks:
            if bank.name in names:
                kvar[self.bus_index[bank.bus]] += self.grid.kvar_of(bank)
        return kvar / BASE_KVA

    @property
    def bus_count(self) -> int:
        return len(self.buses.labels)

    @property
    def branch_count(self) -> int:
        return len(self.branches.labels)

    @property
    def bus_index(self) -> dict[str, int]:
        return self.grid.bus_index

    @cached_property
    def grid(self) -> Grid:
        buses, branches = self.buses, self.branches
        return Grid(
            bus_labels=buses.labels,
            base_kv=buses.base_kv,
            load_kva=self.load_pu * BASE_KVA,
            generates=(buses.generation_pu != 0) | ~np.isnan(buses.held_voltage_pu),
            from_bus=branches.from_bus,
            to_bus=branches.to_bus,
            is_transformer=branches.is_transformer,
            source_bus=self.sources.bus,
            node_bus=np.arange(self.bus_count),
            node_phase=np.full(self.bus_count, BALANCED_PHASE),
            existing_banks=self.existing_banks,
            constant_power=not np.real([buses.current_load_pu, buses.impedance_load_pu]).any(),
        )

    @cached_property
    def load_pu(self) -> Complexes:
        """Each bus's load at scale 1 and 1 pu."""
        return self.buses.power_load_pu + self.buses.current_load_pu + self.buses.impedance_load_pu

    @cached_property
    def held_buses(self) -> Ints:
        """Buses where a generator holds the voltage."""
        return np.flatnonzero(~np.isnan(self.buses.held_voltage_pu))

    @cached_property
    def branch_shunt_admittance_pu(self) -> Complexes:
        """Per bus, the shunt admittance of its lines and transformers: part of the losses."""
        branches = self.branches
        total = self.buses.stub_admittance_pu.copy()
        from_admittance = branches.from_admittance_pu / np.abs(branches.ratio) ** 2
        np.add.at(total, branches.from_bus, from_admittance)
        np.add.at(total, branches.to_bus, branches.to_admittance_pu)
        return total

    @cached_property
    def total_shunt_admittance_pu(self) -> Complexes:
        return self.branch_shunt_admittance_pu + self.buses.shunt_admittance_pu


class Command(NamedTuple):
    """One OpenDSS command that is safe to run and refers to no file."""

    text: str
    file: str
    line: int  # 0 for a command that the reader added


@dataclass(frozen=True)
class Shapes:
    """The run of time over which loads follow their own shapes.

    Step k, from 0, is OpenDSS's solution k + 1 in that mode: the one at (k + 1) * step_hours.
    """

    mode: Literal["daily", "yearly"]
    step_hours: float
    step_count: int


@dataclass(frozen=True, eq=False)
class Circuit:
    """Plain data that refers to no file, so that it can be sent to another machine."""

    commands: tuple[Command, ...]  # they leave it as its file does, but in snapshot mode
    grid: Grid  # the energised part
    load_multiplier: float = 1.0  # the file's own, which the grid's loads include
    frequency_hz: float = 60.0
    ends_in_snapshot: bool = True  # whether the file itself leaves it in that mode
    shapes: Shapes | None = None  # None: the study follows none, and `commands` may lack them
    changes: tuple[Change, ...] = ()  # to existing banks, for the solver to apply
    tripped: tuple[str, ...] = ()  # the fuses, reclosers and relays that the file's own load opens
    skips_solutions: bool = False  # the file's, over time; they would have moved taps and switches
    assumed: tuple[str, ...] = ()  # the last of `commands`, which the study adds to the file's
    cautions: tuple[str, ...] = ()  # warnings that put any answer in doubt


def trip_words(devices: Sequence[str]) -> str:
    return listed([f"{n} {'blows' if n.startswith('Fuse.') else 'trips'}" for n in devices], 5)


def quoted(name: str) -> str:
    """As one word of a command."""
    if not any(mark in name for mark in " \t,=!/"):
        return name
    return f"'{name}'" if '"' in name else f'"{name}"'
