"""Lower bounds on a study's cost: by the proof itself, or from easier studies.

Each argument holds alone, so the highest bound counts. docs/theory/search.md gives them.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from capalloc_cli.engine.evaluation.constraints import BUDGET_TOLERANCE
from capalloc_cli.methods.best.improve import first_plans, has_large_feeder, polish
from capalloc_cli.methods.proof.bounding import ProofRequest
from capalloc_cli.methods.proof.prover import Prover, why_no_proof
from capalloc_cli.methods.search.problem import SAVING_BY_SCALE, SMALL_BUS_COUNT
from capalloc_cli.methods.search.search import FAIR_GAP, Search
from capalloc_cli.methods.search.tabu import BRIEF_PATIENCE, STEP_OVERHEAD, tabu_search
from capalloc_cli.model.errors import InputError, NoSolutionError
from capalloc_cli.model.plan import Change, Changes
from capalloc_cli.model.study import BankSize, Study

MOST_SUBSETS = 40  # of the existing banks, each bounded as if those banks were bought anew
PART_WORK_SHARE = 0.3  # of the usual work, for each set of changes but the best plan's


class Argument(Protocol):
    @property
    def lower(self) -> float:
        """No plan within the limits costs less. It is inf if there is no such plan."""

    def advance(self, enough: float) -> bool:
        """Work until the gap is met, the bound is `enough`, or one allowance of work is spent.

        Returns whether more work could raise the bound.
        """


class Bound:
    """The highest lower bound that the arguments which suit the study have given so far."""

    def __init__(self, search: Search, request: ProofRequest) -> None:
        self.search, self._request = search, request
        self._root: Prover | None = None
        self._arguments: list[Argument] = []

    @property
    def lower(self) -> float:
        arguments = filter(None, [self._root, *self._arguments])
        return max([self.search.lower, *(argument.lower for argument in arguments)])

    @property
    def reason(self) -> str:
        """Why there may be no bound."""
        reasons = (getattr(argument, "reason", "") for argument in self._arguments)
        return why_no_proof(self.search) or next(filter(None, reasons), "")

    def is_easy(self, enough: float = np.inf) -> bool:
        """Whether the root's relaxation meets the gap, as for a hopeless study or easy feeders."""
        search = self.search
        first_plans(search)
        has_root = not (
            why_no_proof(search) or search.problem.existing.banks or has_large_feeder(search)
        )
        if has_root and not (self._root or self._is_met(enough)):
            self._root = Prover(search, replace(self._request, only_if_easy=True))
            self._root.advance(enough)
        return self._root.goal.is_met_by(self.lower) if self._root else self._is_met(enough)

    def advance(self, enough: float = np.inf) -> bool:
        search, is_open = self.search, False
        first_plans(search)
        may_be_easy = not search.is_polished or (search.feeders and not search.coupled)
        if (
            why_no_proof(search)
            or search.is_settled_by(search.lower)
            or (may_be_easy and self.is_easy(enough))
        ):
            return False
        self._arguments = self._arguments or list(self._suitable())
        for argument in self._arguments:
            is_open |= argument.advance(enough)
            if self._is_met(enough):
                return False
        return is_open

    def _is_met(self, enough: float) -> bool:
        return self.lower >= enough or self.search.is_settled_by(self.lower, self._request.gap)

    def _suitable(self) -> Iterator[Argument]:
        search, request, problem = self.search, self._request, self.search.problem
        if problem.existing.banks:
            yield _EachSetOfChanges(search, request)
            return
        yield _EachFeeder(search, request) if search.feeders else _BranchAndBound(search, request)
        if problem.switched and problem.bus_count > SMALL_BUS_COUNT:
            yield _EachLevel(search, request)


class _BranchAndBound(Prover):
    def advance(self, enough: float) -> bool:
        """Then walks from the best plan, if a relaxation has found a new one."""
        search = self._search
        polish(search)
        was_unbounded = search.ceiling == np.inf
        is_open = super().advance(enough)
        if search.best is not search.walked_to and not search.is_settled_by(self.lower):
            patience = (
                BRIEF_PATIENCE if self.goal.uses_diagram else self._search.problem.settings.patience
            )
            tabu_search(search, patience * self.goal.limits_bind)
        if was_unbounded and search.ceiling < np.inf and not self.goal.cost_weight:
            return self.advance(enough)
        return is_open


class _EachFeeder:
    """Separate feeders' costs add up, and so do their bounds."""

    def __init__(self, search: Search, request: ProofRequest) -> None:
        self.search, self.request = search, request
        self._offset: float | None = None

    @cached_property
    def _parts(self) -> list[Bound]:
        return [Bound(part, self.request) for part in self.search.parts]

    @property
    def lower(self) -> float:
        return -np.inf if self._offset is None else _sum_of(self._parts) + self._offset

    def advance(self, enough: float) -> bool:
        if self._offset is None:  # every part has the sources' buses, and their losses
            whole, *parts = (_base_cost(each) for each in (self.search, *self.search.parts))
            self._offset = whole - sum(parts)
        try:
            for part in self.search.parts:
                polish(part)
            return sum(part.advance() for part in self._parts if self.lower < enough) > 0
        finally:
            self.search.join_parts()


def _sum_of(parts: list[Bound]) -> float:
    lowers = [part.lower for part in parts]
    return np.inf if np.inf in lowers else sum(lowers)


def _base_cost(search: Search) -> float:
    reference = search.solve(search.no_banks)
    assert reference is not None
    return reference.total_cost


class _EachLevel:
    """The banks that a plan has in service at a level keep to the rules, and cost no more than all
    of its banks. So if the levels pay shares of the banks' prices that add up to 1, their bounds as
    studies of fixed banks add up to a bound."""

    def __init__(self, search: Search, request: ProofRequest) -> None:
        self._search, self._request = search, replace(request, gap=FAIR_GAP / 2)
        self._parts: list[Bound] = []

    @property
    def lower(self) -> float:
        return _sum_of(self._parts) if self._parts else -np.inf

    def advance(self, enough: float) -> bool:
        search, points = self._search, self._search.problem.study.points
        if not self._parts:
            by_point = points.price_per_kw * points.scale**SAVING_BY_SCALE
            saving = np.bincount(points.level, by_point + np.finfo(float).tiny)
            studies = itertools.starmap(self._alone, enumerate((saving / saving.sum()).tolist()))
            self._parts = [Bound(Search(own, search.budget), self._request) for own in studies]
        return sum(part.advance() for part in self._parts) > 0

    def _alone(self, level: int, share: float) -> Study:
        study = self._search.problem.study
        rules, costs = study.banks, study.costs
        rules = replace(
            rules,
            sizes=tuple(replace(at, cost_per_kvar=at.cost_per_kvar * share) for at in rules.sizes),
            site_cost=rules.site_cost * share,
            budget=None if rules.budget is None else rules.budget * share,
            switched_extra_cost=None,
        )
        if level != np.argmax([each.scale for each in study.levels]):
            costs = costs.off_peak
        enforce = study.limits.enforce and bool(study.points.limited[level])
        alone = study.level_alone(study.levels[level])
        return replace(
            alone, banks=rules, costs=costs, limits=replace(study.limits, enforce=enforce)
        )


@dataclass(eq=False)
class _Relaxed:
    """A study of new banks alone. Each plan that it stands for costs at least `offset` more than
    one of its plans, and its banks at least `floor`."""

    study: Study
    changes: Changes
    offset: float
    floor: float
    bound: Bound | None = None

    @property
    def lower(self) -> float:
        floor = self.floor + self.study.costs.least_total
        return max(self.bound.lower + self.offset, floor) if self.bound else -np.inf


class _EachSetOfChanges:
    """The least of the bounds for every way to keep, move, remove or retune the existing banks."""

    def __init__(self, search: Search, request: ProofRequest) -> None:
        self._search, self._request, self.reason = search, request, ""
        self._study, self._existing = search.problem.study, search.problem.existing
        self._parts = self._relaxations()

    @property
    def lower(self) -> float:
        return -np.inf if self.reason else min(part.lower for part in self._parts)

    def advance(self, enough: float) -> bool:
        """The part with the best plan is the hardest, and sets how far the others need go."""
        search, is_open = self._search, False
        polish(search)
        changes, names = search.best.changes, {change.name for change in search.best.changes}
        self._parts.sort(
            key=lambda at: (at.changes != changes, {c.name for c in at.changes} != names)
        )
        for done, part in enumerate(self._parts):
            search.budget.progress("Bounding the changes to existing banks", done, len(self._parts))
            if search.ceiling < np.inf:
                enough = min(enough, search.below_ceiling(self._request.gap))
            try:
                can_rise = self._advance(part, enough if done else np.inf, is_hardest=not done)
            except (InputError, NoSolutionError):
                self.reason = "the network cannot be studied without its existing banks"
                return False
            if part.lower < enough:
                enough, is_open = part.lower, can_rise
        return is_open

    def _advance(self, part: _Relaxed, enough: float, *, is_hardest: bool) -> bool:
        search, request = self._search, self._request
        if part.lower >= enough:
            return True
        if part.bound is None:
            own = Search(part.study, search.budget, cutoff=lambda: search.ceiling - part.offset)
            share = request.work_share * (1 if is_hardest else PART_WORK_SHARE)
            part.bound = Bound(own, replace(request, work_share=share))
            if part.changes == search.best.changes and own.no_banks.shape == search.no_banks.shape:
                own.solve(search.best.counts)
        can_rise = part.bound.advance(enough - part.offset)
        own = part.bound.search
        plan = replace(own.problem.plan(own.best), changes=part.changes)
        if {bank.kvar for bank in plan.banks} <= {size.kvar for size in self._study.banks.sizes}:
            search.offer_plan(plan)
        return can_rise

    def _relaxations(self) -> list[_Relaxed]:
        existing, rules = self._existing, self._study.banks
        plan_work = self._search.problem.plan_work
        most = self._search.problem.settings.changes_work // (plan_work + STEP_OVERHEAD)
        every = range(len(existing.banks))
        most_subsets = min(self._search.problem.settings.changes_work // plan_work, MOST_SUBSETS)
        subsets_are_few = 2 ** len(every) <= max(most_subsets, 2)
        subsets_are_few &= not existing.may_retune  # a purchase stands for a move only
        found: list[_Relaxed | None] = []
        if existing.count <= most:
            found = [self._with(changes) for changes in existing]
        elif (
            subsets_are_few and rules.model == "impedance" and all(map(self._has_one_rating, every))
        ):
            subsets = (itertools.combinations(every, count + 1) for count in every)
            found = [self._with(()), *map(self._offered_as_new, itertools.chain(*subsets))]
        else:
            self.reason = "the existing banks can be changed in too many ways to bound each"
            if subsets_are_few and rules.model == "power":
                self.reason += "; with banks.model=impedance they are bounded together"
        return [each for each in found if each]

    def _has_one_rating(self, bank: int) -> bool:
        """Whether it gives the same kvar at every bus that it may move to."""
        voltages = set(self._study.grid.base_kv[self._existing.destinations[bank]])
        return len(set(map(self._existing.banks[bank].kvar_at, voltages))) <= 1

    def _with(self, changes: Changes) -> _Relaxed | None:
        """The study after these changes; None if they break a rule. New banks may share a moved
        one's site, so they are charged for that site, and the moved bank is not."""
        study, rules = self._study, replace(self._study.banks, existing=None)
        work = self._search.problem.space.batch(self._search.no_banks[None], changes)
        if self._search.problem.evaluator.rule_excess(work).any():
            return None
        floor = float(work.bank_cost(study)[0])
        held = np.bincount(work.arrivals, minlength=study.grid.bus_count)[rules.candidates]
        full = held >= max(rules.max_per_bus, 1)
        shared = np.count_nonzero(held[~full])
        spent = float(work.investment[0]) - rules.site_cost * shared
        rules = replace(
            rules,
            candidates=rules.candidates[~full],
            budget=rules.budget and max(rules.budget - spent, 0),
            max_sites=rules.max_sites and rules.max_sites - int(full.sum()),
        )
        offset = floor - rules.site_cost * shared * study.costs.ownership_factor
        return _Relaxed(replace(study.after(changes), banks=rules), changes, offset, floor)

    def _offered_as_new(self, banks: tuple[int, ...]) -> _Relaxed | None:
        """These banks are taken out, and their sizes join the catalogue: a move is a purchase."""
        study, rules, existing = self._study, self._study.banks, self._existing
        assert rules.existing is not None
        prices = rules.existing.move_cost, rules.existing.remove_cost
        move, remove = (np.inf if price is None else price for price in prices)
        per_kvar = {size.kvar: size.cost_per_kvar for size in rules.sizes}
        listed_kvar, listed_price = list(per_kvar), list(per_kvar.values())
        offset = freed = 0.0
        for bank in banks:
            buses = np.flatnonzero(existing.destinations[bank])
            if not len(buses):
                offset, freed = offset + remove, freed - remove
                continue
            kvar = float(existing.banks[bank].kvar_at(study.grid.base_kv[buses[0]]))
            price = kvar * per_kvar.setdefault(
                kvar, float(np.interp(kvar, listed_kvar, listed_price))
            )
            offset += min(remove, move - price * study.costs.ownership_factor)
            freed += max(-remove, price - move)
        if rules.budget is not None and rules.budget + freed < -BUDGET_TOLERANCE:
            return None
        rules = replace(
            rules,
            existing=None,
            sizes=tuple(BankSize(*size) for size in sorted(per_kvar.items())),
            max_total=None if rules.max_total is None else rules.max_total + len(banks),
            budget=None if rules.budget is None else max(rules.budget + freed, 0),
        )
        changes = tuple(Change(existing.banks[bank].name) for bank in banks)
        after = replace(study.after(changes), banks=rules)
        return _Relaxed(after, changes, offset, len(banks) * min(move, remove))
