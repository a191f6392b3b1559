"""The dynamic programme against brute force, on costs with no structure at all."""

import itertools

import numpy as np
import pytest

from capalloc_cli.engine.numerics.tree import Tree
from capalloc_cli.methods.search import dynamic_programme
from capalloc_cli.methods.search.dynamic_programme import (
    NO_LIMIT,
    BusChoices,
    DynamicProgramme,
    KvarRanges,
)


@pytest.mark.parametrize("seed", range(150))
def test_value_plan_and_marginals(seed, monkeypatch):
    random = np.random.default_rng(seed)
    if seed % 3 == 0:
        monkeypatch.setattr(dynamic_programme, "_MAX_PAIRS", 4)
    size = 6
    tree = Tree(np.array([random.integers(-1, bus) for bus in range(size)]), np.arange(size))
    units = np.array([0, 1, 3, 3])
    choices = BusChoices(units[:, None], units * 1.0, units, units * 1.0, 1.0, 0.0)
    use, counted = np.array([0, 1, 1, 2]), NO_LIMIT
    is_free = random.random((size, 1)) < 0.2  # a site that is in use already
    opens_site = (units > 0) & ~is_free
    if seed % 2:
        counted = counted.and_at_most(3, use)
    if seed % 4 > 1:
        counted = counted.and_sites(2, opens_site)
    low = random.choice([0, 0, 0, 1], size)
    ranges = KvarRanges(low, low + random.integers(0, 9, size)).within_parents(tree)
    ranges = KvarRanges(np.minimum(low, ranges.high), ranges.high)
    option_cost, branch_cost = (
        random.normal(size=(size, 4)),
        random.normal(size=ranges.state_count),
    )

    plans = np.array(list(itertools.product(range(4), repeat=size)))
    below = tree.subtree_sum(units[plans].T.astype(float)).T.astype(int)
    allowed = ((ranges.low <= below) & (below <= ranges.high)).all(axis=1)
    allowed &= units[plans].sum(axis=1) <= 8
    sites = opens_site[np.arange(size), plans].sum(axis=1)
    if seed % 2:
        allowed &= use[plans].sum(axis=1) <= 3
    if seed % 4 > 1:
        allowed &= sites <= 2
    plans, states = plans[allowed], ranges.starts + below[allowed] - ranges.low
    costs = option_cost[np.arange(size), plans].sum(axis=1) + branch_cost[states].sum(axis=1)

    programme = DynamicProgramme(
        tree,
        choices,
        ranges,
        option_cost=option_cost,
        branch_cost=branch_cost,
        total_units=8,
        counted=counted,
    )
    assert programme.value == pytest.approx(costs.min(initial=np.inf))
    for most in range(3 if seed % 4 > 1 else 0):
        within = np.where(sites[allowed] <= most, costs, np.inf)
        assert programme.value_within(most) == pytest.approx(within.min(initial=np.inf))
        if np.isfinite(within).any():
            assert programme.options(most).tolist() == plans[within.argmin()].tolist()
    if len(plans):
        assert programme.options().tolist() == plans[costs.argmin()].tolist()
        marginals = np.full(ranges.state_count, np.inf)
        np.minimum.at(marginals, states, costs[:, None])
        assert programme.min_marginals() == pytest.approx(marginals)
