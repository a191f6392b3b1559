"""Choosing on and off settings: first within the limits, then cheap, then calm and clear-cut."""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.methods.checks.control_response import Response
from capalloc_cli.model.arrays import Floats

# Dead bands on trial, in steps of the bank. The last leaves it on.
_BANDS = np.array([1.01, 1.1, 1.25, 1.5, 2, 3, 10])
_USUAL_BAND = 1.25
_USUAL_ON_SHARE = 2 / 3  # of the bank's kvar
_ON_TRIALS = 24
_NUDGES = np.array([-0.2, -0.1, -0.05, -0.02, 0, 0.02, 0.05, 0.1, 0.2])  # in steps
_JOINT_TRIALS = 200
_MOST_SWEEPS = 8
_MOST_WORK = 1.5e8  # trials times steps times banks
_VOLT_RESOLUTION = 0.1

# Prices in the score, as shares of the cost of all losses.
_BREAKING_A_LIMIT, _LIMIT_EXCESS = 1.0, 1e3
_OPERATION, _REVERSAL = 1e-5, 1e-4
_MARGIN, _ENOUGH_MARGIN = 2e-5, 0.25  # per step of the bank
_NARROW_BAND, _WIDE_BAND = 2e-4, 1e-7  # per step of the bank, from the usual band


@dataclass(frozen=True, eq=False)
class Settings:
    """Per bank, of its signal: on above `on`, and off below `off`."""

    on: Floats
    off: Floats
    step: Floats


class Tuner:
    def __init__(self, response: Response) -> None:
        self._response, banks = response, response.banks
        self._together = [banks.row == row for row in dict.fromkeys(banks.row.tolist())]
        own = np.maximum(
            abs(np.einsum("csbb->csb", response.gain)).max(axis=(0, 1)), banks.rated_step()
        )
        self._step = np.array([own[banks.row == row].max() for row in banks.row])
        self._resolution = np.full(len(banks), _VOLT_RESOLUTION)
        if banks.by_kvar:
            self._resolution = 10 ** np.floor(np.log10(banks.kvar / 15))
        self._unit = np.maximum(self._step, 2 * self._resolution)
        limits = banks.study.limits
        self._most_operations = limits.max_operations_per_day if limits.enforce else None
        self._random = np.random.default_rng(0)
        self._work_left = _MOST_WORK

    def tune(self, earlier: Settings | None) -> Settings:
        starts = [(earlier.on, earlier.off)] if earlier else self._first_settings()
        found = []
        for on, off in starts:
            self._work_left = _MOST_WORK / len(starts)
            found.append(self._descend(on, off))
        _, on, off = min(found, key=lambda each: each[0])
        return Settings(on, off, self._step)

    def _first_settings(self) -> list[tuple[Floats, Floats]]:
        """Those nearest the schedule and, for kvar, the rule of thumb."""
        response, band = self._response, _USUAL_BAND * self._unit
        scheduled = response.around
        without_own = response.signal(scheduled) + scheduled * self._step
        share_off = 1 - scheduled.mean(axis=(0, 1))
        middle = [
            np.quantile(without_own[..., bank], share) for bank, share in enumerate(share_off)
        ]
        ons = [np.array(middle) + (band - self._step) / 2]
        if response.banks.by_kvar:
            ons.append(_USUAL_ON_SHARE * response.banks.kvar)
        return [(on, on - band) for on in ons]

    def _descend(self, on: Floats, off: Floats) -> tuple[float, Floats, Floats]:
        score, on, off = self._best(on[None], off[None])
        for _ in range(_MOST_SWEEPS):
            before = score
            for banks in self._together:
                if self._work_left > 0:
                    score, on, off = self._best(*self._one_changed(on, off, banks))
            score, on, off = self._best(*self._all_changed(on, off))
            if score >= before or self._work_left <= 0:
                break
        return score, on, off

    def _one_changed(self, on: Floats, off: Floats, banks: np.ndarray) -> tuple[Floats, Floats]:
        """Across all that the banks could read, and close by. The first trial changes nothing."""
        response, bank = self._response, int(banks.argmax())
        unit = self._unit[bank]
        others = response.run(on[None], off[None]).is_on[0] & ~banks
        readings = response.signal(others)[..., bank]
        wide = np.linspace(
            readings.min() - unit * banks.sum(), readings.max() + unit / 4, _ON_TRIALS
        )
        pairs = [(on[bank], off[bank])]
        pairs += [(at, at - band * unit) for at in (*wide, on[bank]) for band in _BANDS]
        pairs += [(at, off[bank]) for at in wide]
        pairs += [(on[bank] + a * unit, off[bank] + b * unit) for a in _NUDGES for b in _NUDGES]
        own = np.array(pairs)
        return np.where(banks, own[:, :1], on), np.where(banks, own[:, 1:], off)

    def _all_changed(self, on: Floats, off: Floats) -> tuple[Floats, Floats]:
        """Banks that read each other's kvar may have to move together."""
        shape = _JOINT_TRIALS, len(on)
        spread = self._unit * self._random.choice([0.05, 0.2, 0.6], (_JOINT_TRIALS, 1))
        spread *= self._random.random(shape) < max(0.2, min(3 / len(on), 0.8))
        spread[0] = 0
        shift, widening = self._random.normal(size=(2, *shape)) * spread
        return on + shift, off + shift - widening / 2

    def _best(self, on: Floats, off: Floats) -> tuple[float, Floats, Floats]:
        on, off = self._dialled(on, off)
        trials = self._response.run(on, off)
        self._work_left -= trials.is_on.size
        score = trials.cost / self._response.cost_scale
        score += _BREAKING_A_LIMIT * (trials.violation > 1e-8) + _LIMIT_EXCESS * trials.violation
        if self._most_operations is not None:
            too_many = np.maximum(trials.operations - self._most_operations, 0).sum(axis=1)
            score += _BREAKING_A_LIMIT * np.ceil(too_many)
        score += _OPERATION * trials.operations.sum(axis=1) + _REVERSAL * trials.reversals
        score -= _MARGIN * np.minimum(trials.margin / self._unit, _ENOUGH_MARGIN).sum(axis=1)
        wider = (on - off) / self._unit - _USUAL_BAND
        score += np.maximum(_WIDE_BAND * wider, -_NARROW_BAND * wider).sum(axis=1)
        best = int(score.round(12).argmin())
        return float(score[best]), on[best], off[best]

    def _dialled(self, on: Floats, off: Floats) -> tuple[Floats, Floats]:
        """Round figures, alike within a row of the plan, and further apart than the bank's step."""
        rows = self._response.banks.row
        first = (rows[:, None] == rows).argmax(axis=1)
        on, off = ((each[:, first] / self._resolution).round() for each in (on, off))
        off = np.minimum(off, on - np.ceil(_BANDS[0] * self._unit / self._resolution))
        return (on * self._resolution).round(6), (off * self._resolution).round(6)
