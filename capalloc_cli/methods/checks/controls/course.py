"""The order in which controllers meet a study's operating points."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.study import Study

_MOST_STEPS_A_DAY = 96  # of a sample


@dataclass(frozen=True, eq=False)
class Course:
    """Cycles of steps. Each cycle, a year or a day, ends where it began."""

    point: Ints  # per cycle and step
    weight: Floats  # of each step's point, in the cost
    day: Ints  # per step
    in_time_order: bool

    @classmethod
    def of(cls, study: Study) -> "Course":
        """A cycle for each year whose load differs, on a study of the full profile."""
        points, profile = study.points, study.profile
        by_year = np.arange(len(points)).reshape(points.year.max(), -1)
        if profile is not None and profile.step_hours is not None:
            start_hour = np.cumsum(profile.step_hours) - profile.step_hours
            day = (start_hour / 24 + 1e-9).astype(np.int64)
            return cls(by_year, np.ones(by_year.shape), day, in_time_order=True)
        first = by_year[0]
        up = np.lexsort(
            (-points.generation_scale[first], points.scale[first], points.reactive_scale[first])
        )
        rows = np.append(up, up[-2:0:-1])
        weight = np.tile(1 / np.bincount(rows)[rows], (len(by_year), 1))
        return cls(by_year[:, rows], weight, np.zeros(len(rows), np.int64), in_time_order=False)

    def sample(self, study: Study, most_steps: int, also: Collection[int]) -> "Course":
        """Days that stand for all, with those of the extremes and of the points in `also`."""
        points, step_count = study.points, len(self.day)
        length = int(np.bincount(self.day).max())
        starts = np.minimum(np.arange(0, step_count, length), step_count - length)
        steps = starts[:, None] + np.arange(length)
        point = self.point[:, steps].reshape(-1, length)
        weight = self.weight[:, steps].reshape(-1, length)
        load = points.scale + points.reactive_scale - points.generation_scale
        price = weight * np.maximum(points.price_per_kw[point], 1e-12)
        extremes = [int(load.argmin()), int(load.argmax()), *also]
        share = np.zeros(len(point))
        chosen = {int(np.argmax((point == each).any(axis=1))) for each in extremes}
        room = max(most_steps // min(length, _MOST_STEPS_A_DAY) - len(chosen), 2)
        # The day of each year's peak also bears the demand charge, so it stands only for such days.
        peak = points.scale[self.point].max(axis=1).repeat(len(starts))
        has_peak = points.scale[point].max(axis=1) == peak
        order = np.argsort(load[point].mean(axis=1))
        for days in (order[has_peak[order]], order[~has_peak[order]]):
            count = min(max(room * len(days) // len(point), 2), len(days))
            for alike in np.array_split(days, count) if count else ():
                middle = int(alike[len(alike) // 2])
                share[middle] = price[alike].sum() / price[middle].sum()
                chosen.add(middle)
        days = np.array(sorted(chosen))
        kept = _thinned(np.isin(point[days], extremes).sum(axis=0) > 0)
        # A step that is kept takes the price of those up to the next.
        kept_price = np.add.reduceat(price[days], kept, axis=1) * share[days, None]
        point = point[days][:, kept]
        weight = kept_price / np.maximum(points.price_per_kw[point], 1e-12)
        return Course(point, weight, np.zeros(len(kept), np.int64), self.in_time_order)


def _thinned(is_needed: Bools) -> Ints:
    stride = -(-len(is_needed) // _MOST_STEPS_A_DAY)
    return np.flatnonzero(is_needed | (np.arange(len(is_needed)) % stride == 0))
