"""A portfolio on one page: the choice, the curve of saving against budget, and the work."""

from collections.abc import Sequence
from dataclasses import replace

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from capalloc_cli import __version__
from capalloc_cli.model.portfolio import Portfolio
from capalloc_cli.model.words import counted
from capalloc_cli.reports import portfolio as words
from capalloc_cli.reports.blocks import Bullets
from capalloc_cli.reports.html import (
    AFTER,
    BANK,
    SOFT,
    WIDTH_INCHES,
    Markup,
    chart_style,
    figure,
    inline_svg,
    section,
    short_label,
    tag,
)
from capalloc_cli.reports.html.page import document

_TOPIC = "Capacitor bank portfolio"
_INDEPENDENT = "Feeders are taken as independent: those behind one transformer belong in one case."


def render_portfolio(portfolio: Portfolio, notes: Sequence[str]) -> str:
    failures, warnings = words.failures(portfolio), words.warnings(portfolio)
    cautions = [f"{counted(len(failures), 'feeder')} left out"] * bool(failures)
    cautions += [counted(len(warnings), "warning")] * bool(warnings)
    has_answer = portfolio.is_funded and len(failures) < len(portfolio.allotments)
    title = counted(len(portfolio.allotments), "feeder")
    lists = {"Left out": failures, "Warnings": warnings, "Assumptions": [_INDEPENDENT, *notes]}
    body = tag(
        "body",
        tag("header", tag("p", _TOPIC, kind="eyebrow"), tag("h1", f"One budget over {title}")),
        tag(
            "div",
            tag("p", "Recommendation" if has_answer else "Not a recommendation", kind="eyebrow"),
            tag("p", words.headline(portfolio), kind="headline"),
            *(tag("p", sentence) for sentence in words.sentences(portfolio)),
            kind="verdict",
        ),
        tag("p", f"See below: {' and '.join(cautions)}.", kind="caution") if cautions else None,
        section(words.CURVE_TITLE, _chart(portfolio)) if len(portfolio.curve) > 1 else None,
        section(words.WORK_TITLE, replace(words.work_table(portfolio), title="")),
        *(section(title, Bullets("", items, most=len(items))) for title, items in lists.items()),
        tag("footer", tag("p", f"Made by capalloc {__version__} portfolio.")),
        kind="" if has_answer else "infeasible",
    )
    return document(f"{_TOPIC}: {title}", body)


def _chart(portfolio: Portfolio) -> Markup:
    costs, spending, full = words.costs_of(portfolio), portfolio.spending, portfolio.full_budget
    # A budget far beyond the last that earns anything would squeeze the curve.
    points = [point for point in portfolio.curve if point.budget <= 2 * full] or portfolio.curve
    with chart_style():
        chart = Figure((WIDTH_INCHES, 2.9), layout="constrained")
        axes, unit = chart.add_subplot(), short_label(costs.currency)
        budgets, savings = zip(*((point.budget, point.saving) for point in points), strict=True)
        axes.plot(budgets, savings, "o-", color=AFTER, ms=3, linewidth=1.2, drawstyle="steps-post")
        axes.axvline(full, color=SOFT, dashes=(4, 2), lw=0.9, label="More money earns nothing")
        if portfolio.is_funded and spending.budget <= budgets[-1]:
            axes.plot(spending.budget, spending.saving, "D", color=BANK, ms=7, label="This budget")
        axes.axhline(0, color=SOFT, linewidth=0.6)
        horizon = counted(costs.horizon_years, "year")
        axes.set(xlabel=f"Budget ({unit})", title=f"Saving over {horizon} ({unit})")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
        chart.legend(loc="outside lower center", ncols=2)
        svg = inline_svg(chart, "portfolio", words.CURVE_TITLE)
    return figure(svg, "Each point is the best choice for its budget. One between may save more.")
