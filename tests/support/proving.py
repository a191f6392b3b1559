"""Make small studies reach the prover, and keep the best plans from it."""

from dataclasses import replace

from capalloc_cli import Case
from capalloc_cli.methods.search.search import Search


def tuned(subject, **settings):
    """The case or the study, with these fields of its `Settings`."""
    if isinstance(subject, Case):
        return replace(subject, study=tuned(subject.study, **settings))
    return replace(subject, settings=replace(subject.settings, **settings))


def unenumerated(subject, work=700, **settings):
    """With no exhaustive search, and with the proof's work cut down to this unless it is None."""
    if work is not None:
        settings |= {"proof_work": work, "cheapest_plan_work": work}
        settings |= {"diagram_work_factor": 2, "root_rounds": 2}
    return tuned(subject, quick_exhaustive_work=0, exhaustive_work=0, **settings)


def hide_plans(monkeypatch, is_hidden):
    """No plan becomes the best, or a leader, if `is_hidden(changes, cost, violation)`."""
    keep = Search._keep

    def keep_the_rest(search, counts, changes, costs):
        hidden = is_hidden(changes, costs.total_cost, costs.violation)
        hidden &= counts.any(axis=(1, 2, 3)) | bool(changes)  # doing nothing is always weighed
        keep(search, counts, changes, replace(costs, rule_excess=costs.rule_excess + hidden))

    monkeypatch.setattr(Search, "_keep", keep_the_rest)


def hide_plans_below(monkeypatch, least_cost):
    hide_plans(monkeypatch, lambda _, cost, violation: (violation == 0) & (cost < least_cost))
