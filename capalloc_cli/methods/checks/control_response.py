"""A linear model of how readings and limits answer to the banks, to try many settings at once."""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.methods.checks.control_switched import Course, SwitchedBanks, Visits
from capalloc_cli.model.arrays import Bools, Floats, Ints

_MOST_LIMIT_ROWS = 24
_MOVES_A_BANK = 3  # in one step; more is hunting


@dataclass(frozen=True, eq=False)
class Trials:
    """Per trial of settings."""

    is_on: Bools  # and cycle, step and bank
    cost: Floats
    violation: Floats
    operations: Ints  # and bank, on the busiest day
    reversals: Ints  # moves that were undone within their step
    margin: Floats  # and bank: the least distance from a reading to the setting it is held to


class Response:
    """Exact at the states `around`, and where one bank differs from them."""

    def __init__(
        self, banks: SwitchedBanks, course: Course, around: Bools, curvature_kw: Floats
    ) -> None:
        self.banks, self.course, self.around = banks, course, around
        count, shape = len(banks), course.point.shape
        point, cycle = course.point.ravel(), np.arange(shape[0]).repeat(shape[1])
        centre, *others = (
            banks.solve(
                Visits(point, cycle, around.reshape(-1, count) ^ flip, np.ones(len(point), bool)),
                with_excess=True,
            )
            for flip in np.eye(count + 1, count, -1, dtype=bool)
        )
        self._sign = np.where(around, -1.0, 1.0)

        def changes(at_centre: Floats, flipped: list[Floats]) -> Floats:
            """Per cycle, step, bank that is flipped, and value."""
            return np.stack([each - at_centre for each in flipped], 1).reshape(*shape, count, -1)

        self._signal = centre.signal.reshape(*shape, count)
        self.gain = changes(centre.signal, [each.signal for each in others]) * self._sign[..., None]
        self._cost = changes(centre.cost, [each.cost for each in others])[..., 0]
        self._cost *= course.weight[..., None]
        self._price = course.weight * banks.study.points.price_per_kw[course.point]
        self._pairs_kw = curvature_kw - np.diag(np.diag(curvature_kw))
        self.cost_scale = max(float(abs(centre.cost) @ course.weight.ravel()), 1e-9)
        self._excess, self._excess_change = np.zeros((*shape, 0)), np.zeros((*shape, count, 0))
        if centre.excess is not None:
            flipped = [each.excess for each in others if each.excess is not None]
            rows = _binding_rows(centre.excess, flipped)
            self._excess = centre.excess[:, rows].reshape(*shape, -1)
            self._excess_change = changes(centre.excess[:, rows], [f[:, rows] for f in flipped])
        self._controls = min(
            centre.states.values(), key=lambda at: banks.limits.load_scale(at.level)
        )
        self._resonance: dict[bytes, float] = {}

    def signal(self, is_on: Bools) -> Floats:
        """Per cycle, step and bank."""
        moved = is_on.astype(float) - self.around
        signal: Floats = self._signal + np.einsum("csb,csbr->csr", moved, self.gain)
        return signal

    def run(self, on: Floats, off: Floats) -> Trials:
        """Settings are per trial and bank. Each cycle runs twice, the first time from all off."""
        (cycles, steps), count = self.course.point.shape, len(self.banks)
        state = np.zeros((len(on), cycles, count), bool)
        is_on = np.zeros((len(on), cycles, steps, count), bool)
        operations = np.zeros(state.shape, np.int64)
        margin = np.full(state.shape, np.inf)
        all_off = self.signal(np.zeros_like(self.around))
        for lap, step in np.ndindex(2, steps):
            gain = self.gain[:, step]
            signal = all_off[:, step] + (state.transpose(1, 0, 2) @ gain).transpose(1, 0, 2)
            beyond = np.where(state, off[:, None] - signal, signal - on[:, None])
            trial, cycle = np.nonzero((beyond > 0).any(axis=2))
            for _ in range(_MOVES_A_BANK * count):
                if not trial.size:
                    break
                bank = (beyond[trial, cycle] > 0).argmax(axis=1)
                at = trial, cycle, bank
                if lap:
                    operations[at] += 1
                    margin[at] = np.minimum(margin[at], beyond[at])
                state[at] ^= True
                signal[trial, cycle] += gain[cycle, bank] * np.where(state[at], 1, -1)[:, None]
                now = signal[trial, cycle]
                beyond[trial, cycle] = np.where(
                    state[trial, cycle], off[trial] - now, now - on[trial]
                )
                moving = (beyond[trial, cycle] > 0).any(axis=1)
                trial, cycle = trial[moving], cycle[moving]
            if lap:
                is_on[:, :, step] = state
                np.minimum(margin, abs(beyond), out=margin)
        lasting = (is_on != np.roll(is_on, 1, axis=2)).sum(axis=2)
        reversals = abs(operations - lasting).sum(axis=(1, 2))
        return Trials(
            is_on, *self._priced(is_on), operations.max(axis=1), reversals, margin.min(axis=1)
        )

    def _priced(self, is_on: Bools) -> tuple[Floats, Floats]:
        flipped = (is_on != self.around).transpose(1, 2, 0, 3).astype(float)
        moved = flipped * self._sign[:, :, None]
        cost = (flipped @ self._cost[..., None])[..., 0]
        cost += (moved @ self._pairs_kw * moved).sum(axis=3) * self._price[..., None]
        excess = self._excess[:, :, None] + flipped @ self._excess_change
        violation = np.maximum(excess, 0).sum(axis=(0, 1, 3))
        if self.banks.limits.avoids_harmonics:
            violation += self._resonance_excess(is_on).sum(axis=(1, 2))
        return cost.sum(axis=(0, 1)), violation

    def _resonance_excess(self, is_on: Bools) -> Floats:
        states = is_on.reshape(-1, is_on.shape[-1])
        packed = np.packbits(states, axis=1)
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        for state in states[first]:
            if state.tobytes() not in self._resonance:
                banks = self.banks.bank_state(state, self._controls)
                self._resonance[state.tobytes()] = self.banks.limits.state_excess(banks)
        excess = np.array([self._resonance[state.tobytes()] for state in states[first]])
        return excess[which].reshape(is_on.shape[:-1])


def _binding_rows(centre: Floats, flipped: list[Floats]) -> Ints:
    """The limits that are most often the nearest, of those that some state could break."""
    at_worst = centre + sum(np.maximum(each - centre, 0) for each in flipped)
    nearest = np.concatenate([each.argmax(axis=1) for each in (centre, *flipped, at_worst)])
    votes = np.bincount(nearest, minlength=centre.shape[1]) * (at_worst.max(axis=0) > 0)
    rows = np.argsort(-votes, kind="stable")[:_MOST_LIMIT_ROWS]
    return np.asarray(rows[votes[rows] > 0])
