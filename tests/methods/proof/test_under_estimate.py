"""Each step of the proof, checked plan by plan against AC power flows."""

from dataclasses import replace

import numpy as np
import pytest

from capalloc_cli.engine.solver import EXCESS_TOLERANCE
from capalloc_cli.methods.proof.branch_flow import BranchFlow, Interval
from capalloc_cli.methods.proof.curvature import parabolas
from capalloc_cli.methods.proof.enclosure import (
    affordable,
    first_enclosure,
    least_cost,
    tighten,
    widest,
    within_cost,
)
from capalloc_cli.methods.proof.lagrangian import Lagrangian, expand
from capalloc_cli.methods.proof.relaxation import relax
from capalloc_cli.methods.search.dynamic_programme import KvarRanges
from capalloc_cli.methods.search.problem import Multipliers
from capalloc_cli.methods.search.search import Budget, Search
from capalloc_cli.model.settings import Settings
from capalloc_cli.model.study import BankRules, Limits
from tests.support.random_cases import price_everything, random_study


def set_up(seed, *, extras=False, **settings):
    study = replace(random_study(seed, extras=extras), settings=Settings(**settings))
    search = Search(study, Budget())
    flow = BranchFlow(search.problem)
    everything = price_everything(study)
    rating = np.zeros((len(everything.cost), search.problem.bus_count, search.problem.period_count))
    rating[:, study.banks.candidates] = (
        everything.batch.kvar[:, :, : search.problem.period_count] / 1000
    )
    return search, flow, everything, rating


def random_multipliers(random, search, reference):
    excess = search.problem.excess(reference).ravel()
    rows = np.flatnonzero(np.isfinite(excess))
    rows = random.choice(rows, min(3, len(rows)), replace=False)
    rules, scale = search.problem.study.banks, abs(reference.loss_cost) * random.choice([0, 1, 30])
    return Multipliers(
        rows=rows,
        on_rows=random.random(len(rows)) * scale,
        on_budget=random.random() * (rules.budget is not None),
        on_count=random.random() * 200 * (rules.max_total is not None),
        on_sites=random.random() * 200 * (rules.max_sites is not None),
        on_rating=random.normal(1500, 1500, reference.rating_pu.shape)
        if random.random() < 0.7
        else None,
        paid_share=random.random((1, len(search.problem.study.points))),
    )


def options_of(search, rating):
    """Per plan, bus and period, which of the catalogue's options have that rating."""
    return np.abs(rating[..., None] - search.problem.choices.rating_pu) < 1e-9


def units_below(search, rating):
    units = search.problem.choices.units[options_of(search, rating).argmax(axis=3)].astype(float)
    return (
        np.rint(search.problem.tree.subtree_sum(units.transpose(1, 0, 2)))
        .astype(int)
        .transpose(1, 0, 2)
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1000, 1200))
def test_no_plan_costs_less_than_its_under_estimate(seed):
    random = np.random.default_rng(seed)
    settings = {}
    if seed % 2:  # small networks seldom have loose voltages by themselves
        settings["loose_voltage"] = 1.0
    if seed % 5 < 2:  # nor parabolas so poor that impedance banks do without them
        settings["parabola_buses"] = 0
    search, flow, everything, rating = set_up(seed, extras=seed % 3 == 0, **settings)
    while not everything.feasible.any():
        seed += 1000
        search, flow, everything, rating = set_up(seed, extras=seed % 3 == 0, **settings)
    ceiling = np.quantile(everything.cost[everything.feasible], random.choice([0.02, 0.3, 1]))
    wanted = everything.feasible & (everything.cost <= ceiling)
    cost, rating = everything.cost[wanted], rating[wanted]
    below = units_below(search, rating)

    known, ranges = first_enclosure(flow, ceiling)
    for _ in range(random.integers(3)):
        known = tighten(flow, within_cost(flow, known, ceiling), ranges)
        ranges = affordable(flow, known, ranges, ceiling)
    assert least_cost(flow, known) <= cost.min() + 1e-8 * abs(cost.min())
    assert (below <= np.column_stack([part.high for part in ranges])).all()
    if random.random() < 0.6:
        ranges = list(map(KvarRanges, below.min(axis=0).T, below.max(axis=0).T))
    for _ in range(random.integers(1, 4)):
        known = tighten(flow, known, ranges)
    for plan in random.choice(len(cost), 5):
        state = flow.state(search.problem.reference(rating[plan]))
        pairs = [
            (known.voltage2, state.voltage2),
            (known.current2, state.current2),
            (known.active, state.power.real),
            (known.reactive, state.power.imag),
        ]
        for interval, value in pairs:
            assert (interval.low - 1e-7 <= value).all() and (value <= interval.high + 1e-7).all()

    mixed = rating[random.choice(len(cost), 2)]
    reference = search.problem.reference(mixed[0] if random.random() < 0.5 else mixed.mean(axis=0))
    for multipliers in (Multipliers(), random_multipliers(random, search, reference)):
        relaxation = relax(flow, reference, known, ranges, multipliers, 1.0)
        estimate = np.full(len(cost), relaxation.constant)
        for period, (part, programme) in enumerate(zip(ranges, relaxation.programmes, strict=True)):
            fitting = options_of(search, rating)[:, :, period]
            estimate += np.where(fitting, programme.option_cost, np.inf).min(axis=2).sum(axis=1)
            estimate += programme.branch_cost[part.starts + below[:, :, period] - part.low].sum(
                axis=1
            )
        assert (estimate <= cost).all()
        assert relaxation.plain_bound - 1e-6 <= relaxation.bound <= cost.min()
        for part, units in zip(
            relaxation.ranges_within(ceiling), below.transpose(2, 0, 1), strict=True
        ):
            assert ((part.low <= units) & (units <= part.high)).all()


@pytest.mark.parametrize("seed", range(1200, 1260))
def test_the_expansion_is_exact_and_weighs_the_limits_as_the_engine_does(seed):
    random = np.random.default_rng(seed)
    search, flow, _, rating = set_up(seed)
    reference, other = (
        search.problem.reference(rating[plan]) for plan in random.choice(len(rating), 2)
    )
    multipliers = random_multipliers(random, search, reference)
    then, now = flow.state(reference), flow.state(other)
    known = widest(flow)
    objective = Lagrangian(flow, reference, known, multipliers, 1.0)
    expansion = expand(flow, objective)

    y = now.power - now.voltage2 * then.power / then.voltage2
    change = expansion.curvature * np.abs(y) ** 2 / now.voltage2
    change -= (
        expansion.power_multiplier.imag
        * (now.rating - then.rating)
        * flow.bank_output(now.voltage2)
    )
    if flow.current is not None:
        remainder = (
            (np.sqrt(now.voltage2) - np.sqrt(then.voltage2)) ** 2 / np.sqrt(then.voltage2) / 2
        )
        change -= (expansion.power_multiplier.conj() * flow.current).real * remainder
    exact = (objective.terms(now) - objective.terms(then)).sum()
    assert change.sum() == pytest.approx(exact, abs=1e-8 * np.abs(objective.terms(then)).sum())

    # With flows unknown, a power factor is left out. Other rows are the engine's, or squared.
    limits = search.problem.limits
    for row in multipliers.rows:
        alone = Lagrangian(flow, reference, known, Multipliers(np.array([row]), np.ones(1)), 0.0)
        value = alone.constant + alone.terms(then).sum()
        excess = search.problem.excess(reference).flat[row] - EXCESS_TOLERANCE
        terminal = limits.terminal[row // len(search.problem.study.points)]
        if terminal < 0 or limits.terminals.kind[terminal] != 3:
            assert abs(value - excess) <= 0.6 * excess**2 + 1e-7


@pytest.mark.parametrize("seed", range(1300, 1400))
def test_the_parabolas_of_impedance_banks_stay_below_what_they_stand_for(seed):
    """They are sharpest with the flows known exactly, and with the change itself as the scale."""
    random = np.random.default_rng(seed)
    # With a high least weight, most branches are lent some.
    settings = Settings() if seed % 10 else Settings(least_weight=2.0)
    while True:
        study = replace(random_study(seed, extras=seed % 3 == 0), settings=settings)
        search = Search(replace(study, banks=replace(study.banks, model="impedance")), Budget())
        problem, flow = search.problem, BranchFlow(search.problem)
        shape = 12, problem.bus_count, problem.period_count
        ratings = random.random(shape) * (random.random(shape) < 0.4) * random.choice([0.1, 0.5, 1])
        reference, *others = filter(None, map(problem.reference, ratings))
        then, states = flow.state(reference), [flow.state(other) for other in others]
        multipliers = random_multipliers(random, search, reference)
        expansion = expand(flow, Lagrangian(flow, reference, widest(flow), multipliers, 1))
        if expansion and (flow.ratio2 == 1).all():
            break
        seed += 1000

    for other, now in zip(others, states, strict=True):
        y = now.power - now.voltage2 * then.power / then.voltage2
        squares = expansion.curvature * np.abs(y) ** 2 / now.voltage2
        output = (now.rating - then.rating) * (now.voltage2 - then.voltage2)
        exact = (squares - expansion.power_multiplier.imag * output).sum()
        change = problem.tree.subtree_sum(other.rating_pu - reference.rating_pu)
        for enclosed in ([now], states):
            flows = np.array([(one.voltage2, one.power.real, one.power.imag) for one in enclosed])
            v, p, q = map(Interval, flows.min(axis=0), flows.max(axis=0))
            known = replace(widest(flow), voltage2=v, active=p, reactive=q)
            weights, constant = parabolas(flow, then, known, expansion, np.abs(change) + 1e-6)
            assert constant + (weights * change**2).sum() <= exact + 1e-6 * np.abs(squares).sum()


@pytest.mark.parametrize("seed", range(1260, 1290))
def test_rounding_does_not_rule_out_a_plan_that_meets_a_limit_exactly(seed):
    """Every bus is full and the count is at its limit, so the weighted excess sums to zero."""
    random = np.random.default_rng(seed)
    study = random_study(seed)
    site_count = len(study.banks.candidates)
    size = study.banks.sizes[0]
    rules = BankRules(study.banks.candidates, (size,), max_per_bus=1, max_total=site_count)
    search = Search(replace(study, banks=rules, limits=Limits(enforce=False)), Budget())
    flow = BranchFlow(search.problem)
    full = search.problem.full_ranges().high
    ranges = [KvarRanges(full, full)]
    reference = search.problem.reference(search.problem.allowed[:, None] * size.kvar / 1000)
    known = tighten(flow, widest(flow), ranges)
    for price in random.uniform(1, 1e4, 10):
        assert relax(flow, reference, known, ranges, Multipliers(on_count=price), 0.0).bound < 0
