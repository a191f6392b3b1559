"""The question put to a method: network, load levels, prices, banks on offer and limits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import repeat
from typing import Literal

import numpy as np

from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.checks import near_band
from capalloc_cli.model.evaluation import ViolationKind
from capalloc_cli.model.grid import ExistingBank, Grid
from capalloc_cli.model.network import Circuit, Network
from capalloc_cli.model.plan import Change, banks_after
from capalloc_cli.model.settings import Settings


@dataclass(frozen=True)
class Level:
    name: str = "medium"
    scale: float = 1.0
    hours: float = 6760.0
    generation_scale: float = 1.0
    vmin_pu: float | None = None  # these replace the study's limits at this level
    vmax_pu: float | None = None
    reactive_scale: float | None = None  # of the loads' kvar, where it is not `scale`
    shape_step: int | None = None  # of a circuit's own load shapes; the scales then only describe
    set_point_scale: float | None = None  # of the voltages that the sources and regulators hold
    banks_off: tuple[str, ...] = ()  # the retuned banks that are then off, once changes are made

    @property
    def kvar_scale(self) -> float:
        return self.scale if self.reactive_scale is None else self.reactive_scale


@dataclass(frozen=True, eq=False)
class Profile:
    """The rows of a load profile, each assigned to the level that stands for it."""

    scale: Floats
    generation_scale: Floats
    hours: Floats
    level: Ints
    reactive_scale: Floats | None = None  # of the loads' kvar, where it is not `scale`
    shape_step: Ints | None = None  # as a level's
    step_hours: Floats | None = None  # each row's own duration, where the rows are in time order

    @property
    def kvar_scale(self) -> Floats:
        return self.scale if self.reactive_scale is None else self.reactive_scale


@dataclass(frozen=True)
class Costs:
    energy_per_kwh: float = 0.06
    demand_per_kw: float = 0.0
    horizon_years: int = 1
    discount_rate: float = 0.0
    load_growth: float = 0.0
    upkeep_share: float = 0.0  # of the investment, each year
    capacity_per_kva: float = 0.0  # yearly, on the sources' kVA at the highest load
    currency: str = "$"  # a label only
    consumption_per_kwh: float = 0.0  # on the change in what the loads draw, from the base case
    consumption_per_kw: float = 0.0  # yearly, on that change at the highest load
    reactive_per_kvarh: float = 0.0  # on each source's lagging kvar beyond its free share
    reactive_free_share: float = 0.0  # of the kW that the source supplies

    @property
    def least_total(self) -> float:
        """What no plan can cost less than, whatever the network."""
        return -np.inf if self.consumption_per_kwh or self.consumption_per_kw else 0.0

    @property
    def off_peak(self) -> "Costs":
        """Without the charges that fall on the highest load alone."""
        return replace(self, demand_per_kw=0.0, capacity_per_kva=0.0, consumption_per_kw=0.0)

    @property
    def discount_factors(self) -> Floats:
        """Present value of 1 paid at the end of each year."""
        return (1 + self.discount_rate) ** -np.arange(1.0, self.horizon_years + 1)

    @property
    def ownership_factor(self) -> float:
        """Present cost of each unit invested, upkeep included."""
        return 1 + self.upkeep_share * float(self.discount_factors.sum())


@dataclass(frozen=True)
class BankSize:
    kvar: float = 150.0
    cost_per_kvar: float = 4.0


@dataclass(frozen=True)
class ExistingBankCosts:
    """An action with no price is not allowed."""

    move_cost: float | None = None
    remove_cost: float | None = None
    retune_cost: float | None = None

    def of(self, action: str) -> float | None:
        price: float | None = getattr(self, f"{action}_cost")
        return price


@dataclass(frozen=True, eq=False)
class BankRules:
    candidates: Ints  # ascending bus indices, forbidden buses already taken out
    sizes: tuple[BankSize, ...] = (BankSize(),)  # distinct, ascending in kvar
    max_per_bus: int = 3
    max_total: int | None = None
    budget: float | None = None  # on the investment
    site_cost: float = 0.0
    model: Literal["power", "impedance"] = "power"
    switched_extra_cost: float | None = None  # None: fixed banks only
    control: Literal["kvar", "voltage"] | None = None  # None: switched banks get a schedule only
    connection: Literal["wye", "delta"] | None = None  # None: whichever suits the bus's grounding
    max_sites: int | None = None  # buses with new or moved banks
    existing: ExistingBankCosts | None = None  # None: existing banks stay where they are


@dataclass(frozen=True)
class Limits:
    vmin_pu: float | None = None
    vmax_pu: float | None = None
    min_power_factor: float | None = None  # at each source, leading or lagging
    max_loading_percent: float = 100.0  # of each branch rating
    enforce: bool = True
    enforce_network: bool = True  # whether the network's own ratings and bus limits constrain too
    scope: Literal["primary", "all"] = "primary"  # a circuit's nodes that have voltage limits
    max_voltage_step_percent: float | None = None
    avoid_harmonics: tuple[float, ...] = ()
    load_damping: bool = False  # in the frequency scan
    max_operations_per_day: float | None = None
    min_leading_power_factor: float | None = None  # in place of min_power_factor on that side
    existing_violations: Literal["cure", "no_worse"] = "cure"

    @property
    def power_factors(self) -> tuple[float, float]:
        """The least when lagging, and when leading; 0 where there is no limit."""
        lagging = self.min_power_factor or 0.0
        return lagging, self.min_leading_power_factor or lagging


# A kind of limit, the label of its bus or branch, and the phase.
LimitKey = tuple[ViolationKind, str, int | None]
POWER_FACTOR_KINDS: tuple[ViolationKind, ...] = ("min_power_factor", "min_leading_power_factor")


@dataclass(frozen=True, eq=False)
class OperatingPoints:
    """The power flows that give a plan its cost: each level, in each year whose load differs."""

    level: Ints
    year: Ints  # from 1
    scale: Floats
    reactive_scale: Floats
    generation_scale: Floats
    hours: Floats  # in a year
    at_peak: Bools  # the highest load of its year
    discount: Floats  # the present value of 1 in each of the years that the point stands for
    price_per_kw: Floats  # of losses, as a present value
    growth: Floats  # the part of `scale` that comes from load growth
    shape_step: Ints  # -1 where the loads follow no shapes
    limited: Bools  # false for a mean of a profile's rows, a state that may never occur

    def __len__(self) -> int:
        return len(self.level)

    def price(self, per_hour: float, yearly_at_peak: float) -> Floats:
        """Per point, the present value of one unit of something that has these prices."""
        return self.discount * (per_hour * self.hours + yearly_at_peak * self.at_peak)


@dataclass(frozen=True, eq=False)
class Study:
    name: str
    network: Network | Circuit
    banks: BankRules
    levels: tuple[Level, ...] = (Level(),)
    costs: Costs = Costs()
    limits: Limits = Limits()
    settings: Settings = field(default_factory=Settings)
    profile: Profile | None = None  # where `levels` were reduced from one
    hourly: bool = False  # evaluate on the profile's rows in place of the levels
    check_rows: tuple[
        int, ...
    ] = ()  # of the profile: they cost nothing, but are held to the limits
    at_set_points: bool = False  # losses with each regulator at its set point, to rank plans by
    in_band: bool = False  # voltage limits hold wherever in their bands the regulators rest
    on_equivalent: bool = False  # a circuit's power flows may be those of a reduced equivalent
    years: tuple[int, ...] = ()  # ascending from 1, with the last: only these are solved
    # With `no_worse`, how far each limit that the user's base case breaks gives way: in per unit,
    # in power factor, or as a share of a rating. It is keyed by label, so that it holds in any part
    # of the network and after any change to it. None: not yet found.
    allowances: Mapping[LimitKey, float] | None = None
    cvr_factor: float | None = None  # the network's loads already follow it
    unchanged: Network | Circuit | None = None  # the network before its `changes`, if it has any

    @property
    def grid(self) -> Grid:
        return self.network.grid

    @property
    def balanced(self) -> Network:
        """The network, for code that only balanced ones reach."""
        assert isinstance(self.network, Network)
        return self.network

    @property
    def circuit(self) -> Circuit:
        """For code that only OpenDSS circuits reach."""
        assert isinstance(self.network, Circuit)
        return self.network

    @property
    def longest_level(self) -> Level:
        """The level with the most hours; the first of them if several tie."""
        return max(self.levels, key=lambda level: level.hours)

    @property
    def voltage_limits_pu(self) -> tuple[list[float], list[float]]:
        """Per level, the study's own lowest and highest voltage: 0 and inf where it sets none."""

        def first(*values: float | None) -> float:
            return next(value for value in values if value is not None)

        return (
            [first(level.vmin_pu, self.limits.vmin_pu, 0.0) for level in self.levels],
            [first(level.vmax_pu, self.limits.vmax_pu, np.inf) for level in self.levels],
        )

    def allowance(
        self, kind: ViolationKind, labels: Sequence[str], phases: Ints | None = None
    ) -> Floats:
        """How far this kind of limit gives way at each of these buses or branches."""
        if not (allowances := self.allowances):
            return np.zeros(len(labels))
        each = zip(labels, repeat(None) if phases is None else phases.tolist(), strict=False)
        return np.array([allowances.get((kind, *place), 0.0) for place in each])

    def least_power_factors(self, *, enforced: bool) -> Floats:
        """Lagging and leading, per source; 0 where there is no limit."""
        labels = [self.grid.bus_labels[bus] for bus in self.grid.source_bus]
        least = np.outer(self.limits.power_factors, np.ones(len(labels)))
        if enforced:
            least -= [self.allowance(kind, labels) for kind in POWER_FACTOR_KINDS]
        return np.where(self.limits.enforce or not enforced, np.maximum(least, 0), 0)

    def avoided_band(self, harmonic: float) -> tuple[float, float]:
        """Under `no_worse`, it reaches no further than the base case's nearest resonance."""
        reach = (self.allowances or {}).get(("avoid_harmonics", f"{harmonic:g}", None), np.inf)
        low, high = near_band(harmonic)
        return max(low, harmonic - reach), min(high, harmonic + reach)

    def forbids_resonance(self, order: float) -> bool:
        bands = map(self.avoided_band, self.limits.avoid_harmonics if self.limits.enforce else ())
        return any(low <= order <= high for low, high in bands)

    def connection_at(self, bus: str) -> Literal["wye", "delta"] | None:
        """That of a new bank. A balanced network has one only if the user gave it."""
        if self.banks.connection or self.grid.grounded is None:
            return self.banks.connection
        return "wye" if self.grid.grounded[self.grid.bus_index[bus]] else "delta"

    def after(self, changes: tuple[Change, ...]) -> "Study":
        """With existing banks moved, removed and retuned, unless that is already done."""
        network = self.network
        if not changes or changes == network.changes:
            return self
        assert not network.changes
        schedules = {at.name: at.on_levels for at in changes if at.on_levels is not None}
        levels = tuple(
            replace(at, banks_off=tuple(n for n, on in schedules.items() if at.name not in on))
            for at in self.levels
        )
        changed = replace(self, levels=levels, unchanged=network)
        if isinstance(network, Network):
            return replace(changed, network=network.after(changes))
        grid = replace(self.grid, existing_banks=banks_after(self.grid.existing_banks, changes))
        return replace(changed, network=replace(network, grid=grid, changes=changes))

    def change_outlay(self, change: Change) -> tuple[float, float]:
        """What the work costs, and what any equipment costs."""
        work = self.banks.existing.of(change.action) if self.banks.existing else None
        assert work is not None
        if change.action != "retune" or self.grid.existing_bank[change.name].controlled:
            return work, 0.0
        assert self.banks.switched_extra_cost is not None
        return work, self.banks.switched_extra_cost

    def may_retune(self, bank: ExistingBank) -> bool:
        rules = self.banks
        if bank.pinned or rules.existing is None or rules.existing.retune_cost is None:
            return False
        return bank.controlled or rules.switched_extra_cost is not None

    @property
    def has_schedules(self) -> bool:
        """Whether a plan may switch some bank by level."""
        may_buy = self.banks.switched_extra_cost is not None
        return may_buy or any(map(self.may_retune, self.grid.existing_banks))

    def level_alone(self, level: Level) -> "Study":
        return replace(self, levels=(level,), profile=None, hourly=False, check_rows=())

    def on_full_profile(self) -> "Study":
        return replace(self, hourly=True)

    @cached_property
    def points(self) -> OperatingPoints:
        rows = self.profile if self.hourly and self.profile else self._levels_as_rows()
        yearly_price = self.costs.energy_per_kwh * rows.hours
        paid = len(rows.scale) - (0 if self.hourly else len(self.check_rows))
        at_peak = np.arange(len(rows.scale)) == np.argmax(rows.scale[:paid])
        yearly_price[at_peak] += self.costs.demand_per_kw
        shape_step = np.full(len(at_peak), -1) if rows.shape_step is None else rows.shape_step
        discount = self.costs.discount_factors
        if self.costs.load_growth == 0:
            discount = discount.sum(keepdims=True)
        years = np.arange(len(discount))
        growth = (1 + self.costs.load_growth) ** years
        if self.years:
            # A plan's saving is very nearly linear in the load, so each year's present value is
            # shared between the nearest years that are solved, by how near its load is to theirs.
            years, rising = np.array(self.years) - 1, np.sign(self.costs.load_growth) * growth
            shares = [np.interp(rising, rising[years], own) for own in np.eye(len(years))]
            discount, growth = np.array(shares) @ discount, growth[years]
        return OperatingPoints(
            level=np.tile(rows.level, len(years)),
            year=np.repeat(years + 1, len(rows.level)),
            scale=np.outer(growth, rows.scale).ravel(),
            reactive_scale=np.outer(growth, rows.kvar_scale).ravel(),
            generation_scale=np.tile(rows.generation_scale, len(years)),
            hours=np.tile(rows.hours, len(years)),
            at_peak=np.tile(at_peak, len(years)),
            discount=np.repeat(discount, len(rows.level)),
            price_per_kw=np.outer(discount, yearly_price).ravel(),
            growth=np.repeat(growth, len(rows.level)),
            shape_step=np.tile(shape_step, len(years)),
            limited=np.tile(self._occurs(rows), len(years)),
        )

    def _occurs(self, rows: Profile) -> Bools:
        occurs = np.ones(len(rows.level), bool)
        if self.profile and not self.hourly:
            level = self.profile.level
            same = np.isclose(self.profile.scale, rows.scale[level], rtol=1e-12)
            same &= np.isclose(self.profile.kvar_scale, rows.kvar_scale[level], rtol=1e-12)
            same &= np.isclose(
                self.profile.generation_scale, rows.generation_scale[level], rtol=1e-12
            )
            occurs[: len(self.levels)] = np.bincount(level, same, len(self.levels)) > 0
        return occurs

    def _levels_as_rows(self) -> Profile:
        rows = [(at.scale, at.kvar_scale, at.generation_scale, at.hours) for at in self.levels]
        level = list(range(len(rows)))
        for row in self.check_rows:
            profile = self.profile
            assert profile is not None
            scales = profile.scale, profile.kvar_scale, profile.generation_scale
            rows.append((scales[0][row], scales[1][row], scales[2][row], 0.0))
            level.append(profile.level[row])
        scale, reactive_scale, generation_scale, hours = np.array(rows, float).T
        steps = [-1 if at.shape_step is None else at.shape_step for at in self.levels]
        shaped = self.profile.shape_step if self.profile else None
        steps += [-1 if shaped is None else shaped[row] for row in self.check_rows]
        return Profile(
            scale, generation_scale, hours, np.array(level), reactive_scale, np.array(steps)
        )
