"""The report's section on the saving against the number of sites."""

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from capalloc_cli.model.frontier import Frontier
from capalloc_cli.model.result import Result
from capalloc_cli.reports.frontier import TITLE, table_header, table_note, table_rows
from capalloc_cli.reports.html.markup import Markup, figure, note, section, table
from capalloc_cli.reports.html.svg import AFTER, BEFORE, WIDTH_INCHES, chart_style, inline_svg
from capalloc_cli.reports.wording import over_horizon

_MAX_ROWS = 60


def frontier_section(result: Result) -> Markup | None:
    if result.frontier is None:
        return None
    header, rows = table_header(result.study), list(table_rows(result))
    with chart_style():
        chart = _chart(result, result.frontier)
    figures = table(header, rows, text=(len(header) - 1,), most=_MAX_ROWS)
    return section(TITLE, chart, figures, note(table_note(result)))


def _chart(result: Result, frontier: Frontier) -> Markup | None:
    # A last row far beyond the others would squeeze them, and the dashed line shows its saving.
    rows = [row for place, row in enumerate(frontier.rows, 1) if row.most_sites <= place]
    points = [(row.most_sites, row.best.saving) for row in rows if row.best]
    if not points:
        return None
    chart = Figure((WIDTH_INCHES, 2.6), layout="constrained")
    axes, study = chart.add_subplot(), result.study
    sites, savings = zip(*[(0, 0.0)] * result.base.feasible, *points, strict=True)
    axes.plot(sites, savings, "o-", color=AFTER, linewidth=1.4, markersize=3.5, label="Best plan")
    if frontier.unlimited:
        label = f"With no limit ({len(frontier.unlimited.plan.sites):,} sites)"
        axes.axhline(frontier.unlimited.saving, color=BEFORE, dashes=(4, 2), label=label, zorder=1)
    axes.set(xlabel="Most sites", title=f"Saving {over_horizon(study)} ({study.costs.currency})")
    axes.set_xlim(-0.3, rows[-1].most_sites + 0.5)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axes.legend(loc="lower right")
    caption = "Each point is a plan of its own, priced by a power flow, net of its banks' cost."
    if len(points) < len(rows):
        caption += " Where there is no point, no plan within the limits was found."
    return figure(inline_svg(chart, "frontier", "Saving against the number of sites"), caption)
