"""Placing labels beside points so that none covers another, or a line."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.textpath import text_to_path

from capalloc_cli.reports.html.svg import SOFT

_DIRECTIONS = ((0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1), (1, 0), (-1, 0))
_LEADER_FROM_PT = 12


class Labeller:
    """For axes whose unit is the point. It keeps a map of what is already inked."""

    def __init__(self, axes: Axes, width_pt: float, height_pt: float) -> None:
        self._axes = axes
        self._taken = np.zeros((int(width_pt), int(height_pt)), bool)

    def reserve(self, left: float, bottom: float, right: float, top: float) -> None:
        self._area(left, bottom, right, top)[:] = True

    def place(
        self, x: float, y: float, text: str, distances: tuple[float, ...], **style: Any
    ) -> bool:
        """At the nearest of `distances` where there is room. False if there is none."""
        label = self._axes.text(x, y, text, ha="center", va="center_baseline", **style)
        font = label.get_fontproperties()
        half_width = text_to_path.get_text_width_height_descent(text, font, False)[0] / 2 + 0.5
        half_height = font.get_size_in_points() / 2
        for distance in distances:
            for right, up in _DIRECTIONS:
                gap = distance / np.hypot(right, up)
                mid_x, mid_y = x + right * (gap + half_width), y + up * (gap + half_height)
                box = (
                    mid_x - half_width,
                    mid_y - half_height,
                    mid_x + half_width,
                    mid_y + half_height,
                )
                if self._is_free(*box):
                    self.reserve(*box)
                    label.set_position((mid_x, mid_y))
                    if distance >= _LEADER_FROM_PT:
                        self._lead(x, y, x + right * gap, y + up * gap, style.get("color", SOFT))
                    return True
        label.remove()
        return False

    def _lead(self, x: float, y: float, end_x: float, end_y: float, color: str) -> None:
        self._axes.plot([x, end_x], [y, end_y], color=color, linewidth=0.5, zorder=2.5)
        for along_x, along_y in np.linspace((x, y), (end_x, end_y), 20):
            self.reserve(along_x, along_y, along_x, along_y)

    def _is_free(self, left: float, bottom: float, right: float, top: float) -> bool:
        width, height = self._taken.shape
        inside = left >= 0 and bottom >= 0 and right < width and top < height
        return inside and not self._area(left, bottom, right, top).any()

    def _area(self, left: float, bottom: float, right: float, top: float) -> Any:
        return self._taken[max(0, int(left)) : int(right) + 1, max(0, int(bottom)) : int(top) + 1]
