"""Placing labels so that none covers another, or a line."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from capalloc_cli.model.arrays import Complexes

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
    def style(self) -> dict[str, Any]:
        return {"color": self.color, "size": self.size_pt, "weight": self.weight}

    @property
    def width_pt(self) -> float:
        font = FontProperties(size=self.size_pt, weight=self.weight)
        width = text_to_path.get_text_width_height_descent(self.text, font, False)[0]
        return float(width)


class Labeller:
    """For axes whose unit is the point. It keeps a map of what is already inked."""

    def __init__(self, axes: Axes, width_pt: float, height_pt: float) -> None:
        self._axes = axes
        self._taken = np.zeros((int(width_pt), int(height_pt)), bool)

    def reserve(self, left: float, bottom: float, right: float, top: float) -> None:
        self._area(left, bottom, right, top)[:] = True

    def reserve_line(self, points: Complexes) -> None:
        """A NaN lifts the pen."""
        start, step = points[:-1], np.diff(points)
        start, step = start[np.isfinite(step)], step[np.isfinite(step)]
        counts = abs(step).astype(int) + 2
        share = (np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)) / np.repeat(
            counts - 1, counts
        )
        inked = np.repeat(start, counts) + np.repeat(step, counts) * share
        width, height = self._taken.shape
        x, y = inked.real.clip(0, width - 1), inked.imag.clip(0, height - 1)
        self._taken[x.astype(int), y.astype(int)] = True

    def place(self, label: Label, x: float, y: float) -> bool:
        """Next to the point. False if there is no room."""
        half = np.array([label.width_pt + 1, label.size_pt]) / 2
        for distance in _DISTANCES_PT:
            for direction in np.array(_DIRECTIONS):
                middle = (x, y) + direction * (distance / np.hypot(*direction) + half)
                box = (*(middle - half), *(middle + half))
                if self._is_free(*box):
                    self.reserve(*box)
                    self._write(label, middle[0], middle[1], "center")
                    return True
        return False

    def place_in_margin(
        self, labels: Sequence[tuple[Label, float, float]], left: float, bottom: float
    ) -> None:
        """In a column, in the order of their points from the top, each with a line to its point."""
        self.reserve(left - 4, 0, *self._taken.shape)
        labels = sorted(labels, key=lambda entry: (-entry[2], -entry[1]))
        pitch = labels[0][0].size_pt * _LINE_SPACING
        offsets = pitch * np.arange(len(labels))
        # The nearest heights that are a line apart, then pushed back inside the drawing.
        wanted = np.array([y for _, _, y in labels]) + offsets
        first = (np.minimum.accumulate(wanted) + np.maximum.accumulate(wanted[::-1])[::-1]) / 2
        first = np.clip(first, bottom + pitch + offsets[-1], self._taken.shape[1] - pitch)
        for (label, x, y), height in zip(labels, first - offsets, strict=True):
            self._axes.plot([x, left - 2], [y, height], color=label.color, lw=0.4, alpha=0.7)
            self._write(label, left, height, "left")

    def _write(self, label: Label, x: float, y: float, align: str) -> None:
        self._axes.text(x, y, label.text, ha=align, va="center_baseline", **label.style)

    def _is_free(self, left: float, bottom: float, right: float, top: float) -> bool:
        width, height = self._taken.shape
        inside = left >= 0 and bottom >= 0 and right < width and top < height
        return inside and not self._area(left, bottom, right, top).any()

    def _area(self, left: float, bottom: float, right: float, top: float) -> Any:
        return self._taken[max(0, int(left)) : int(right) + 1, max(0, int(bottom)) : int(top) + 1]
