"""Find prices on the limits at which the tree programme's plan keeps to them."""

from dataclasses import replace

import numpy as np

from capalloc_cli.engine.solver import EXCESS_TOLERANCE
from capalloc_cli.methods.best.search.linear_programme import solve_fractional
from capalloc_cli.methods.best.search.local_model import LocalModel
from capalloc_cli.methods.best.search.multipliers import Multipliers
from capalloc_cli.methods.best.search.problem import Reference
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.methods.best.search.tree_search import best_on_model, descend_on_tree
from capalloc_cli.model.arrays import Floats, Ints

_FRACTIONAL_ROUNDS = 5
_BALANCING_ROUNDS = 20
_REPAIR_ROUNDS = 30
_NEW_ROWS = 2000
_FIRST_SHARE = 0.05  # of a usual price
_LARGEST_STEP = np.log(2)


def price_the_limits(search: Search, reference: Reference) -> Multipliers:
    """Follow the fractional optimum until it settles, then turn it into real plans."""
    multipliers, counts, change = Multipliers(), search.best.counts, np.inf
    for _ in range(_FRACTIONAL_ROUNDS):
        windows = [search.problem.full_windows()] * search.problem.column_count
        fractional = solve_fractional(LocalModel(search, reference), windows, multipliers.rows)
        if fractional is None:
            break
        multipliers = fractional.multipliers
        counts = _rounded(search, fractional.counts)
        search.incumbent.offer(counts[None])
        moved = search.problem.reference(fractional.rating_pu)
        if moved is None:
            break
        last_change, change = change, abs(moved.loss_cost - reference.loss_cost)
        reference = moved
        if not 2e-3 * reference.loss_cost < change < last_change / 2:
            break
    balanced = fractional is None and not len(multipliers.rows)
    if balanced:
        multipliers, counts, reference = _balance(search, counts, reference)
    descend_on_tree(search, counts, reference, multipliers)
    # A plan that fitted on the way, at prices too high, is no reason to stop.
    if balanced or not search.best.feasible:
        _repair(search, counts, multipliers)
    return multipliers


def _balance(
    search: Search, counts: Ints, reference: Reference
) -> tuple[Multipliers, Ints, Reference]:
    """Where the linear programme is too large: each price rises while its limit is broken and
    falls while it is not, by a step of its own that halves whenever it turns back."""
    multipliers, last_steps = Multipliers(), np.zeros(0)
    for _ in range(_BALANCING_ROUNDS if search.problem.limits.any else 0):
        model = LocalModel(search, reference)
        broken = _broken_rows(model)
        rows = np.union1d(multipliers.rows, broken)
        if not len(rows):
            break
        prices, steps = multipliers.prices_for(rows), np.full(len(rows), _LARGEST_STEP)
        steps[np.searchsorted(rows, multipliers.rows)] = last_steps
        prices[prices == 0] = _FIRST_SHARE * _usual_price(search, reference, len(rows))
        turns = (model.excess.flat[rows] > EXCESS_TOLERANCE) != (steps > 0)
        last_steps = np.clip(steps * np.where(turns, -0.5, 1.2), -_LARGEST_STEP, _LARGEST_STEP)
        multipliers = Multipliers(rows, prices * np.exp(last_steps))
        proposed = best_on_model(model, counts, multipliers)
        moved = search.incumbent.offer_as_reference(proposed)
        if moved is None:
            break
        counts, reference = proposed, moved
    return multipliers, counts, reference


def _repair(search: Search, counts: Ints, multipliers: Multipliers) -> None:
    """Raise the price of whatever is broken until nothing is."""
    rules, growth = search.problem.study.banks, 0.05
    reference = search.incumbent.offer_as_reference(counts)
    for _ in range(_REPAIR_ROUNDS):
        if reference is None or reference.feasible:
            return
        model = LocalModel(search, reference)
        broken = _broken_rows(model)
        rows = np.union1d(multipliers.rows, broken)
        prices = multipliers.prices_for(rows)
        raised = np.searchsorted(rows, broken)
        usual = (
            np.median(prices[prices > 0]) if prices.any() else _usual_price(search, reference, 1)
        )
        prices[raised] += growth * (prices[raised] + usual)
        batch, budget_price, count_price = (
            reference.batch,
            multipliers.budget_price,
            multipliers.count_price,
        )
        if rules.budget is not None and batch.investment[0] > rules.budget:
            budget_price += growth * (budget_price + 1)
        if rules.max_total is not None and batch.bank_count[0] > rules.max_total:
            count_price += growth * (count_price + search.problem.bank_price_scale)
        multipliers = replace(
            multipliers,
            rows=rows,
            row_prices=prices,
            budget_price=budget_price,
            count_price=count_price,
        )
        counts = best_on_model(model, counts, multipliers)
        reference = search.incumbent.offer_as_reference(counts)
        growth = min(1.0, growth * 1.3)


def _broken_rows(model: LocalModel) -> Ints:
    return model.worst_rows(model.excess, above=EXCESS_TOLERANCE, most=_NEW_ROWS, peaks_only=True)


def _usual_price(search: Search, reference: Reference, row_count: int) -> float:
    return (reference.loss_cost + search.problem.bank_price_scale) / row_count


def _rounded(search: Search, counts: Floats) -> Ints:
    """Whole banks, with the running total rounded so that fractions spread over buses add up."""
    total = np.floor(np.cumsum(counts, axis=0) + 0.5 + 1e-9)
    whole = np.maximum(np.diff(total, axis=0, prepend=0), 0).astype(np.int64)
    whole[whole.max(axis=2).sum(axis=1) > search.problem.study.banks.max_per_bus] = 0
    whole[~search.problem.allowed] = 0
    return whole
