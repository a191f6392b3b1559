"""Which banks go where."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Bank:
    """`count` identical banks on one bus. Switched banks name the levels at which they are on."""

    bus: str
    kvar: float
    count: int = 1
    on_levels: tuple[str, ...] | None = None

    @property
    def switched(self) -> bool:
        return self.on_levels is not None


@dataclass(frozen=True)
class Change:
    """An existing bank that is moved or removed."""

    name: str
    to_bus: str | None = None  # None: removed


@dataclass(frozen=True)
class Plan:
    banks: tuple[Bank, ...] = ()  # new ones
    changes: tuple[Change, ...] = ()  # an existing bank that is not named here is kept

    @property
    def total_kvar(self) -> float:
        return sum(bank.kvar * bank.count for bank in self.banks)

    @property
    def bank_count(self) -> int:
        return sum(bank.count for bank in self.banks)
