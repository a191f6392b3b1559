"""A limit on the whole plan that the tree programme carries in its states."""

from dataclasses import dataclass

import numpy as np

from capalloc_cli.engine.pricing.violations import BUDGET_TOLERANCE
from capalloc_cli.methods.best.tree.bus_choices import BusChoices
from capalloc_cli.methods.best.tuning import search as tuning
from capalloc_cli.model.arrays import Ints
from capalloc_cli.model.study import BankRules


@dataclass(frozen=True, eq=False)
class Quota:
    """Every plan within the rules uses no more than the limit."""

    use: Ints  # per option of the choices
    limit: int
    counts_banks: bool

    @classmethod
    def of(cls, rules: BankRules, choices: BusChoices, total_units: int) -> "Quota | None":
        """The number of banks if it is small, else the budget in steps, each use rounded down."""
        if rules.max_total and rules.max_total <= tuning.MAX_QUOTA_COUNT and len(rules.sizes) > 1:
            return cls(choices.bank_count, rules.max_total, counts_banks=True)
        steps = tuning.MAX_BUDGET_STATES // (2 * total_units + 2)
        if not rules.budget or choices.is_linear or steps < tuning.FEWEST_BUDGET_STEPS:
            return None
        budget = rules.budget + BUDGET_TOLERANCE
        whole_prices = np.rint(choices.investment)
        step = float(np.gcd.reduce(whole_prices.astype(np.int64)))
        if np.abs(choices.investment - whole_prices).max() > 1e-9 or step * steps < budget:
            step = budget / steps
        limit = int(budget / step + 1e-6)
        use = np.minimum(choices.investment / step + 1e-10, limit + 1).astype(np.int64)
        return cls(use, limit, counts_banks=False)
