"""What to beware of: the limits that are broken, before the plan and with it, and the warnings."""

from collections.abc import Iterator

import numpy as np

from capalloc_cli.model.result import BaseViolation, Result
from capalloc_cli.model.words import counted
from capalloc_cli.reports.bill import energy_warnings
from capalloc_cli.reports.blocks import Block, Text
from capalloc_cli.reports.controls import control_warnings
from capalloc_cli.reports.resonance import resonance_warnings, step_warnings
from capalloc_cli.reports.wording import (
    broken_limits,
    lowest_voltage_words,
    money,
    over_horizon,
    violation_words,
)
from capalloc_cli.reports.work_order import idle_bank_warnings

_NO_WORSE = "--set limits.existing_violations=no_worse"
_UNITS = {"vmin_pu": " pu", "vmax_pu": " pu", "max_kw": " kW", "max_kva": " kVA", "max_a": " A"}


def doubts(result: Result) -> list[Block]:
    """The warnings that stand above the headline."""
    return [Text(f"Warning: {words}", "caution") for words in result.cautions]


def voltage_words(result: Result) -> str:
    before, after = (
        lowest_voltage_words(each, result.study) for each in (result.final_base, result.final)
    )
    years = result.study.costs.horizon_years
    scope = f", the worst of {years} years" if result.study.costs.load_growth and years > 1 else ""
    both = after if result.plan.is_empty else f"{before} before, {after} after"
    return f"Lowest voltage{scope}: {both}."


def enforced_limits(result: Result) -> list[Block]:
    limit = "enforced limit" if result.violations else "limit"
    none = f"The schedule breaks no {limit}." if result.controls else f"No {limit} is broken."
    broken = [each for each in result.violations if each.enforced]
    return [*broken_limits(broken, result.study)] or [Text(none)]


def other_limits(result: Result) -> Iterator[Block]:
    return broken_limits([each for each in result.violations if not each.enforced], result.study)


def warnings_by_topic(result: Result) -> dict[str, list[str]]:
    """The warnings that follow from the result's figures, keyed by a few words for their topic."""
    found = {
        "the base case breaks a limit": _base_case_warnings(result),
        "an existing bank is never on": idle_bank_warnings(result),
        "more energy is bought": energy_warnings(result),
        "the controllers fall short": control_warnings(result),
        "resonance near a harmonic": resonance_warnings(result),
        "a large voltage step": step_warnings(result),
    }
    return {topic: words for topic, each in found.items() if (words := list(each))}


def result_warnings(result: Result) -> list[str]:
    return [words for each in warnings_by_topic(result).values() for words in each]


def caution_words(result: Result) -> str:
    """So that a reader who stops at the answer still learns that there is more to weigh."""
    topics = list(warnings_by_topic(result))
    if others := set(result.warnings) - {*result_warnings(result), *result.cautions}:
        topics.append(f"{counted(len(others), 'point')} to check in the study")
    if any(not each.enforced for each in result.violations):
        topics.append("limits that are not enforced are broken")
    return f"Beware (see below): {'; '.join(topics)}." if topics else ""


def _base_case_warnings(result: Result) -> Iterator[str]:
    study = result.study
    if result.command == "screen" or not result.base_violations:
        return
    found = "; and ".join(_base_violation_words(each, result) for each in result.base_violations)
    extra = -result.economics.net_present_value
    if study.limits.existing_violations == "no_worse":
        outcome = "A plan may leave this no worse than it is."
    elif result.method is None:
        outcome = f"A plan must cure this, or with {_NO_WORSE} only leave it no worse."
    elif not result.feasible:
        proved = result.proof is not None and result.proof.infeasible
        outcome = (
            f"No plan {'cures this' if proved else 'was found that cures this'} within the limits. "
            f"Mend the cause, or ask for the best plan that leaves it no worse with {_NO_WORSE}."
        )
    elif extra > 0:
        outcome = (
            f"The plan cures this, but costs {money(extra, study)} more than it saves "
            f"{over_horizon(study.costs)}. To leave it no worse instead, use {_NO_WORSE}."
        )
    else:
        outcome = "The plan cures this."
    yield f"As the network stands, {found}. {outcome}"


def _base_violation_words(found: BaseViolation, result: Result) -> str:
    worst, words = found.worst, violation_words(found.worst, result.study)
    if worst.kind != "avoid_harmonics":
        by = np.format_float_positional(
            abs(worst.value - worst.limit), 3, fractional=False, trim="-"
        )
        words += f", by {by}{_UNITS.get(worst.kind, '')}"
    if found.element_count > 1:
        what = "bus" if worst.kind in ("vmin_pu", "vmax_pu") else "place"
        words += f", the worst of {counted(found.element_count, what)}"
    return words + (f", probably because {found.likely_cause}" if found.likely_cause else "")
