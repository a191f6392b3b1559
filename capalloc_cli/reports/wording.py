"""A result in plain words, the same in the terminal and on the page."""

import math

from capalloc_cli.model.evaluation import Evaluation, LevelState, Violation
from capalloc_cli.model.result import Economics, Method, Result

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

_VIOLATIONS = {
    "vmin_pu": "bus {element} is at {value:.4f} pu, below the limit of {limit:g} pu",
    "vmax_pu": "bus {element} is at {value:.4f} pu, above the limit of {limit:g} pu",
    "max_kw": "branch {element} carries {value:,.1f} kW, above the limit of {limit:,.1f} kW",
    "max_kva": "branch {element} carries {value:,.1f} kVA, above the limit of {limit:,.1f} kVA",
    "max_a": "branch {element} carries {value:,.1f} A, above the limit of {limit:,.1f} A",
    "min_power_factor": "source {element} has power factor {value:.4f}, below {limit:g}",
    "max_per_bus": "bus {element} has {value:g} banks, above the limit of {limit:g}",
    "max_total": "the plan has {value:g} banks, above the limit of {limit:g}",
    "budget": "the banks cost ${value:,.2f}, above the budget of ${limit:,.2f}",
    "candidates": "bus {element} is not among the buses where a bank may go",
}


def money(amount: float) -> str:
    sign = "-" if round(amount, 2) < 0 else ""
    return f"{sign}${abs(amount):,.2f}"


def counted(count: int, singular: str, plural: str = "") -> str:
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"


def lowest_voltage(evaluation: Evaluation) -> LevelState:
    """The level at which the voltage is lowest."""
    return min(evaluation.levels, key=lambda level: level.vmin_pu)


def violation_words(violation: Violation) -> str:
    words = _VIOLATIONS[violation.kind].format(
        element=violation.element, value=violation.value, limit=violation.limit
    )
    return words if violation.level is None else f"{words} (level {violation.level})"


def payback_words(economics: Economics) -> str:
    years = economics.payback_years
    if years is None:
        return "never"
    if years < 1:
        return counted(max(1, math.ceil(years * 12)), "month")
    return f"{years:,.1f} years"


def proof_words(result: Result) -> str:
    """What is proved, or why nothing is. Empty where no search for a plan was made."""
    proof = result.proof
    if result.method is None:
        return ""
    if proof is None:
        name = METHOD_NAMES[result.method]
        if not result.feasible:
            return f"The {name} found no plan within the limits; one may still exist."
        return f"No bound: the {name} proves nothing about other plans."
    if proof.infeasible:
        claim = "no plan of the banks on offer is within the limits"
        return f"Proved infeasible{_scope(result)}: {claim}."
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
    amount = f"${math.ceil(margin):,}" if margin >= 10 else f"${_round_up(margin, 2):.2f}"
    percent = 100 * (result.gap or 0.0)
    decimals = 2 if percent >= 0.01 or percent == 0 else 3
    share = f"{_round_up(percent, decimals):.{decimals}f}%"
    return f"Proved{_scope(result)}: no plan can be cheaper by more than {amount}, {share}."


def _scope(result: Result) -> str:
    return " on the levels that the profile was reduced to" if result.profile else ""


def _round_up(value: float, decimals: int) -> float:
    step = 10.0**decimals
    return math.ceil(value * step) / step
