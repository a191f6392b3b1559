"""Price every plan of new banks with every set of changes, where that takes a moment."""

import itertools
import math
from dataclasses import replace

import numpy as np

from capalloc_cli.engine.pricing.changes import change_outlay
from capalloc_cli.engine.pricing.plan_space import PlanBatch
from capalloc_cli.engine.pricing.pricer import Pricer
from capalloc_cli.engine.pricing.violations import BUDGET_TOLERANCE
from capalloc_cli.methods.best.existing.choices import Changes
from capalloc_cli.methods.best.existing.trials import Trial, Trials, step_excess
from capalloc_cli.methods.best.search.work_budget import WorkBudget
from capalloc_cli.methods.best.tuning import existing as tuning
from capalloc_cli.model.arrays import Ints
from capalloc_cli.model.plan import Bank, Plan
from capalloc_cli.model.study import Study


def enumerate_all(trials: Trials, study: Study, budget: WorkBudget) -> float | None:
    """The least cost within `study`'s limits: inf if no plan is, None if not all were priced.

    The best plan of each set of changes goes to `trials`.
    """
    choice_count, rules = trials.choices.count, study.banks
    most_plans = (tuning.ENUMERATION_WORK // choice_count - tuning.CHOICE_WORK) // trials.plan_work
    kinds = _kinds(study) if len(rules.candidates) else []
    counts = _all_counts(study, len(kinds), min(most_plans, tuning.MOST_ENUMERATED))
    if counts is None:
        return None
    alone = [PlanBatch.of(study, Plan((kind,))) for kind in kinds]
    kind_kvar = np.array([each.kvar[0, 0] for each in alone]).reshape(-1, len(study.levels))
    kind_price = np.array([each.investment[0] - rules.site_cost for each in alone])
    kvar, price, new = counts @ kind_kvar, counts.sum(axis=1) @ kind_price, counts.sum(axis=2)
    largest = (np.sign(counts) * [kind.kvar for kind in kinds]).max(axis=2, initial=0)
    labels = [study.grid.bus_labels[bus] for bus in rules.candidates]
    least, all_solved = np.inf, True
    for changes in trials.choices:
        budget.seconds_left()
        held = new + [sum(change.to_bus == bus for change in changes) for bus in labels]
        work = Plan(changes=changes)
        further_sites = np.count_nonzero(held, axis=1) - len(work.sites)
        investment = price + rules.site_cost * further_sites
        work_investment, work_cost = change_outlay(study, work)
        fits = (held <= rules.max_per_bus).all(axis=1)
        if rules.max_sites is not None:
            fits &= further_sites + len(work.sites) <= rules.max_sites
        if rules.budget is not None:
            fits &= investment + work_investment <= rules.budget + BUDGET_TOLERANCE
        if not fits.any():
            continue
        pricer = Pricer(study.after(changes))
        batch = PlanBatch(
            rules.candidates, kvar[fits], investment[fits], new[fits].sum(axis=1), largest[fits]
        )
        prices = pricer.price(batch)
        trials.flow_count += pricer.flow_count
        all_solved &= bool(np.isfinite(prices.loss_cost).all())
        cost, violation = (
            prices.total_cost + work_cost,
            prices.violation + step_excess(pricer, work),
        )
        least = min(least, cost.min(where=violation == 0, initial=np.inf))
        if study is trials.study:
            best = np.lexsort((cost, violation))[0]
            plan = _plan(labels, kinds, counts[fits][best], changes)
            trials.priced[plan] = Trial(plan, float(cost[best]), float(violation[best]))
    return float(least) if all_solved else None


def _kinds(study: Study) -> list[Bank]:
    """Each size, fixed and on every schedule, at the first candidate."""
    rules, names = study.banks, [level.name for level in study.levels]
    if rules.max_total == 0 or rules.max_per_bus == 0:
        return []
    schedules: list[tuple[str, ...] | None] = [None]
    if rules.switched_extra_cost is not None:
        sizes = reversed(range(1, len(names)))
        every = itertools.chain.from_iterable(itertools.combinations(names, n) for n in sizes)
        schedules += itertools.islice(every, tuning.MOST_ENUMERATED)  # more are refused anyway
    bus = study.grid.bus_labels[rules.candidates[0]]
    return [Bank(bus, size.kvar, 1, on) for size in rules.sizes for on in schedules]


def _all_counts(study: Study, kind_count: int, most_plans: int) -> Ints | None:
    """Per plan, candidate and kind; None if the plans are more than this."""
    rules = study.banks
    most_banks = math.inf if rules.max_total is None else rules.max_total
    most_sites = math.inf if rules.max_sites is None else rules.max_sites
    most_here = int(min(rules.max_per_bus, most_banks))
    if math.comb(kind_count + most_here, most_here) > most_plans:
        return None
    on_a_bus = itertools.combinations_with_replacement(range(kind_count + 1), most_here)
    options = np.array([[each.count(kind + 1) for kind in range(kind_count)] for each in on_a_bus])
    chosen = np.zeros((1, 0), np.int64)
    option_count = options.sum(axis=1)
    for _ in rules.candidates:
        fits = option_count[chosen].sum(axis=1)[:, None] + option_count <= most_banks
        fits &= np.count_nonzero(chosen, axis=1)[:, None] + (option_count > 0) <= most_sites
        if fits.sum() > most_plans:
            return None
        before, option = np.nonzero(fits)
        chosen = np.column_stack([chosen[before], option])
    return options.astype(np.int64)[chosen]


def _plan(labels: list[str], kinds: list[Bank], counts: Ints, changes: Changes) -> Plan:
    banks = (
        replace(kinds[kind], bus=labels[site], count=int(counts[site, kind]))
        for site, kind in np.argwhere(counts).tolist()
    )
    return Plan(tuple(banks), changes)
