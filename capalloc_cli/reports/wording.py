"""A result in plain words, the same in the terminal and on the page."""

import math
from collections.abc import Iterator, Sequence

from capalloc_cli.model.evaluation import Evaluation, Violation
from capalloc_cli.model.plan import Bank
from capalloc_cli.model.result import Method, Result
from capalloc_cli.model.study import Costs, Study
from capalloc_cli.model.words import counted
from capalloc_cli.reports.blocks import Bullets

MAX_NAMES = 20
_LEAST_PERCENT = 0.001
_LEAST_WITHOUT_CENTS = 100

METHOD_NAMES: dict[Method, str] = {
    "sigmoid": "sigmoid heuristic",
    "ga": "genetic algorithm",
    "best": "best-plan search",
}

_STOP_ADVICE = {
    "done": "",
    "effort": "The default work budget ran out first; --time-limit SECONDS lets the search go on.",
    "time_limit": "The time limit ended the search; a longer --time-limit lets it go on.",
    "interrupted": "The search was interrupted: this is the best plan so far.",
}

# For each kind of limit: the words, and the decimals that its values usually need.
_VIOLATIONS = {
    "vmin_pu": ("bus {element} is at {value} pu, below the limit of {limit} pu", 4),
    "vmax_pu": ("bus {element} is at {value} pu, above the limit of {limit} pu", 4),
    "max_kw": ("branch {element} carries {value} kW, above the limit of {limit} kW", 1),
    "max_kva": ("branch {element} carries {value} kVA, above the limit of {limit} kVA", 1),
    "max_a": ("branch {element} carries {value} A, above the limit of {limit} A", 1),
    "min_power_factor": ("source {element} has power factor {value}, below {limit}", 4),
    "min_leading_power_factor": (
        "source {element} has leading power factor {value}, below {limit}",
        4,
    ),
    "avoid_harmonics": ("resonance at order {value} at bus {element} is near harmonic {limit}", 1),
    "max_voltage_step_percent": (
        "one bank moves the voltage at bus {element} by {value}%, above the limit of {limit}%",
        2,
    ),
    "max_operations_per_day": (
        "a bank at bus {element} operates {value} times in a day, above the limit of {limit}",
        0,
    ),
    "max_per_bus": ("bus {element} has {value} banks, above the limit of {limit}", 0),
    "max_total": ("the plan has {value} banks, above the limit of {limit}", 0),
    "max_sites": ("the plan has {value} sites, above the limit of {limit}", 0),
    "budget": ("the banks cost {currency}{value}, above the budget of {currency}{limit}", 2),
    "candidates": ("bus {element} is not among the buses where a bank may go", 0),
}
_MAX_DECIMALS = 10


def amount(value: float) -> str:
    return f"{round(value, 2) + 0.0:,.2f}"


def rounded(value: float, beside: float = 0.0) -> str:
    """A sum of money. It rests on forecasts, which cannot know the cents of a large one,
    nor those of one that stands `beside` a large one."""
    is_large = max(abs(value), abs(beside)) >= _LEAST_WITHOUT_CENTS
    return f"{value:z,.0f}" if is_large else amount(value)


def tabled(value: float, costs: Costs) -> str:
    """A cost in one of the paper's tables: to the cent, as there, only if it is for one year."""
    return amount(value) if costs.horizon_years == 1 else f"{value:z,.0f}"


def money(value: float, study: Study) -> str:
    return f"{'-' if round(value, 2) < 0 else ''}{currency(study.costs)}{rounded(abs(value))}"


def currency(costs: Costs) -> str:
    """The label as it stands before a figure: R$12, but EUR 12."""
    label = costs.currency
    return f"{label} " if label[-1].isalnum() else label


def share_words(share: float) -> str:
    """Rounded down, so that a share short of the one wanted, or of the whole, never reads as it."""
    return f"{math.floor(share * 1000 + 1e-6) / 10:.1f}%"


def quantity(value: float) -> str:
    """A figure such as kvar or hours, with no decimals unless it has some."""
    return amount(value).rstrip("0").rstrip(".")


def whole(value: float) -> float:
    """For JSON, in which 300.0 is written as 300."""
    return int(value) if float(value).is_integer() else value


def over_horizon(costs: Costs) -> str:
    return f"over {counted(costs.horizon_years, 'year')}"


def lowest_voltage_words(evaluation: Evaluation, study: Study) -> str:
    state = evaluation.lowest_voltage
    to_phase = study.grid.to_phase(state.vmin_bus, state.vmin_phase)
    return (
        f"{state.vmin_pu:.4f} pu at bus {_with_phase(state.vmin_bus, state.vmin_phase, to_phase)}"
    )


def _with_phase(element: str, phase: int | None, to_phase: int | None) -> str:
    if to_phase:
        return f"{element} (line to line, phases {phase}-{to_phase})"
    return element if phase is None else f"{element} (phase {phase})"


def connection_words(study: Study, bus: str) -> str:
    """To follow the words for a bank's operation."""
    return {"wye": "; grounded wye", "delta": "; delta", None: ""}[study.connection_at(bus)]


def operation_words(bank: Bank) -> str:
    if bank.on_levels is None:
        return "fixed"
    return f"switched, on at {', '.join(bank.on_levels) or 'no level'}"


def violation_words(violation: Violation, study: Study) -> str:
    """With as many decimals as it takes to tell the value from its limit."""
    template, decimals = _VIOLATIONS[violation.kind]
    value, limit = violation.value, violation.limit
    while decimals < _MAX_DECIMALS and round(value, decimals) == round(limit, decimals):
        decimals += 1
    as_given = abs(limit) < 2 or violation.kind in (
        "avoid_harmonics",
        "max_voltage_step_percent",
        "max_operations_per_day",
    )
    limit_words = f"{round(limit, max(decimals, 6)):.10g}" if as_given else f"{limit:,.{decimals}f}"
    words = template.format(
        element=_with_phase(violation.element, violation.phase, violation.to_phase(study.grid)),
        value=f"{value:,.{decimals}f}",
        limit=limit_words,
        currency=currency(study.costs),
    )
    return words if violation.level is None else f"{words} (level {violation.level})"


def broken_limits(
    violations: Sequence[Violation], study: Study, where: str = ""
) -> Iterator[Bullets]:
    allowed = "as in the base case or " if study.allowances else ""
    for enforced in (True, False):
        if broken := [violation_words(v, study) for v in violations if v.enforced == enforced]:
            heading = f"Limits broken{where}{'' if enforced else f', but {allowed}not enforced'}"
            yield Bullets(heading, broken, "bad" if enforced else "caution")


def context_sentences(result: Result) -> Iterator[str]:
    """What a reader needs in order to weigh the saving."""
    if result.feasible and (saving := result.set_point_saving) and saving.differs_much:
        yield (
            "With each regulator exactly at its set point, the saving"
            f"{' on the reduced levels' if result.profile else ''} is "
            f"{money(saving.at_set_points, result.study)}, not "
            f"{money(saving.with_controls, result.study)}. The difference comes from where the "
            "taps happen to rest in their dead bands, so do not count on it."
        )


def proof_words(result: Result) -> str:
    """What is proved, or why nothing is. Empty where no search for a plan was made."""
    proof = result.proof
    if result.method is None:
        return ""
    if result.has_no_site:
        return "No new bank was tried, for want of a candidate bus."
    if proof is None:
        name = METHOD_NAMES[result.method]
        if not result.feasible:
            return f"The {name} found no plan within the limits; one may still exist."
        return f"No bound: the {name} proves nothing about other plans."
    if proof.infeasible:
        return "Proved infeasible: no plan of the banks on offer is within the limits."
    reason = proof.reason.rstrip(".")
    if not result.feasible:
        claim = "No plan within the limits was found, but it is not proved that none exists"
        claim += f": {reason}." if reason else "."
    elif result.lower_bound is None:
        claim = f"No bound is proved: {reason}." if reason else "No bound is proved."
    else:
        claim = _bound_words(result, result.lower_bound)
    return f"{claim} {_STOP_ADVICE[proof.stopped]}".strip()


def _bound_words(result: Result, lower_bound: float) -> str:
    """Rounded up, so that the words never claim more than the proof."""
    margin = result.evaluation.total_cost - lower_bound
    figure = f"{math.ceil(margin):,}" if margin >= 10 else f"{_round_up(margin, 2):.2f}"
    margin_words = currency(result.study.costs) + figure
    percent = 100 * (result.gap or 0.0)
    decimals = 2 if percent >= 0.01 or percent == 0 else 3
    share = f"{_round_up(percent, decimals):.{decimals}f}%"
    if 0 < percent < _LEAST_PERCENT:
        share = f"under {share}"
    if result.share_of_saving is not None:
        of_saving = 100 * result.share_of_saving
        decimals = 0 if of_saving >= 10 else 1 if of_saving >= 1 else 2
        is_gross = result.evaluation.gross_cost > result.evaluation.total_cost
        share += f" of the {'gross ' * is_gross}cost and "
        share += f"{_round_up(of_saving, decimals):.{decimals}f}% of the saving"
    scope = " on the levels that the profile was reduced to" if result.profile else ""
    rules = result.study.banks
    if result.study.has_schedules and (result.profile or rules.control):
        scope += f"{',' if scope else ''} for banks switched on a schedule by level"
    return f"Proved{scope}: no plan can be cheaper by more than {margin_words}, {share}."


def _round_up(value: float, decimals: int) -> float:
    step = 10.0**decimals
    return math.ceil(value * step) / step
