"""Make small studies reach the prover, and keep the best plans from it."""

from capalloc_cli.methods import best
from capalloc_cli.methods.best.search.incumbent import PricedPlan
from capalloc_cli.methods.best.tuning import proof as tuning


def forbid_enumeration(monkeypatch, work=700):
    monkeypatch.setattr(best, "all_options", lambda search: None)
    monkeypatch.setattr(tuning, "WORK", work)
    monkeypatch.setattr(tuning, "CHEAPEST_PLAN_WORK", work)
    monkeypatch.setattr(tuning, "JOINT_WORK_FACTOR", 2)
    monkeypatch.setattr(tuning, "ROOT_ROUNDS", 2)


def forbid_local_search(monkeypatch):
    monkeypatch.setattr(best, "improve_locally", lambda *arguments, **options: None)


def hide_plans_below(monkeypatch, least_cost):
    """No plan within the limits that costs less becomes the best one."""
    is_beaten_by = PricedPlan.is_beaten_by

    def unless_hidden(plan, cost, violation):
        return (violation > 0 or cost >= least_cost) and is_beaten_by(plan, cost, violation)

    monkeypatch.setattr(PricedPlan, "is_beaten_by", unless_hidden)
