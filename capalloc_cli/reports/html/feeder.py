"""The feeder as a single-line drawing, with its banks."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from capalloc_cli.model.arrays import Ints
from capalloc_cli.model.network import Network
from capalloc_cli.model.result import Result
from capalloc_cli.reports.html.labels import Label, Labeller
from capalloc_cli.reports.html.layout import Layout
from capalloc_cli.reports.html.markup import Markup, figure
from capalloc_cli.reports.html.svg import (
    AFTER,
    ALERT,
    BANK,
    INK,
    SOFT,
    WIDTH_INCHES,
    inline_svg,
    short_label,
)
from capalloc_cli.reports.wording import lowest_voltage, quantity

_WIDTH_PT = WIDTH_INCHES * 72
_SIDE_PT = 30
_MARGIN_PT = 19
_LEGEND_PT = 18
_ROW_PT = 27
_MAX_ROWS_PT = 270  # leaves the drawing room on the first printed page
_MAX_BANK_LABELS = 20
_MAX_LOOPS = 300
_BANK_TEXT = "#9a4a00"
_GENERATOR = "#17694a"


def feeder_figure(layout: Layout, result: Result) -> Markup:
    network = result.study.balanced
    callouts = _callouts(network, result)
    in_margin: list[Label] = []
    while True:  # the margin takes room from the drawing, which may crowd out further labels
        drawing = _Drawing(network, layout, result, in_margin)
        crowded = drawing.label_in_place([each for each in callouts if each not in in_margin])
        if not crowded:
            break
        in_margin = callouts if in_margin or 2 * len(crowded) > len(callouts) else crowded
    with_banks = {network.bus_index[bank.bus] for bank in result.plan.banks}
    drawing.name_buses({label.bus for label in callouts}, with_banks)
    drawing.figure.legend(loc="lower center", ncols=8, columnspacing=1.4, handletextpad=0.4)
    caption = "Schematic, not to scale: each step to the right is one branch away from the source."
    if not layout.drawn.all():
        caption += (
            f" Small laterals ({(~layout.drawn).sum():,} of {network.bus_count:,} buses)"
            " are left out; any banks on them are shown where they join."
        )
    if len(layout.loops) > _MAX_LOOPS:
        caption += f" Of {len(layout.loops):,} branches that close a loop, {_MAX_LOOPS} are drawn."
    return figure(inline_svg(drawing.figure, "feeder", "The feeder with its banks"), caption)


def _callouts(network: Network, result: Result) -> list[Label]:
    """The kvar at each bus, if the buses are few, and the lowest voltage."""
    kvar: dict[str, float] = defaultdict(float)
    for bank in result.plan.banks:
        kvar[bank.bus] += bank.count * bank.kvar
    lowest = lowest_voltage(result.final)
    words = [(lowest.vmin_bus, f"{lowest.vmin_pu:.4f} pu", ALERT)]
    if len(kvar) <= _MAX_BANK_LABELS:
        words[:0] = [(bus, f"{quantity(total)} kvar", _BANK_TEXT) for bus, total in kvar.items()]
    return [
        Label(network.bus_index[bus], f"{short_label(bus)}: {text}", color)
        for bus, text, color in words
    ]


class _Drawing:
    def __init__(
        self, network: Network, layout: Layout, result: Result, margin_labels: Sequence[Label]
    ) -> None:
        self._network, self._layout = network, layout
        right_pt = _WIDTH_PT - max((label.width_pt + 10 for label in margin_labels), default=0)
        column_pt = (right_pt - 2 * _SIDE_PT) / max(1, layout.column.max())
        row_pt = min(_ROW_PT, _MAX_ROWS_PT / max(1, layout.row.max()))
        rows_pt = row_pt * layout.row.max()
        height_pt = max(rows_pt, 10 * len(margin_labels)) + 2 * _MARGIN_PT + _LEGEND_PT
        self._x = _SIDE_PT + column_pt * layout.column
        self._y = (height_pt + _LEGEND_PT + rows_pt) / 2 - row_pt * layout.row
        self._column_pt, self._spacing_pt = column_pt, min(column_pt, row_pt)
        self.figure = Figure((WIDTH_INCHES, height_pt / 72))
        self._axes = self.figure.add_axes((0, 0, 1, 1), xlim=(0, _WIDTH_PT), ylim=(0, height_pt))
        self._axes.set_axis_off()
        self._labeller = Labeller(self._axes, _WIDTH_PT, height_pt)
        self._labeller.reserve(0, 0, _WIDTH_PT, _LEGEND_PT)
        self._add_lines()
        self._add_equipment()
        self._add_plan(result)
        if margin_labels:
            points = [(each, self._x[each.bus], self._y[each.bus]) for each in margin_labels]
            self._labeller.place_in_margin(points, right_pt + 4, _LEGEND_PT)

    def label_in_place(self, labels: Sequence[Label]) -> list[Label]:
        """Returns those that found no room beside their buses."""
        x, y = self._x, self._y
        return [one for one in labels if not self._labeller.place(one, x[one.bus], y[one.bus])]

    def name_buses(self, named: set[int], with_banks: set[int]) -> None:
        """The sources, and the other buses too if their names fit between them."""
        names = [short_label(label) for label in self._network.buses.labels]
        sources = self._network.sources.bus[:_MAX_BANK_LABELS].tolist()
        room = self._spacing_pt >= 10 and self._column_pt >= 3.6 * max(map(len, names))
        others = np.setdiff1d(np.flatnonzero(self._layout.drawn), sources).tolist() if room else []
        for bus in sources + sorted(others, key=lambda bus: bus not in with_banks):
            color, weight = (_BANK_TEXT, "bold") if bus in with_banks else (SOFT, "normal")
            if bus not in named:
                self.label_in_place([Label(bus, names[bus], color, 6, weight)])

    def _add_lines(self) -> None:
        x, y, points = self._x, self._y, []
        for run in self._layout.runs:
            first, last, parent = run[0], run[-1], self._layout.tree.parent[run[0]]
            start = first if parent < 0 else parent
            points += [
                (x[start], y[start]),
                (x[start], y[first]),
                (x[last], y[last]),
                (np.nan,) * 2,
            ]
            low, high = sorted((y[start], y[first]))
            self._labeller.reserve(x[start], low, x[start], high)
            self._labeller.reserve(x[start], y[first], x[last], y[first])
        width = np.clip(self._spacing_pt / 8, 0.4, 1.1)
        self._axes.plot(*np.transpose(points), color=SOFT, linewidth=width)
        if self._spacing_pt >= 4:
            size = min(3.2, self._spacing_pt / 2.5)
            self._mark(np.flatnonzero(self._layout.drawn), "o", size, "Bus", color=SOFT)
        self._add_loops()

    def _add_loops(self) -> None:
        """Bowed, so that they do not hide along a row or a column."""
        branches, loops = self._network.branches, self._layout.loops[:_MAX_LOOPS]
        if not len(loops):
            return
        place = self._x + 1j * self._y
        start, end = place[branches.from_bus[loops], None], place[branches.to_bus[loops], None]
        along = np.append(np.linspace(0, 1, 17), np.nan)
        bow = 1j * np.sign(end - start) * np.minimum(np.abs(end - start) / 2, 60)
        curve = (start + (end - start) * along + bow * along * (1 - along)).ravel()
        style: dict[str, Any] = {"color": AFTER, "linewidth": 0.8, "dashes": (4, 2)}
        self._axes.plot(curve.real, curve.imag, label="Closes a loop", **style)

    def _add_equipment(self) -> None:
        network, layout = self._network, self._layout
        self._mark(network.sources.bus, "s", 8, "Source", color=INK)
        branches, size = network.branches, np.clip(self._spacing_pt, 4, 6)
        ends = np.array([branches.from_bus, branches.to_bus])[:, branches.is_transformer]
        fed = ends[layout.tree.parent[ends] == ends[::-1]]
        fed = fed[layout.drawn[fed]]
        if len(fed):
            middle = (self._x[fed] + self._x[layout.tree.parent[fed]]) / 2
            style: dict[str, Any] = {"color": INK, "mfc": "white", "mew": 0.8, "markersize": size}
            self._axes.plot(middle, self._y[fed], "o", label="Transformer", **style)
        generating = np.union1d(np.flatnonzero(network.buses.generation_pu), network.held_buses)
        self._mark(
            generating[layout.drawn[generating]], "D", size * 0.7, "Generator", color=_GENERATOR
        )

    def _add_plan(self, result: Result) -> None:
        index, banks = self._network.bus_index, result.plan.banks
        size = np.clip(0.6 * self._spacing_pt, 6 if len(banks) <= 100 else 3, 9)
        for switched, name, fill in (
            (False, "Fixed banks", BANK),
            (True, "Switched banks", "none"),
        ):
            buses = np.array([index[b.bus] for b in banks if b.switched == switched], np.int64)
            self._mark(buses, "v" if switched else "^", size, name, color=BANK, mfc=fill, zorder=4)
        weakest = np.array([index[lowest_voltage(result.final).vmin_bus]])
        self._mark(
            weakest, "o", max(8, size + 2), "Lowest voltage", color=ALERT, mfc="none", zorder=5
        )

    def _mark(self, buses: Ints, marker: str, size: float, name: str, **style: Any) -> None:
        if not len(buses):
            return
        places = np.unique(np.column_stack([self._x[buses], self._y[buses]]).round(1), axis=0)
        self._axes.plot(*places.T, marker, markersize=size, label=name, **style)
        for x, y in places.tolist():
            self._labeller.reserve(x - size / 2, y - size / 2, x + size / 2, y + size / 2)
