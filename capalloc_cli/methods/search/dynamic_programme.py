"""Dynamic programming over the reactive power installed below each branch of a tree."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

import numpy as np

from capalloc_cli.engine.evaluation.constraints import BUDGET_TOLERANCE
from capalloc_cli.engine.numerics.tree import Tree
from capalloc_cli.engine.plan_space import PlanSpace
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.study import BankRules

MAX_UNITS_PER_BANK = 128  # a unit is the step of the grid of kvar on which the sizes lie
GOOD_GRID_ERROR = 0.005  # a finer grid is sought only if a size is further off it, relatively
MAX_SIZE_RATIO = 2000  # of the largest bank to the smallest; a wider catalogue is refused
MAX_OPTIONS = 10_000  # the combinations of banks on one bus; more are refused
MAX_TRIED = 2_000_000  # likewise, the combinations looked at to find those
MAX_COUNTED_BANKS = 12  # a higher limit on banks is left to its multiplier
MAX_BUDGET_STATES = 3000  # and so is a budget that needs more states in a table
FEWEST_BUDGET_STEPS = 20  # or that these states would divide into fewer steps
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
        if largest > MAX_SIZE_RATIO * smallest:
            message = (
                f"{largest:g} kvar is over {MAX_SIZE_RATIO} times {smallest:g} kvar; "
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
    divisors = np.arange(1, max(1, int(MAX_UNITS_PER_BANK * smallest / largest)) + 1)
    exact_units = size_kvar * divisors[:, None] / smallest
    error = np.abs(exact_units / np.rint(exact_units) - 1).max(axis=1)
    enough = ROUNDING if error.min() <= ROUNDING else max(GOOD_GRID_ERROR, error.min())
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
        if len(cheapest) + len(fewer_banks) > MAX_OPTIONS or tried > MAX_TRIED:
            message = (
                f"{rules.max_per_bus} banks of {len(sizes)} sizes make too many combinations for "
                f"one bus; allow at most {count}, or offer fewer sizes"
            )
            raise InputError(Problem(space.study.name, "banks.max_per_bus", message))
    return [counts for _, counts in cheapest.values()] + fewer_banks


@dataclass(frozen=True, eq=False)
class CardinalityLimit:
    """Limits on the banks, the sites or the budget, which the dynamic programme counts exactly.

    A *use* is a number with one digit for each limit, wide enough for two uses within the limits
    to add without carrying. No plan within the rules has a use that is `over`.
    """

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


def limit_on_banks(rules: BankRules, choices: BusChoices, total_units: int) -> CardinalityLimit:
    """Counts the banks if few are allowed; else the budget in steps, each use rounded down."""
    if rules.max_total and rules.max_total <= MAX_COUNTED_BANKS and len(rules.sizes) > 1:
        return replace(NO_LIMIT, counts_banks=True).and_at_most(rules.max_total, choices.bank_count)
    steps = MAX_BUDGET_STATES // (2 * total_units + 2)
    if not rules.budget or choices.is_linear or steps < FEWEST_BUDGET_STEPS:
        return NO_LIMIT
    budget = rules.budget + BUDGET_TOLERANCE
    whole_prices = np.rint(choices.investment)
    step = float(np.gcd.reduce(whole_prices.astype(np.int64)))
    if np.abs(choices.investment - whole_prices).max() > 1e-9 or step * steps < budget:
        step = budget / steps
    # The small terms keep a quotient that should be whole from being rounded down.
    use = np.minimum(choices.investment / step + 1e-10, steps + 1).astype(np.int64)
    return NO_LIMIT.and_at_most(int(budget / step + 1e-6), use)


# Past this many pairs, only finite entries are paired, and this many at a time.
_MAX_PAIRS = 1 << 14
_least = np.minimum.reduce


def convolve(first: Floats, second: Floats) -> Floats:
    """result[k] = min over i + j = k of first[i] + second[j]."""
    if len(first) > len(second):
        first, second = second, first
    short, long = len(first), len(second)
    if short == 1:
        shifted: Floats = second + first[0]
        return shifted
    if short * long > _MAX_PAIRS:
        result = np.full(short + long - 1, np.inf)
        for i, j in _finite_pairs(first, second):
            np.minimum.at(result, (i + j).ravel(), (first[i] + second[j]).ravel())
        return result
    # Read with rows one shorter than they were written, row i lies shifted by i.
    pairs = np.empty((short, long + short))
    pairs.fill(np.inf)
    np.add(first[:, None], second, out=pairs[:, :long])
    least: Floats = _least(pairs.ravel()[:-short].reshape(short, -1))
    return least


def correlate(whole: Floats, part: Floats, other: Floats) -> Floats:
    """result[j] = min over i of whole[i + j] + part[i], wherever other[j] is finite."""
    length = len(other)
    padded = whole
    if len(whole) < length + len(part) - 1:
        padded = np.append(whole, np.full(length + len(part) - 1 - len(whole), np.inf))
    if len(part) * length > _MAX_PAIRS:
        result = np.full(length, np.inf)
        for i, j in _finite_pairs(part, other):
            result[j] = np.minimum(result[j], _least(padded[i + j] + part[i]))
        return result
    shifts = np.ndarray((len(part), length), float, padded, 0, padded.strides * 2)
    least: Floats = _least(shifts + part[:, None])
    return least


def split(first: Floats, second: Floats, total: int) -> int:
    """The j at which first[total − j] + second[j] is least."""
    low, high = max(0, total - len(first) + 1), min(total, len(second) - 1)
    if low == high:
        return low
    sums = first[total - high : total - low + 1][::-1] + second[low : high + 1]
    return low + int(sums.argmin())


def _finite_pairs(first: Floats, second: Floats) -> Iterator[tuple[Ints, Ints]]:
    """Positions in the first table, as a column, against those in the second, as a row."""
    rows, columns = np.flatnonzero(first < np.inf), np.flatnonzero(second < np.inf)
    step = max(1, _MAX_PAIRS // max(len(columns), 1))
    for start in range(0, len(rows), step):
        yield rows[start : start + step, None], columns


Values = TypeVar("Values", Ints, Floats)

_BLOCK_STATES = 1 << 15  # worked on at a time, to keep temporaries small


@dataclass(frozen=True, eq=False)
class Block:
    """The states of a run of buses."""

    buses: slice
    widths: Ints
    place: slice  # in a table
    units: Ints

    def spread(self, per_bus: Values) -> Values:
        return np.repeat(per_bus[self.buses], self.widths)


@dataclass(frozen=True, eq=False)
class KvarRanges:
    """Per bus, the fewest and the most units that may be installed at and below it.

    A table over the ranges is flat: bus 0's states, then bus 1's, and so on.
    """

    low: Ints
    high: Ints

    @cached_property
    def widths(self) -> Ints:
        return np.maximum(self.high - self.low + 1, 0)

    @cached_property
    def starts(self) -> Ints:
        starts: Ints = np.cumsum(self.widths) - self.widths
        return starts

    @property
    def state_count(self) -> int:
        return int(self.widths.sum())

    @property
    def empty(self) -> bool:
        return not self.widths.all()

    def tabulate(self, values_of: Callable[[Block], Floats]) -> Floats:
        table = np.empty(self.state_count)
        for block in self._blocks():
            table[block.place] = values_of(block)
        return table

    def within_parents(self, tree: Tree) -> "KvarRanges":
        """No subtree holds more than one that contains it."""
        return KvarRanges(self.low, tree.path_minimum(self.high))

    def where(self, table: Floats, at_most: float) -> "KvarRanges":
        """The narrowest ranges that keep every state whose value is at most this."""
        low, high, beyond = self.low.copy(), self.high.copy(), self.high.max() + 1
        for block in self._blocks():
            kept = table[block.place] <= at_most
            starts = self.starts[block.buses] - block.place.start
            low[block.buses] = np.minimum.reduceat(np.where(kept, block.units, beyond), starts)
            high[block.buses] = np.maximum.reduceat(np.where(kept, block.units, -1), starts)
        return KvarRanges(low, high)

    def split(self, bus: int, last_of_lower: int) -> tuple["KvarRanges", "KvarRanges"]:
        high, low = self.high.copy(), self.low.copy()
        high[bus], low[bus] = last_of_lower, last_of_lower + 1
        return KvarRanges(self.low, high), KvarRanges(low, self.high)

    def _blocks(self) -> Iterator[Block]:
        cuts = np.searchsorted(self.starts, np.arange(0, self.state_count, _BLOCK_STATES))
        for first, last in pairwise(sorted({*cuts.tolist(), len(self.low)})):
            buses, start = slice(first, last), int(self.starts[first])
            widths = self.widths[buses]
            place = slice(start, start + int(widths.sum()))
            offsets = np.repeat(self.low[buses] - self.starts[buses], widths)
            yield Block(buses, widths, place, np.arange(place.start, place.stop) + offsets)


class Skeleton:
    """The tree of the candidates and forks alone. An edge stands for a run of branches, which all
    have the same banks below them."""

    def __init__(self, tree: Tree, allowed: Bools) -> None:
        live = tree.subtree_sum(allowed * 1.0) > 0
        kept = allowed | (tree.children_sum(live * 1.0) > 1)
        kept[tree.order[0]] = True  # so that it is never empty
        self._whole, self.buses = tree, tree.order[kept[tree.order]]
        place = np.full(tree.size, -1)
        place[self.buses] = order = np.arange(len(self.buses))
        nearest = -tree.path_minimum(-place)  # at or above each bus
        self.tree = Tree(tree.at_parent(nearest + 1)[self.buses] - 1, order)

    def along_edges(self, per_branch: Floats) -> Floats:
        from_source = self._whole.path_sum(per_branch)[self.buses]
        return from_source - self.tree.at_parent(from_source)


class DynamicProgramme:
    """Minimises Σ option_cost[bus, option] + Σ branch_cost[bus, units at and below it], exactly.

    A table's index is (units − its first units)·stride + use of the cardinality limit. The stride
    is the number of uses: 1 with no such limit.
    """

    def __init__(
        self,
        tree: Tree,
        choices: BusChoices,
        ranges: KvarRanges,
        *,
        option_cost: Floats,
        branch_cost: Floats,
        total_units: int,
        counted: CardinalityLimit = NO_LIMIT,
    ) -> None:
        self._ranges, self.option_cost = ranges, option_cost
        self.branch_cost = branch_cost
        self._sites = counted.sites
        self._stride = stride = len(counted.over)
        self._option_state = np.broadcast_to(
            choices.units * stride + counted.use, option_cost.shape
        )
        self._branch_cost = branch_cost if stride == 1 else np.repeat(branch_cost, stride)
        self._over_limit = np.tile(counted.over, max(total_units, int(ranges.high.max())) + 1)
        np.copyto(option_cost, np.inf, where=counted.over[counted.use])
        self._starts = (ranges.starts * self._stride).tolist()

        # Subtrees that can hold nothing add a constant. One extra node stands above the roots.
        idle = ranges.high == 0
        self._idle_cost = float(np.sum(option_cost[idle, 0] + branch_cost[ranges.starts[idle]]))
        self._top = tree.size
        self._order: list[int] = tree.order[~idle[tree.order]].tolist()
        self._parent: list[int] = np.where(tree.parent < 0, self._top, tree.parent).tolist()
        self._low: list[int] = ranges.low.tolist()
        self._high: list[int] = [*ranges.high.tolist(), total_units]
        # Per node: each child with the table before it was merged in; then all merged together.
        self._merges: dict[int, list[tuple[int, Floats]]] = defaultdict(list)
        self._merged: dict[int, Floats] = dict(zip(self._order, self._site_tables(), strict=True))
        self._merged[self._top] = np.zeros(1)
        self._first_units = [0] * (self._top + 1)
        self._table: dict[int, Floats] = {}  # per bus: merged, cut to its range, with its branch
        self._cut: dict[int, int] = {}
        self.value = self._ascend() + self._idle_cost

    def value_within(self, most_sites: int) -> float:
        """The least value with no more sites than this. The limit must count them."""
        if self.value == np.inf:
            return np.inf
        return float(self._top_table(most_sites).min()) + self._idle_cost

    def options(self, most_sites: int | None = None) -> Ints:
        """Each bus's option in a cheapest plan. The value must be finite."""
        site_state = np.zeros(self._top + 1, np.int64)
        state = {self._top: int(self._top_table(most_sites).argmin())}
        for bus in (self._top, *self._order):
            left = state[bus]
            for child, before in reversed(self._merges[bus]):
                share = split(before, self._table[child], left) if left else 0
                state[child] = share + self._cut[child]
                left -= share
            site_state[bus] = left
        used = np.flatnonzero(site_state)
        fitting = self._option_state[used] == site_state[used, None]
        options = np.zeros(self._top, np.int64)
        options[used] = np.where(fitting, self.option_cost[used], np.inf).argmin(axis=1)
        return options

    def min_marginals(self) -> Floats:
        """A table over the ranges: the least total among plans in each state."""
        stride = self._stride
        marginals = np.full(len(self._branch_cost), np.inf)
        marginals[self._ranges.starts[self._ranges.high == 0] * stride] = self.value
        # Per node and state of its merged table, the least cost of everything else.
        outside = {self._top: np.full(len(self._merged[self._top]), self._idle_cost)}
        for bus in (self._top, *self._order):
            rest = outside.pop(bus)
            merges = self._merges[bus]
            for child, before in reversed(merges):
                self._apply_limit(rest)
                table, cut = self._table[child], self._cut[child]
                beyond = correlate(rest, before, table)
                start = self._range_start(child)
                np.add(beyond, table, out=marginals[start : start + len(table)])
                if self._merges[child]:
                    beyond += self._branch_cost[start : start + len(table)]
                outside[child] = np.concatenate([np.full(cut, np.inf), beyond]) if cut else beyond
                if child != merges[0][0]:
                    rest = correlate(rest, table, before)
        least: Floats = marginals.reshape(-1, stride).min(axis=1) if stride > 1 else marginals
        return least

    def _top_table(self, most_sites: int | None) -> Floats:
        table = self._merged[self._top]
        if most_sites is None:
            return table
        assert self._sites is not None
        return np.where(np.resize(self._sites, len(table)) <= most_sites, table, np.inf)

    def _site_tables(self) -> list[Floats]:
        states, costs = self._option_state[self._order], self.option_cost[self._order]
        tables = np.full((len(states), states.max(initial=0) + 1), np.inf)
        places = states + np.arange(len(states))[:, None] * tables.shape[1]
        np.minimum.at(tables.ravel(), places.ravel(), costs.ravel())
        last = tables.shape[1] - np.argmax(tables[:, ::-1] < np.inf, axis=1)
        lengths = np.minimum(last, (self._ranges.high[self._order] + 1) * self._stride)
        return [table[:length] for table, length in zip(tables, lengths.tolist(), strict=True)]

    def _ascend(self) -> float:
        stride, first_units, merged = self._stride, self._first_units, self._merged
        for bus in reversed(self._order):
            cut = max(0, self._low[bus] - first_units[bus])
            first_units[bus] += cut
            self._cut[bus] = cut * stride
            table = merged.pop(bus)[cut * stride :]
            start = self._range_start(bus)
            self._table[bus] = table = table + self._branch_cost[start : start + len(table)]
            parent = self._parent[bus]
            first_units[parent] += first_units[bus]
            room = (self._high[parent] - first_units[parent] + 1) * stride
            if room <= 0 or not len(table):
                return np.inf
            self._merges[parent].append((bus, merged[parent]))
            merged[parent] = convolve(merged[parent], table)[:room]
            self._apply_limit(merged[parent])
        return float(merged[self._top].min())

    def _range_start(self, bus: int) -> int:
        """Where the bus's own table starts in a table over the ranges."""
        start: int = self._starts[bus] + (self._first_units[bus] - self._low[bus]) * self._stride
        return start

    def _apply_limit(self, table: Floats) -> None:
        if self._stride > 1:
            table[self._over_limit[: len(table)]] = np.inf
