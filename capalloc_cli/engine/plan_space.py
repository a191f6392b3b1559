"""Plans as arrays, so that many can be solved together; and whether a plan suits its study."""

from dataclasses import dataclass, replace

import numpy as np

from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.grid import ExistingBank
from capalloc_cli.model.plan import Bank, Change, Changes, Plan
from capalloc_cli.model.study import Study
from capalloc_cli.model.words import listed

_SAME_VOLTAGE_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class PlanBatch:
    sites: Ints  # distinct bus indices
    kvar: Floats  # in service, per plan, site and column: one column for each level, or one for all
    investment: Floats  # per plan
    bank_count: Ints
    held: Ints | None = None  # new banks, per plan and site
    largest_kvar: Floats | None = None  # of one of them, where voltage steps are limited
    changes: Changes = ()  # to the existing banks, the same in every plan
    arrivals: tuple[int, ...] = ()  # the bus of each moved bank
    work_cost: float = 0.0  # the part of the investment that buys no equipment

    def __len__(self) -> int:
        return len(self.investment)

    @property
    def site_count(self) -> Ints:
        new = self.kvar.any(axis=2)
        if self.arrivals:
            new &= ~np.isin(self.sites, self.arrivals)
        count: Ints = new.sum(axis=1) + len(set(self.arrivals))
        return count

    def in_service(self, plan: Ints | int, level: Ints | int) -> Floats:
        """The kvar at each site, for a plan at a level; or a row of them for each such pair."""
        return self.kvar[plan, :, level * (self.kvar.shape[2] > 1)]

    def bank_cost(self, study: Study) -> Floats:
        """Per plan, the present value. Work bears no upkeep."""
        return (self.investment - self.work_cost) * study.costs.ownership_factor + self.work_cost

    def with_changes(self, study: Study, changes: Changes) -> "PlanBatch":
        """A bus pays the site cost once, whether its banks are new or moved."""
        if not changes:
            return self
        arrivals = tuple(study.grid.bus_index[at.to_bus or ""] for at in changes if at.is_move)
        work, equipment = np.sum([study.change_outlay(each) for each in changes], axis=0).tolist()
        batch = replace(self, changes=changes, arrivals=arrivals, work_cost=work)
        sites = study.banks.site_cost * (batch.site_count - self.site_count)
        return replace(batch, investment=self.investment + sites + equipment + work)

    @classmethod
    def of(cls, study: Study, plan: Plan) -> "PlanBatch":
        """A batch of one plan, which need not keep to the study's rules on banks."""
        _check_names(study, plan)
        rules, bus_index = study.banks, study.grid.bus_index
        sites = sorted({bus_index[bank.bus] for bank in plan.banks})
        position = {bus: site for site, bus in enumerate(sites)}
        kvar = np.zeros((1, len(sites), len(study.levels)))
        investment = rules.site_cost * len(sites)
        for bank in plan.banks:
            kvar[0, position[bus_index[bank.bus]]] += (
                bank.count * bank.kvar * _in_service(study, bank)
            )
            investment += bank.count * _bank_price(study, bank)
        outlay = np.array([investment]), np.array([plan.bank_count])
        return cls(np.array(sites, np.int64), kvar, *outlay).with_changes(study, plan.changes)


class PlanSpace:
    """Plans as counts[site, size, column]: the banks of each size in service in each column.

    A single column means fixed banks. With one column a level, the fewest in service are fixed
    and the rest switched, which is the cheapest way to build that schedule. The axes before size
    and column may be any.
    """

    def __init__(self, study: Study, sites: Ints) -> None:
        self.study = study
        self.sites = np.asarray(sites, np.int64)
        self.size_kvar = np.array([size.kvar for size in study.banks.sizes], float)
        self.size_price = self.size_kvar * [size.cost_per_kvar for size in study.banks.sizes]
        self.switch_price = study.banks.switched_extra_cost or 0.0

    def batch(self, counts: Ints, changes: Changes = ()) -> PlanBatch:
        """The plans in counts[plan, site, size, column]."""
        used = np.flatnonzero(counts.any(axis=(0, 2, 3)))
        counts = counts[:, used]
        held, largest_kvar = counts.max(axis=3).sum(axis=2, dtype=np.int64), None
        if self.study.limits.max_voltage_step_percent is not None:
            largest_kvar = self.largest_kvar(counts)
        outlay = self.site_investment(counts).sum(axis=1), held.sum(axis=1)
        batch = PlanBatch(self.sites[used], self.kvar(counts), *outlay, held, largest_kvar)
        return batch.with_changes(self.study, changes)

    def largest_kvar(self, counts: Ints) -> Floats:
        largest: Floats = (counts.any(axis=-1) * self.size_kvar).max(axis=-1)
        return largest

    def kvar(self, counts: Ints | Floats) -> Floats:
        """In service, per column."""
        kvar: Floats = np.einsum("...sc,s->...c", counts, self.size_kvar)
        return kvar

    def site_investment(self, counts: Ints) -> Floats:
        installed = counts.max(axis=-1)
        investment: Floats = np.einsum("...s,s->...", installed, self.size_price)
        if counts.shape[-1] > 1:
            investment += self.switch_price * (installed - counts.min(axis=-1)).sum(axis=-1)
        if self.study.banks.site_cost:
            investment += self.study.banks.site_cost * installed.any(axis=-1)
        return investment

    def plan(self, counts: Ints, changes: Changes = ()) -> Plan:
        labels = self.study.grid.bus_labels
        names = [level.name for level in self.study.levels]
        banks = []
        for site, size in zip(*np.nonzero(counts.any(axis=2)), strict=True):
            bus, kvar = labels[self.sites[site]], float(self.size_kvar[size])
            schedule = counts[site, size].tolist()
            below = 0
            for step in sorted(set(schedule) - {0}):
                on_levels = None
                if step > min(schedule):
                    on_levels = tuple(
                        name for name, on in zip(names, schedule, strict=True) if on >= step
                    )
                banks.append(Bank(bus, kvar, step - below, on_levels))
                below = step
        return Plan(tuple(banks), changes)

    def counts(self, plan: Plan) -> Ints:
        """Those of a plan whose buses are among the sites and whose sizes are in the catalogue."""
        switched = any(bank.switched for bank in plan.banks)
        columns = len(self.study.levels) if switched else 1
        counts = np.zeros((len(self.sites), len(self.size_kvar), columns), np.int64)
        site_of_bus = {bus: site for site, bus in enumerate(self.sites.tolist())}
        for bank in plan.banks:
            site = site_of_bus[self.study.grid.bus_index[bank.bus]]
            size = self.size_kvar.tolist().index(bank.kvar)
            counts[site, size] += bank.count * _in_service(self.study, bank)[:columns]
        return counts


def _in_service(study: Study, bank: Bank) -> Ints:
    on = [bank.on_levels is None or level.name in bank.on_levels for level in study.levels]
    return np.array(on, np.int64)


def _bank_price(study: Study, bank: Bank) -> float:
    """A size outside the catalogue has a price only if all sizes cost the same per kvar."""
    sizes = study.banks.sizes
    matching = [size for size in sizes if size.kvar == bank.kvar] or sizes
    prices = {size.cost_per_kvar for size in matching}
    if len(prices) != 1:
        offered = ", ".join(f"{size.kvar:g}" for size in sizes)
        message = f"no price for {bank.kvar:g} kvar; use one of {offered}, or add it to banks.sizes"
        raise InputError(Problem("plan", f"bus {bank.bus}", message))
    price = prices.pop() * bank.kvar
    if not bank.switched:
        return price
    if study.banks.switched_extra_cost is None:
        message = "no price for a switched bank; set banks.switched.extra_cost"
        raise InputError(Problem("plan", f"bus {bank.bus}", message))
    return price + study.banks.switched_extra_cost


def _check_names(study: Study, plan: Plan) -> None:
    names = [level.name for level in study.levels]
    problems = []
    for bank in plan.banks:
        flaws = [
            f"there is no level {name!r}; use {', '.join(names)}"
            for name in bank.on_levels or ()
            if name not in names
        ]
        if bank.bus not in study.grid.bus_index:
            flaws.append(f"the network has no bus {bank.bus!r}; use a label as the case spells it")
        if not (0 < bank.kvar < np.inf and bank.count >= 1 and bank.count % 1 == 0):
            flaws.append(
                f"{bank.count} of {bank.kvar:g} kvar; give a size and a whole count above 0"
            )
        problems += [Problem("plan", f"bus {bank.bus}", flaw) for flaw in flaws]
    if problems:
        raise InputError(*problems)


def fitting_buses(study: Study, bank: ExistingBank) -> Bools:
    """Per bus, whether it has the voltage, the phases and the grounding of the bank's own."""
    grid, home = study.grid, study.grid.bus_index[bank.bus]
    fits: Bools = np.isclose(grid.base_kv, grid.base_kv[home], rtol=_SAME_VOLTAGE_SHARE)
    for phase in bank.phases:
        fits &= np.bincount(grid.node_bus, grid.node_phase == phase, grid.bus_count) > 0
    return fits if grid.grounded is None else fits & (grid.grounded == grid.grounded[home])


def with_checked_changes(study: Study, plan: Plan) -> Plan:
    """The user's plan as the network spells it. A move to the bank's own bus is no change."""
    grid, problems = study.grid, []
    changes: dict[str, Change] = {}
    for given in plan.changes:
        name = grid.canonical_label(given.name)
        change = Change(name, given.to_bus and grid.canonical_label(given.to_bus), given.on_levels)
        flaw = "it is named twice; give it one action" if name in changes else None
        if flaw := flaw or _flaw(study, change):
            problems.append(Problem("plan", f"existing bank {given.name!r}", flaw))
        changes[name] = change
    if problems:
        raise InputError(*problems)
    checked = []
    for bank in grid.existing_banks:
        change = changes.get(bank.name, kept := Change(bank.name, bank.bus))
        if change.on_levels is not None:
            on_levels = tuple(at.name for at in study.levels if at.name in change.on_levels)
            change = replace(kept, on_levels=on_levels)
        checked += [change] * (change != kept)
    new = tuple(replace(bank, bus=grid.canonical_label(bank.bus)) for bank in plan.banks)
    return Plan(new, tuple(checked))


def _flaw(study: Study, change: Change) -> str | None:
    grid, prices = study.grid, study.banks.existing
    bank = grid.existing_bank.get(change.name)
    if bank is None:
        names = listed(list(grid.existing_bank), 20)
        return f"there is no such bank; use one of {names}" if names else "the network has none"
    if change == Change(bank.name, bank.bus):
        return None
    if bank.pinned:
        return "it is pinned, and can only be kept; leave it out of the plan"
    if prices is None or prices.of(change.action) is None:
        return f"no price for this work; set banks.existing.{change.action}_cost"
    if change.on_levels is not None:
        return _retune_flaw(study, bank, change)
    return None if change.to_bus is None else _move_flaw(study, bank, change.to_bus)


def _retune_flaw(study: Study, bank: ExistingBank, change: Change) -> str | None:
    names = [level.name for level in study.levels]
    if unknown := [name for name in change.on_levels or () if name not in names]:
        return f"there is no level {unknown[0]!r}; use {', '.join(names)}"
    if change.to_bus not in (None, bank.bus):
        return f"a retuned bank stays at bus {bank.bus}; either move it or retune it"
    if not study.may_retune(bank):
        return "it is fixed, and a switch has no price; set banks.switched.extra_cost"
    return None


def _move_flaw(study: Study, bank: ExistingBank, to_bus: str) -> str | None:
    grid = study.grid
    if to_bus not in grid.bus_index:
        return f"the network has no bus {to_bus!r}; use a label as the case spells it"
    if fitting_buses(study, bank)[grid.bus_index[to_bus]]:
        return None
    own_kv, kv = (grid.base_kv[grid.bus_index[bus]] for bus in (bank.bus, to_bus))
    if not np.isclose(kv, own_kv, rtol=_SAME_VOLTAGE_SHARE):
        return f"bus {to_bus} is at {kv:g} kV; move the bank to a bus of {own_kv:g} kV"
    phases = listed(bank.phases)
    return f"bus {to_bus} does not suit it; choose one with phases {phases}, grounded as its own is"
