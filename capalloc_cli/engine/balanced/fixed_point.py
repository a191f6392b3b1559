"""A fixed-point iteration over many cases at once."""

from collections.abc import Callable

import numpy as np

from capalloc_cli.engine.balanced.flow import VOLTAGE_TOLERANCE_PU, Demand
from capalloc_cli.model.arrays import Bools, Complexes

_MAX_ITERATIONS = 80
_FREE_ITERATIONS = 3  # the first steps may grow even where the iteration settles

# From the demand and the state: the next state, and whatever else the caller wants kept of it.
Update = Callable[[Demand, Complexes], tuple[Complexes, Complexes]]


def iterate(
    update: Update, demand: Demand, state: Complexes, bus_count: int
) -> tuple[Complexes, Complexes, Bools]:
    """Run until each case has settled or run away. The state starts with the bus voltages."""
    running = np.arange(demand.case_count)
    solved = np.zeros(len(running), bool)
    older_step = last_step = np.full(len(running), np.inf)
    final: tuple[Complexes, Complexes] | None = None
    for iteration in range(_MAX_ITERATIONS):
        previous = state
        state, extra = update(demand, previous)
        change = (state[:bus_count] - previous[:bus_count]).view(np.float64)
        largest = np.abs(change, out=change).max(axis=0)
        step = np.maximum(largest[::2], largest[1::2])
        # One step cannot tell: a start may have the right voltages and the wrong currents.
        settled = (step < VOLTAGE_TOLERANCE_PU) & (iteration > 0)
        going = ~settled
        if iteration >= _FREE_ITERATIONS:
            going &= (step < older_step) & (iteration + 1 < _MAX_ITERATIONS)
        older_step, last_step = last_step, step
        if 4 * np.count_nonzero(going) > len(running):
            continue
        solved[running] = settled
        if final is None:
            final = state, extra
        else:
            final[0][:, running], final[1][:, running] = state, extra
        if not going.any():
            break
        cases = np.flatnonzero(going)
        running, older_step, last_step = running[cases], older_step[cases], last_step[cases]
        demand, state = demand.select(cases), state.take(cases, axis=1)
    assert final is not None
    return *final, solved
