"""One budget over many feeders: what each offers, and what was chosen."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from capalloc_cli.model.study import Costs


@dataclass(frozen=True)
class Option:
    """A plan within a feeder's limits."""

    investment: float
    saving: float  # net present value
    work_order: Mapping[str, Any]  # as the reports describe it; empty if there is nothing to do


NOTHING = Option(0.0, 0.0, {})


@dataclass(frozen=True)
class FeederOptions:
    """A feeder's best plan at each level of spending."""

    plans: tuple[Option, ...] = ()  # each invests more and saves more than the one before
    # Proved: for any plan within the limits, one of these pairs has an investment that is no
    # higher than the plan's and a saving that is no lower.
    bounds: tuple[tuple[float, float], ...] = ()
    why_no_bound: str = ""
    violation: str = ""  # the worst that the feeder has today, which a plan must cure
    why_no_plan: str = ""


@dataclass(frozen=True)
class Feeder:
    case: str  # as the user gave it
    name: str
    options: FeederOptions = FeederOptions()
    error: str = ""  # why it could not be read or solved
    costs: Costs | None = None  # None if it could not be read
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    input_hash: str = ""


@dataclass(frozen=True)
class Allotment:
    feeder: Feeder
    chosen: Option | None  # None: it has no plan, or the budget cannot cure it


@dataclass(frozen=True)
class Spending:
    """The best use of one budget."""

    budget: float
    investment: float
    saving: float


@dataclass(frozen=True)
class Portfolio:
    spending: Spending
    allotments: tuple[Allotment, ...]  # the funded ones first, by saving per unit of money
    curve: tuple[Spending, ...]  # by rising budget
    least_budget: float  # that cures every feeder that can be cured
    full_budget: float  # beyond which more money earns nothing
    saving_at_most: float | None  # proved, over all plans
    why_no_bound: str
    is_exact: bool  # whether no other choice among the feeders' options saves more
    is_funded: bool  # whether the budget covers the cures; if not, nothing is chosen
