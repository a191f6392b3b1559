"""Prices on the limits that tie the buses together."""

from dataclasses import dataclass, field

import numpy as np

from capalloc_cli.model.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Multipliers:
    """None is negative, and any such set yields a true bound."""

    rows: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # limit row·points + point
    row_prices: Floats = field(default_factory=lambda: np.zeros(0))
    budget_price: float = 0.0
    count_price: float = 0.0
    # Switched banks only, of either sign: what each period pays a bus for 1 pu in service.
    rating_price: Floats | None = None
    site_price: float = 0.0

    def prices_for(self, rows: Ints) -> Floats:
        """For ascending rows that include these multipliers' own."""
        prices = np.zeros(len(rows))
        prices[np.searchsorted(rows, self.rows)] = self.row_prices
        return prices
