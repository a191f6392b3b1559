"""Keeping, moving and removing, against every work order priced one by one."""

import itertools
from functools import cache

import numpy as np
import pytest

from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.engine.solvers import for_ranking
from capalloc_cli.methods.best.bounds import Bound
from capalloc_cli.methods.best.driver import find_best_plan
from capalloc_cli.methods.search.existing import ExistingBanks
from capalloc_cli.model.plan import Bank, Change, Plan
from capalloc_cli.model.progress import OutOfTime
from capalloc_cli.readers.case.loading import case_from_mapping
from tests.support.circuits import REGULATOR, feeder, load_circuit
from tests.support.existing_banks import least_cost, random_case
from tests.support.proving import hide_plans, unenumerated
from tests.support.running import small_case


@cache
def study_and_least(seed):
    case = random_case(seed)
    return case_from_mapping(case).study, least_cost(case)


def cost_of(study, plan):
    evaluation = Evaluator(study).evaluate(plan)
    return evaluation.total_cost if evaluation.feasible else np.inf


def lower_of(proof):
    return np.inf if proof.infeasible else proof.lower_bound


@pytest.mark.parametrize("seed", range(20))
def test_a_small_study_is_settled_exactly(seed):
    study, least = study_and_least(seed)
    run = find_best_plan(study)
    assert cost_of(study, run.plan) == pytest.approx(least, rel=1e-7)
    assert lower_of(run.proof) == pytest.approx(least, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_the_search_alone_finds_the_best_work_order(seed, monkeypatch):
    monkeypatch.setattr(Bound, "advance", lambda *_: False)
    study, least = study_and_least(seed)
    run = find_best_plan(unenumerated(study, work=None))
    assert cost_of(study, run.plan) == pytest.approx(least, rel=1e-7)
    assert lower_of(run.proof) is None


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_the_bound_holds_with_the_best_changes_hidden(seed, monkeypatch):
    if seed % 2 and study_and_least(seed)[0].banks.model == "impedance":
        monkeypatch.setattr(ExistingBanks, "count", 10**6)  # so moved banks are bounded as new ones
    hide_plans(monkeypatch, lambda changes, *_: bool(changes))
    study, least = study_and_least(seed)
    run = find_best_plan(unenumerated(study, work=None))
    assert not run.plan.changes
    is_radial = Evaluator(study).solver.power_flow.radial is not None
    if is_radial and cost_of(study, run.plan) < np.inf:
        assert 0.5 * least <= run.proof.lower_bound <= least * (1 + 1e-7)
    assert not run.proof.infeasible or least == np.inf


def misplaced(**banks):
    """A bank beside the source, where it does next to nothing."""
    case = small_case(banks={"existing": {"move_cost": 200, "remove_cost": 50}, **banks})
    case["network"]["shunts"] = [{"bus": "1", "kvar": 600}]
    return case_from_mapping(case).study


def test_with_too_many_choices_there_is_no_bound():
    run = find_best_plan(unenumerated(misplaced(), work=None, changes_work=0))
    assert run.plan.changes == (Change("cap_1", "3"),)
    assert run.proof.lower_bound is None
    assert "banks.model=impedance" in run.proof.reason
    together = unenumerated(misplaced(model="impedance"), work=None, changes_work=0)
    assert find_best_plan(together).proof.lower_bound > 0


def test_dear_work_leaves_the_plan_that_keeps_every_bank():
    dear = unenumerated(misplaced(existing={"move_cost": 1e5, "remove_cost": 1e5}), work=None)
    assert find_best_plan(dear).plan == find_best_plan(misplaced(existing=None)).plan


@pytest.mark.parametrize("stop", [KeyboardInterrupt, OutOfTime])
def test_a_search_cut_short_gives_its_plan_and_no_bound(stop):
    def progress(stage, *_):
        if stage.startswith("Bounding the changes"):
            raise stop

    run = find_best_plan(unenumerated(misplaced(), work=None), progress=progress)
    assert run.plan.changes
    assert run.proof.lower_bound is None
    assert run.proof.stopped in ("interrupted", "time_limit")


@pytest.mark.parametrize("enumerated", [True, False])
def test_no_bank_moves_to_where_its_voltage_step_is_too_large(enumerated):
    case = small_case(
        banks={"existing": {"move_cost": 200, "remove_cost": 50}, "max_total": 0},
        limits={"max_voltage_step_percent": 1.5},  # 600 kvar gives 1.0% at bus 2, and 2.2% at 3
    )
    case["network"]["shunts"] = [{"bus": "1", "kvar": 600}]
    study = case_from_mapping(case).study
    run = find_best_plan(study if enumerated else unenumerated(study))
    assert run.plan == Plan(changes=(Change("cap_1", "2"),))


@pytest.mark.slow
@pytest.mark.parametrize("regulator", ["", REGULATOR], ids=["plain", "regulated"])
def test_on_a_circuit(regulator, tmp_path):
    banks = (
        "New Capacitor.big bus1=head kv=12.47 kvar=900\n"
        "New Capacitor.one bus1=d.2 phases=1 kv=7.2 kvar=600"
    )
    rules = (
        "banks={existing: {move_cost: 500, remove_cost: 100}, candidates: [b, c], max_total: 1,"
        " max_per_bus: 2, site_cost: 300, sizes: [{kvar: 600, cost_per_kvar: 2}]}"
    )
    study = load_circuit(tmp_path, feeder(regulator, banks), rules).study
    choices = [
        [None, Change(name), Change(name, "b"), Change(name, "c")] for name in ("big", "one")
    ]
    plans = [
        Plan(new, tuple(filter(None, changes)))
        for changes in itertools.product(*choices)
        for new in ((), (Bank("b", 600),), (Bank("c", 600),))
    ]
    best = min(plans, key=lambda plan: cost_of(for_ranking(study), plan))
    assert len(best.changes) == 2
    run = find_best_plan(study)
    assert run.plan == best
    assert run.proof.lower_bound == pytest.approx(min(cost_of(study, plan) for plan in plans))
    run = find_best_plan(unenumerated(study, work=None))
    assert (run.plan, run.proof.lower_bound) == (best, None)
