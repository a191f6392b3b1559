"""The top of the report: what to do, what it costs and what it returns."""

from collections.abc import Iterator
from dataclasses import replace

from capalloc_cli.model.plan import Bank
from capalloc_cli.model.result import Result
from capalloc_cli.model.words import counted, listed
from capalloc_cli.reports.control_wording import controls_sentence
from capalloc_cli.reports.html.markup import (
    Content,
    Markup,
    bullets,
    join,
    note,
    section,
    table,
    tag,
)
from capalloc_cli.reports.html.work_order import existing_banks_table
from capalloc_cli.reports.resonance_wording import bank_warnings, resonance_warnings
from capalloc_cli.reports.wording import (
    connection_words,
    context_sentences,
    lowest_voltage,
    money,
    no_plan_words,
    operation_words,
    over_horizon,
    payback_words,
    proof_words,
    quantity,
    violation_words,
)
from capalloc_cli.reports.work_order import plan_words, work_words

_MAX_TOP_ROWS = 10
_MAX_TOP_BUSES = 100
_MAX_LISTED_BUSES = 2000
_MAX_VIOLATIONS = 5


def summary(result: Result) -> Markup:
    has_banks = bool(result.plan.banks)
    return join(
        [
            tag("div", *_verdict(result), kind="verdict"),
            _tiles(result) if result.feasible and not result.plan.is_empty else None,
            tag("p", tag("strong", controls_sentence(result))) if result.controls else None,
            _caution(result),
            existing_banks_table(result),
            _bank_table(result) if has_banks and _is_short(result) else None,
            None if _is_short(result) else note("The banks are listed on the last pages."),
        ]
    )


def all_banks(result: Result) -> Markup | None:
    """The whole plan, where it is too long for the top of the page."""
    return None if _is_short(result) else section("All banks", _bank_table(result))


def _verdict(result: Result) -> Iterator[Content]:
    plan = result.plan
    buses = counted(len({bank.bus for bank in plan.banks}), "bus")
    banks = (
        f"{counted(plan.bank_count, 'bank')} at {buses}, {quantity(plan.total_kvar)} kvar in all"
    )
    banks = banks if plan.banks else "no banks"
    if not result.feasible:
        yield from _refusal(result, plan_words(plan, banks))
        return
    given = result.method is None
    yield tag("p", "The plan as given" if given else "Recommendation", kind="eyebrow")
    headline = banks.capitalize() if given and not plan.changes else work_words(plan, banks)
    yield tag("p", headline, kind="headline")
    yield tag("p", " ".join([_effect(result), *context_sentences(result)]))
    if not given:
        yield tag("p", proof_words(result))


def _refusal(result: Result, banks: str) -> Iterator[Content]:
    if result.method is None:
        headline, shown = "This plan breaks the limits", "the plan as given"
    else:
        headline = no_plan_words(result)
        shown = "the least violating plan found" if result.proof else "the method's plan"
    yield tag("p", "Not a recommendation", kind="eyebrow")
    yield tag("p", headline, kind="headline")
    yield tag("p", proof_words(result))
    yield tag("p", f"This report shows {shown}: {banks}. With it:")
    broken = [violation_words(each, result.study) for each in result.violations if each.enforced]
    yield bullets(broken, _MAX_VIOLATIONS)


def _effect(result: Result) -> str:
    before, after = result.final_base, result.final
    horizon = over_horizon(result.study)
    low_before, low_after = (lowest_voltage(each).vmin_pu for each in (before, after))
    if result.plan.is_empty:
        return (
            f"Losses cost {money(after.loss_cost, result.study)} {horizon}, "
            f"and the lowest voltage is {low_after:.4f} pu."
        )
    priced = result.study.costs.capacity_per_kva
    parts = "losses, substation capacity and banks" if priced else "losses plus banks"
    dearer = after.total_cost > before.total_cost
    return (
        f"The cost of {parts} {horizon} {'rises' if dearer else 'falls'} from "
        f"{money(before.total_cost, result.study)} to "
        f"{money(after.total_cost, result.study)}. The lowest voltage goes from "
        f"{low_before:.4f} to {low_after:.4f} pu."
    )


def _tiles(result: Result) -> Markup:
    economics = result.economics
    figures = {
        "Payback": payback_words(economics),
        "Investment": money(economics.investment, result.study),
        "Saving in the first year": money(economics.yearly_saving, result.study),
        f"Net present value, {counted(economics.horizon_years, 'year')}": money(
            economics.net_present_value, result.study
        ),
    }
    tiles = (
        tag("div", tag("p", value, kind="value"), note(name), kind="tile")
        for name, value in figures.items()
    )
    return tag("div", *tiles, kind="tiles")


def _caution(result: Result) -> Markup | None:
    """So that a reader who stops here still learns that there is more to weigh."""
    reasons = []
    on_banks = bank_warnings(result)
    if resonance_warnings(result):
        reasons.append("there may be resonance near a harmonic")
    elif on_banks:
        reasons.append("switching a bank moves the voltage noticeably")
    if any(not violation.enforced for violation in result.violations):
        reasons.append("limits that the study does not enforce are broken")
    if others := set(result.warnings) - set(on_banks):
        reasons.append(f"{counted(len(others), 'point')} to check in the study")
    if not reasons:
        return None
    words = tag("p", tag("strong", "See the warnings below: "), f"{'; '.join(reasons)}.")
    return tag("div", words, kind="caution")


def _buses_by_kind(result: Result) -> dict[tuple[Bank, str], list[str]]:
    """Buses that get the same banks share a row."""
    buses: dict[tuple[Bank, str], list[str]] = {}
    for bank in result.plan.banks:
        kind = replace(bank, bus=""), connection_words(result.study, bank.bus)
        buses.setdefault(kind, []).append(bank.bus)
    return buses


def _is_short(result: Result) -> bool:
    return len(result.plan.banks) <= _MAX_TOP_BUSES and len(_buses_by_kind(result)) <= _MAX_TOP_ROWS


def _bank_table(result: Result) -> Markup:
    rows: list[list[Content]] = [
        [
            tag("strong", listed(buses, _MAX_LISTED_BUSES)),
            tag("span", f"{bank.count} × {quantity(bank.kvar)} kvar", kind="unbroken"),
            operation_words(bank) + connection,
            quantity(len(buses) * bank.count * bank.kvar),
        ]
        for (bank, connection), buses in _buses_by_kind(result).items()
    ]
    header = ["At buses", "Banks at each", "Operation", "Total kvar"]
    return table(header, rows, text=(0, 1, 2), most=_MAX_LISTED_BUSES)
