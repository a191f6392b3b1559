"""A plan with its costs, voltages and violations."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.grid import Grid
from capalloc_cli.model.plan import Plan


@dataclass(frozen=True, order=True)
class ControlState:
    """Where the controls of the existing banks and the regulators rest in one power flow."""

    level: int
    existing_on: tuple[bool, ...] = ()  # per step of the existing banks; empty if all are on
    taps: tuple[float, ...] = ()  # per regulator


ViolationKind = Literal[
    "vmin_pu",
    "vmax_pu",
    "max_kw",
    "max_kva",
    "max_a",
    "min_power_factor",
    "min_leading_power_factor",
    "avoid_harmonics",
    "max_voltage_step_percent",
    "max_operations_per_day",
    "max_per_bus",
    "max_total",
    "max_sites",
    "budget",
    "candidates",
]


@dataclass(frozen=True)
class Violation:
    """A broken limit, at its worst within one level. Values are in the unit that `kind` names."""

    kind: ViolationKind
    element: str  # a bus or branch label; empty for a limit on the whole plan
    level: str | None
    value: float
    limit: float
    enforced: bool
    phase: int | None = None  # on an unbalanced circuit

    def to_phase(self, grid: Grid) -> int | None:
        """The other phase, if the limit is on a voltage from line to line."""
        is_voltage = self.kind in ("vmin_pu", "vmax_pu")
        return grid.to_phase(self.element, self.phase) if is_voltage else None


@dataclass(frozen=True, eq=False)
class LevelState:
    """The extremes of voltage span all years. The rest is the first year's, and on a full
    profile the mean over the level's hours.
    """

    name: str
    loss_kw: float
    loss_cost: float  # present value over the horizon
    vmin_pu: float
    vmin_bus: str
    vmax_pu: float
    vmax_bus: str
    source_kw: float
    source_kvar: float
    load_kw: float
    voltage_pu: Floats  # per node
    existing_share: Floats  # per existing bank, how much of it is in service
    vmin_phase: int | None = None  # on an unbalanced circuit

    @property
    def power_factor(self) -> float:
        """Of the sources together; negative when leading."""
        kva = math.hypot(self.source_kw, self.source_kvar)
        return math.copysign(abs(self.source_kw) / kva, self.source_kvar) if kva else 1.0


@dataclass(frozen=True)
class Energy:
    """The first year's balance. What is bought and generated is drawn by the loads or lost."""

    losses_mwh: float
    load_mwh: float
    bought_mwh: float  # net, at the sources
    peak_kw: float  # the most that the sources supply
    leading_hours: float  # in which kvar flow back into the sources


@dataclass(frozen=True, eq=False)
class Evaluation:
    plan: Plan
    levels: tuple[LevelState, ...]
    energy: Energy
    operating_costs: Mapping[str, float]  # the present value of each cost term that has a price
    peak_source_kva: float  # at the first year's highest load
    bank_cost: float  # the investment plus the present value of upkeep
    investment: float
    yearly_loss_cost: tuple[float, ...]  # each year of the horizon, undiscounted; all terms
    violations: tuple[Violation, ...]  # enforced ones first, then the worst first
    controls: tuple[ControlState, ...] = ()  # each state of the banks, at its two extremes of taps
    idle_banks: tuple[str, ...] = ()  # the existing banks that are on at no level in any year

    @property
    def loss_cost(self) -> float:
        return self.operating_costs.get("losses", 0.0)

    @property
    def capacity_cost(self) -> float:
        return self.operating_costs.get("capacity", 0.0)

    @property
    def total_cost(self) -> float:
        return sum(self.operating_costs.values()) + self.bank_cost

    @property
    def gross_cost(self) -> float:
        """With every part taken as positive. Shares are of this, since a total may be near zero."""
        return sum(map(abs, self.operating_costs.values())) + self.bank_cost

    @property
    def lowest_voltage(self) -> LevelState:
        """The level at which the voltage is lowest."""
        return min(self.levels, key=lambda level: level.vmin_pu)

    @property
    def feasible(self) -> bool:
        return not any(violation.enforced for violation in self.violations)
