"""The diagram of all periods, and its sweep for the lowest voltage, checked plan by plan."""

from dataclasses import replace

import numpy as np
import pytest

from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.methods.proof.branch_flow import BranchFlow
from capalloc_cli.methods.proof.diagram import BusOptions, CostedDiagram, DiagramBuilder
from capalloc_cli.methods.proof.enclosure import first_enclosure, tighten
from capalloc_cli.methods.proof.relaxation import relax
from capalloc_cli.methods.proof.voltage_sweep import VoltageSweep
from capalloc_cli.methods.search.problem import Multipliers
from capalloc_cli.methods.search.search import Budget, Search
from capalloc_cli.model.settings import Settings
from capalloc_cli.model.study import Limits
from tests.support.random_cases import price_everything, random_study


def with_binding_voltage(study, random):
    """The limit is the very voltage of one plan, so that plan only just keeps to it."""
    batch, lowest = price_everything(study).batch, []
    one = random.integers(len(batch))
    plan = PlanBatch(batch.sites, batch.kvar[[one]], np.zeros(1), np.zeros(1, int))
    Evaluator(study).costs(plan, lambda solved: lowest.append(np.abs(solved.voltage_pu).min()))
    return replace(study, limits=Limits(vmin_pu=float(min(lowest)), enforce_network=False))


def estimates(costed):
    """The least under-estimate of each set of ratings in the diagram, by listing its plans."""
    options, tables = costed.diagram.options, [[{(): 0.0}]]
    for layer in costed.diagram.layers:
        table = [{} for _ in layer.units]
        for first, second, state in zip(layer.first, layer.second, layer.state, strict=True):
            if layer.bus is None:
                others = tables[layer.second_table][second]
            else:
                own = (
                    costed.option_costs[0][layer.bus, second] + costed.state_costs[layer.bus][state]
                )
                kvar = tuple(np.round(1000 * options.rating_pu[second], 3))
                others = {((layer.bus, kvar),) if second else (): own}
            for one, cost in tables[layer.first_table][first].items():
                for other, more in others.items():
                    plan = tuple(sorted(one + other))
                    table[state][plan] = min(cost + more, table[state].get(plan, np.inf))
        tables.append(table)
    found = {}
    for plan, cost in (item for state in tables[-1] for item in state.items()):
        found[plan] = min(cost + costed.option_costs[1], found.get(plan, np.inf))
    return found


@pytest.mark.parametrize("seed", range(2000, 2080))
def test_no_plan_under_the_ceiling_is_lost_or_overrated(seed):
    random = np.random.default_rng(seed)
    # With few labels they are merged, as on a real feeder.
    settings = Settings() if seed % 4 else Settings(labels_per_table=2)
    while True:
        study = with_binding_voltage(random_study(seed, extras=seed % 3 == 0), random)
        if (everything := price_everything(study)).feasible.any():
            break
        seed += 1000
    ceiling = np.quantile(everything.cost[everything.feasible], random.choice([0.02, 0.3, 1]))
    wanted = np.flatnonzero(everything.feasible & (everything.cost <= ceiling))
    problem = Search(replace(study, settings=settings), Budget()).problem
    flow, sites = BranchFlow(problem), study.banks.candidates
    kvar = everything.batch.kvar[:, :, : problem.period_count]
    rating = np.zeros((problem.bus_count, problem.period_count))
    rating[sites] = kvar[random.choice(wanted, 2)].mean(axis=0) / 1000
    known, ranges = first_enclosure(flow, ceiling)
    known = tighten(flow, known, ranges)
    multipliers = Multipliers(on_rating=random.normal(1500, 1000, rating.shape))
    relaxation = relax(flow, problem.reference(rating), known, ranges, multipliers, 1.0)

    options = BusOptions.of(problem, np.ones(problem.plan_shape, int))
    diagram = DiagramBuilder(options, relaxation, ceiling).diagram()
    for point in range(len(study.points)):
        costed = CostedDiagram(diagram, relaxation)
        diagram = VoltageSweep(flow, known, point, [costed], ceiling).diagram()
        diagram = CostedDiagram(diagram, relaxation).within(ceiling)
    costed = CostedDiagram(diagram, relaxation)
    left = estimates(costed)
    for plan in wanted:
        banks = zip(sites, np.round(kvar[plan], 3), strict=True)
        key = tuple((site, tuple(own)) for site, own in banks if own.any())
        assert left[key] <= everything.cost[plan]
    assert costed.bound == pytest.approx(min(left.values()))
    cheapest = problem.space.kvar(costed.cheapest(3)[0])
    key = tuple((bus, tuple(np.round(own, 3))) for bus, own in enumerate(cheapest) if own.any())
    assert left[key] == pytest.approx(costed.bound)
