"""Losses and voltages at each load level: the paper's Table 1."""

from rich.console import Group
from rich.text import Text

from capalloc_cli.model.result import Result
from capalloc_cli.model.study import Study
from capalloc_cli.reports.terminal.layout import (
    MAX_LEVEL_COLUMNS,
    amount,
    by_level,
    line,
    listed,
    quantity,
)
from capalloc_cli.reports.wording import counted, lowest_voltage, money


def levels_table(result: Result, title: str) -> Group:
    given, states = result.study.levels, result.evaluation.levels
    figures = {
        "Load scale": [f"{level.scale:.4g}" for level in given],
        "Hours": [quantity(level.hours) for level in given],
        "Losses before (kW)": [f"{state.loss_kw:,.3f}" for state in result.base.levels],
        "Losses (kW)": [f"{state.loss_kw:,.3f}" for state in states],
        "Cost of losses ($)": [amount(state.loss_cost) for state in states],
        "Lowest voltage (pu)": [f"{state.vmin_pu:.4f}" for state in states],
        "  at bus": [state.vmin_bus for state in states],
        "Highest voltage (pu)": [f"{state.vmax_pu:.4f}" for state in states],
    }
    if not result.plan.banks:
        del figures["Losses before (kW)"]
    if len(states) > MAX_LEVEL_COLUMNS:
        narrow = {
            "Load scale": "Scale",
            "Losses before (kW)": "kW before",
            "Losses (kW)": "kW lost",
        }
        narrow |= {"Cost of losses ($)": "Cost ($)", "Hours": "Hours"}
        narrow |= {"Lowest voltage (pu)": "Vmin", "Highest voltage (pu)": "Vmax"}
        figures = {narrow[label]: row for label, row in figures.items() if label in narrow}
    if result.profile:
        title += ", on the levels that the profile was reduced to"
    years = result.study.costs.horizon_years
    footnote = f"Losses are the first year's; costs are present values over {years} years."
    return by_level(title, [state.name for state in states], figures, footnote if years > 1 else "")


def base_summary(result: Result) -> Group:
    lowest = lowest_voltage(result.final)
    cost = f"Losses cost {money(result.final.loss_cost)} {over_horizon(result.study)}"
    if result.profile:
        cost += (
            f" on the full profile of {result.profile.row_count:,} rows "
            f"({money(result.evaluation.loss_cost)} on the levels)"
        )
    return Group(
        line(f"{cost}.", "bold"),
        line(f"Lowest voltage: {lowest.vmin_pu:.4f} pu at bus {lowest.vmin_bus}."),
    )


def over_horizon(study: Study) -> str:
    return f"over {counted(study.costs.horizon_years, 'year')}"


def assumptions(study: Study, *, with_banks: bool) -> Text:
    """The prices behind the figures, so that a printed result stands alone."""
    costs, banks = study.costs, study.banks
    parts = [f"losses at ${costs.energy_per_kwh:g}/kWh"]
    if costs.demand_per_kw:
        parts[0] += f" and ${costs.demand_per_kw:g}/kW a year"
    for name, share in (
        ("discount rate", costs.discount_rate),
        ("load growth", costs.load_growth),
        ("upkeep", costs.upkeep_share if with_banks else 0),
    ):
        if share:
            parts.append(f"{name} {100 * share:g}% a year")
    if with_banks:
        sizes = [
            f"{quantity(size.kvar)} kvar at ${size.cost_per_kvar:g}/kvar" for size in banks.sizes
        ]
        parts.append(f"banks of {listed(sizes, 3)}, at most {banks.max_per_bus} a bus")
    return line(f"Priced with {'; '.join(parts)}.", "dim")
