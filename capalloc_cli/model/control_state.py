"""The part of a network's state that its own controls set."""

from dataclasses import dataclass


@dataclass(frozen=True, order=True)
class ControlState:
    """Where they come to rest in one power flow."""

    level: int
    existing_on: tuple[bool, ...] = ()  # per step of the existing banks; empty if all are on
    taps: tuple[float, ...] = ()  # per regulator
