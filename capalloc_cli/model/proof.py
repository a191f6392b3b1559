"""What is proved about the plans that a search did not return."""

from dataclasses import dataclass
from typing import Literal

StopReason = Literal["done", "effort", "time_limit", "interrupted"]


@dataclass(frozen=True)
class Proof:
    lower_bound: float | None = None  # no plan within the limits costs less
    infeasible: bool = False  # proved: no plan is within the limits
    reason: str = ""  # why neither could be proved
    stopped: StopReason = "done"
