"""The feeder as a single-line drawing, with its banks."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from capalloc_cli.model.arrays import Bools, Complexes
from capalloc_cli.model.result import Result
from capalloc_cli.reports.html import Markup
from capalloc_cli.reports.html.charts import (
    AFTER,
    ALERT,
    BANK,
    BEFORE,
    INK,
    SOFT,
    WIDTH_INCHES,
    figure,
    short_label,
)
from capalloc_cli.reports.html.layout import (
    LEGEND_PT,
    Layout,
    Plot,
    located,
    on_coordinates,
    schematic,
)
from capalloc_cli.reports.wording import quantity
from capalloc_cli.reports.work_order import work

_WIDTH_PT = WIDTH_INCHES * 72
_MAX_BANK_LABELS = 20
_MAX_LOOPS = 300
_MAX_MAP_DOTS = 200
_LEGEND_COLUMNS = 6
_BANK_TEXT = "#9a4a00"
_GENERATOR = "#17694a"
_DIRECTIONS = ((0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1), (1, 0), (-1, 0))
_DISTANCES_PT = (3, 4.5, 6, 8)
_LINE_SPACING = 1.3


@dataclass(frozen=True)
class Label:
    bus: int
    text: str
    color: str
    size_pt: float = 7.5
    weight: str = "bold"

    @property
    def font(self) -> FontProperties:
        return FontProperties(size=self.size_pt, weight=self.weight)

    @property
    def width_pt(self) -> float:
        return float(text_to_path.get_text_width_height_descent(self.text, self.font, False)[0])


def feeder_figure(layout: Layout, result: Result) -> Markup:
    grid = result.study.grid
    callouts, known = _callouts(result), located(grid)
    in_margin: list[Label] = []
    while True:  # the margin takes room from the drawing, which may crowd out further labels
        room = _WIDTH_PT - _margin_pt(in_margin), 10 * len(in_margin)
        plot = (
            schematic(layout, *room)
            if known is None
            else on_coordinates(grid, layout, known, *room)
        )
        drawing = _Drawing(layout, plot, result, in_margin)
        crowded = [at for at in callouts if not (at in in_margin or drawing.label_in_place(at))]
        if not crowded:
            break
        in_margin = callouts if in_margin or 2 * len(crowded) > len(callouts) else crowded
    with_banks = {grid.bus_index[bus] for bus in result.plan.sites}
    drawing.name_buses({label.bus for label in callouts}, with_banks)
    drawing.add_legend()
    return figure(drawing.figure, "feeder", "The feeder with its banks", _caption(plot, known))


def _margin_pt(labels: Sequence[Label]) -> float:
    return max((label.width_pt + 10 for label in labels), default=0)


def _caption(plot: Plot, known: Bools | None) -> str:
    drawn = plot.drawn
    left_out = f"({(~drawn).sum():,} of {len(drawn):,} buses) are left out"
    if known is None:
        caption = (
            "Schematic, not to scale: each step to the right is one branch away from the source."
        )
        if not drawn.all():
            caption += f" Small laterals {left_out}; any banks on them are shown where they join."
    else:
        caption = "On the circuit's own coordinates."
        if not drawn.all():
            caption += f" Services of 1 kV or less {left_out}."
        if lost := int((drawn & ~known).sum()):
            caption += f" Where a bus has none ({lost:,} here), it is put at its neighbour."
    if (loops := len(plot.loops)) > _MAX_LOOPS:
        caption += f" Of {loops:,} branches that close a loop, {_MAX_LOOPS} are drawn."
    return caption


def _callouts(result: Result) -> list[Label]:
    """The kvar that each bus gets, if the buses are few, and the lowest voltage."""
    grid = result.study.grid
    kvar: dict[str, float] = defaultdict(float)
    for bank in result.plan.banks:
        kvar[bank.bus] += bank.count * bank.kvar
    words = [(bus, f"{quantity(total)} kvar", _BANK_TEXT) for bus, total in kvar.items()]
    for step in work(result.study, result.plan):
        name = short_label(step.bank.name)
        text = f"{name} moves here" if step.to_bus else f"{step.action} {name}"
        words.append((step.to_bus or step.bank.bus, text, _BANK_TEXT))
    lowest = result.final.lowest_voltage
    words = words if len(words) <= _MAX_BANK_LABELS else []
    words.append((lowest.vmin_bus, f"{lowest.vmin_pu:.4f} pu", ALERT))
    return [
        Label(grid.bus_index[bus], f"{short_label(bus)}: {text}", color)
        for bus, text, color in words
    ]


class _Drawing:
    """Its unit is the point. It keeps a map of what is inked, so that labels avoid that."""

    def __init__(
        self, layout: Layout, plot: Plot, result: Result, margin_labels: Sequence[Label]
    ) -> None:
        self._grid, self._layout, self._plot = result.study.grid, layout, plot
        height_pt = plot.height_pt
        self.figure = Figure((WIDTH_INCHES, height_pt / 72))
        self._axes = self.figure.add_axes((0, 0, 1, 1), xlim=(0, _WIDTH_PT), ylim=(0, height_pt))
        self._axes.set_axis_off()
        self._inked = np.zeros((int(_WIDTH_PT), int(height_pt)), bool)  # per square point
        self._area(0, 0, _WIDTH_PT, LEGEND_PT)[:] = True
        self._add_lines()
        self._add_equipment()
        self._add_banks(result)
        if margin_labels:
            self._label_in_margin(margin_labels)

    def label_in_place(self, label: Label) -> bool:
        """Next to its bus. False if there is no room."""
        point = self._plot.place[label.bus]
        half = np.array([label.width_pt + 1, label.size_pt]) / 2
        for distance, direction in product(_DISTANCES_PT, np.array(_DIRECTIONS)):
            middle = (point.real, point.imag) + direction * (distance / np.hypot(*direction) + half)
            low, high = middle - half, middle + half
            is_inside = (low >= 0).all() and (high < self._inked.shape).all()
            if is_inside and not (area := self._area(*low, *high)).any():
                area[:] = True
                self._write(label, middle[0], middle[1], "center")
                return True
        return False

    def _label_in_margin(self, labels: Sequence[Label]) -> None:
        """In a column, in the order of their buses from the top, each with a line to its bus."""
        left, place = _WIDTH_PT - _margin_pt(labels) + 4, self._plot.place
        self._area(left - 4, 0, *self._inked.shape)[:] = True
        labels = sorted(labels, key=lambda label: (-place[label.bus].imag, -place[label.bus].real))
        points = place[[label.bus for label in labels]]
        pitch = labels[0].size_pt * _LINE_SPACING
        offsets = pitch * np.arange(len(labels))
        # The nearest heights that are a line apart, then pushed back inside the drawing.
        wanted = points.imag + offsets
        first = (np.minimum.accumulate(wanted) + np.maximum.accumulate(wanted[::-1])[::-1]) / 2
        first = np.clip(first, LEGEND_PT + pitch + offsets[-1], self._inked.shape[1] - pitch)
        for label, at, height in zip(labels, points, first - offsets, strict=True):
            x, y = [at.real, left - 2], [at.imag, height]
            self._axes.plot(x, y, color=label.color, lw=0.4, alpha=0.7)
            self._write(label, left, height, "left")

    def _write(self, label: Label, x: float, y: float, align: str) -> None:
        style: dict[str, Any] = {"color": label.color, "font": label.font}
        self._axes.text(x, y, label.text, ha=align, va="center_baseline", **style)

    def _area(self, left: float, bottom: float, right: float, top: float) -> Bools:
        return self._inked[max(0, int(left)) : int(right) + 1, max(0, int(bottom)) : int(top) + 1]

    def _ink_line(self, points: Complexes) -> None:
        """A NaN lifts the pen."""
        start, step = points[:-1], np.diff(points)
        start, step = start[np.isfinite(step)], step[np.isfinite(step)]
        counts = abs(step).astype(int) + 2
        share = (np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)) / np.repeat(
            counts - 1, counts
        )
        inked = np.repeat(start, counts) + np.repeat(step, counts) * share
        width, height = self._inked.shape
        x, y = inked.real.clip(0, width - 1), inked.imag.clip(0, height - 1)
        self._inked[x.astype(int), y.astype(int)] = True

    def name_buses(self, named: set[int], with_banks: set[int]) -> None:
        """The sources, and the other buses too if their names fit between them."""
        plot, names = self._plot, [short_label(label) for label in self._grid.bus_labels]
        sources = self._grid.source_bus[:_MAX_BANK_LABELS].tolist()
        room = plot.spacing_pt >= 10 and plot.name_room_pt >= 3.6 * max(map(len, names))
        others = np.setdiff1d(np.flatnonzero(plot.drawn), sources).tolist() if room else []
        for bus in sources + sorted(others, key=lambda bus: bus not in with_banks):
            color, weight = (_BANK_TEXT, "bold") if bus in with_banks else (SOFT, "normal")
            if bus not in named:
                self.label_in_place(Label(bus, names[bus], color, 6, weight))

    def add_legend(self) -> None:
        count = len(self._axes.get_legend_handles_labels()[1])
        columns = count if count <= _LEGEND_COLUMNS else -(-count // 2)
        self.figure.legend(
            loc="lower center", ncols=columns, columnspacing=1.4, handletextpad=0.4, borderpad=0
        )

    def _add_lines(self) -> None:
        plot = self._plot
        for points, width_pt, name in plot.strokes:
            self._axes.plot(points.real, points.imag, color=SOFT, linewidth=width_pt, label=name)
            self._ink_line(points)
        if plot.spacing_pt >= 4 and (not plot.is_map or plot.drawn.sum() <= _MAX_MAP_DOTS):
            size = min(3.2, plot.spacing_pt / 2.5)
            self._mark(plot.place[plot.drawn], "o", size, "Bus", color=SOFT)
        self._add_loops()

    def _add_loops(self) -> None:
        """In a schematic they are bowed, so that they do not hide along a row or a column."""
        grid, plot, loops = self._grid, self._plot, self._plot.loops[:_MAX_LOOPS]
        if not len(loops):
            return
        start, end = plot.place[grid.from_bus[loops], None], plot.place[grid.to_bus[loops], None]
        along = np.append(np.linspace(0, 1, 17), np.nan)
        bow = (
            1j * np.sign(end - start) * np.minimum(np.abs(end - start) / 2, 60 * (not plot.is_map))
        )
        curve = (start + (end - start) * along + bow * along * (1 - along)).ravel()
        style: dict[str, Any] = {"color": AFTER, "linewidth": 0.8, "dashes": (4, 2)}
        self._axes.plot(curve.real, curve.imag, label="Closes a loop", **style)

    def _add_equipment(self) -> None:
        grid, plot, parent = self._grid, self._plot, self._layout.tree.parent
        self._mark(plot.place[grid.source_bus], "s", 8, "Source", color=INK, zorder=3)
        size = float(np.clip(plot.spacing_pt, 5 if plot.is_map else 4, 6))
        ends = np.array([grid.from_bus, grid.to_bus])[:, grid.is_transformer]
        fed = ends[parent[ends] == ends[::-1]]
        fed = fed[plot.drawn[fed]]
        keeps_voltage = np.isclose(grid.base_kv[fed], grid.base_kv[parent[fed]], rtol=0.1)
        regulates = keeps_voltage & grid.is_unbalanced
        hollow: dict[str, Any] = {"color": INK, "mfc": "white", "mew": 0.8}
        self._mark(plot.edge_middle[fed[~regulates]], "o", size, "Transformer", **hollow)
        self._mark(plot.edge_middle[fed[regulates]], "s", size, "Regulator", **hollow)
        generating = plot.place[grid.generates & (plot.drawn | plot.is_map)]
        self._mark(generating, "D", size * 0.7, "Generator", color=_GENERATOR)

    def _add_banks(self, result: Result) -> None:
        plan, existing = result.plan, self._grid.existing_banks
        least = 6 if len(plan.banks) + len(existing) <= 100 else 3
        size = float(np.clip(0.6 * self._plot.spacing_pt, least + 2 * self._plot.is_map, 9))
        to_bus = {change.name: change.to_bus for change in plan.changes if change.on_levels is None}
        changed = {change.name for change in plan.changes}
        kept = [bank.bus for bank in existing if bank.name not in changed]
        kinds = [
            ("Existing banks", kept, "^", INK, BEFORE),
            ("Taken away", [b.bus for b in existing if b.name in to_bus], "x", _BANK_TEXT, "none"),
            ("Moved banks", [bus for bus in to_bus.values() if bus], "^", BANK, BEFORE),
            ("Retuned banks", [at.to_bus or "" for at in plan.retunes], "v", BANK, BEFORE),
            ("Fixed banks", [b.bus for b in plan.banks if not b.switched], "^", BANK, BANK),
            ("Switched banks", [b.bus for b in plan.banks if b.switched], "v", BANK, "none"),
        ]
        for name, buses, marker, color, fill in kinds:
            width = 0.5 if color == INK else 1.2
            self._mark(
                self._places(buses), marker, size, name, color=color, mfc=fill, mew=width, zorder=4
            )
        weakest = self._places([result.final.lowest_voltage.vmin_bus])
        self._mark(
            weakest, "o", max(8, size + 2), "Lowest voltage", color=ALERT, mfc="none", zorder=5
        )

    def _places(self, labels: list[str]) -> Complexes:
        return self._plot.place[[self._grid.bus_index[label] for label in labels]]

    def _mark(self, places: Complexes, marker: str, size: float, name: str, **style: Any) -> None:
        if not len(places):
            return
        places = np.unique(places.round(1))
        self._axes.plot(places.real, places.imag, marker, markersize=size, label=name, **style)
        for x, y in zip(places.real.tolist(), places.imag.tolist(), strict=True):
            self._area(x - size / 2, y - size / 2, x + size / 2, y + size / 2)[:] = True
