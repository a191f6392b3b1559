"""Studies of new banks alone whose bounds, taken together, hold for every set of changes.

docs/theory/existing-banks.md gives the argument.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from capalloc_cli.engine.pricing.changes import broken_rules, change_outlay
from capalloc_cli.engine.pricing.violations import BUDGET_TOLERANCE
from capalloc_cli.methods.best.existing.choices import Changes, Choices
from capalloc_cli.model.plan import Change, Plan
from capalloc_cli.model.study import BankSize, Study


@dataclass(frozen=True, eq=False)
class Relaxation:
    """Each plan that it stands for costs at least `offset` more than one of `study`'s plans."""

    study: Study
    offset: float
    changes: Changes


def relaxations(choices: Choices, most: int) -> list[Relaxation] | str:
    """For all plans of a balanced network that change something; or why there are none."""
    study, bank_count = choices.study, len(choices.banks)
    like_new = study.banks.model == "impedance" and all(
        _rating_is_fixed(choices, name) for name in choices.banks
    )
    found: list[Relaxation | None]
    if like_new and 2**bank_count <= most:
        subsets = (itertools.combinations(choices.banks, n + 1) for n in range(bank_count))
        found = [_offered_as_new(choices, names) for names in itertools.chain(*subsets)]
    elif choices.count <= most:
        found = [_fixed_choice(choices, changes) for changes in choices if changes]
    else:
        reason = "the existing banks can be kept, moved and removed in too many ways to bound each"
        if study.banks.model == "power" and 2**bank_count <= most:
            reason += "; with banks.model=impedance they are bounded together"
        return reason
    return [each for each in found if each]


def _rating_is_fixed(choices: Choices, name: str) -> bool:
    bank, base_kv = choices.banks[name], choices.study.grid.base_kv
    return len({bank.kvar_at(kv) for kv in set(base_kv[choices.destinations[name]])}) <= 1


def _fixed_choice(choices: Choices, changes: Changes) -> Relaxation | None:
    """New banks that share a moved one's site are charged its cost again, so that is left out."""
    study, rules = choices.study, choices.study.banks
    work = Plan(changes=changes)
    if broken_rules(study, work, change_outlay(study, work)[0]):
        return None
    offset = change_outlay(replace(study, banks=replace(rules, site_cost=0.0)), work)[0]
    if rules.max_per_bus > 1:
        budget = None if rules.budget is None else max(rules.budget - offset, 0)
        rules = replace(rules, existing=None, budget=budget)
        return Relaxation(replace(study.after(changes), banks=rules), offset, changes)
    return Relaxation(choices.new_banks_study(changes), change_outlay(study, work)[1], changes)


def _offered_as_new(choices: Choices, names: tuple[str, ...]) -> Relaxation | None:
    """These banks are taken out, and their sizes join the catalogue: a move is then a purchase."""
    study, rules = choices.study, choices.study.banks
    assert rules.existing is not None
    move, remove = rules.existing.move_cost, rules.existing.remove_cost
    per_kvar = {size.kvar: size.cost_per_kvar for size in rules.sizes}
    listed_kvar, listed_price = list(per_kvar), list(per_kvar.values())
    offset = freed = 0.0
    for name in names:
        buses = np.flatnonzero(choices.destinations[name])
        if not len(buses):
            offset, freed = offset + remove, freed - remove
            continue
        kvar = float(choices.banks[name].kvar_at(study.grid.base_kv[buses[0]]))
        price = kvar * per_kvar.setdefault(kvar, float(np.interp(kvar, listed_kvar, listed_price)))
        offset += min(remove, move - price * study.costs.ownership_factor)
        freed += max(-remove, price - move)
    if rules.budget is not None and rules.budget + freed < -BUDGET_TOLERANCE:
        return None
    rules = replace(
        rules,
        existing=None,
        sizes=tuple(BankSize(*size) for size in sorted(per_kvar.items())),
        max_total=None if rules.max_total is None else rules.max_total + len(names),
        budget=None if rules.budget is None else max(rules.budget + freed, 0),
    )
    # These two limits tell new banks from existing ones.
    limits = replace(study.limits, max_voltage_step_percent=None, avoid_harmonics=())
    changes = tuple(map(Change, names))
    return Relaxation(replace(study.after(changes), banks=rules, limits=limits), offset, changes)
