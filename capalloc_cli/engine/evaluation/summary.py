"""Gathers one plan's power flows into an evaluation, a chunk at a time."""

import numpy as np

from capalloc_cli.engine.evaluation.constraints import network_violations
from capalloc_cli.engine.evaluation.cost_terms import CostTerm
from capalloc_cli.engine.evaluation.resonance import at_extreme_taps, control_states
from capalloc_cli.engine.plan_space import PlanBatch
from capalloc_cli.engine.solver import Solved, Solver
from capalloc_cli.model.evaluation import ControlState, Energy, Evaluation, LevelState, Violation
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.study import Study

# Voltages this close count as equal, so that rounding does not pick the bus that is named.
_TIE_PU = 1e-12
_UNITY = 1e-6  # kvar per kVA that are only the power flow's error


class PlanSummary:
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

    def evaluation(self, plan: Plan, batch: PlanBatch, bank_cost: float) -> Evaluation:
        study, points = self._study, self._study.points
        yearly = np.bincount(points.year - 1, sum(self._costs.values()) / points.discount)
        investment = float(batch.investment[0])
        ranked = sorted(self._worst.values(), key=lambda found: (not found[1].enforced, -found[0]))
        shares = zip(study.grid.existing_banks, self._existing_share, strict=True)
        return Evaluation(
            plan=plan,
            levels=tuple(self._level_state(level) for level in range(len(study.levels))),
            energy=self._energy(),
            operating_costs={term.name: float(cost.sum()) for term, cost in self._costs.items()},
            peak_source_kva=float(self._apparent_kva[np.argmax(points.scale * (points.year == 1))]),
            bank_cost=bank_cost,
            investment=investment,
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
