"""What the figures rest on, so that a printed result stands alone."""

from collections.abc import Iterator

from capalloc_cli.model.result import Result
from capalloc_cli.model.study import Study
from capalloc_cli.model.words import counted, listed
from capalloc_cli.reports.wording import MAX_NAMES, currency, quantity


def assumptions(result: Result) -> dict[str, str]:
    """A sentence for each topic, by the topic's name."""
    study = result.study
    kind = "balanced three-phase, solved by an AC power flow"
    if study.grid.is_unbalanced:
        kind = "unbalanced, solved per phase by OpenDSS with the file's own controls"
    return {
        "Network": f"{kind}; losses are those of lines and transformers",
        "Load": _load(result),
        "Prices": "; ".join(_price_terms(study)),
        "Banks on offer": "; ".join(_bank_terms(study)),
        "Limits": "; ".join(_limits(study)),
    }


def _price_terms(study: Study) -> Iterator[str]:
    costs = study.costs
    yield f"losses at {currency(study.costs)}{costs.energy_per_kwh:g}/kWh"
    if costs.demand_per_kw:
        yield f"peak losses at {_price(costs.demand_per_kw, study)}/kW a year"
    if costs.capacity_per_kva:
        yield f"substation capacity at {_price(costs.capacity_per_kva, study)}/kVA a year"
    if costs.consumption_per_kwh:
        yield f"any rise in the load at {_price(costs.consumption_per_kwh, study)}/kWh"
    if costs.consumption_per_kw:
        yield f"any rise in the peak load at {_price(costs.consumption_per_kw, study)}/kW a year"
    if costs.reactive_per_kvarh:
        yield (
            f"lagging kvar at {_price(costs.reactive_per_kvarh, study)}/kvarh "
            f"beyond {costs.reactive_free_share:g} of the kW"
        )
    yield f"a horizon of {counted(costs.horizon_years, 'year')}"
    payback = ", but not of payback" if costs.discount_rate else ""
    yield _yearly("discounting", costs.discount_rate) + payback
    yield _yearly("load growth", costs.load_growth)
    if study.cvr_factor:
        yield f"a cvr_factor of {study.cvr_factor:g}"


def _bank_terms(study: Study) -> Iterator[str]:
    rules = study.banks
    unit = currency(study.costs)
    sizes = [f"{quantity(at.kvar)} kvar at {unit}{at.cost_per_kvar:g}/kvar" for at in rules.sizes]
    yield listed(sizes, MAX_NAMES)
    yield f"modelled as constant {rules.model}"
    if rules.switched_extra_cost is None:
        yield "fixed only"
    else:
        yield f"fixed, or switched for {_price(rules.switched_extra_cost, study)} more each"
    if rules.site_cost:
        yield f"{_price(rules.site_cost, study)} for each bus used"
    if existing := rules.existing:
        prices = ((action, existing.of(action)) for action in ("move", "remove", "retune"))
        allowed_work = [
            f"{at}d for {_price(cost, study)}" for at, cost in prices if cost is not None
        ]
        yield f"an existing bank {' or '.join(allowed_work) or 'kept'}"
    yield _yearly("upkeep", study.costs.upkeep_share)
    allowed = counted(len(rules.candidates), "allowed bus")
    yield f"at most {rules.max_per_bus} at each of {allowed}"
    if rules.max_total is not None:
        yield f"at most {rules.max_total:,} in all"
    if rules.max_sites is not None:
        yield f"at most {counted(rules.max_sites, 'site')}"
    if rules.budget is not None:
        yield f"a budget of {_price(rules.budget, study)}"


def _price(value: float, study: Study) -> str:
    """With all the digits that the user gave."""
    return f"{'-' * (value < 0)}{currency(study.costs)}{abs(value):,.12g}"


def _yearly(name: str, share: float) -> str:
    return f"{name} at {100 * share:g}% a year" if share else f"no {name}"


def _load(result: Result) -> str:
    study = result.study
    if result.profile:
        levels = counted(len(study.levels), "level")
        return f"a profile of {result.profile.row_count:,} rows, reduced to {levels} for the search"
    generates = study.grid.generates.any()
    return listed(
        [
            f"{level.name} (load × {level.scale:g}"
            + ("" if level.reactive_scale is None else f", kvar × {level.reactive_scale:g}")
            + (f", generation × {level.generation_scale:g}" if generates else "")
            + f", {quantity(level.hours)} h a year)"
            for level in study.levels
        ],
        MAX_NAMES,
    )


def _limits(study: Study) -> Iterator[str]:
    limits = study.limits
    own = {
        "voltage at least {:g} pu": limits.vmin_pu,
        "voltage at most {:g} pu": limits.vmax_pu,
        "power factor at least {:g} at each source": limits.min_power_factor,
        "leading power factor at least {:g}": limits.min_leading_power_factor,
    }
    stated = [words.format(limit) for words, limit in own.items() if limit is not None]
    for level in study.levels:
        sides = {"at least": level.vmin_pu, "at most": level.vmax_pu}
        stated += [
            f"voltage {side} {limit:g} pu at level {level.name}"
            for side, limit in sides.items()
            if limit is not None
        ]
    if stated:
        yield f"{listed(stated)} ({_force(limits.enforce)})"
    else:
        yield "the study sets none on voltage or power factor"
    if limits.existing_violations == "no_worse":
        yield "what breaks a limit in the base case may stay as far outside it"
    yield (
        f"any bus limits in the network, and {limits.max_loading_percent:g}% of any branch rating, "
        f"are {_force(limits.enforce and limits.enforce_network)}"
    )


def _force(enforced: bool) -> str:
    return "enforced" if enforced else "reported, not enforced"
