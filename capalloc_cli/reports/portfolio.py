"""A portfolio in words and tables, as JSON, and as a work list for a spreadsheet."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from capalloc_cli import __version__
from capalloc_cli.model.portfolio import NOTHING, Allotment, Feeder, Option, Portfolio
from capalloc_cli.model.result import RESULT_FORMAT, Result
from capalloc_cli.model.study import Costs
from capalloc_cli.model.words import counted, listed
from capalloc_cli.readers.plans import NO_BANKS, plan_to_text
from capalloc_cli.reports.blocks import Blocks, Bullets, Table, Text, csv_table
from capalloc_cli.reports.result_data import result_to_dict
from capalloc_cli.reports.wording import (
    connection_words,
    context_sentences,
    currency,
    operation_words,
    over_horizon,
    proof_words,
    quantity,
    violation_words,
)
from capalloc_cli.reports.work_order import work

CURVE_TITLE = "Saving against budget"
_CSV_COLUMNS = (
    "rank name case status investment saving saving_per_investment yearly_saving payback_years "
    "losses_change_mwh bought_change_mwh work_order plan cures currency warnings error"
)


def work_order(result: Result) -> dict[str, Any]:
    """All that the outputs say of one plan, as plain data that can be kept."""
    study, document = result.study, result_to_dict(result)
    installs = [
        f"Install {f'{bank.count} x ' if bank.count > 1 else ''}{quantity(bank.kvar)} kvar at bus "
        f"{bank.bus} ({operation_words(bank)}{connection_words(study, bank.bus)})."
        for bank in result.plan.banks
    ]
    before, after = result.final_base.energy, result.final.energy
    return {
        "plan": document["plan"],
        "changes": [row for row in document["changes"] if row["action"] != "keep"],
        "plan_text": plan_to_text(result.plan),
        "work_order": [*(step.words for step in work(study, result.plan)), *installs],
        "yearly_saving": result.economics.yearly_saving,
        "payback_years": result.economics.payback_years,
        "losses_change_mwh": after.losses_mwh - before.losses_mwh,
        "bought_change_mwh": after.bought_mwh - before.bought_mwh,
        "warnings": [*result.warnings, *context_sentences(result)],
    }


def limit_words(result: Result) -> tuple[str, str]:
    """The worst enforced violation of the base case, if any; and what the result proves."""
    broken = (*result.final_base.violations, *result.base.violations)
    worst = next((violation_words(each, result.study) for each in broken if each.enforced), "")
    return worst, proof_words(result)


def money(value: float, costs: Costs) -> str:
    return f"{'-' * (round(value) < 0)}{currency(costs)}{abs(value):,.0f}"


def costs_of(portfolio: Portfolio) -> Costs:
    """For the currency and the horizon, which all feeders share."""
    return next(filter(None, (each.feeder.costs for each in portfolio.allotments)), Costs())


def funded(portfolio: Portfolio) -> list[tuple[Feeder, Option]]:
    allotments = portfolio.allotments
    return [(at.feeder, at.chosen) for at in allotments if at.chosen and at.chosen.work_order]


def headline(portfolio: Portfolio) -> str:
    spending, costs = portfolio.spending, costs_of(portfolio)
    if not portfolio.is_funded:
        return "The budget does not cover the feeders that must be cured"
    if all(each.feeder.error for each in portfolio.allotments):
        return "No feeder could be studied"
    if not funded(portfolio):
        return f"No work that saves money was found within {money(spending.budget, costs)}"
    effect = "to save" if spending.saving >= 0 else "at a net cost of"
    return (
        f"Invest {money(spending.investment, costs)} of {money(spending.budget, costs)} in "
        f"{len(funded(portfolio)):,} of {counted(len(portfolio.allotments), 'feeder')}, {effect} "
        f"{money(abs(spending.saving), costs)} {over_horizon(costs)}"
    )


def sentences(portfolio: Portfolio) -> list[str]:
    """What is proved, what comes first, and what more money would do."""
    if not portfolio.is_funded:
        return [shortfall_words(portfolio)]
    if not any(each.chosen for each in portfolio.allotments):
        return []
    costs, last = costs_of(portfolio), portfolio.curve[-1]
    losses, bought = (
        sum(chosen.work_order[key] for _, chosen in funded(portfolio))
        for key in ("losses_change_mwh", "bought_change_mwh")
    )
    energy = (
        f"The saving is the net present value. In the first year, losses change by "
        f"{losses:+,.1f} MWh and the energy bought by {bought:+,.1f} MWh."
    )
    words = [*[energy] * bool(funded(portfolio)), _bound_words(portfolio)]
    if cured := [feeder.name for feeder, _ in funded(portfolio) if feeder.options.violation]:
        words.append(
            f"Funded first, to cure a violation: {listed(cured)}. "
            f"The cheapest cures found take {money(math.ceil(portfolio.least_budget), costs)}."
        )
    if not (portfolio.full_budget or funded(portfolio)):
        return [*words, "No plan that was found saves money, whatever the budget."]
    full = money(math.ceil(portfolio.full_budget), costs)
    more = last.saving - portfolio.spending.saving
    more_words = f", which would save {money(more, costs)} more" if more > 0 else ""
    return [*words, f"With the plans found, more money earns nothing beyond {full}{more_words}."]


def shortfall_words(portfolio: Portfolio) -> str:
    costs, feeders = costs_of(portfolio), (each.feeder for each in portfolio.allotments)
    cures = [
        f"{feeder.name} {money(math.ceil(feeder.options.plans[0].investment), costs)}"
        for feeder in feeders
        if feeder.options.violation and feeder.options.plans
    ]
    return (
        f"A budget of {money(math.floor(portfolio.spending.budget), costs)} does not cover the "
        f"cheapest cures that were found ({listed(cures)}); "
        f"--budget {math.ceil(portfolio.least_budget)} would."
    )


def _bound_words(portfolio: Portfolio) -> str:
    """Rounded up, so that the words never claim more than the proof."""
    if portfolio.saving_at_most is None:
        return f"No bound is proved: {portfolio.why_no_bound}."
    saving = portfolio.spending.saving
    margin = portfolio.saving_at_most - saving
    share = f", {math.ceil(1e4 * margin / saving) / 100:.2f}% of the saving" if saving > 0 else ""
    return (
        "Proved: no choice of plans within the budget saves more by over "
        f"{money(math.ceil(margin), costs_of(portfolio))}{share}."
    )


def work_table(portfolio: Portfolio) -> Table:
    """A row for each step of a work order, with the feeder's figures beside the first."""
    rows = []
    for feeder, chosen in funded(portfolio):
        figures = [
            feeder.name,
            f"{chosen.investment:,.0f}",
            f"{chosen.saving:,.0f}",
            _ratio(chosen),
        ]
        cure = feeder.options.violation
        steps: list[str] = chosen.work_order["work_order"]
        first, *others = steps + [f"Cures: {cure}."] * bool(cure)
        rows += [[*figures, first], *([*[""] * len(figures), step] for step in others)]
    unit = costs_of(portfolio).currency
    header = ["Feeder", f"Invest ({unit})", f"Saving ({unit})", "Ratio", "Work order"]
    alone = [each.feeder.name for each in portfolio.allotments if each.chosen == NOTHING]
    note = f"No work on {listed(alone, 20)}." if alone else ""
    title = "Feeders to work on, by saving per unit of money"
    return Table(title, header, rows, text=(0, 4), most=None, note=note)


def _ratio(chosen: Option) -> str:
    return f"{chosen.saving / chosen.investment:,.2f}" if chosen.investment else "-"


def _curve_table(portfolio: Portfolio) -> Table:
    """Without the budgets that buy no more than a lower one."""
    unit, rows, before = costs_of(portfolio).currency, [], None
    for point in portfolio.curve:
        marks = ["this budget"] * (point.budget == portfolio.spending.budget)
        marks += ["no gain beyond"] * (point.budget == portfolio.full_budget)
        if marks or point.saving != before:
            figures = math.ceil(point.budget), point.investment, point.saving
            rows.append([*(f"{figure:,.0f}" for figure in figures), "; ".join(marks)])
        before = point.saving
    header = [f"Budget ({unit})", f"Invest ({unit})", f"Saving ({unit})", ""]
    return Table(CURVE_TITLE, header, rows if portfolio.full_budget else [], text=(3,), most=None)


def failures(portfolio: Portfolio) -> list[str]:
    """The feeders that are left out, each with its reason."""
    feeders = (each.feeder for each in portfolio.allotments)
    return [f"{feeder.name}: {_error(feeder)}" for feeder in feeders if not feeder.options.plans]


def _error(feeder: Feeder) -> str:
    options = feeder.options
    if feeder.error or options.plans:
        return feeder.error
    return f"{options.violation}. {options.why_no_plan}"


def warnings(portfolio: Portfolio) -> list[str]:
    found = []
    feeders = [each.feeder for each in portfolio.allotments]
    if len({feeder.costs.discount_rate for feeder in feeders if feeder.costs}) > 1:
        found.append("The feeders' savings are discounted at different rates.")
    if portfolio.is_funded and not portfolio.is_exact:
        found.append("HiGHS reached its limit: another choice of these plans may save more.")
    for each in portfolio.allotments:
        found += [f"{each.feeder.name}: {warning}" for warning in _warnings(each)]
    return found


def caution_words(portfolio: Portfolio) -> str:
    left_out, found = failures(portfolio), warnings(portfolio)
    counts = [f"{counted(len(left_out), 'feeder')} left out"] * bool(left_out)
    counts += [counted(len(found), "warning")] * bool(found)
    return f"Beware (see below): {' and '.join(counts)}." if counts else ""


def _warnings(allotment: Allotment) -> list[str]:
    of_plan = (allotment.chosen or NOTHING).work_order.get("warnings", ())
    return [*allotment.feeder.warnings, *of_plan]


def paragraphs(portfolio: Portfolio) -> list[Blocks]:
    """The portfolio for a terminal."""
    return [
        [Text(headline(portfolio), "good" if portfolio.is_funded else "bad")],
        [*map(Text, sentences(portfolio)), Text(caution_words(portfolio), "caution")],
        [work_table(portfolio)],
        [Bullets("Left out", failures(portfolio), "bad", most=None)],
        [_curve_table(portfolio)],
    ]


def _feeder_row(allotment: Allotment) -> dict[str, Any]:
    feeder, chosen = allotment.feeder, allotment.chosen or NOTHING
    error = _error(feeder) or ("" if allotment.chosen else "the budget does not cover the cures")
    no_work = {"plan": [], "changes": [], "plan_text": NO_BANKS, "work_order": []}
    return {
        "case": feeder.case,
        "name": feeder.name,
        "status": "error" if feeder.error else "infeasible" if error else "ok",
        "investment": chosen.investment,
        "saving": chosen.saving,
        **no_work,
        **dict.fromkeys(["yearly_saving", "losses_change_mwh", "bought_change_mwh"], 0.0),
        "payback_years": None,
        **chosen.work_order,
        "violation": feeder.options.violation or None,
        "error": error or None,
        "notes": feeder.notes,
        "warnings": _warnings(allotment),
        "input_hash": feeder.input_hash or None,
    }


def to_json(portfolio: Portfolio, notes: Sequence[str], options: Mapping[str, Any]) -> str:
    costs, at_most = costs_of(portfolio), portfolio.saving_at_most
    document = {
        "format": RESULT_FORMAT,
        "command": "portfolio",
        "currency": costs.currency,
        "horizon_years": costs.horizon_years,
        **asdict(portfolio.spending),
        "least_budget": portfolio.least_budget,
        "full_budget": portfolio.full_budget,
        "bound": None if at_most is None else {"saving_at_most": at_most},
        "why_no_bound": portfolio.why_no_bound or None,
        "curve": [asdict(point) for point in portfolio.curve],
        "feeders": [_feeder_row(each) for each in portfolio.allotments],
        "notes": notes,
        "warnings": warnings(portfolio),
        "provenance": {"version": __version__, "options": options},
    }
    return json.dumps(document, indent=2, allow_nan=False, default=str) + "\n"


def work_list(portfolio: Portfolio) -> str:
    """CSV, with a row for each feeder."""
    rows = [_feeder_row(each) for each in portfolio.allotments]
    unit = costs_of(portfolio).currency
    for rank, row in enumerate(rows, 1):
        if row["work_order"]:
            row |= {"rank": rank, "cures": row["violation"]}
        if row["investment"]:
            row["saving_per_investment"] = row["saving"] / row["investment"]
        row |= {
            "work_order": " ".join(row["work_order"]),
            "plan": row["plan_text"],
            "currency": unit,
            "warnings": " | ".join(row["warnings"]),
        }
    return csv_table(_CSV_COLUMNS.split(), rows)
