"""What one bus can hold, on a grid of reactive power, and the rules that are counted with it."""

from dataclasses import dataclass, replace

import numpy as np

from capalloc_cli.engine.evaluation.constraints import BUDGET_TOLERANCE
from capalloc_cli.engine.plan_space import PlanSpace
from capalloc_cli.methods.search import settings
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.study import BankRules

ROUNDING = 1e-12  # relative; of arithmetic on sizes and prices


@dataclass(frozen=True, eq=False)
class BusChoices:
    """The combinations of banks worth considering on a bus; the first is the empty one."""

    counts: Ints  # per option and size
    rating_pu: Floats
    units: Ints
    investment: Floats
    unit_pu: float
    unit_error_pu: float  # how far a rating can be from its place on the grid, for each unit

    @property
    def bank_count(self) -> Ints:
        count: Ints = self.counts.sum(axis=1)
        return count

    @property
    def is_linear(self) -> bool:
        """Whether every number of units is on offer, each at the same price."""
        every = np.array_equal(self.units, np.arange(len(self.units)))
        return every and bool(np.allclose(np.diff(self.investment, 2), 0))

    @classmethod
    def of(cls, space: PlanSpace, sizes_that_fit: Ints) -> "BusChoices":
        """A bus may be limited to its smallest sizes. The best it can do is among the choices."""
        smallest, largest = space.size_kvar.min(), space.size_kvar.max()
        if largest > settings.MAX_SIZE_RATIO * smallest:
            message = (
                f"{largest:g} kvar is over {settings.MAX_SIZE_RATIO} times {smallest:g} kvar; "
                "check their units, or study them apart"
            )
            raise InputError(Problem(space.study.name, "banks.sizes", message))
        unit_kvar, size_units = _grid(space.size_kvar)
        kinds = np.unique(np.append(sizes_that_fit[sizes_that_fit > 0], len(size_units)))[::-1]
        every = (counts for sizes in kinds.tolist() for counts in _combinations(space, sizes))
        counts = np.array(list(dict.fromkeys(every)), np.int64)
        error_kvar = float(np.abs(space.size_kvar / size_units - unit_kvar).max())
        return cls(
            counts=counts,
            rating_pu=counts @ space.size_kvar / BASE_KVA,
            units=counts @ size_units,
            investment=space.site_investment(counts[:, :, None]),
            unit_pu=unit_kvar / BASE_KVA,
            unit_error_pu=error_kvar / BASE_KVA if error_kvar > ROUNDING * unit_kvar else 0.0,
        )


def _grid(size_kvar: Floats) -> tuple[float, Ints]:
    """The sizes' common divisor if it is coarse enough, else a unit that nearly divides them."""
    smallest, largest = size_kvar.min(), size_kvar.max()
    divisors = np.arange(1, max(1, int(settings.MAX_UNITS_PER_BANK * smallest / largest)) + 1)
    exact_units = size_kvar * divisors[:, None] / smallest
    error = np.abs(exact_units / np.rint(exact_units) - 1).max(axis=1)
    enough = ROUNDING if error.min() <= ROUNDING else max(settings.GOOD_GRID_ERROR, error.min())
    choice = int(np.argmax(error <= enough))
    return float(smallest / divisors[choice]), np.rint(exact_units[choice]).astype(np.int64)


def _combinations(space: PlanSpace, size_count: int) -> list[tuple[int, ...]]:
    """For each total rating the cheapest set of banks, and dearer ones that need fewer banks."""
    rules = space.study.banks
    most = min(rules.max_per_bus, rules.max_per_bus if rules.max_total is None else rules.max_total)
    sizes = list(zip(space.size_kvar.tolist(), space.size_price.tolist(), strict=True))
    layer: dict[float, tuple[float, tuple[int, ...]]] = {0.0: (0.0, (0,) * len(sizes))}
    cheapest = dict(layer)
    fewer_banks: list[tuple[int, ...]] = []
    tried = 0
    for count in range(most):
        grown: dict[float, tuple[float, tuple[int, ...]]] = {}
        for kvar, (price, counts) in layer.items():
            for size, (size_kvar, size_price) in enumerate(sizes[:size_count]):
                total, total_price = round(kvar + size_kvar, 9), price + size_price
                rival = grown.get(total) or cheapest.get(total)
                if rival is None or total_price < rival[0] * (1 - 1e-14):
                    more = (*counts[:size], counts[size] + 1, *counts[size + 1 :])
                    grown[total] = total_price, more
        if rules.max_total is not None:
            fewer_banks += [cheapest[total][1] for total in grown if total in cheapest]
        cheapest |= grown
        layer, tried = grown, tried + len(layer) * len(sizes)
        if len(cheapest) + len(fewer_banks) > settings.MAX_OPTIONS or tried > settings.MAX_TRIED:
            message = (
                f"{rules.max_per_bus} banks of {len(sizes)} sizes make too many combinations for "
                f"one bus; allow at most {count}, or offer fewer sizes"
            )
            raise InputError(Problem(space.study.name, "banks.max_per_bus", message))
    return [counts for _, counts in cheapest.values()] + fewer_banks


@dataclass(frozen=True, eq=False)
class CardinalityLimit:
    """A use has a digit for each limit, with room for two uses within the limits to add without
    carrying. No plan within the rules has a use that is `over`."""

    use: Ints  # per option, or per bus and option
    over: Bools  # per use
    counts_banks: bool = False
    sites: Ints | None = None  # per use, if they are counted

    def and_at_most(self, limit: int, use: Ints) -> "CardinalityLimit":
        digit = np.arange(2 * limit + 2)
        return replace(
            self,
            use=self.use * len(digit) + np.minimum(use, limit + 1),
            over=(self.over[:, None] | (digit > limit)).ravel(),
        )

    def and_sites(self, limit: int, opens_site: Bools) -> "CardinalityLimit":
        both = self.and_at_most(limit, opens_site.astype(np.int64))
        return replace(both, sites=np.arange(len(both.over)) % (len(both.over) // len(self.over)))


NO_LIMIT = CardinalityLimit(np.zeros(1, np.int64), np.zeros(1, bool))


def quota_on_banks(rules: BankRules, choices: BusChoices, total_units: int) -> CardinalityLimit:
    """Their number if it is small, else the budget in steps, each use rounded down."""
    if rules.max_total and rules.max_total <= settings.MAX_QUOTA_COUNT and len(rules.sizes) > 1:
        return replace(NO_LIMIT, counts_banks=True).and_at_most(rules.max_total, choices.bank_count)
    steps = settings.MAX_BUDGET_STATES // (2 * total_units + 2)
    if not rules.budget or choices.is_linear or steps < settings.FEWEST_BUDGET_STEPS:
        return NO_LIMIT
    budget = rules.budget + BUDGET_TOLERANCE
    whole_prices = np.rint(choices.investment)
    step = float(np.gcd.reduce(whole_prices.astype(np.int64)))
    if np.abs(choices.investment - whole_prices).max() > 1e-9 or step * steps < budget:
        step = budget / steps
    # The small terms keep a quotient that should be whole from being rounded down.
    use = np.minimum(choices.investment / step + 1e-10, steps + 1).astype(np.int64)
    return NO_LIMIT.and_at_most(int(budget / step + 1e-6), use)
