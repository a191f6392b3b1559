"""Where a network's own controls leave its banks and taps, in the cases that were solved."""

from collections.abc import Iterable
from dataclasses import replace

from capalloc_cli.engine.solver import Solved
from capalloc_cli.model.control_state import ControlState
from capalloc_cli.model.study import Study


def control_states(study: Study, solved: Solved) -> list[ControlState]:
    """Per case."""
    on, taps = (map(tuple, each.T.tolist()) for each in (solved.existing_on, solved.taps))
    return list(map(ControlState, study.points.level[solved.point].tolist(), on, taps))


def at_extreme_taps(states: Iterable[ControlState]) -> tuple[ControlState, ...]:
    """For each level and state of the banks, those with the lowest and the highest taps."""
    alike: dict[ControlState, list[ControlState]] = {}
    for state in sorted(states, key=lambda state: (sum(state.taps), state)):
        alike.setdefault(replace(state, taps=()), []).append(state)
    return tuple(sorted({each[end] for each in alike.values() for end in (0, -1)}))
