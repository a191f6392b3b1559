"""Running controllers through a course, with every reading that they act on from a power flow.

Guessed readings give a path of states. That path is solved and the controllers run again on what
it read, until they take the very path that was solved. So power flows are solved many at a time.
"""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.methods.checks.controls.course import Course
from capalloc_cli.methods.checks.controls.switched import Flows, State, SwitchedBanks, Visits
from capalloc_cli.methods.checks.controls.tuning import Settings
from capalloc_cli.model.arrays import Bools, Floats, Ints
from capalloc_cli.model.circuit import Circuit
from capalloc_cli.model.errors import NoSolutionError

_MOST_PASSES = 40

Visit = tuple[int, State]  # a place in the course, counted through all cycles


@dataclass(frozen=True, eq=False)
class Run:
    visits: Visits
    flows: Flows
    is_on: Bools  # per cycle, step and bank
    operations: Ints  # per cycle, day and bank


class ClosedLoop:
    def __init__(self, banks: SwitchedBanks, course: Course, gain: Floats) -> None:
        """`gain` is, per bank, about how it moves each signal."""
        self._banks, self._course, self._gain = banks, course, gain
        # A circuit's taps and its own banks carry over, so a reading depends on the path before it.
        self._has_memory = isinstance(banks.study.network, Circuit) and bool(banks.study.profile)
        self._read: list[dict[State, list[float]]] = [{} for _ in range(course.point.size)]
        scheduled = banks.scheduled(course.point.ravel()).tolist()
        self._solve([(place, tuple(state)) for place, state in enumerate(scheduled)])

    def run(self, settings: Settings) -> Run:
        limits = list(zip(settings.on.tolist(), settings.off.tolist(), strict=True))
        path = self._path(limits)
        for _ in range(_MOST_PASSES):
            unread = [(place, state) for place, state in path if state not in self._read[place]]
            is_whole = self._has_memory or not unread
            visits, flows = self._solve(path if is_whole else unread)
            solved, path = path, self._path(limits)
            if is_whole and path == solved:
                return self._summary(np.array([place for place, _ in path]), visits, flows)
        raise NoSolutionError("the controllers and the circuit's own controls never settle")

    def _path(self, limits: list[tuple[float, float]]) -> list[Visit]:
        """Each cycle starts where it would end, had all banks been off before it."""
        cycles, steps = self._course.point.shape
        path: list[Visit] = []
        for cycle in range(cycles):
            places = range(cycle * steps, (cycle + 1) * steps)
            first_lap = self._lap(places, (False,) * len(limits), limits, [])
            path += self._lap(places, first_lap[-1][1], limits, first_lap)
        return path

    def _lap(
        self, places: range, state: State, limits: list[tuple[float, float]], earlier: list[Visit]
    ) -> list[Visit]:
        """Once it meets the `earlier` lap, the rest is the same."""
        path: list[Visit] = []
        met = {visit: index for index, visit in enumerate(earlier)}
        for place in places:
            if (place, state) in met:
                return path + earlier[met[place, state] :]
            start = len(path)
            while (place, state) not in path[start:]:
                path.append((place, state))
                signal = self._read[place].get(state) or self._guess(place, state)
                for bank, (on, off) in enumerate(limits):  # the shortest delay runs out first
                    if signal[bank] < off if state[bank] else signal[bank] > on:
                        state = (*state[:bank], not state[bank], *state[bank + 1 :])
                        break
            if state != path[-1][1]:
                raise NoSolutionError("with the best settings found, the banks hunt")
        return path

    def _guess(self, place: int, state: State) -> list[float]:
        known, signal = next(reversed(self._read[place].items()))
        guess: list[float] = (signal + np.subtract(state, known, dtype=float) @ self._gain).tolist()
        return guess

    def _solve(self, path: list[Visit]) -> tuple[Visits, Flows]:
        places, states = (np.array(each) for each in zip(*path, strict=True))
        lasts = np.append(places[1:] != places[:-1], True)
        visits = Visits(
            self._course.point.ravel()[places], places // len(self._course.day), states, lasts
        )
        flows = self._banks.solve(visits)
        for (place, state), signal in zip(path, flows.signal.tolist(), strict=True):
            self._read[place][state] = signal
        return visits, flows

    def _summary(self, places: Ints, visits: Visits, flows: Flows) -> Run:
        course, count = self._course, len(self._banks)
        is_on = visits.is_on[visits.lasts].reshape(*course.point.shape, count)
        operations = np.zeros((len(is_on), course.day.max() + 1, count), np.int64)
        moved = (visits.is_on[1:] != visits.is_on[:-1]) & ~visits.lasts[:-1, None]
        np.add.at(operations, (visits.cycle[1:], course.day[places[1:] % len(course.day)]), moved)
        return Run(visits, flows, is_on, operations)
