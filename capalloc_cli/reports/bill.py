"""The energy that the sources supply, and the money that a plan costs and saves."""

import math
from collections.abc import Iterator

from capalloc_cli.model.evaluation import Evaluation, LevelState
from capalloc_cli.model.result import Result
from capalloc_cli.model.study import Study
from capalloc_cli.model.words import counted
from capalloc_cli.reports.blocks import MAX_LEVEL_COLUMNS, Block, Table, Text, by_level
from capalloc_cli.reports.wording import money, over_horizon, quantity, tabled

_NO_CHANGE_SHARE = 1e-5  # of the load: within the power flow's error
_TERM_NAMES = {"capacity": "Substation capacity", "reactive": "Reactive energy"}


def energy_blocks(result: Result) -> Iterator[Block]:
    before, after = result.final_base.energy, result.final.energy
    rows = [
        (each.losses_mwh, each.load_mwh, each.bought_mwh, each.peak_kw) for each in (before, after)
    ]
    decimals = _decimals(before.losses_mwh)
    cells = [["As it stands", *(f"{value:,.{decimals}f}" for value in rows[0])]]
    if not result.plan.is_empty:
        changes = (round(new - old, decimals) + 0.0 for old, new in zip(*rows, strict=True))
        cells.append(["With the plan", *(f"{value:,.{decimals}f}" for value in rows[1])])
        cells.append(
            ["Change", *(f"{value:{'+' * bool(value)},.{decimals}f}" for value in changes)]
        )
    header = ["First year", "Losses (MWh)", "Load (MWh)", "Bought (MWh)", "Peak (kW)"]
    yield Table("", header, cells)
    yield from map(Text, _energy_sentences(result))


def _decimals(mwh: float) -> int:
    return 1 if abs(mwh) >= 10 else 3


def _mwh(value: float) -> str:
    return f"{abs(value):,.{0 if abs(value) >= 10 else 1 if abs(value) >= 1 else 3}f} MWh"


def _energy_sentences(result: Result) -> Iterator[str]:
    before, after = result.final_base.energy, result.final.energy
    if result.study.grid.constant_power:
        # OpenDSS takes such a load as an impedance where its voltage is far from nominal.
        steady = abs(after.load_mwh - before.load_mwh) <= _NO_CHANGE_SHARE * abs(before.load_mwh)
        effect = "is left out" if steady else "is mostly left out"
        yield f"Loads are of constant power: the effect of voltage {effect} (see cvr_factor)."
    if reduction := result.voltage_reduction:
        percent = dict.fromkeys(f"{pick(reduction.percent):.1f}%" for pick in (min, max))
        change = reduction.bought_mwh - result.base.energy.bought_mwh
        yield (
            f"Voltage set points could then come down by {' to '.join(percent)}, within the limits "
            f"and with no voltage under today's lowest. The energy bought would be {_mwh(change)} "
            f"{'more' if change > 0 else 'less'} than today"
            f"{', on the reduced levels' if result.profile else ''}. That is not in the saving."
        )
    if hours := round(after.leading_hours):
        today = "" if result.plan.is_empty else f" ({before.leading_hours:,.0f} h as it stands)"
        yield f"The source's power factor is leading for {hours:,} h a year{today}."


def energy_warnings(result: Result) -> Iterator[str]:
    before, after = result.final_base.energy, result.final.energy
    cut, rise = before.losses_mwh - after.losses_mwh, after.bought_mwh - before.bought_mwh
    if cut > 0 and rise > 0:
        yield (
            f"The plan cuts losses by {_mwh(cut)} a year, but the energy bought rises by "
            f"{_mwh(rise)}, since the loads draw more at the higher voltage."
            + " costs.consumption_per_kwh puts a price on that, as a cost or as a sale."
            * ("consumption" not in result.final.operating_costs)
        )


def saving_words(result: Result) -> str:
    before, after, study = result.final_base.total_cost, result.final.total_cost, result.study
    horizon = over_horizon(study.costs)
    if result.profile:
        horizon += f", on the full profile of {result.profile.row_count:,} rows"
    if result.plan.is_empty:
        return f"Total cost {horizon}: {money(after, study)}."
    if not result.feasible:
        return f"Outside the limits, this plan would cost {money(after, study)} {horizon}."
    share = (
        f", {abs(before - after) / before:.1%}" if before > 0 and 0 <= after < 2 * before else ""
    )
    return (
        f"{'Saving' if after <= before else 'Extra cost'} {horizon}: "
        f"{money(abs(before - after), study)}{share} "
        f"(from {money(before, study)} to {money(after, study)})."
    )


def returns(result: Result) -> dict[str, str]:
    """Empty for a plan that cannot be built: a return on it would mislead."""
    economics, study = result.economics, result.study
    if result.plan.is_empty or not result.feasible:
        return {}
    return {
        "Investment": money(economics.investment, study),
        "First-year saving": money(economics.yearly_saving, study),
        "Payback": _payback_words(economics.payback_years),
    }


def _payback_words(years: float | None) -> str:
    if years is None:
        return "never"
    if years < 1:
        return counted(max(1, math.ceil(years * 12)), "month")
    return f"{years:,.1f} years"


def cost_blocks(result: Result) -> Iterator[Block]:
    before, after, study = result.final_base, result.final, result.study
    costs = {"Losses": (before.loss_cost, after.loss_cost)}
    for name, cost in after.operating_costs.items():
        costs[_TERM_NAMES.get(name, name.capitalize())] = before.operating_costs[name], cost
    costs |= {"Banks": (0.0, after.bank_cost), "Total": (before.total_cost, after.total_cost)}
    if result.profile:
        costs["Total on the reduced levels"] = result.base.total_cost, result.evaluation.total_cost
    title = f"Cost {over_horizon(study.costs)}{', discounted' if study.costs.discount_rate else ''}"
    rows = [
        [name, *(money(each, study) if each else "-" for each in (old, new, new - old))]
        for name, (old, new) in costs.items()
    ]
    if not result.plan.is_empty:
        yield Table(title, ["", "Before", "With the plan", "Change"], rows)
    elif len(after.operating_costs) > 1:  # one term alone would only repeat the total
        yield Table(title, ["", "As it stands"], [row[:2] for row in rows if row[0] != "Banks"])
    if result.feasible and not result.plan.is_empty:
        released = result.economics.released_kva
        yield Text(
            f"Substation capacity {'released' if released >= 0 else 'taken up'} at peak load: "
            f"{abs(released):,.0f} kVA "
            f"(from {before.peak_source_kva:,.0f} to {after.peak_source_kva:,.0f})."
        )


def levels_table(result: Result, title: str) -> Table:
    """The paper's Table 1, with the sources' power factor."""
    study, states, base = result.study, result.final.levels, result.final_base.levels
    unit = study.costs.currency
    # Each figure's label, its label where there are many levels, and its cells.
    figures = [
        ("Load scale", "Scale", [f"{level.scale:.4g}" for level in study.levels]),
        ("Hours", "Hours", [quantity(level.hours) for level in study.levels]),
        ("Losses before (kW)", "kW before", [f"{state.loss_kw:,.3f}" for state in base]),
        ("Losses (kW)", "kW lost", [f"{state.loss_kw:,.3f}" for state in states]),
        (f"Cost of losses ({unit})", "", [tabled(at.loss_cost, study.costs) for at in states]),
        ("Load before (kW)", "", [f"{state.load_kw:,.1f}" for state in base]),
        ("Load (kW)", "", [f"{state.load_kw:,.1f}" for state in states]),
        ("Power factor before", "PF before", [f"{state.power_factor:.3f}" for state in base]),
        ("Power factor", "PF", [f"{state.power_factor:.3f}" for state in states]),
        ("Lowest voltage before (pu)", "", [f"{state.vmin_pu:.4f}" for state in base]),
        ("Lowest voltage (pu)", "Vmin", [f"{state.vmin_pu:.4f}" for state in states]),
        ("  at bus", "", [_lowest_node(study, state) for state in states]),
        ("Highest voltage (pu)", "Vmax", [f"{state.vmax_pu:.4f}" for state in states]),
    ]
    if reduction := result.voltage_reduction:
        percent = [f"{each:.2f}" for each in reduction.percent]
        figures.append(("Voltage reduction (%)", "Reduce (%)", percent))
    shown = {
        label if len(states) <= MAX_LEVEL_COLUMNS else short: cells
        for label, short, cells in figures
        if not (result.plan.is_empty and "before" in label)
    }
    shown.pop("", None)
    if shown.get("Load before (kW)") == shown.get("Load (kW)"):
        shown.pop("Load before (kW)", None)
    return by_level(title, [state.name for state in states], shown, _levels_note(result))


def _levels_note(result: Result) -> str:
    years, words = result.study.costs.horizon_years, []
    if result.profile:
        words.append("On the full profile: mean powers and extreme voltages.")
    if years > 1:
        words.append(f"Powers are the first year's; costs are present values over {years} years.")
    if _leads(result.final) or _leads(result.final_base):
        words.append("A negative power factor is leading.")
    return " ".join(words)


def _leads(evaluation: Evaluation) -> bool:
    return any(state.power_factor < 0 for state in evaluation.levels)


def _lowest_node(study: Study, state: LevelState) -> str:
    """As OpenDSS writes it: b.1 to ground, and b.1.2 line to line."""
    phases = state.vmin_phase, study.grid.to_phase(state.vmin_bus, state.vmin_phase)
    return ".".join([state.vmin_bus, *map(str, filter(None, phases))])
