"""Make small studies reach the prover, and keep the best plans from it."""

from dataclasses import replace

from capalloc_cli.methods.best import bounds, improve
from capalloc_cli.methods.search import settings
from capalloc_cli.methods.search.search import Search
from capalloc_cli.model.settings import Settings


def set_in_every_study(monkeypatch, **values):
    """Fields of `Settings`, for a test whose studies are built out of its reach."""
    for name, value in values.items():
        monkeypatch.setattr(Settings, name, property(lambda _, v=value: v, lambda *_: None))


def forbid_enumeration(monkeypatch, work=700):
    """And cut the proof's work down to this, unless it is None."""
    monkeypatch.setattr(settings, "QUICK_EXHAUSTIVE_WORK", 0)
    monkeypatch.setattr(settings, "EXHAUSTIVE_WORK", 0)
    if work is not None:
        set_in_every_study(
            monkeypatch,
            proof_work=work,
            cheapest_plan_work=work,
            diagram_work_factor=2,
            root_rounds=2,
        )


def forbid_local_search(monkeypatch):
    for module, name in (
        (improve, "tabu_search"),
        (improve, "walk_from_afar"),
        (bounds, "tabu_search"),
    ):
        monkeypatch.setattr(module, name, lambda *arguments: None)


def hide_plans(monkeypatch, is_hidden):
    """No plan becomes the best, or a leader, if `is_hidden(changes, cost, violation)`."""
    keep = Search._keep

    def keep_the_rest(search, counts, changes, prices):
        hidden = is_hidden(changes, prices.total_cost, prices.violation)
        hidden &= counts.any(axis=(1, 2, 3)) | bool(changes)  # doing nothing is always weighed
        keep(search, counts, changes, replace(prices, rule_excess=prices.rule_excess + hidden))

    monkeypatch.setattr(Search, "_keep", keep_the_rest)


def hide_plans_below(monkeypatch, least_cost):
    hide_plans(monkeypatch, lambda _, cost, violation: (violation == 0) & (cost < least_cost))
