"""A plan as an investment: saving, net present value and payback."""

from collections.abc import Sequence

from capalloc_cli.model.evaluation import Evaluation
from capalloc_cli.model.result import Economics
from capalloc_cli.model.study import Costs


def appraise(evaluation: Evaluation, base: Evaluation, costs: Costs) -> Economics:
    upkeep = (evaluation.bank_cost - evaluation.investment) / float(costs.discount_factors.sum())
    yearly_costs = zip(base.yearly_loss_cost, evaluation.yearly_loss_cost, strict=True)
    savings = [before - after - upkeep for before, after in yearly_costs]
    idle = evaluation.plan.is_empty
    return Economics(
        investment=evaluation.investment,
        yearly_saving=savings[0],
        net_present_value=base.total_cost - evaluation.total_cost,
        payback_years=None if idle else payback_years(evaluation.investment, savings),
        horizon_years=costs.horizon_years,
        released_kva=base.peak_source_kva - evaluation.peak_source_kva,
    )


def payback_years(investment: float, savings: Sequence[float]) -> float | None:
    """When the savings add up to the investment. The last year's goes on past the horizon."""
    owed = investment
    for year, saving in enumerate(savings):
        if saving > 0 and (saving >= owed or year == len(savings) - 1):
            return year + owed / saving
        owed -= saving
    return None
