"""The genetic algorithm's binary coding of plans, and their repair to the rules on banks."""

import numpy as np

from capalloc_cli.engine.pricing.plan_space import PlanSpace
from capalloc_cli.engine.pricing.violations import BUDGET_TOLERANCE, rule_excess
from capalloc_cli.model.arrays import Bools, Ints


class Coding:
    """Between genes[plan, bit] and counts[plan, site, size].

    With one size, a site's field is its number of banks. With a catalogue, a site has a field for
    each bank it can take, which holds 0 for none or the size's number. A value out of range
    stands for none.
    """

    def __init__(self, space: PlanSpace) -> None:
        self._space = space
        rules = self._rules = space.study.banks
        most = rules.max_per_bus
        if rules.max_total is not None:
            most = min(most, rules.max_total)
        if rules.budget is not None and space.size_price.min() > 0:
            most = min(most, int((rules.budget + BUDGET_TOLERANCE) / space.size_price.min()))
        self._size_count = len(rules.sizes)
        fields, self._highest = (1, most) if self._size_count == 1 else (most, self._size_count)
        self._place_values = 1 << np.arange(self._highest.bit_length())
        self._shape = (len(space.sites), fields, len(self._place_values))
        self.length = int(np.prod(self._shape))

    def within_rules(self, genes: Bools, random: np.random.Generator) -> tuple[Bools, Ints]:
        """The genes and their counts, less random banks where a rule is broken."""
        values = genes.reshape(len(genes), *self._shape) @ self._place_values
        values[values > self._highest] = 0
        counts = self._counts(values)
        broken = self._breaks_rules(counts)
        if broken.any():
            counts[broken] = self._thinned(counts[broken], random)
            genes = genes.copy()
            genes[broken] = self.encode(counts[broken])
        return genes, counts

    def encode(self, counts: Ints) -> Bools:
        values = counts
        if self._size_count > 1:
            field = np.arange(self._shape[1])[:, None]
            values = 1 + (counts.cumsum(axis=2)[:, :, None] <= field).sum(axis=3)
            values[values > self._highest] = 0
        bits: Bools = (values[..., None] & self._place_values) > 0
        return bits.reshape(len(counts), self.length)

    def _counts(self, values: Ints) -> Ints:
        if self._size_count == 1:
            return values
        counts: Ints = (values[..., None] == np.arange(1, self._size_count + 1)).sum(axis=2)
        return counts

    def _breaks_rules(self, counts: Ints) -> Bools:
        rules = self._rules
        if rules.max_total is None and rules.budget is None and rules.max_sites is None:
            return np.zeros(len(counts), bool)
        investment = self._space.site_investment(counts[..., None]).sum(axis=1)
        site_count = counts.any(axis=2).sum(axis=1)
        return rule_excess(rules, investment, counts.sum(axis=(1, 2)), site_count) > 0

    def _thinned(self, counts: Ints, random: np.random.Generator) -> Ints:
        """Each plan's banks in a random order, up to the first that breaks a rule."""
        if self._rules.max_sites is not None:  # whole sites go first, so the rest keep their banks
            lots = np.where(counts.any(axis=2), random.random(counts.shape[:2]), np.inf)
            rank = lots.argsort(axis=1).argsort(axis=1)
            counts = counts * (rank < self._rules.max_sites)[:, :, None]
        plan, site, size = np.repeat(np.nonzero(counts), counts[counts > 0], axis=1)
        shuffled = np.lexsort((random.random(len(plan)), plan))
        site, size = site[shuffled], size[shuffled]
        price = self._space.size_price[size]
        opens_site = np.unique(plan * counts.shape[1] + site, return_index=True)[1]
        price[opens_site] += self._rules.site_cost
        position = np.arange(len(plan)) - np.searchsorted(plan, plan)
        prices = np.zeros((len(counts), position.max(initial=0) + 1))
        prices[plan, position] = price
        kept = rule_excess(self._rules, prices.cumsum(axis=1)[plan, position], position + 1, 0) == 0
        thinned = np.zeros_like(counts)
        np.add.at(thinned, (plan[kept], site[kept], size[kept]), 1)
        return thinned
