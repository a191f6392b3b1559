"""What each method did: the paper's Tables 2 to 8."""

from collections.abc import Iterator, Sequence

from rich.console import Group, RenderableType

from capalloc_cli.model.paper_runs import Screening, SigmoidLevel, SigmoidRun
from capalloc_cli.model.plan import Plan
from capalloc_cli.model.result import MethodRun, Result
from capalloc_cli.model.words import listed
from capalloc_cli.reports.terminal.chart import loss_chart
from capalloc_cli.reports.terminal.layout import (
    MAX_LEVEL_COLUMNS,
    by_level,
    line,
    table,
)
from capalloc_cli.reports.wording import MAX_NAMES, METHOD_NAMES, amount, quantity
from capalloc_cli.reports.work_order import plan_words

_OUTSIDE_LIMITS = "* breaks a limit"


def candidates_table(screening: Screening) -> Group:
    """Tables 2 and 5."""
    candidates = screening.candidates
    return table(
        f"Candidate buses: {len(candidates):,} of the {screening.allowed_count:,} allowed",
        ["Bus", "S", "Chosen as"],
        [
            [each.bus, f"{each.index:.4f}", "high S" if each.reason == "index" else "a neighbour"]
            for each in candidates
        ],
        left=(0, 2),
        max_rows=40,
        footnote="S = reactive load x kW of losses per kvar / voltage, "
        f"at level {screening.level}.",
    )


def methods_table(result: Result) -> Group:
    """Tables 4 and 8."""
    rows = [
        [
            _run_name(run),
            quantity(run.evaluation.plan.total_kvar),
            _total_cost(run),
            f"{run.seconds:,.2f}",
            f"{run.sigmoid.opf_count:,}" if run.sigmoid else "-",
            f"{run.flow_count:,}",
        ]
        for run in result.runs
    ]
    return table(
        "Methods, on the reduced levels" if result.profile else "Methods",
        [
            "Method",
            "kvar",
            f"Total cost ({result.study.costs.currency})",
            "Time (s)",
            "OPFs",
            "Power flows",
        ],
        rows,
        footnote=_footnote(result.runs),
    )


def method_plans_table(runs: Sequence[MethodRun]) -> Group:
    rows = [[_run_name(run), _buses(run.evaluation.plan)] for run in runs]
    return table("Their plans", ["Method", "Buses"], rows, left=(0, 1))


def genetic_table(runs: Sequence[MethodRun], currency: str) -> Group:
    """Table 7."""
    pairs = [(run, run.genetic) for run in runs if run.genetic]
    first = pairs[0][1]
    rows = [
        [
            f"{genetic.population:,}",
            f"{genetic.evaluations:,}",
            f"{run.flow_count:,}",
            f"{run.seconds:,.2f}",
            _total_cost(run),
        ]
        for run, genetic in pairs
    ]
    return Group(
        table(
            f"Genetic algorithm: {first.generations:,} generations, seed {first.seed}",
            ["Individuals", "Simulations", "Power flows", "Time (s)", f"Total cost ({currency})"],
            rows,
            left=(),
            footnote=_footnote([run for run, _ in pairs]),
        ),
        line(f"Buses searched: {listed(first.candidates, MAX_NAMES) or '-'}.", "dim"),
    )


def heuristic_blocks(run: SigmoidRun, currency: str) -> Iterator[RenderableType]:
    """Tables 3 and 6, then the steps and Figure 6 of the level whose plan was adopted."""
    levels = run.levels
    figures = {
        "Buses": [_buses(level.plan, 8) for level in levels],
        "Installed (kvar)": [quantity(level.plan.total_kvar) for level in levels],
        "Losses (kW)": [f"{level.loss_kw:,.3f}" for level in levels],
        f"Cost of losses ({currency})": [amount(level.loss_cost) for level in levels],
        f"Cost of banks ({currency})": [amount(level.bank_cost) for level in levels],
        f"Total cost ({currency})": [amount(level.total_cost) for level in levels],
    }
    if len(levels) > MAX_LEVEL_COLUMNS:
        del figures[f"Cost of losses ({currency})"], figures[f"Cost of banks ({currency})"]
    title, footnote = (
        "Sigmoid heuristic",
        f"Buses searched: {listed(run.candidates, MAX_NAMES) or '-'}.",
    )
    if len(levels) > 1:
        title += ", each level alone"
        footnote += f" It adopts the plan of the level with the most hours, {run.adopted_level}."
    yield by_level(title, [level.name for level in levels], figures, footnote)
    for level in levels:
        if level.name == run.adopted_level and level.steps:
            yield _steps_table(level, currency)
            points = {
                kept: [(step.total_kvar, step.loss_kw) for step in level.steps if step.kept == kept]
                for kept in (True, False)
            }
            yield loss_chart([(0.0, level.base_loss_kw), *points[True]], points[False])


def _steps_table(level: SigmoidLevel, currency: str) -> Group:
    rows = [["0", "-", "-", "0", f"{level.base_loss_kw:,.3f}", amount(level.base_cost), ""]]
    rows += [
        [
            str(number),
            step.bus,
            quantity(step.kvar),
            quantity(step.total_kvar),
            f"{step.loss_kw:,.3f}",
            amount(step.total_cost),
            "kept" if step.kept else "rejected",
        ]
        for number, step in enumerate(level.steps, 1)
    ]
    header = ["Step", "Bus", "kvar", "Installed", "Losses (kW)", f"Total cost ({currency})", ""]
    return table(f"The heuristic's steps at level {level.name}", header, rows, left=(0, 1, 6))


def _run_name(run: MethodRun) -> str:
    name = METHOD_NAMES[run.method]
    return f"{name}, {run.genetic.population}" if run.genetic else name


def _total_cost(run: MethodRun) -> str:
    return ("" if run.feasible else "* ") + amount(run.evaluation.total_cost)


def _footnote(runs: Sequence[MethodRun]) -> str:
    return "" if all(run.feasible for run in runs) else _OUTSIDE_LIMITS


def _buses(plan: Plan, limit: int = 20) -> str:
    counts = dict.fromkeys((bank.bus for bank in plan.banks), 0)
    for bank in plan.banks:
        counts[bank.bus] += bank.count
    buses = listed([f"{bus} (x{n})" if n > 1 else bus for bus, n in counts.items()], limit) or "-"
    return plan_words(plan, f"at {buses}") if plan.changes else buses
