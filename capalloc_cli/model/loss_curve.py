"""Losses and cost as a plan's banks go in."""

from dataclasses import dataclass

from capalloc_cli.model.plan import Bank


@dataclass(frozen=True)
class CurvePoint:
    added: tuple[Bank, ...]  # since the point before
    total_kvar: float
    loss_kw: float  # the first year's mean over the levels' hours
    total_cost: float
