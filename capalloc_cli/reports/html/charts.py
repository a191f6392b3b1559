"""The charts of voltage, and of losses against installed kvar."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.loss_curve import CurvePoint
from capalloc_cli.model.result import Result
from capalloc_cli.model.study import Level, Study
from capalloc_cli.reports.html.layout import Layout
from capalloc_cli.reports.html.markup import Markup, figure
from capalloc_cli.reports.html.svg import (
    AFTER,
    ALERT,
    BANK,
    BEFORE,
    WIDTH_INCHES,
    inline_svg,
    short_label,
)
from capalloc_cli.reports.wording import over_horizon, quantity

_MAX_PANELS = 12
# With more buses the laterals run into each other, and a sorted curve says more.
_MAX_BUSES_ALONG = 300
_MAX_SORTED_POINTS = 1200
_MAX_NAMED_STEPS = 8


def voltage_figure(layout: Layout, result: Result) -> Markup:
    study = result.study
    shown = _levels_to_show(study)
    columns = 2 if len(shown) == 4 else min(3, len(shown))
    rows = -(-len(shown) // columns)
    chart = Figure((WIDTH_INCHES, 0.8 + 1.75 * rows), layout="constrained")
    along = study.grid.bus_count <= _MAX_BUSES_ALONG and bool(layout.drawn.all())
    for place, level in enumerate(shown):
        axes = chart.add_subplot(rows, columns, place + 1)
        _voltage_panel(axes, layout if along else None, result, level)
        limit_lines([axes], study, study.levels[level])
        axes.set_title(level_title(study.levels[level]))
        if place % columns == 0:
            axes.set_ylabel("Voltage (pu)")
        if place + columns >= len(shown):
            axes.set_xlabel("Branches from the source" if along else "Share of buses (%)")
    add_legend(chart)
    caption = (
        "Each line follows the feeder or a lateral outwards from the source."
        if along
        else "Every bus's voltage, sorted from the lowest to the highest."
    )
    svg = inline_svg(chart, "voltage", "Bus voltages before and after, at each load level")
    return figure(svg, caption + level_remarks(study, len(shown)))


def level_title(level: Level) -> str:
    return f"{short_label(level.name)} (load × {level.scale:.3g})"


def add_legend(chart: Figure) -> None:
    entries = {
        label: handle
        for axes in chart.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        chart.legend(list(entries.values()), list(entries), loc="outside lower center", ncols=6)


def _levels_to_show(study: Study) -> list[int]:
    if len(study.levels) <= _MAX_PANELS:
        return list(range(len(study.levels)))
    by_load = np.argsort([level.scale for level in study.levels], kind="stable")
    return [by_load[round(place)] for place in np.linspace(0, len(by_load) - 1, _MAX_PANELS)]


def level_remarks(study: Study, panel_count: int) -> str:
    caption = ""
    if panel_count > 1:
        caption += " Each level has its own scale."
    if panel_count < len(study.levels):
        caption += (
            f" {panel_count} of {len(study.levels)} levels, from the lightest to the heaviest."
        )
    if study.costs.load_growth:
        caption += " Loads are the first year's."
    if study.profile:
        caption += " These are the reduced levels; single rows of the profile may lie beyond them."
    return caption


def _voltage_panel(axes: Axes, layout: Layout | None, result: Result, level: int) -> None:
    before, after = (each.levels[level].voltage_pu for each in (result.base, result.evaluation))
    curves = [(before, BEFORE, "Without new banks"), (after, AFTER, "With the plan")]
    for voltage, color, name in [(after, AFTER, curves[0][2])] if result.plan.is_empty else curves:
        x, y = _along_feeder(layout, voltage) if layout else _sorted_share(voltage)
        axes.plot(x, y, color=color, linewidth=1.1 if layout else 1.5, label=name)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    name = result.study.levels[level].name
    on = [bank for bank in result.plan.banks if bank.on_levels is None or name in bank.on_levels]
    if layout and on:
        buses = [result.study.grid.bus_index[bank.bus] for bank in on]
        size = 5 if len(buses) <= 10 else 3
        axes.plot(layout.column[buses], after[buses], "^", color=BANK, ms=size, label="Banks on")


def _along_feeder(layout: Layout, voltage: Floats) -> tuple[Floats, Floats]:
    path = []
    for run in layout.runs:
        path += [layout.tree.parent[run[0]], *run, -1]
    gap = np.where(np.array(path) < 0, np.nan, 0)
    return layout.column[path].astype(float) + gap, voltage[path] + gap


def _sorted_share(voltage: Floats) -> tuple[Floats, Floats]:
    share = np.linspace(0, 100, min(len(voltage), _MAX_SORTED_POINTS))
    return share, np.percentile(voltage, share)


def limit_lines(panels: Sequence[Axes], study: Study, level: Level) -> None:
    """A limit far from every voltage would only flatten the curves."""
    low, high = panels[0].get_ylim()
    reach = (high - low) / 2
    name = "Limit" if study.limits.enforce else "Limit (not enforced)"
    vmin = study.limits.vmin_pu if level.vmin_pu is None else level.vmin_pu
    vmax = study.limits.vmax_pu if level.vmax_pu is None else level.vmax_pu
    near = [vmin] if vmin is not None and vmin > low - reach else []
    near += [vmax] if vmax is not None and vmax < high + reach else []
    for axes, limit in product(panels, near):
        axes.axhline(limit, color=ALERT, linewidth=0.9, dashes=(4, 2), label=name)


def loss_figure(study: Study, curve: Sequence[CurvePoint]) -> Markup:
    chart = Figure((WIDTH_INCHES, 2.4), layout="constrained")
    kvar = [point.total_kvar for point in curve]
    currency = short_label(study.costs.currency)
    panels = {
        "Mean losses (kW)": [point.loss_kw for point in curve],
        f"Losses plus banks {over_horizon(study)} ({currency})": [
            point.total_cost for point in curve
        ],
    }
    for axes, (title, values) in zip(chart.subplots(1, 2), panels.items(), strict=True):
        axes.plot(kvar, values, "o-", color=AFTER, linewidth=1.4, markersize=3.5)
        axes.plot(kvar[-1], values[-1], "^", color=BANK, markersize=8)
        axes.set(xlabel="Installed kvar", title=title)
        axes.margins(0.05, 0.1)
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        for axis in (axes.xaxis, axes.yaxis) if max(values) >= 1000 else (axes.xaxis,):
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    svg = inline_svg(chart, "losses", "Losses and total cost against installed kvar")
    return figure(svg, _loss_caption(study, curve))


def _loss_caption(study: Study, curve: Sequence[CurvePoint]) -> str:
    steps = [point.added for point in curve[1:]]
    caption = "The plan's banks go in by most losses saved per kvar"
    if len(steps) <= _MAX_NAMED_STEPS and all(len(step) == 1 for step in steps):
        order = (f"{quantity(bank.count * bank.kvar)} kvar at bus {bank.bus}" for (bank,) in steps)
        caption += f": {', then '.join(order)}"
    elif any(len(step) > 1 for step in steps):
        caption += ", in groups"
    if study.banks.existing:
        caption += ". Existing banks stand where the plan leaves them"
    levels = "the reduced levels" if study.profile else "every level"
    return (
        f"{caption}. The triangle is the whole plan. Each point is priced by a power flow at "
        f"{levels}, and the losses are averaged over the hours. Part of a plan may break limits."
    )
