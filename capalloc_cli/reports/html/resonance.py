"""The report's section on resonance, with the chart of impedance against order."""

from dataclasses import replace

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from capalloc_cli.model.resonance import FrequencyScan, StateScan, near_band
from capalloc_cli.model.result import Result
from capalloc_cli.model.words import listed
from capalloc_cli.reports.html.markup import Content, Markup, figure, note, section, table, tag
from capalloc_cli.reports.html.svg import (
    AFTER,
    ALERT,
    BANK,
    SOFT,
    WIDTH_INCHES,
    chart_style,
    inline_svg,
    short_label,
)
from capalloc_cli.reports.resonance_wording import (
    STEP_HEADER,
    keeping_clear_sentences,
    resonance_table,
    scan_caveat,
    step_rows,
)
from capalloc_cli.reports.wording import quantity

_MAX_ROWS = 12
_MAX_PANELS = 4
_COLOURS = (AFTER, BANK, "#2e7d5b", SOFT)
_LABEL_ORDERS = 1.0  # about the width of a peak's label
_FEW_DECADES = 300  # a ratio of impedances up to which the axis also marks the twos and fives


def resonance_section(result: Result) -> Markup | None:
    scan = result.scan
    if scan is None or (result.plan.is_empty and not scan.resonances):
        return None
    parts: list[Content] = [tag("p", words) for words in keeping_clear_sentences(result)]
    header, rows = resonance_table(scan, _MAX_ROWS)
    if rows:
        flagged: list[list[Content]] = [
            [order, tag("span", near, kind="flag") if near != "-" else "no", *rest]
            for order, near, *rest in rows
        ]
        parts += [_scan_figure(scan), table(header, flagged, text=(0, 1, 2, 5), most=_MAX_ROWS)]
    parts.append(note(scan_caveat(scan)))
    if steps := step_rows(result.bank_checks, _MAX_ROWS):
        heading = tag("h3", "Voltage rise on switching in one bank")
        parts += [heading, table(STEP_HEADER, steps, most=_MAX_ROWS)]
    return section("Resonance and voltage step", *parts)


def _scan_figure(scan: FrequencyScan) -> Markup:
    states = _distinct(scan)
    clear_last = sorted(
        states, key=lambda state: not any(r.near_harmonic for r in state.resonances)
    )
    shown = sorted(clear_last[:_MAX_PANELS], key=lambda state: state.connected_kvar)
    with chart_style():
        chart = Figure((WIDTH_INCHES, 0.7 + 1.7 * len(shown)), layout="constrained")
        for axes, state in zip(chart.subplots(len(shown), squeeze=False).flat, shown, strict=True):
            _panel(axes, scan, state)
        chart.axes[-1].set_xlabel("Harmonic order")
        svg = inline_svg(chart, "scan", "Impedance against harmonic order")
    caption = (
        "The impedance that a harmonic current meets, at the buses where the lowest resonances "
        "are highest. A peak in a shaded band is near one of the harmonics "
        f"{', '.join(f'{each:g}' for each in scan.harmonics)}."
    )
    if len(states) < sum(bool(state.resonances) for state in scan.states):
        caption += " Regulators' taps move the peaks a little; the table has their range."
    if len(shown) < len(states):
        caption += f" {len(shown)} of {len(states)} states of the banks are shown."
    return figure(svg, caption)


def _distinct(scan: FrequencyScan) -> list[StateScan]:
    """States that only regulators' taps set apart look alike, unless a peak enters a band."""
    kept: dict[object, StateScan] = {}
    for state in (state for state in scan.states if state.resonances):
        near = frozenset(each.near_harmonic for each in state.resonances) - {None}
        key = state.banks, near, scan.load_damping and state.levels
        held = kept.get(key, state)
        kept[key] = replace(held, levels=tuple(dict.fromkeys(held.levels + state.levels)))
    return list(kept.values())


def _panel(axes: Axes, scan: FrequencyScan, state: StateScan) -> None:
    for harmonic in scan.harmonics:
        axes.axvspan(*near_band(harmonic), color="#fbeae8", linewidth=0, zorder=0)
    for (bus, ohm), colour in zip(state.impedance_ohm.items(), _COLOURS, strict=False):
        axes.plot(state.orders, ohm, color=colour, linewidth=1.3, label=f"Bus {short_label(bus)}")
    marked = [each for each in state.resonances if each.bus in state.impedance_ohm][:_MAX_ROWS]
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
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), handlelength=1.2)
