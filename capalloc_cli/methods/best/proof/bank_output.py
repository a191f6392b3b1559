"""What the banks below a bus give, when only their total rating is known."""

from collections.abc import Callable

import numpy as np

from capalloc_cli.methods.best.proof.branch_flow import BranchFlow, State
from capalloc_cli.methods.best.proof.interval import Interval
from capalloc_cli.methods.best.tree.windows import Windows
from capalloc_cli.model.arrays import Floats, Ints


class BankOutput:
    """Bank k gives c_k·h_k. With C the rating below a bus, their sum is bounded in two ways:
    by C times the range of h below, and by parts, as C_j·h_j + Σ descendants C_k·(h_k − h_parent).
    """

    def __init__(
        self, flow: BranchFlow, voltage2: Interval, drop: Interval, windows: list[Windows]
    ) -> None:
        self._flow, tree, choices = flow, flow.tree, flow.problem.choices
        self._unit_pu = (
            choices.unit_pu - choices.unit_error_pu,
            choices.unit_pu + choices.unit_error_pu,
        )
        periods = flow.problem.period_of_point
        low = np.column_stack([part.low for part in windows])[:, periods].astype(float)
        high = np.column_stack([part.high for part in windows])[:, periods].astype(float)
        self.rating = Interval(low * self._unit_pu[0], high * self._unit_pu[1])
        self.per_rating = self.per_rating_below = own = voltage2.map(flow.bank_output)
        if flow.impedance_banks:
            self.per_rating_below = Interval(
                tree.subtree_minimum(own.low), -tree.subtree_minimum(-own.high)
            )
            ratio_step = flow.ratio2 - tree.at_parent(flow.ratio2)
            self._step = voltage2.map(flow.parent_voltage2) * ratio_step - drop * flow.ratio2

    def total(self) -> Interval:
        if not self._flow.impedance_banks:
            return self.rating
        steps = (self.rating * self._step).map(self._flow.tree.descendants_sum)
        return (self.rating * self.per_rating + steps) & (self.rating * self.per_rating_below)

    def largest_change(self, state: State) -> Floats:
        """In the rating below each bus."""
        return (self.rating - self._flow.tree.subtree_sum(state.rating)).largest_magnitude

    def least_change(self, state: State) -> Callable[[Ints, Callable[[Floats], Floats]], Floats]:
        """From units below a bus to the least that the output there has changed. Its second
        argument lays out an array per bus and point as the units are."""
        flow, tree = self._flow, self._flow.tree
        rating_then = tree.subtree_sum(state.rating)
        output_then = tree.subtree_sum(state.rating * flow.bank_output(state.voltage2))
        if flow.impedance_banks:
            error = tree.descendants_sum(self.largest_change(state) * self._step.largest_magnitude)

        def least(units: Ints, pick: Callable[[Floats], Floats]) -> Floats:
            rating = Interval(*(units.astype(float) * unit_pu for unit_pu in self._unit_pu))
            moved = (rating - pick(rating_then)).least_magnitude
            if not flow.impedance_banks:
                return moved
            below = self.per_rating_below.map(pick)
            output = Interval(rating.low * below.low, rating.high * below.high)
            by_parts = moved * pick(self.per_rating.low) - pick(error)
            return np.maximum((output - pick(output_then)).least_magnitude, by_parts)

        return least
