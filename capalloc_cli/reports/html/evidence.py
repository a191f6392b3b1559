"""The report's tables: the levels, the costs, the proof and the warnings."""

import math

from capalloc_cli.model.plan import Plan
from capalloc_cli.model.result import MethodRun, Result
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
from capalloc_cli.reports.resonance_wording import bank_warnings
from capalloc_cli.reports.wording import (
    METHOD_NAMES,
    broken_limits,
    cost_rows,
    money,
    over_horizon,
    proof_words,
    quantity,
    released_words,
    violation_words,
)

_MAX_VIOLATIONS = 8


def level_table(result: Result) -> Markup:
    states = zip(result.study.levels, result.final_base.levels, result.final.levels, strict=True)
    rows = [
        [
            level.name,
            quantity(level.hours),
            f"{before.loss_kw:,.2f}",
            f"{after.loss_kw:,.2f}",
            f"{before.vmin_pu:.4f}",
            f"{after.vmin_pu:.4f}",
            f"{after.vmax_pu:.4f}",
        ]
        for level, before, after in states
    ]
    header = ["Level", "Hours a year", "Losses before (kW)", "Losses after (kW)"]
    header += ["Lowest before (pu)", "Lowest after (pu)", "Highest after (pu)"]
    scope = []
    if result.profile:
        scope.append("The table is on the full profile: mean losses and extreme voltages.")
    if result.study.costs.load_growth:
        scope.append("Its losses are the first year's; its voltages are the extremes of all years.")
    return join([table(header, rows), note(" ".join(scope)) if scope else None])


def cost_table(result: Result) -> Markup:
    rows = [
        [
            name,
            money(without, result.study),
            money(with_plan, result.study),
            money(with_plan - without, result.study),
        ]
        for name, without, with_plan in cost_rows(result)
    ]
    title = f"Cost {over_horizon(result.study)}"
    title += ", discounted" if result.study.costs.discount_rate else ""
    title += ", on the full profile" if result.profile else ""
    costs = table([title, "Before", "With the plan", "Change"], rows)
    return join([costs, tag("p", released_words(result)) if result.plan != Plan() else None])


def proof_section(result: Result) -> Markup:
    if result.method is None:
        return section(
            "Proof", tag("p", "The plan was priced as given; no other was searched for.")
        )
    rows = [_method_row(result, run) for run in result.runs]
    meaning = None
    if result.lower_bound is not None:
        rounded_down = math.floor(100 * result.lower_bound) / 100
        rows.append(["Proved lower bound", "", "", "", money(rounded_down, result.study)])
        meaning = note(
            "No plan of the banks on offer that keeps the limits costs less than the lower bound, "
            "on this study's data and its AC power flow."
        )
    cost = "Cost on the reduced levels" if result.profile else "Total cost"
    methods = table(["Method", "Enforced limits", "Banks", "kvar", cost], rows, text=(0, 1))
    return section(
        "Proof", tag("p", tag("strong", proof_words(result))), methods, meaning, whole=True
    )


def _method_row(result: Result, run: MethodRun) -> list[Content]:
    plan = run.evaluation.plan
    chosen = run.method == result.method and plan == result.plan
    return [
        METHOD_NAMES[run.method].capitalize() + (" (this plan)" if chosen else ""),
        "met" if run.feasible else tag("span", "broken", kind="flag"),
        f"{plan.bank_count:,}",
        quantity(plan.total_kvar),
        money(run.evaluation.total_cost, result.study),
    ]


def warning_section(result: Result) -> Markup:
    warnings = dict.fromkeys([*result.warnings, *bank_warnings(result)])  # once each
    parts: list[Content] = [bullets(list(warnings))]
    for enforced in (True, False):
        heading, broken = broken_limits(result, enforced=enforced)
        if broken:
            words = [violation_words(each, result.study) for each in broken]
            parts += [tag("h3", heading), bullets(words, _MAX_VIOLATIONS)]
    return section("Warnings", *(parts if any(parts) else [tag("p", "None. No limit is broken.")]))
