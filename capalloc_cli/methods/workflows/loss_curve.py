"""Losses and cost as a plan's banks go in, the most useful first."""

from dataclasses import replace

import numpy as np

from capalloc_cli.engine.evaluation.evaluator import Evaluator
from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.model.errors import NoSolutionError
from capalloc_cli.model.evaluation import Evaluation
from capalloc_cli.model.plan import Bank, Plan
from capalloc_cli.model.result import CurvePoint
from capalloc_cli.model.study import Study

# Ordering n steps solves n²/2 plans, so large studies take fewer and larger steps.
_MAX_STEPS = 20
_MIN_STEPS = 5
_BUS_FLOW_BUDGET = 2e6


def loss_curve(study: Study, plan: Plan) -> tuple[CurvePoint, ...]:
    """From no new banks to the whole plan. A part of it with no power flow has no point.

    Existing banks stand throughout where the plan leaves them.
    """
    evaluator = Evaluator(study.after(plan.changes))
    points = []
    installed: tuple[Bank, ...] = ()
    shown = 0
    for step in [Plan(), *_most_useful_first(evaluator, _steps(study, plan))]:
        installed += step.banks
        try:
            evaluation = evaluator.evaluate(Plan(installed, plan.changes))
        except NoSolutionError:
            continue
        points.append(_point(study, evaluation, installed[shown:]))
        shown = len(installed)
    return tuple(points)


def _steps(study: Study, plan: Plan) -> list[Plan]:
    """Single banks if they are few, else whole rows of the plan, else runs of rows."""
    flow_size = study.grid.bus_count * len(study.points)
    most = int(np.clip(np.sqrt(2 * _BUS_FLOW_BUDGET / flow_size), _MIN_STEPS, _MAX_STEPS))
    if plan.bank_count <= most:
        return [Plan((replace(bank, count=1),)) for bank in plan.banks for _ in range(bank.count)]
    runs = np.array_split(np.arange(len(plan.banks)), min(most, len(plan.banks)))
    return [Plan(plan.banks[run[0] : run[-1] + 1]) for run in runs]


def _most_useful_first(evaluator: Evaluator, steps: list[Plan]) -> list[Plan]:
    """Each next step is the one that saves most losses per kvar, given those before it."""
    if len(steps) < 2:
        return steps
    alone = [PlanBatch.of(evaluator.study, step) for step in steps]
    sites = np.unique(np.concatenate([batch.sites for batch in alone]))
    kvar = np.zeros((len(steps), len(sites), len(evaluator.study.levels)))
    for row, batch in zip(kvar, alone, strict=True):
        row[np.searchsorted(sites, batch.sites)] = batch.kvar[0]
    size_kvar = np.array([step.total_kvar for step in steps])
    order: list[int] = []
    while waiting := [step for step in range(len(steps)) if step not in order]:
        trials = kvar[order].sum(axis=0) + np.concatenate([0 * kvar[:1], kvar[waiting]])
        count = len(trials)
        batch = PlanBatch(sites, trials, np.zeros(count), np.zeros(count, np.int64))
        cost = np.nan_to_num(evaluator.costs(batch).loss_cost, posinf=1e100)
        order.append(waiting[np.argmin((cost[1:] - cost[0]) / size_kvar[waiting])])
    return [steps[step] for step in order]


def _point(study: Study, evaluation: Evaluation, added: tuple[Bank, ...]) -> CurvePoint:
    hours = [level.hours for level in study.levels]
    losses = [level.loss_kw for level in evaluation.levels]
    loss_kw = float(np.average(losses, weights=hours if any(hours) else None))
    return CurvePoint(added, evaluation.plan.total_kvar, loss_kw, evaluation.total_cost)
