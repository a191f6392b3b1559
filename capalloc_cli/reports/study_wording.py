"""The prices and banks behind the figures, the same in the terminal and on the page."""

from collections.abc import Iterator

from capalloc_cli.model.study import Study
from capalloc_cli.model.words import counted, listed
from capalloc_cli.reports.wording import MAX_NAMES, currency, money, quantity


def price_terms(study: Study) -> Iterator[str]:
    costs = study.costs
    yield f"losses at {currency(study)}{costs.energy_per_kwh:g}/kWh"
    if costs.demand_per_kw:
        yield f"peak losses at {money(costs.demand_per_kw, study)}/kW a year"
    if costs.capacity_per_kva:
        yield f"substation capacity at {money(costs.capacity_per_kva, study)}/kVA a year"
    yield f"a horizon of {counted(costs.horizon_years, 'year')}"
    yield _yearly("discounting", costs.discount_rate)
    yield _yearly("load growth", costs.load_growth)


def bank_terms(study: Study) -> Iterator[str]:
    rules = study.banks
    yield listed(
        [
            f"{quantity(s.kvar)} kvar at {currency(study)}{s.cost_per_kvar:g}/kvar"
            for s in rules.sizes
        ],
        MAX_NAMES,
    )
    yield f"modelled as constant {rules.model}"
    extra = rules.switched_extra_cost
    yield (
        "fixed only" if extra is None else f"fixed, or switched for {money(extra, study)} more each"
    )
    if rules.site_cost:
        yield f"{money(rules.site_cost, study)} for each bus used"
    if existing := rules.existing:
        move, remove = money(existing.move_cost, study), money(existing.remove_cost, study)
        yield f"an existing bank moved for {move} or removed for {remove}"
    yield _yearly("upkeep", study.costs.upkeep_share)
    allowed = counted(len(rules.candidates), "allowed bus")
    yield f"at most {rules.max_per_bus} at each of {allowed}"
    if rules.max_total is not None:
        yield f"at most {rules.max_total:,} in all"
    if rules.max_sites is not None:
        yield f"at most {counted(rules.max_sites, 'site')}"
    if rules.budget is not None:
        yield f"a budget of {money(rules.budget, study)}"


def _yearly(name: str, share: float) -> str:
    return f"{name} at {100 * share:g}% a year" if share else f"no {name}"
