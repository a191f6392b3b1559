"""The problem on which plans are sought: a part of the study, which grows as its best plan needs.

The limits are held at some rows of a profile, the check rows, beside its levels. A switched bank is
on or off for a whole level, so the levels can also be too coarse for any plan to fit.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from capalloc_cli.engine.evaluation.constraints import sum_limits
from capalloc_cli.engine.evaluation.evaluator import Evaluator, Judge
from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.engine.solvers import for_search, solver_for
from capalloc_cli.methods.search.problem import PlacementProblem
from capalloc_cli.methods.search.search import Search
from capalloc_cli.model.arrays import Floats, Ints
from capalloc_cli.model.errors import NoSolutionError
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.study import Level, Profile, Study

TIE_SHARE = 1e-4  # of the cost: OpenDSS itself ranks plans that are closer on the equivalent
TIE_WORK = 1_500_000  # allowed for that
# By their names in the study and in a violation, with the values that switch them off.
VOLTAGE_STEP: dict[str, Any] = {"max_voltage_step_percent": None}
RESONANCE: dict[str, Any] = {"avoid_harmonics": ()}


class Stage(Search):
    """A search on a part of the study, or on a stand-in for it."""

    @cached_property
    def _other_costs(self) -> dict[object, float]:
        return {}

    def finalists(self) -> Iterator[Plan]:
        """The leaders below the cutoff, best first.

        An equivalent first solves each in the years that the search left out, where a control may
        switch or hunt. OpenDSS corrects the costs that are too close for it to tell apart.
        """
        problem, study = self.problem, self.problem.study
        leaders = {each.key: each for each in (self.best, *self.leaders) if each.feasible}
        found = {problem.plan(at): at.cost for at in leaders.values() if at.cost < self.cutoff()}
        if not (study.on_equivalent and found):
            return iter(found)
        cost, whole = found, partial(self._cost_on, years=())
        if any(bank.controlled for bank in study.grid.existing_banks):
            cost = {plan: whole(plan) for plan in found}
        plans, least = sorted(cost, key=cost.__getitem__), min(cost.values())
        exact = {"on_equivalent": False, "in_band": False}
        work = solver_for(replace(study, on_equivalent=False)).case_work * len(study.points)
        most = least + TIE_SHARE * abs(least)
        close = [plan for plan in plans[: TIE_WORK // work] if cost[plan] < most]
        if len(close) > 1:
            close.sort(key=lambda plan: cost[plan] - found[plan] + self._cost_on(plan, **exact))
        return (plan for plan in close + plans[len(close) :] if whole(plan) < np.inf)

    def _cost_on(self, plan: Plan, **changed: Any) -> float:
        """Its total with these fields of the study changed; inf outside the limits."""
        key = plan, *changed
        if key not in self._other_costs:
            study = replace(self.problem.study, **changed)
            costs = Evaluator(study).costs(PlanBatch.of(study, plan))
            self._other_costs[key] = costs.total_cost[0] if costs.feasible[0] else np.inf
        return self._other_costs[key]


def first_stage(study: Study, judge: Judge, starts: Sequence[Plan], in_band: bool) -> Study:
    """With the network's limits alone, and the rules on banks that a starting plan breaks."""
    rules = replace(study.banks, budget=None, max_total=None, max_sites=None)
    limits = replace(study.limits, **VOLTAGE_STEP, **RESONANCE)
    stage = for_search(replace(study, banks=rules, limits=limits))
    if in_band and stage.on_equivalent and judge.depends_on_taps:
        stage = replace(stage, in_band=True, allowances=judge.in_band_allowances)
    # A switched bank is on or off for all of a level's hours, so each level's ends matter.
    profile = study.profile
    if profile and study.has_schedules and judge.evaluator.solver.limits.any:
        stage = _with_highest(_with_highest(stage, profile.scale), -profile.scale)
    return with_broken_rules(stage, study, starts)


def with_broken_year(stage: Study, plan: Plan) -> Study:
    """With the year in which the stage's own solver finds the plan worst outside the limits."""
    return _with_broken_points(stage, replace(stage, years=(), profile=None, check_rows=()), plan)


def is_exact(stage: Study) -> bool:
    """Whether its costs are those that are reported, so that a bound on it is a bound on them."""
    return not (stage.at_set_points or stage.on_equivalent or stage.years)


def limits_banks(stage: Study) -> bool:
    """Whether it has a limit on resonance or on the voltage step."""
    return bool(stage.limits.avoid_harmonics or stage.limits.max_voltage_step_percent)


def with_broken_rules(stage: Study, study: Study, plans: Sequence[Plan]) -> Study:
    """The stage itself, unless a plan breaks a rule of the study that it lacks."""
    batches = [PlanBatch.of(study, plan) for plan in plans]
    broken = {
        limit.kind: getattr(study.banks, limit.kind)
        for limit in sum_limits(study.banks)
        if getattr(stage.banks, limit.kind) is None and any(map(limit.plan_excess, batches))
    }
    return replace(stage, banks=replace(stage.banks, **broken)) if broken else stage


def with_what_is_broken(stage: Study, study: Study, judge: Judge, plan: Plan) -> Study:
    """For a plan within the stage's limits: the stage with the operating points at which it breaks
    one; or else with the voltage step, or else with resonance, if it breaks that."""
    try:
        found = [*judge.on_levels(plan).violations, *judge.exactly(plan).violations]
        broken: set[str] = {each.kind for each in found if each.enforced}
    except NoSolutionError:
        broken = {"no solution"}
    lacking = [kind for kind in VOLTAGE_STEP | RESONANCE if not getattr(stage.limits, kind)]
    if broken.difference(lacking):
        stricter = _with_broken_points(stage, replace(study, limits=stage.limits), plan)
        if stricter is not stage:
            return stricter
    for kind in filter(broken.__contains__, lacking):
        return replace(stage, limits=replace(stage.limits, **{kind: getattr(study.limits, kind)}))
    return stage


def with_fewer_choices(study: Study, problem: PlacementProblem) -> Iterator[Study]:
    """The study without retuning (or else without any change), and without switched banks."""
    if problem.existing.banks and (prices := study.banks.existing):
        fewer = replace(prices, retune_cost=None) if problem.existing.may_retune else None
        yield replace(study, banks=replace(study.banks, existing=fewer))
    if problem.switched:
        yield replace(study, banks=replace(study.banks, switched_extra_cost=None))


def _with_broken_points(stage: Study, study: Study, plan: Plan) -> Study:
    """With the worst year that it leaves out, and each level's worst row of a profile."""
    if not (stage.years or study.profile):
        return stage
    full = study.on_full_profile() if study.profile else study
    violation = Evaluator(full).violation_by_point(plan)
    by_year, by_row, stricter = violation.max(axis=1), violation.max(axis=0), stage
    if stage.years and by_year.any() and not by_year[np.array(stage.years) - 1].any():
        stricter = replace(stage, years=tuple(sorted([*stage.years, int(by_year.argmax()) + 1])))
    if study.profile and len(stage.check_rows) < study.settings.check_rows_per_level * len(
        study.levels
    ):
        checked = _with_highest(stricter, np.where(by_row > 0, by_row, -np.inf))
        stricter = checked if checked.check_rows != stage.check_rows else stricter
    return stricter


def _with_highest(study: Study, score: Floats) -> Study:
    """With a check row for each level: that of its rows which has the highest score."""
    assert study.profile is not None
    rows = set(study.check_rows)
    for level in range(len(study.levels)):
        own = np.flatnonzero(study.profile.level == level)
        if len(own) > 1 and score[own].max() > -np.inf:
            rows.add(int(own[score[own].argmax()]))
    return replace(study, check_rows=tuple(sorted(rows)))


def ties_rows_together(study: Study) -> bool:
    """Whether some level makes rows that differ share one switching state."""
    if study.profile is None or not study.has_schedules:
        return False
    return any(_is_mixed(study.profile, level) for level in range(len(study.levels)))


def on_rows_alone(study: Study, violation: Floats) -> Study:
    """Each level's worst row and the profile's extremes, each switched as it likes. If no plan
    fits these, none fits the profile, however its banks are switched."""
    profile = study.profile
    assert profile is not None
    points = _points(profile)
    rows = {*points.argmin(axis=0).tolist(), *points.argmax(axis=0).tolist()}
    for level in np.unique(profile.level[violation > 0]).tolist():
        rows.add(int(np.where(profile.level == level, violation, -1).argmax()))
    distinct = np.array(sorted(rows))[np.unique(points[sorted(rows)], axis=0, return_index=True)[1]]
    levels = tuple(
        _level(profile, np.array([row]), study.levels[profile.level[row]], f"row{row}")
        for row in distinct.tolist()
    )
    return replace(study, levels=levels, profile=None, check_rows=())


def with_finer_levels(study: Study, violation: Floats) -> Study | None:
    """Halve the levels in which a limit is broken or, if those are single rows, all the others."""
    profile = study.profile
    assert profile is not None
    mixed = [level for level in range(len(study.levels)) if _is_mixed(profile, level)]
    broken = [level for level in mixed if violation[profile.level == level].any()]
    halved = (broken or mixed)[: max(study.settings.most_levels - len(study.levels), 0)]
    return _halved(study, halved) if halved else None


def with_levels_of(study: Study, plan: Plan) -> Study:
    """The levels split as they were for this plan: a half is named after its level, plus a or b."""
    names = {name for bank in plan.banks for name in bank.on_levels or ()}
    names.update(name for change in plan.changes for name in change.on_levels or ())
    while (profile := study.profile) and (
        halved := [
            number
            for number, level in enumerate(study.levels)
            if any(re.fullmatch(re.escape(level.name) + "[ab]+", name) for name in names)
            and _is_mixed(profile, number)
        ]
    ):
        study = _halved(study, halved)
    return study


def _halved(study: Study, halved: list[int]) -> Study:
    profile = study.profile
    assert profile is not None
    levels: list[Level] = []
    level_of_row = np.empty_like(profile.level)
    for number, level in enumerate(study.levels):
        rows = np.flatnonzero(profile.level == number)
        parts = [(rows, level)]
        if number in halved:
            points = _points(profile)[rows]
            widest = points[:, np.ptp(points, axis=0).argmax()]
            upper = widest > widest.min() + np.ptp(widest) / 2
            halves = zip((rows[upper], rows[~upper]), "ab", strict=True)
            parts = [(own, _level(profile, own, level, level.name + end)) for own, end in halves]
        for own, part in parts:
            level_of_row[own] = len(levels)
            levels.append(part)
    profile = replace(profile, level=level_of_row)
    return replace(study, levels=tuple(levels), profile=profile, check_rows=())


def _points(profile: Profile) -> Floats:
    """Per row, all that tells one operating state from another."""
    steps = [] if profile.shape_step is None else [profile.shape_step * np.finfo(float).eps]
    return np.column_stack([profile.scale, profile.kvar_scale, profile.generation_scale, *steps])


def _is_mixed(profile: Profile, level: int) -> bool:
    points = _points(profile)[profile.level == level]
    return bool((points != points[:1]).any())


def _level(profile: Profile, rows: Ints, like: Level, name: str) -> Level:
    """At the rows' mean. A circuit's load shapes have none, so there it is the nearest row."""
    points = _points(profile)[rows, :3]
    mean = np.average(points, axis=0, weights=profile.hours[rows] + np.finfo(float).eps)
    mean, step = np.clip(mean, points.min(axis=0), points.max(axis=0)), None
    if profile.shape_step is not None:
        nearest = np.abs(points - mean).sum(axis=1).argmin()
        mean, step = points[nearest], int(profile.shape_step[rows[nearest]])
    return replace(
        like,
        name=name,
        scale=float(mean[0]),
        reactive_scale=None if profile.reactive_scale is None else float(mean[1]),
        generation_scale=float(mean[2]),
        hours=float(profile.hours[rows].sum()),
        shape_step=step,
    )
