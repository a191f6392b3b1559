"""The one place where a plan gets its cost and its violations, for every method and report."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from capalloc_cli.engine.evaluation.constraints import (
    ResonanceLimit,
    at_extreme_taps,
    constraints_of,
    control_states,
    network_violations,
    with_allowances,
)
from capalloc_cli.engine.evaluation.cost_terms import CostTerm, cost_terms
from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.engine.solver import Solved, Solver
from capalloc_cli.engine.solvers import for_ranking, solver_for
from capalloc_cli.model.arrays import Bools, Floats
from capalloc_cli.model.errors import NoSolutionError
from capalloc_cli.model.evaluation import ControlState, Energy, Evaluation, LevelState, Violation
from capalloc_cli.model.plan import Changes, Plan
from capalloc_cli.model.progress import Progress, no_progress
from capalloc_cli.model.study import LimitKey, Study

Observer = Callable[[Solved], None]
_SOLVING = "Solving each operating point"
SOLVERS_KEPT = 6  # one for each set of changes to the existing banks
# Voltages this close count as equal, so that rounding does not pick the bus that is named.
_TIE_PU = 1e-12
_UNITY = 1e-6  # kvar per kVA that are only the power flow's error


@dataclass(frozen=True, eq=False)
class PlanCosts:
    """Per plan. Costs and violations are inf where a power flow has no solution."""

    level_cost: Floats  # per plan and level, of all the cost terms
    level_violation: Floats  # likewise, the summed excess over the limits
    bank_cost: Floats
    rule_excess: Floats  # over the rules on banks, which need no power flow
    excess: Floats  # per constraint and plan
    earned: Floats  # by the terms that are negative

    @property
    def loss_cost(self) -> Floats:
        """That of the losses, with every other term that follows the power flow."""
        cost: Floats = self.level_cost.sum(axis=1)
        return cost

    @property
    def total_cost(self) -> Floats:
        return self.loss_cost + self.bank_cost

    @property
    def violation(self) -> Floats:
        violation: Floats = self.rule_excess + self.level_violation.sum(axis=1)
        return violation

    @property
    def violation_within_rules(self) -> Floats:
        """Inf for a plan that breaks a rule on banks, so that no search ever ends on one."""
        return np.where(self.rule_excess > 0, np.inf, self.violation)

    @property
    def feasible(self) -> Bools:
        return ~(self.violation > 0)


class Evaluator:
    def __init__(self, study: Study, solver: Solver | None = None) -> None:
        self.study = study
        self.solver = solver or solver_for(study)
        self.resonance = ResonanceLimit(study, self.solver)
        self.cost_terms = cost_terms(study)
        self.constraints = constraints_of(study, self.solver, self.resonance)
        self.flow_count = 0
        self._after: dict[Changes, Evaluator] = {}

    def costs(
        self, batch: PlanBatch, observe: Observer | None = None, *, thorough: bool = False
    ) -> PlanCosts:
        """Of each plan, by an AC power flow at every operating point."""
        after = self.after(batch.changes)
        self.flow_count += len(batch) * len(self.study.points)
        return after._costs(batch, after.solver.solve(batch, thorough=thorough), observe)

    def costs_and_flows(self, batch: PlanBatch) -> tuple[PlanCosts, Solved]:
        """For a batch of one plan: its costs, and a solved case for each operating point."""
        after = self.after(batch.changes)
        self.flow_count += len(self.study.points)
        solved = after.solver.solve_plan(batch)
        return after._costs(batch, [solved], None), solved

    def rule_excess(self, batch: PlanBatch) -> Floats:
        excesses = (each.plan_excess(batch) for each in self.after(batch.changes).constraints)
        return np.zeros(len(batch)) + sum(excesses)

    def evaluate(self, plan: Plan, progress: Progress = no_progress) -> Evaluation:
        """The cost of one plan, with its voltages and every limit that it breaks."""
        after, batch = self.after(plan.changes), PlanBatch.of(self.study, plan)
        summary = PlanSummary(after.study, after.solver, self.cost_terms)
        self.flow_count += len(self.study.points)
        for solved in after.solver.solve(batch, thorough=True):
            if not solved.converged.all():
                raise after._no_solution(batch, int(solved.point[np.argmin(solved.converged)]))
            summary.add(solved)
            if len(solved.point) < len(self.study.points):  # it takes long enough to show
                progress(_SOLVING, int(solved.point[-1]) + 1, len(self.study.points))
        whole = summary.evaluation(plan, batch)
        found = (broken for each in after.constraints for broken in each.violations(batch, whole))
        return replace(whole, violations=tuple(sorted(found, key=lambda at: not at.enforced)))

    def violation_by_point(self, plan: Plan) -> Floats:
        """Per year, and level or row of the profile: the summed excess; inf with no solution."""
        after, batch = self.after(plan.changes), PlanBatch.of(self.study, plan)
        violation = np.zeros(len(self.study.points))
        for solved in after.solver.solve(batch, thorough=True):
            excess = sum(own for _, own in after._case_excesses(batch, solved))
            violation[solved.point] = np.where(solved.converged, excess, np.inf)
        return violation.reshape(int(self.study.points.year.max()), -1)

    def after(self, changes: Changes) -> "Evaluator":
        """The evaluator of the network that these changes leave."""
        if not changes or changes == self.study.network.changes:
            return self
        known = self._after.pop(changes, None)  # the one used last goes last
        self._after[changes] = known or Evaluator(self.study.after(changes))
        self._after[changes].cost_terms = self.cost_terms  # so that the base case is solved once
        if len(self._after) > SOLVERS_KEPT:
            del self._after[next(iter(self._after))]
        return self._after[changes]

    def _costs(
        self, batch: PlanBatch, chunks: Iterable[Solved], observe: Observer | None
    ) -> PlanCosts:
        study = self.study
        cost, violation = np.zeros((2, len(batch), len(study.levels)))
        excess = np.array([np.zeros(len(batch)) + at.plan_excess(batch) for at in self.constraints])
        rule_excess, by_term = excess.sum(axis=0), np.zeros((len(self.cost_terms), len(batch)))
        for solved in chunks:
            at = solved.plan, study.points.level[solved.point]
            with np.errstate(all="ignore"):
                terms = [each.cost(solved, solved.point) for each in self.cost_terms]
                np.add.at(cost, at, np.where(solved.converged, sum(terms), np.inf))
                for total, term in zip(by_term, terms, strict=True):
                    np.add.at(total, solved.plan, term)
            for place, own in self._case_excesses(batch, solved):
                np.add.at(violation, at, own)
                np.add.at(excess[place], solved.plan, own)
            if observe:
                observe(solved)
        violation[np.isinf(cost)] = np.inf
        earned = -by_term.sum(axis=0, where=by_term < 0)
        return PlanCosts(cost, violation, batch.bank_cost(study), rule_excess, excess, earned)

    def _case_excesses(self, batch: PlanBatch, solved: Solved) -> list[tuple[int, Floats]]:
        """Of the constraints that some solved case breaks, each with its place in the list."""
        with np.errstate(all="ignore"):
            every = enumerate(each.case_excess(batch, solved) for each in self.constraints)
            return [(at, np.where(solved.converged, own, 0)) for at, own in every if np.any(own)]

    def _no_solution(self, batch: PlanBatch, point: int) -> NoSolutionError:
        points = self.study.points
        where = f"level {self.study.levels[points.level[point]].name!r}"
        if self.study.costs.load_growth:
            where += f", year {points.year[point]}"
        cause = self.solver.why_unsolved(batch, point)
        return NoSolutionError(f"the power flow has no solution at {where}: {cause}")


class Judge:
    """The figures that are reported. Each plan is evaluated once in each way: `on_levels`, and
    `exactly`, which is on the full profile if there is one.

    Making one solves the base case, so that a network with no solution fails before any search.
    """

    def __init__(self, study: Study, progress: Progress = no_progress) -> None:
        self.study = study = with_allowances(study)
        self.evaluator, self.progress = Evaluator(study), progress
        self.on_levels = self.exactly = self._remembering(self.evaluator)
        if study.profile:
            self.exactly = self._remembering(Evaluator(study.on_full_profile()))
        self.base = self.on_levels(Plan())
        self.ranking_study = for_ranking(study)
        lowest, highest = study.voltage_limits_pu
        is_limited = study.limits.enforce and (any(lowest) or min(highest) < np.inf)
        self.depends_on_taps = self.ranking_study.at_set_points and is_limited

    @cached_property
    def ranked(self) -> Callable[[Plan], Evaluation]:
        """Evaluates with the costs by which plans are compared."""
        same = self.ranking_study is self.study
        return self.on_levels if same else self._remembering(Evaluator(self.ranking_study))

    def tap_luck(self, plan: Plan) -> Violation | None:
        """For a plan within the limits, the worst that it could break within the taps' bands."""
        found = self._in_band(plan).violations if self.depends_on_taps else ()
        return next((each for each in found if each.enforced), None)

    @cached_property
    def _in_band(self) -> Callable[[Plan], Evaluation]:
        limits, allowances = replace(self.study.limits, avoid_harmonics=()), self.in_band_allowances
        study = replace(self.study, in_band=True, limits=limits, allowances=allowances)
        return self._remembering(Evaluator(study))

    @cached_property
    def in_band_allowances(self) -> Mapping[LimitKey, float] | None:
        """What is outside a limit today is held to its own worst within the taps' bands."""
        if not (allowed := self.study.allowances):
            return allowed
        wider = with_allowances(replace(self.study, in_band=True, allowances=None)).allowances or {}
        return {key: wider.get(key, own) for key, own in allowed.items()}

    def _remembering(self, evaluator: Evaluator) -> Callable[[Plan], Evaluation]:
        return cache(partial(evaluator.evaluate, progress=self.progress))

    def is_feasible(self, plan: Plan) -> bool:
        return self.on_levels(plan).feasible and self.exactly(plan).feasible


class PlanSummary:
    """Gathers one plan's power flows into an evaluation, a chunk at a time."""

    def __init__(self, study: Study, solver: Solver, terms: list[CostTerm]) -> None:
        self._study, self._scope = study, solver.nodes_in_scope
        self._tables = {True: solver.limits, False: solver.reported_limits}
        shape = (len(study.levels), len(study.grid.node_bus))
        self._lowest_pu = np.full(shape, np.inf)
        self._highest_pu = np.zeros(shape)
        self._mean_pu = np.zeros(shape)
        self._loss_kw = np.zeros(len(study.points))
        self._load_kw = np.zeros(len(study.points))
        self._existing_share = np.zeros((len(study.grid.existing_banks), len(study.points)))
        self._source_kva = np.zeros(len(study.points), complex)
        self._apparent_kva = np.zeros(len(study.points))
        self._costs = {term: np.zeros(len(study.points)) for term in terms}
        self._worst: dict[tuple[object, ...], tuple[float, Violation]] = {}
        self._controls: set[ControlState] = set()
        points = study.points
        first_year = points.year == 1
        # Each point's weight in its level's first-year mean.
        hours = first_year * (points.hours + np.finfo(float).eps)
        self._weight = hours / np.bincount(points.level, hours)[points.level]

    def add(self, solved: Solved) -> None:
        point, levels = solved.point, self._study.points.level[solved.point]
        for level in np.unique(levels).tolist():
            magnitude = np.abs(solved.voltage_pu[:, levels == level])
            self._lowest_pu[level] = np.minimum(self._lowest_pu[level], magnitude.min(axis=1))
            self._highest_pu[level] = np.maximum(self._highest_pu[level], magnitude.max(axis=1))
            self._mean_pu[level] += magnitude @ self._weight[point[levels == level]]
        self._controls.update(control_states(self._study, solved))
        self._loss_kw[point], self._load_kw[point] = solved.loss_kw, solved.load_kw
        self._existing_share[:, point] = solved.existing_share
        self._source_kva[point] = solved.source_kva.sum(axis=0)
        self._apparent_kva[point] = np.abs(solved.source_kva).sum(axis=0)
        for term, cost in self._costs.items():
            cost[point] = term.cost(solved, point)
        for enforced, table in self._tables.items():
            if table.any:
                for found in network_violations(self._study, table, solved, enforced=enforced):
                    self._keep_if_worst(*found)

    def evaluation(self, plan: Plan, batch: PlanBatch) -> Evaluation:
        study, points = self._study, self._study.points
        yearly = np.bincount(points.year - 1, sum(self._costs.values()) / points.discount)
        ranked = sorted(self._worst.values(), key=lambda found: (not found[1].enforced, -found[0]))
        shares = zip(study.grid.existing_banks, self._existing_share, strict=True)
        return Evaluation(
            plan=plan,
            levels=tuple(self._level_state(level) for level in range(len(study.levels))),
            energy=self._energy(),
            operating_costs={term.name: float(cost.sum()) for term, cost in self._costs.items()},
            peak_source_kva=float(self._apparent_kva[np.argmax(points.scale * (points.year == 1))]),
            bank_cost=float(batch.bank_cost(study)[0]),
            investment=float(batch.investment[0]),
            controls=at_extreme_taps(self._controls),
            idle_banks=tuple(bank.name for bank, share in shares if not share.any()),
            yearly_loss_cost=tuple(np.resize(yearly, study.costs.horizon_years).tolist()),
            violations=tuple(found for _, found in ranked),
        )

    def _energy(self) -> Energy:
        points, supplied = self._study.points, self._source_kva
        hours = points.hours * (points.year == 1)
        return Energy(
            losses_mwh=float(self._loss_kw @ hours) / 1000,
            load_mwh=float(self._load_kw @ hours) / 1000,
            bought_mwh=float(supplied.real @ hours) / 1000,
            peak_kw=float(supplied.real[points.year == 1].max()),
            leading_hours=float((supplied.imag < -_UNITY * np.abs(supplied)) @ hours),
        )

    def _keep_if_worst(self, excess: float, violation: Violation) -> None:
        key = (violation.kind, violation.element, violation.phase, violation.level)
        held = self._worst.get(key)
        if held is None or (violation.enforced, excess) > (held[1].enforced, held[0]):
            self._worst[key] = excess, violation

    def _level_state(self, level: int) -> LevelState:
        study, points = self._study, self._study.points
        own = points.level == level
        grid, scope = study.grid, self._scope
        lowest, highest = self._lowest_pu[level, scope], self._highest_pu[level, scope]
        low_node = scope[np.argmax(lowest <= lowest.min() + _TIE_PU)]
        high_node = scope[np.argmax(highest >= highest.max() - _TIE_PU)]
        source_kva = self._source_kva[own] @ self._weight[own]
        return LevelState(
            name=study.levels[level].name,
            loss_kw=float(self._loss_kw[own] @ self._weight[own]),
            loss_cost=float(self._loss_kw[own] @ points.price_per_kw[own]),
            vmin_pu=float(lowest.min()),
            vmin_bus=grid.bus_labels[grid.node_bus[low_node]],
            vmin_phase=int(grid.node_phase[low_node]) or None,
            vmax_pu=float(highest.max()),
            vmax_bus=grid.bus_labels[grid.node_bus[high_node]],
            source_kw=float(source_kva.real),
            source_kvar=float(source_kva.imag),
            load_kw=float(self._load_kw[own] @ self._weight[own]),
            voltage_pu=self._mean_pu[level],
            existing_share=self._existing_share[:, own] @ self._weight[own],
        )
