"""A plan solved at one level: what every export is written from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from capalloc_cli.model.arrays import Complexes
from capalloc_cli.model.checks import ControlWiring
from capalloc_cli.model.network import BASE_KVA, Network
from capalloc_cli.model.plan import Bank, Change, Plan
from capalloc_cli.model.result import Result
from capalloc_cli.model.study import Level, Study


@dataclass(frozen=True)
class CircuitCommands:
    """What the solver ran on top of an OpenDSS circuit's own file."""

    changes: dict[str, list[str]]  # by the existing bank's name
    new_banks: dict[str, str]  # by the capacitor's name, one for each row of the plan
    conditions: list[str]  # the level and the accuracy
    start: tuple[str, ...] = ()  # from where the file leaves OpenDSS, to where the study starts


@dataclass(frozen=True, eq=False)
class Snapshot:
    result: Result
    level: Level
    voltage_pu: Complexes  # per node
    loss_kw: float
    capacitor_loss_kw: float | None  # with banks of constant impedance; None with no solution
    commands: CircuitCommands | None = None  # None for a balanced network
    wiring: ControlWiring | None = None  # None: the export holds no controllers

    @property
    def study(self) -> Study:
        return self.result.study

    @property
    def plan(self) -> Plan:
        return self.result.plan

    @cached_property
    def network(self) -> Network:
        """With the plan's changes carried out, and without the retuned banks that are off."""
        changes = (at if self.is_on(at) else Change(at.name) for at in self.plan.changes)
        return self.study.after(tuple(changes)).balanced

    @property
    def constant_power_banks(self) -> bool:
        return self.study.banks.model == "power" and self.commands is None

    def bus_of(self, bank: Bank) -> int:
        return self.study.grid.bus_index[bank.bus]

    def is_on(self, bank: Bank | Change) -> bool:
        return bank.on_levels is None or self.level.name in bank.on_levels

    @property
    def power_load_pu(self) -> Complexes:
        """Constant-power loads, and constant-current ones as they draw at the solved voltage."""
        buses = self.network.buses
        return self._scaled(buses.power_load_pu + buses.current_load_pu * np.abs(self.voltage_pu))

    @property
    def load_admittance_pu(self) -> Complexes:
        return self._scaled(self.network.buses.impedance_load_pu).conj()

    @property
    def generation_pu(self) -> Complexes:
        return self.level.generation_scale * self.network.buses.generation_pu

    def shunt_loss_kw(self, admittance_pu: Complexes) -> float:
        return float(BASE_KVA * admittance_pu.real @ np.abs(self.voltage_pu) ** 2)

    def _scaled(self, load_pu: Complexes) -> Complexes:
        scaled = self.level.scale * load_pu.real + 1j * self.level.kvar_scale * load_pu.imag
        return np.asarray(scaled, complex)
