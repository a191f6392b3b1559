"""The pages' charts, and their style: voltages, losses, savings and the frequency scan."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from html import escape
from itertools import product
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from capalloc_cli.model.arrays import Floats
from capalloc_cli.model.checks import FrequencyScan, StateScan, near_band
from capalloc_cli.model.portfolio import Portfolio
from capalloc_cli.model.result import CurvePoint, Frontier, Result
from capalloc_cli.model.study import Costs, Level, Study
from capalloc_cli.model.words import listed
from capalloc_cli.reports.blocks import printable
from capalloc_cli.reports.html import Markup, tag
from capalloc_cli.reports.html.layout import Layout, trace
from capalloc_cli.reports.wording import over_horizon, quantity

WIDTH_INCHES = 7.4
INK, SOFT, BEFORE, AFTER = "#1c2733", "#566373", "#a3adb8", "#1565a8"
BANK, ALERT = "#d9730d", "#b3261e"

_SETTINGS: dict[Any, Any] = {
    "svg.fonttype": "none",  # text stays text, which the browser draws in any script
    "svg.hashsalt": "capalloc",
    "text.parse_math": False,
    "text.color": INK,
    "font.size": 8,
    "font.sans-serif": ["Helvetica Neue", "Helvetica", "Arial", "Liberation Sans", "DejaVu Sans"],
    "axes.edgecolor": BEFORE,
    "axes.labelcolor": SOFT,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e9edf1",
    "xtick.color": SOFT,
    "ytick.color": SOFT,
    "legend.frameon": False,
}
_TAG = re.compile(r"<[^>]*>")
_GROUP_ID = re.compile(r'(?<=<g) id="[^"]*"')
_SPARE_DIGITS = re.compile(r"(?<=\.\d\d)\d+")
_REFERENCE = re.compile(r'( id="|href="#|url\(#)')

_MAX_PANELS = 12
# With more buses the laterals run into each other, and a sorted curve says more.
_MAX_BUSES_ALONG = 300
_MAX_SORTED_POINTS = 1200
_MAX_NAMED_STEPS = 8
# Apart in lightness too, for grey print and for the colour-blind.
_PHASE_COLORS = {1: INK, 2: "#c2559c", 3: "#3d9fdb"}
_MAX_PHASE_LEVELS = 3
_PANEL_PT = 230 + 120j  # roughly
_MANY_BUSES = 300

_MAX_PEAKS = 12
_MAX_SCANS = 4
_COLOURS = (AFTER, BANK, "#2e7d5b", SOFT)
_LABEL_ORDERS = 1.0  # about the width of a peak's label
_FEW_DECADES = 300  # a ratio of impedances up to which the axis also marks the twos and fives


@contextmanager
def chart_style() -> Iterator[None]:
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def short_label(text: str, most: int = 22) -> str:
    """Long names tend to differ at their ends, so the middle goes."""
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def figure(chart: Figure, name: str, description: str, caption: str) -> Markup:
    """The chart as inline SVG. `name` keeps its ids apart from those of the others on the page."""

    def compact(found: re.Match[str]) -> str:
        """A hundredth of a point is finer than any screen or printer."""
        own = _REFERENCE.sub(rf"\1{name}-", _GROUP_ID.sub("", found[0]))
        return " ".join(_SPARE_DIGITS.sub("", own).split())

    buffer = io.StringIO()
    no_metadata = dict.fromkeys(("Date", "Creator", "Format", "Type"))
    chart.savefig(buffer, format="svg", metadata=no_metadata)
    body = _TAG.sub(compact, buffer.getvalue().partition("<svg")[2].partition("</defs>")[2])
    width, height = chart.get_size_inches() * 72
    svg = f'<svg viewBox="0 0 {width:g} {height:g}" role="img" aria-label="{escape(description)}">'
    return tag("figure", Markup(svg + body), tag("figcaption", caption))


def _with_commas(value: float, position: float) -> str:
    """A tick's label."""
    return f"{value:,.10g}"


def voltage_figure(layout: Layout, result: Result) -> Markup:
    study = result.study
    shown = _levels_to_show(study, _MAX_PANELS)
    columns = 2 if len(shown) == 4 else min(3, len(shown))
    rows = -(-len(shown) // columns)
    chart = Figure((WIDTH_INCHES, 0.8 + 1.75 * rows), layout="constrained")
    along = study.grid.bus_count <= _MAX_BUSES_ALONG and bool(layout.drawn.all())
    for place, level in enumerate(shown):
        axes = chart.add_subplot(rows, columns, place + 1)
        _voltage_panel(axes, layout if along else None, result, level)
        _limit_lines([axes], study, study.levels[level])
        axes.set_title(_level_title(study.levels[level]))
        if place % columns == 0:
            axes.set_ylabel("Voltage (pu)")
        if place + columns >= len(shown):
            axes.set_xlabel("Branches from the source" if along else "Share of buses (%)")
    _add_legend(chart)
    caption = (
        "Each line follows the feeder or a lateral outwards from the source."
        if along
        else "Every bus's voltage, sorted from the lowest to the highest."
    )
    caption += _level_remarks(study, len(shown))
    return figure(chart, "voltage", "Bus voltages before and after, at each load level", caption)


def _level_title(level: Level) -> str:
    return f"{short_label(level.name)} (load × {level.scale:.3g})"


def _add_legend(chart: Figure) -> None:
    entries = {
        label: handle
        for axes in chart.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        chart.legend(list(entries.values()), list(entries), loc="outside lower center", ncols=6)


def _levels_to_show(study: Study, most: int) -> list[int]:
    if len(study.levels) <= most:
        return list(range(len(study.levels)))
    by_load = np.argsort([level.scale for level in study.levels], kind="stable")
    return [by_load[round(place)] for place in np.linspace(0, len(by_load) - 1, most)]


def _level_remarks(study: Study, panel_count: int) -> str:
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
        if layout:
            place = np.asarray(layout.column + 1j * voltage, complex)
            points = trace(layout, place, layout.drawn, least_pt=0)
            x, y = points.real, points.imag
        else:
            x = np.linspace(0, 100, min(len(voltage), _MAX_SORTED_POINTS))
            y = np.percentile(voltage, x)
        axes.plot(x, y, color=color, linewidth=1.1 if layout else 1.5, label=name)
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    if layout:
        _mark_banks(axes, result, level, layout.column.astype(float))


def _limit_lines(panels: Sequence[Axes], study: Study, level: Level) -> None:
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
        f"Total cost {over_horizon(study.costs)} ({currency})": [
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
            axis.set_major_formatter(_with_commas)
    caption = _loss_caption(study, curve)
    return figure(chart, "losses", "Losses and total cost against installed kvar", caption)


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
        f"{caption}. The triangle is the whole plan. Each point is from a power flow at "
        f"{levels}, and the losses are averaged over the hours. Part of a plan may break limits."
    )


def phase_figure(layout: Layout, result: Result) -> Markup:
    study, grid = result.study, result.study.grid
    shown = _levels_to_show(study, _MAX_PHASE_LEVELS)
    distance = grid.distance_km
    along = layout.tree.path_sum(np.ones(grid.bus_count)) - 1 if distance is None else distance
    states = {"as it is": result.base, "with the plan": result.evaluation}
    if result.plan.is_empty:
        states = {"as it is": result.evaluation}
    chart = Figure((WIDTH_INCHES, 0.8 + 1.9 * len(shown)), layout="constrained")
    panels = chart.subplots(len(shown), len(states), sharex=True, sharey="row", squeeze=False)
    for row, level in zip(panels, shown, strict=True):
        for axes, (name, state) in zip(row, states.items(), strict=True):
            _phase_panel(axes, layout, study, along, state.levels[level].voltage_pu)
            axes.set_title(f"{_level_title(study.levels[level])}, {name}")
        _mark_banks(row[-1], result, level, along)
        _limit_lines(list(row), study, study.levels[level])
        row[0].set_ylabel("Voltage (pu)")
    for axes in panels[-1]:
        axes.set_xlabel(
            "Branches from the source" if distance is None else "Distance from the source (km)"
        )
    _add_legend(chart)
    caption = "Each line follows one phase of the feeder or of a lateral outwards from the source."
    if study.limits.scope != "all" and not grid.is_primary.all():
        caption += " Nodes of 1 kV or less are left out."
    if grid.node_to_phase is not None:
        caption += " Where the neutral is not grounded, voltages are line to line: 1-2, 2-3, 3-1."
    if result.plan.banks:
        caption += " A bank is marked at the mean of its three phases."
    description = "Voltages of each phase against distance, before and after"
    return figure(chart, "voltage", description, caption + _level_remarks(study, len(shown)))


def _phase_panel(
    axes: Axes, layout: Layout, study: Study, along: Floats, voltage_pu: Floats
) -> None:
    grid = study.grid
    primary = grid.is_primary
    on_primary = primary[grid.node_bus]
    unit = complex(
        np.ptp(along) / _PANEL_PT.real or 1, np.ptp(voltage_pu[on_primary]) / _PANEL_PT.imag or 1
    )
    if study.limits.scope == "all" and not primary.all():
        # A service transformer's nodes are numbered apart from the phase that feeds it.
        dots = np.column_stack([along[grid.node_bus], voltage_pu])[~on_primary]
        cells = (dots / (2 * unit.real, 2 * unit.imag)).round()
        apart = np.unique(cells, axis=0, return_index=True)[1]
        x, y = (np.repeat(dots[apart, axis], 3) for axis in (0, 1))
        x[1::3], x[2::3] = x[1::3] + unit.real, np.nan  # dashes make a smaller page than markers
        axes.plot(x, y, color=BEFORE, linewidth=1.2, label="1 kV or less")
    for phase, color in _PHASE_COLORS.items():
        nodes = np.flatnonzero(on_primary & (grid.node_phase == phase))
        place = np.full(grid.bus_count, np.nan, complex)
        buses = grid.node_bus[nodes]
        place[buses] = along[buses] / unit.real + 1j * voltage_pu[nodes] / unit.imag
        points = trace(layout, place, np.isfinite(place), least_pt=2)
        width = 1.0 if primary.sum() <= _MANY_BUSES else 0.6
        if nodes.size:
            x, y = points.real * unit.real, points.imag * unit.imag
            axes.plot(x, y, color=color, linewidth=width, label=f"Phase {phase}")


def _mark_banks(axes: Axes, result: Result, level: int, along: Floats) -> None:
    grid, name = result.study.grid, result.study.levels[level].name
    on = [bank for bank in result.plan.banks if bank.on_levels is None or name in bank.on_levels]
    if buses := [grid.bus_index[bank.bus] for bank in on]:
        voltage_pu = result.evaluation.levels[level].voltage_pu
        mean_pu = [voltage_pu[grid.node_bus == bus].mean() for bus in buses]
        style: dict[str, Any] = {"color": BANK, "mec": "white", "mew": 0.4, "label": "New banks on"}
        axes.plot(along[buses], mean_pu, "^", ms=7 if len(buses) <= 10 else 4.5, **style)


def frontier_figure(result: Result, frontier: Frontier) -> Markup | None:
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
    axes.set(
        xlabel="Most sites", title=f"Saving {over_horizon(study.costs)} ({study.costs.currency})"
    )
    axes.set_xlim(-0.3, rows[-1].most_sites + 0.5)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(_with_commas)
    axes.legend(loc="lower right")
    caption = "Each point is a plan of its own, evaluated by a power flow, net of its banks' cost."
    if len(points) < len(rows):
        caption += " Where there is no point, no plan within the limits was found."
    return figure(chart, "frontier", "Saving against the number of sites", caption)


def budget_figure(portfolio: Portfolio, costs: Costs) -> Markup:
    spending, full = portfolio.spending, portfolio.full_budget
    # A budget far beyond the last that earns anything would squeeze the curve.
    points = [point for point in portfolio.curve if point.budget <= 2 * full] or portfolio.curve
    chart = Figure((WIDTH_INCHES, 2.9), layout="constrained")
    axes, unit = chart.add_subplot(), short_label(costs.currency)
    budgets, savings = zip(*((point.budget, point.saving) for point in points), strict=True)
    axes.plot(budgets, savings, "o-", color=AFTER, ms=3, linewidth=1.2, drawstyle="steps-post")
    axes.axvline(full, color=SOFT, dashes=(4, 2), lw=0.9, label="More money earns nothing")
    if portfolio.is_funded and spending.budget <= budgets[-1]:
        axes.plot(spending.budget, spending.saving, "D", color=BANK, ms=7, label="This budget")
    axes.axhline(0, color=SOFT, linewidth=0.6)
    axes.set(xlabel=f"Budget ({unit})", title=f"Saving {over_horizon(costs)} ({unit})")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(_with_commas)
    _add_legend(chart)
    caption = "Each point is the best choice for its budget. One between may save more."
    return figure(chart, "portfolio", "Saving against budget", caption)


def scan_figure(scan: FrequencyScan) -> Markup:
    states = _distinct(scan)
    clear_last = sorted(
        states, key=lambda state: not any(r.near_harmonic for r in state.resonances)
    )
    shown = sorted(clear_last[:_MAX_SCANS], key=lambda state: state.connected_kvar)
    chart = Figure((WIDTH_INCHES, 0.7 + 1.7 * len(shown)), layout="constrained")
    for axes, state in zip(chart.subplots(len(shown), squeeze=False).flat, shown, strict=True):
        _scan_panel(axes, scan, state)
    chart.axes[-1].set_xlabel("Harmonic order")
    caption = (
        "The impedance that a harmonic current meets, at the buses where the lowest resonances "
        "are highest. A peak in a shaded band is near one of the harmonics "
        f"{', '.join(f'{each:g}' for each in scan.harmonics)}."
    )
    if len(states) < sum(bool(state.resonances) for state in scan.states):
        caption += " Regulators' taps move the peaks a little; the table has their range."
    if len(shown) < len(states):
        caption += f" {len(shown)} of {len(states)} states of the banks are shown."
    return figure(chart, "scan", "Impedance against harmonic order", caption)


def _distinct(scan: FrequencyScan) -> list[StateScan]:
    """States that only regulators' taps set apart look alike, unless a peak enters a band."""
    kept: dict[object, StateScan] = {}
    for state in (state for state in scan.states if state.resonances):
        near = frozenset(each.near_harmonic for each in state.resonances) - {None}
        key = state.banks, near, scan.load_damping and state.levels
        held = kept.get(key, state)
        kept[key] = replace(held, levels=tuple(dict.fromkeys(held.levels + state.levels)))
    return list(kept.values())


def _scan_panel(axes: Axes, scan: FrequencyScan, state: StateScan) -> None:
    for harmonic in scan.harmonics:
        axes.axvspan(*near_band(harmonic), color="#fbeae8", linewidth=0, zorder=0)
    for (bus, ohm), colour in zip(state.impedance_ohm.items(), _COLOURS, strict=False):
        axes.plot(state.orders, ohm, color=colour, linewidth=1.3, label=f"Bus {short_label(bus)}")
    marked = [each for each in state.resonances if each.bus in state.impedance_ohm][:_MAX_PEAKS]
    for each in marked:
        top, colour = (each.order, each.impedance_ohm), ALERT if each.near_harmonic else SOFT
        axes.plot(*top, "o", color=colour, markersize=3)
        gaps = [other.order - each.order for other in marked]
        right, left = (any(0 < way * gap < _LABEL_ORDERS for gap in gaps) for way in (1, -1))
        if not (left and right):  # the table has those that there is no room for
            side = "right" if right else "left" if left else "center"
            axes.annotate(
                f"{each.order:.1f}", top, (0, 4), textcoords="offset points", ha=side, color=colour
            )
    title = f"{quantity(state.connected_kvar)} kvar on"
    if len(scan.states) > 1:
        title += f": {listed([short_label(name) for name in state.levels], 3)}"
    axes.set(title=title, yscale="log", ylabel="Impedance (ohm)", xlim=(1, scan.highest_order))
    axes.set_xticks(range(1, int(scan.highest_order) + 1, 2))
    axes.margins(y=0.14)
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < _FEW_DECADES * low else (1,)))
    axes.yaxis.set_major_formatter(_with_commas)
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), handlelength=1.2)
