"""Local search on the model: each bank in turn is taken out, and put back where it does most."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import numpy as np

from capalloc_cli.methods.best.existing.choices import Changes
from capalloc_cli.methods.best.existing.plan_model import Estimate, PlanModel
from capalloc_cli.methods.best.search.work_budget import WorkBudget
from capalloc_cli.methods.best.tuning import existing as tuning
from capalloc_cli.model.network import BASE_KVA
from capalloc_cli.model.plan import Bank, Plan


class Descent:
    def __init__(self, model: PlanModel, budget: WorkBudget) -> None:
        self._model, self._choices, self._budget = model, model.choices, budget
        self._rules, self._grid = model.study.banks, model.study.grid
        most = self._rules.max_per_bus
        counts = np.unique(np.geomspace(1, max(most, 1), tuning.MOST_COUNTS).round()).astype(int)
        self._offers = [
            Bank("", size.kvar, n) for size in self._rules.sizes for n in counts.tolist()
        ]
        self._offer_count = np.array([bank.count for bank in self._offers])
        self._offer_kvar = np.array([bank.kvar for bank in self._offers])
        self._offer_price = np.array([model.price(bank) for bank in self._offers])
        self._offer_pu = np.array([model.in_service_pu(bank) for bank in self._offers])
        self._best: dict[Changes, Estimate] = {}

    def explore(self, start: Plan) -> list[Plan]:
        """The best plan found for each set of changes, the best first.

        Few changes pay until the new banks are fitted to them, so each is first held by force.
        """
        best, unchanged = self._keep(self.descend(start)), 0
        names = list(self._choices.banks)
        while unchanged < len(names) and self._model.work < tuning.MODEL_WORK:
            names.append(name := names.pop(0))
            unchanged += 1
            for forced in list(self._forced(best.plan, name)):
                held = self._keep(self.descend(forced, hold=[name]))
                found = self._keep(self._sweeps(held.plan, ()))
                if self._model.is_better(found, best):
                    best, unchanged = found, 0
        ranked = sorted(self._best.values(), key=lambda found: found.cost)
        return [found.plan for found in ranked]

    def descend(self, plan: Plan, hold: Collection[str] = ()) -> Estimate:
        """A mild penalty first lets a bank pass through places that break a limit."""
        for penalty in tuning.PENALTIES[0 if self._model.problem.limits.any else -1 :]:
            self._model.penalty = penalty
            found = self._sweeps(plan, hold)
            plan = found.plan
        return found

    def _keep(self, found: Estimate) -> Estimate:
        known = self._best.get(found.plan.changes)
        if known is None or found.cost < known.cost:
            self._best[found.plan.changes] = found
        return found

    def _sweeps(self, plan: Plan, hold: Collection[str]) -> Estimate:
        best, before = self._model.estimate(plan), None
        while best is not before:
            self._budget.seconds_left()
            before = best
            for bank in best.plan.banks:
                if bank in best.plan.banks:
                    best = self._better(best, self._with_new_bank(_without(best.plan, bank)))
            for name in self._choices.banks:
                if name not in hold:
                    best = self._better(best, self._with_existing(best.plan, name))
            for bus in best.plan.sites:
                best = self._better(best, self._with_site_shifted(best, bus, hold))
            while (grown := self._better(best, self._with_new_bank(best.plan))) is not best:
                best = grown
        return best

    def _better(self, best: Estimate, plans: Iterable[Plan]) -> Estimate:
        for plan in plans:
            if plan != best.plan and self._model.is_better(
                found := self._model.estimate(plan), best
            ):
                best = found
        return best

    def _forced(self, plan: Plan, name: str) -> Iterator[Plan]:
        """The bank removed, at home, at its best with no new banks, and in other banks' places."""
        choices, model = self._choices, self._model
        for bus in (None, choices.banks[name].bus):
            if bus != choices.bus_of(plan, name):
                yield choices.put(plan, name, bus)
        yield from self._moved(Plan(changes=plan.changes), name)
        places = [(bank.bus, _without(plan, bank)) for bank in plan.banks]
        for other in choices.banks:
            if other != name and (bus := choices.bus_of(plan, other)) is not None:
                places.append((bus, choices.put(plan, other, None)))
        open_to = choices.destinations[name]
        taken = [
            choices.put(rest, name, bus)
            for bus, rest in places
            if open_to[self._grid.bus_index[bus]]
        ]
        yield from sorted(taken, key=lambda each: model.estimate(each).cost)[: tuning.TAKEOVERS]

    def _with_existing(self, plan: Plan, name: str) -> Iterator[Plan]:
        yield self._choices.put(plan, name, self._choices.banks[name].bus)
        yield self._choices.put(plan, name, None)
        yield from self._moved(plan, name)

    def _moved(self, plan: Plan, name: str) -> Iterator[Plan]:
        model, prices = self._model, self._rules.existing
        assert prices is not None
        at = model.estimate(self._choices.put(plan, name, None))
        rating = np.full((1, len(model.period_names)), model.existing_pu[name])
        extra = np.array([prices.move_cost - prices.remove_cost])
        cost = model.cost_of_adding(at, rating).sum(axis=2)
        cost += model.cost_of_site(at, np.ones(1, np.int64), extra, rating[:, 0] * BASE_KVA)
        cost[0, ~self._choices.destinations[name]] = np.inf
        if np.isfinite(cost.min()):
            yield self._choices.put(plan, name, self._grid.bus_labels[cost.argmin()])

    def _with_new_bank(self, plan: Plan) -> Iterator[Plan]:
        """The plan as it is, then with the best fixed and the best switched addition."""
        yield plan
        model, rules, counts = self._model, self._rules, self._offer_count
        at = model.estimate(plan)
        by_period = model.cost_of_adding(at, self._offer_pu)
        kinds = [(False, by_period.sum(axis=2), self._offer_price)]
        if model.problem.switched:
            price = self._offer_price + counts * (rules.switched_extra_cost or 0.0)
            kinds.append((True, np.minimum(by_period, 0).sum(axis=2), price))
        for switched, cost, price in kinds:
            cost += price[:, None] * model.study.costs.ownership_factor
            cost += model.cost_of_site(at, counts, price, self._offer_kvar)
            if rules.max_total is not None:
                cost[plan.bank_count + counts > rules.max_total] = np.inf
            offer, bus = divmod(int(cost.argmin()), cost.shape[1])
            on = by_period[offer, bus] < 0
            if cost[offer, bus] < 0 and not (switched and on.all()):
                levels = tuple(np.array(model.period_names, object)[on]) if switched else None
                bank = replace(
                    self._offers[offer], bus=self._grid.bus_labels[bus], on_levels=levels
                )
                yield self._in_order([*plan.banks, bank], plan.changes)

    def _with_site_shifted(self, best: Estimate, bus: str, hold: Collection[str]) -> Iterator[Plan]:
        """Banks that share a site's cost can only leave it together."""
        model, choices, plan = self._model, self._choices, best.plan
        new = [bank for bank in plan.banks if bank.bus == bus]
        moved = [change.name for change in plan.changes if change.to_bus == bus]
        if len(new) + len(moved) < 2 or any(name in hold for name in moved):
            return
        rest = _without(plan, *new)
        rating = np.zeros((1, len(model.period_names))) + sum(map(model.in_service_pu, new))
        open_to = np.ones(self._grid.bus_count, bool)
        for name in moved:
            rest = choices.put(rest, name, None)
            rating += model.existing_pu[name]
            open_to &= choices.destinations[name]
        sizes = [*(bank.kvar for bank in new), *(BASE_KVA * model.existing_pu[n] for n in moved)]
        at, count = model.estimate(rest), best.held[[self._grid.bus_index[bus]]]
        cost = model.cost_of_adding(at, rating).sum(axis=2)
        cost += model.cost_of_site(at, count, np.full(1, -np.inf), np.array([max(sizes)]))
        target = self._grid.bus_labels[np.where(open_to, cost[0], np.inf).argmin()]
        for name in moved:
            rest = choices.put(rest, name, target)
        yield self._in_order([*rest.banks, *(replace(b, bus=target) for b in new)], rest.changes)

    def _in_order(self, banks: list[Bank], changes: Changes) -> Plan:
        """Like banks on a bus as one row, and the rows as every other plan has them."""
        counts: Counter[Bank] = Counter()
        for bank in banks:
            counts[replace(bank, count=1)] += bank.count

        def place(bank: Bank) -> tuple[int, float, bool, int]:
            index, on = self._grid.bus_index[bank.bus], len(bank.on_levels or ())
            return index, bank.kvar, bank.switched, -on

        rows = (replace(bank, count=counts[bank]) for bank in sorted(counts, key=place))
        return Plan(tuple(rows), changes)


def _without(plan: Plan, *banks: Bank) -> Plan:
    return Plan(tuple(bank for bank in plan.banks if bank not in banks), plan.changes)
