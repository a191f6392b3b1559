"""The feeder as a single-line drawing, with its banks."""

from collections import Counter
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from capalloc_cli.model.arrays import Ints
from capalloc_cli.model.network import Network
from capalloc_cli.model.result import Result
from capalloc_cli.reports.html.labels import Labeller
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
from capalloc_cli.reports.terminal.layout import quantity
from capalloc_cli.reports.wording import lowest_voltage

_WIDTH_PT = WIDTH_INCHES * 72
_MARGIN_PT = 26
_LEGEND_PT = 18
_ROW_PT = 30
_MAX_HEIGHT_PT = 430
_MAX_BANK_LABELS = 30
_MAX_LOOPS = 300
_CALLOUT_DISTANCES_PT = (6, 9, 14, 22, 32, 46, 64)


def feeder_figure(network: Network, layout: Layout, result: Result) -> Markup:
    drawing = _Drawing(network, layout)
    drawing.add_lines()
    drawing.add_equipment()
    drawing.add_plan(result)
    drawing.figure.legend(loc="lower center", ncols=8, columnspacing=1.4, handletextpad=0.4)
    caption = "Schematic, not to scale: each step to the right is one branch away from the source."
    if not layout.drawn.all():
        caption += (
            f" The smallest laterals ({(~layout.drawn).sum():,} of {network.bus_count:,} buses)"
            " are left out; their banks are shown where they join."
        )
    if len(layout.loops) > _MAX_LOOPS:
        caption += f" Of {len(layout.loops):,} branches that close a loop, {_MAX_LOOPS} are drawn."
    return figure(inline_svg(drawing.figure, "feeder", "The feeder with its banks"), caption)


class _Drawing:
    def __init__(self, network: Network, layout: Layout) -> None:
        self._network, self._layout = network, layout
        column_pt = (_WIDTH_PT - 2 * _MARGIN_PT) / max(1, layout.column.max())
        row_pt = min(_ROW_PT, _MAX_HEIGHT_PT / max(1, layout.row.max()))
        height_pt = row_pt * layout.row.max() + 2 * _MARGIN_PT + _LEGEND_PT
        self._x = _MARGIN_PT + column_pt * layout.column
        self._y = height_pt - _MARGIN_PT - row_pt * layout.row
        self._spacing_pt = min(column_pt, row_pt)
        self.figure = Figure((WIDTH_INCHES, height_pt / 72))
        self._axes = self.figure.add_axes((0, 0, 1, 1), xlim=(0, _WIDTH_PT), ylim=(0, height_pt))
        self._axes.set_axis_off()
        self._labeller = Labeller(self._axes, _WIDTH_PT, height_pt)
        self._labeller.reserve(0, 0, _WIDTH_PT, _LEGEND_PT)

    def add_lines(self) -> None:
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
        width = np.clip(self._spacing_pt / 6, 0.5, 1.1)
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

    def add_equipment(self) -> None:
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
            generating[layout.drawn[generating]], "D", size * 0.7, "Generator", color="#17694a"
        )

    def add_plan(self, result: Result) -> None:
        index, banks = self._network.bus_index, result.plan.banks
        kvar: Counter[str] = Counter()
        for bank in banks:
            kvar[bank.bus] += bank.count * bank.kvar  # type: ignore[assignment]
        few = len(kvar) <= _MAX_BANK_LABELS
        size = 9 if few else np.clip(self._spacing_pt, 4, 7)
        for switched, name, fill in (
            (False, "Fixed banks", BANK),
            (True, "Switched banks", "white"),
        ):
            buses = np.array([index[b.bus] for b in banks if b.switched == switched], np.int64)
            self._mark(buses, "v" if switched else "^", size, name, color=BANK, mfc=fill, zorder=4)
        lowest = lowest_voltage(result.final)
        weakest = np.array([index[lowest.vmin_bus]])
        self._mark(weakest, "o", 9, "Lowest voltage", color=ALERT, mfc="none", mew=1.2, zorder=5)
        callouts = [(lowest.vmin_bus, f"{lowest.vmin_pu:.4f} pu", ALERT)]
        if few:
            callouts[:0] = [
                (bus, f"{quantity(q)} kvar", "#9a4a00") for bus, q in kvar.most_common()
            ]
        named = {
            bus
            for bus, words, color in callouts
            if self._label(
                index[bus],
                f"{short_label(bus)}: {words}",
                _CALLOUT_DISTANCES_PT,
                color=color,
                weight="bold",
                size=7.5,
            )
        }
        self._name_buses(named)

    def _name_buses(self, named: set[str]) -> None:
        """The sources, and the other buses too if their names fit between them."""
        labels = self._network.buses.labels
        sources = self._network.sources.bus[:_MAX_BANK_LABELS].tolist()
        room = self._spacing_pt >= max(9, 3.4 * max(map(len, labels)))
        others = np.setdiff1d(np.flatnonzero(self._layout.drawn), sources).tolist() if room else []
        for bus in sources + others:
            if labels[bus] not in named:
                self._label(bus, short_label(labels[bus]), (3, 6), color=SOFT, size=6)

    def _label(self, bus: int, text: str, distances: tuple[float, ...], **style: Any) -> bool:
        return self._labeller.place(self._x[bus], self._y[bus], text, distances, **style)

    def _mark(self, buses: Ints, marker: str, size: float, name: str, **style: Any) -> None:
        if not len(buses):
            return
        places = np.unique(np.column_stack([self._x[buses], self._y[buses]]).round(1), axis=0)
        self._axes.plot(*places.T, marker, markersize=size, label=name, **style)
        for x, y in places.tolist():
            self._labeller.reserve(x - size / 2, y - size / 2, x + size / 2, y + size / 2)
