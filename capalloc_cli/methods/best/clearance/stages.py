"""The order of the searches, and what they prove together."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from capalloc_cli.engine.pricing.pricer import Pricer
from capalloc_cli.engine.solvers import for_ranking
from capalloc_cli.methods.best import BestRun
from capalloc_cli.methods.best.clearance import Finder
from capalloc_cli.methods.best.clearance.enumeration import enumerated_bound
from capalloc_cli.methods.best.clearance.steering import steered_plans
from capalloc_cli.methods.best.clearance.walk import Walk
from capalloc_cli.methods.best.existing.choices import Choices
from capalloc_cli.methods.best.proof.relaxation import NUMERICAL_MARGIN
from capalloc_cli.methods.best.search.state import Search
from capalloc_cli.methods.best.search.work_budget import WorkBudget
from capalloc_cli.methods.best.tuning import clearance as tuning
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.errors import NoSolutionError
from capalloc_cli.model.plan import Change, Plan
from capalloc_cli.model.progress import OutOfTime, Progress
from capalloc_cli.model.proof import Proof
from capalloc_cli.model.resonance import Unrestricted
from capalloc_cli.model.study import Study

_UNSETTLED = "the proof does not cover resonance or the voltage step"


class Clearance:
    def __init__(
        self, find: Finder, study: Study, gap: float, time_limit_s: float | None, progress: Progress
    ) -> None:
        self._find, self._study, self._gap, self._progress = find, study, gap, progress
        self._budget = WorkBudget(time_limit_s)
        self._pricer = Pricer(for_ranking(study))
        self._movable = [
            bank for bank in study.grid.existing_banks if study.banks.existing and not bank.pinned
        ]
        self._ranks: dict[Plan, tuple[float, float]] = {}  # the violation, and the cost
        self._flow_count = 0

    def run(self, starts: Sequence[Plan]) -> tuple[BestRun, Unrestricted]:
        limits = replace(self._study.limits, avoid_harmonics=(), max_voltage_step_percent=None)
        free_study = replace(self._study, limits=limits)
        run = self._search_without(free_study, starts)
        free = Pricer(replace(free_study, at_set_points=False)).evaluate(run.plan)
        proof = run.proof
        self._offer(run.plan, Plan(), *starts)
        try:
            if not (self._is_within(run.plan) or proof.infeasible):
                if proof.stopped != "interrupted" and (narrowed := self._narrowed(free_study)):
                    run = self._search_without(narrowed, ())
                    proof = _stronger(run.proof, proof)
                    self._offer(run.plan)
                if proof.stopped != "interrupted" and not self._is_within(run.plan):
                    proof = _stronger(self._search_within(run.plan, proof), proof)
        except KeyboardInterrupt:
            proof = replace(proof, stopped="interrupted")
        except OutOfTime:
            proof = replace(proof, stopped="time_limit")
        plan = min(self._ranks, key=self._ranks.__getitem__)
        if not (self._is_within(plan) or proof.infeasible):
            proof = Proof(reason=proof.reason or _UNSETTLED, stopped=proof.stopped)
        return BestRun(plan, proof, self._flow_count), Unrestricted(free.total_cost, free.feasible)

    def _search_without(self, study: Study, starts: Sequence[Plan]) -> BestRun:
        seconds = None
        if self._budget.has_time_limit:
            seconds = tuning.FIRST_TIME_SHARE * self._seconds_left()
        run = self._find(
            study, gap=self._gap, time_limit_s=seconds, starts=starts, progress=self._progress
        )
        self._flow_count += run.flow_count
        return run

    def _seconds_left(self) -> float:
        try:
            return self._budget.seconds_left()
        except OutOfTime:
            return 0.0

    def _narrowed(self, free_study: Study) -> Study | None:
        """Without the buses and sizes that the voltage step rules out altogether, if any."""
        rules, grid = free_study.banks, free_study.grid
        kvar = [size.kvar for size in rules.sizes]
        kvar += [bank.kvar_at(grid.base_kv[grid.bus_index[bank.bus]]) for bank in self._movable]
        fits = _fitting(self._pricer, np.array(kvar))
        candidates = np.flatnonzero(fits.any(axis=1))
        sizes = rules.sizes[: max(int(fits[:, : len(rules.sizes)].any(axis=0).sum()), 1)]
        if sizes == rules.sizes and len(candidates) == len(rules.candidates):
            return None
        return replace(free_study, banks=replace(rules, candidates=candidates, sizes=sizes))

    def _search_within(self, start: Plan, proof: Proof) -> Proof:
        for changes in self._arrangements(start):
            study = self._pricer.study
            if self._movable:
                study = Choices(study).new_banks_study(changes)
            search = replace(Search.of(study), budget=self._budget)
            try:
                bound = _search(search, Plan(start.banks), self._progress)
            finally:
                self._flow_count += search.problem.pricer.flow_count
                self._offer(replace(search.problem.space.plan(search.best.counts), changes=changes))
        if bound is not None and study.at_set_points:  # a bound is on the costs that are reported
            search = replace(Search.of(replace(study, at_set_points=False)), budget=self._budget)
            bound = enumerated_bound(search, _fitting(search.problem.pricer, _sizes_kvar(study)))
        if bound is None or self._movable:
            return proof
        return (
            Proof(infeasible=True) if bound == math.inf else Proof(bound * (1 - NUMERICAL_MARGIN))
        )

    def _arrangements(self, start: Plan) -> Iterator[tuple[Change, ...]]:
        """Of the existing banks: as in the plan, as they are, all removed, or one more removed."""
        largest_first = sorted(self._movable, key=lambda bank: -bank.kvar)
        ends = {change.name: change.to_bus for change in start.changes}
        every: list[dict[str, str | None]] = [ends, {}, {bank.name: None for bank in self._movable}]
        every += [ends | {bank.name: None} for bank in largest_first]
        found = dict.fromkeys(
            tuple(Change(bank.name, each[bank.name]) for bank in self._movable if bank.name in each)
            for each in every
        )
        yield from list(found)[: tuning.MOST_ARRANGEMENTS]

    def _offer(self, *plans: Plan) -> None:
        for plan in plans:
            try:
                evaluation = self._pricer.evaluate(plan)
            except NoSolutionError:
                self._ranks[plan] = math.inf, math.inf
                continue
            broken = [each for each in evaluation.violations if each.enforced]
            shares = (abs(each.value / (each.limit or 1) - 1) for each in broken)
            self._ranks[plan] = len(broken) + sum(shares), evaluation.total_cost

    def _is_within(self, plan: Plan) -> bool:
        return self._ranks[plan][0] == 0


def _stronger(proof: Proof, other: Proof) -> Proof:
    """Both hold for the study. The first says why the work stopped."""
    if proof.infeasible or (proof.lower_bound or 0) >= (other.lower_bound or 0):
        return proof
    return replace(other, stopped=proof.stopped)


def _sizes_kvar(study: Study) -> Floats:
    return np.array([size.kvar for size in study.banks.sizes])


def _fitting(pricer: Pricer, kvar: Floats) -> Bools:
    """Per bus and size, whether such a bank may go there."""
    candidates, limits = pricer.study.banks.candidates, pricer.bank_limits
    fits = np.zeros((pricer.study.grid.bus_count, len(kvar)), bool)
    fits[candidates] = not limits.limits_step or limits.step_excess(candidates[:, None], kvar) == 0
    return fits


def _search(search: Search, start: Plan, progress: Progress) -> float | None:
    """For new banks only. Returns a bound if every plan could be priced."""
    problem = search.problem
    fits = _fitting(problem.pricer, _sizes_kvar(problem.study))
    no_banks = search.best.counts
    search.incumbent.offer(no_banks[None])
    bound = enumerated_bound(search, fits)
    if bound is not None and (
        bound == math.inf
        or (search.best.feasible and search.best.cost <= bound * (1 + NUMERICAL_MARGIN))
    ):
        return bound
    counts = _made_to_fit(no_banks + problem.space.counts(start), fits)
    reference = search.incumbent.offer_as_reference(counts)
    if reference is None or not fits.any():
        return bound
    starts, costs = [counts], [0.0]
    for plan in steered_plans(search, counts, reference):
        plan = _made_to_fit(plan, fits)
        if not any(np.array_equal(plan, other) for other in starts):
            starts.append(plan)
            costs.append(float(search.incumbent.offer(plan[None]).total_cost[0]))
    for done, place in enumerate(np.argsort(costs).tolist()):
        progress("Keeping clear", done, len(starts) + 1)
        extra, to_beat = (cost - reference.total_cost for cost in (costs[place], search.best.cost))
        if not search.best.feasible or extra <= tuning.HOPELESS_RATIO * to_beat:
            Walk(search, starts[place], fits, done).run()
    Walk(search, search.best.counts, fits, len(starts)).run()
    return bound


def _made_to_fit(counts: Ints, fits: Bools) -> Ints:
    """Each bank that is too large for its bus becomes the largest that is not."""
    fitted = counts * fits[:, :, None]
    buses = np.flatnonzero(fits.any(axis=1))
    fitted[buses, fits[buses].sum(axis=1) - 1] += (counts - fitted)[buses].sum(axis=1)
    return fitted
