"""Plans to start from, one for each gap between the avoided bands.

A price on each bus, in step with how much a bank there lowers a resonance, steers the tree
programme. It reaches in a few rounds what would take a local search a move for every bank.
"""

from collections.abc import Iterator

import numpy as np

from capalloc_cli.methods.best.clearance.modes import Modes, situations
from capalloc_cli.methods.best.search.local_model import LocalModel
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.search.problem import Reference
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.methods.best.search.tree_search import best_on_model
from capalloc_cli.methods.best.tuning import clearance as tuning
from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.network import BASE_KVA


def steered_plans(search: Search, counts: Ints, reference: Reference) -> Iterator[Ints]:
    """From the best plan with no regard to resonance."""
    bands = search.problem.pricer.bank_limits.bands
    if not len(bands):
        return
    gaps = list(zip([0, *bands[:, 1]], [*bands[:, 0], np.inf], strict=True))
    steering = _Steering(search, counts, reference, bands)
    first = steering.first_order
    nearest = sorted(gaps[:-1], key=lambda gap: max(gap[0] / first, first / gap[1]))
    for gap in [gaps[-1], *nearest[: tuning.MOST_GAPS - 1]]:
        yield steering.into(*gap)


class _Steering:
    def __init__(self, search: Search, counts: Ints, reference: Reference, bands: Floats) -> None:
        self._search, self._counts = search, counts
        self._model = LocalModel(search, reference)
        self._slope = self._model.slope
        self._cases = situations(search.problem, reference)
        self.first_order = min(
            float(modes.orders(modes.values).min(initial=bands.max()))
            for modes in self._modes(counts)
        )

    def into(self, low: float, high: float) -> Ints:
        """Raise prices until the first resonance is between these orders, and the rest clear."""
        problem, counts = self._search.problem, self._counts
        bank_price = problem.lowest_price_per_pu * problem.study.costs.ownership_factor
        step = tuning.FIRST_PRICE * max(bank_price, np.abs(self._slope[problem.allowed]).max())
        self._model.slope = self._slope.copy()
        for _ in range(tuning.PRICE_ROUNDS):
            push = self._push(counts, low, high)
            if not push.any():
                break
            self._model.slope += step * push
            counts = best_on_model(self._model, counts, Multipliers())
            step *= tuning.PRICE_GROWTH
        return counts

    def _push(self, counts: Ints, low: float, high: float) -> Floats:
        """Per bus and period: positive to raise the orders that are wrong, negative to lower."""
        limits = self._search.problem.pricer.bank_limits
        push, every = np.zeros(self._slope.shape), self._modes(counts)
        heaviest = max(every, key=lambda modes: modes.values.max(initial=0))
        for modes in every:
            orders = modes.orders(modes.values)
            wrong = (orders < low) | (limits.order_excess(orders) > 0)
            direction = np.sign(wrong.sum(axis=0))
            if modes is heaviest and len(direction) and orders[-1, 0] > high:
                direction[0] = -1
            if len(moved := np.flatnonzero(direction)):
                slopes = modes.slopes_everywhere(moved)
                share = slopes / slopes[self._search.problem.allowed].max(axis=0).clip(1e-30)
                push[:, modes.period] += share @ direction[moved]
        return push

    def _modes(self, counts: Ints) -> list[Modes]:
        problem, buses = self._search.problem, np.flatnonzero(counts.any(axis=(1, 2)))
        rating_pu = problem.space.kvar(counts[buses]) / BASE_KVA
        return [Modes(problem.pricer.bank_limits, case, buses, rating_pu) for case in self._cases]
