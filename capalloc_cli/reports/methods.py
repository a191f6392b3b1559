"""What each method did: the paper's Tables 2 to 8."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from capalloc_cli.model.plan import Plan
from capalloc_cli.model.result import MethodRun, Result, Screening, SigmoidLevel, SigmoidRun
from capalloc_cli.model.study import Costs
from capalloc_cli.model.words import listed
from capalloc_cli.reports.blocks import (
    MAX_LEVEL_COLUMNS,
    Block,
    Blocks,
    Table,
    Text,
    by_level,
    of_columns,
)
from capalloc_cli.reports.wording import MAX_NAMES, METHOD_NAMES, quantity, tabled
from capalloc_cli.reports.work_order import plan_words

_CHART_WIDTH, _CHART_HEIGHT = 49, 8


def candidates_table(screening: Screening) -> Table:
    """Tables 2 and 5."""
    candidates = screening.candidates
    columns = {
        "Bus": [each.bus for each in candidates],
        "S": [f"{each.index:.4f}" for each in candidates],
        "Chosen as": ["high S" if each.reason == "index" else "a neighbour" for each in candidates],
    }
    title = f"Candidate buses: {len(candidates):,} of the {screening.allowed_count:,} allowed"
    note = f"S = reactive load x kW of losses per kvar / voltage, at level {screening.level}."
    return of_columns(title, columns, text=(0, 2), most=40, note=note)


def methods_table(result: Result) -> Table:
    """Tables 4 and 8."""
    runs, costs = result.runs, result.study.costs
    columns = {
        "Method": [_run_name(run) for run in runs],
        "kvar": [quantity(run.evaluation.plan.total_kvar) for run in runs],
        f"Total cost ({costs.currency})": [_total_cost(run, costs) for run in runs],
        "Time (s)": [f"{run.seconds:,.2f}" for run in runs],
        "OPFs": [f"{run.sigmoid.opf_count:,}" if run.sigmoid else "-" for run in runs],
        "Power flows": [f"{run.flow_count:,}" for run in runs],
    }
    title = "Methods, on the reduced levels" if result.profile else "Methods"
    return of_columns(title, columns, note=_footnote(runs))


def bound_table(result: Result) -> Table:
    """Each method's cost beside the bound. It has no timings, so that it can be repeated."""
    rows, note, costs = [], "", result.study.costs
    for run in result.runs:
        plan = run.evaluation.plan
        chosen = run.method == result.method and plan == result.plan
        name = _run_name(run).capitalize() + " (this plan)" * chosen
        cost = tabled(run.evaluation.total_cost, costs)
        rows.append([name, "-" if run.feasible else "yes", quantity(plan.total_kvar), cost])
    if result.lower_bound is not None:
        steps = 100 if costs.horizon_years == 1 else 1  # in a unit of money, as `tabled` shows it
        rounded_down = math.floor(steps * result.lower_bound) / steps
        rows.append(["Proved lower bound", "-", "", tabled(rounded_down, costs)])
        note = (
            "No plan of the banks on offer that keeps the limits costs less than the lower bound, "
            "on this study's data and its AC power flow."
        )
    cost = "Cost on the reduced levels" if result.profile else "Total cost"
    cost += f" ({costs.currency})"
    return Table("", ["Method", "Breaks a limit", "kvar", cost], rows, (0, 1), note=note, flagged=1)


def plans_table(runs: Sequence[MethodRun]) -> Table:
    rows = [[_run_name(run), _buses(run.evaluation.plan)] for run in runs]
    return Table("Their plans", ["Method", "Buses"], rows, text=(0, 1))


def genetic_blocks(all_runs: Sequence[MethodRun], costs: Costs) -> Iterator[Block]:
    """Table 7."""
    runs = [run for run in all_runs if run.genetic]
    genetics = [run.genetic for run in runs if run.genetic]
    columns = {
        "Individuals": [f"{each.population:,}" for each in genetics],
        "Simulations": [f"{each.evaluations:,}" for each in genetics],
        "Power flows": [f"{run.flow_count:,}" for run in runs],
        "Time (s)": [f"{run.seconds:,.2f}" for run in runs],
        f"Total cost ({costs.currency})": [_total_cost(run, costs) for run in runs],
    }
    title = f"Genetic algorithm: {genetics[0].generations:,} generations, seed {genetics[0].seed}"
    yield of_columns(title, columns, text=(), note=_footnote(runs))
    yield Text(f"Buses searched: {listed(genetics[0].candidates, MAX_NAMES) or '-'}.", "note")


def heuristic_paragraphs(run: SigmoidRun, costs: Costs) -> Iterator[Blocks]:
    """Tables 3 and 6, then the steps and Figure 6 of the level whose plan was adopted."""
    levels = run.levels
    figures = {
        "Buses": [_buses(level.plan, 8) for level in levels],
        "Installed (kvar)": [quantity(level.plan.total_kvar) for level in levels],
        "Losses (kW)": [f"{level.loss_kw:,.3f}" for level in levels],
        f"Cost of losses ({costs.currency})": [tabled(level.loss_cost, costs) for level in levels],
        f"Cost of banks ({costs.currency})": [tabled(level.bank_cost, costs) for level in levels],
        f"Total cost ({costs.currency})": [tabled(level.total_cost, costs) for level in levels],
    }
    if len(levels) > MAX_LEVEL_COLUMNS:
        figures = {name: cells for name, cells in figures.items() if not name.startswith("Cost of")}
    title = "Sigmoid heuristic"
    footnote = f"Buses searched: {listed(run.candidates, MAX_NAMES) or '-'}."
    if len(levels) > 1:
        title += ", each level alone"
        footnote += f" It adopts the plan of the level with the most hours, {run.adopted_level}."
    yield [by_level(title, [level.name for level in levels], figures, footnote)]
    for level in levels:
        if level.name == run.adopted_level and level.steps:
            yield [_steps_table(level, costs)]
            yield _loss_chart(level)


def _loss_chart(level: SigmoidLevel) -> Iterator[Block]:
    """Figure 6, in ASCII."""
    kept = [(0.0, level.base_loss_kw)]
    kept += [(step.total_kvar, step.loss_kw) for step in level.steps if step.kept]
    rejected = [(step.total_kvar, step.loss_kw) for step in level.steps if not step.kept]
    kvars, losses = zip(*kept, *rejected, strict=True)
    top, bottom, right = max(losses), min(losses), max(kvars)
    cells = [[" "] * _CHART_WIDTH for _ in range(_CHART_HEIGHT)]

    def mark(kvar: float, loss_kw: float, symbol: str) -> None:
        row = round((top - loss_kw) / ((top - bottom) or 1.0) * (_CHART_HEIGHT - 1))
        cells[row][round(kvar / right * (_CHART_WIDTH - 1))] = symbol

    kept_kvars, kept_losses = zip(*kept, strict=True)
    for kvar in np.linspace(0, right, _CHART_WIDTH):
        if kvar <= kept_kvars[-1]:
            mark(kvar, float(np.interp(kvar, kept_kvars, kept_losses)), ".")
    for points, symbol in ((rejected, "x"), (kept, "o")):
        for point in points:
            mark(*point, symbol)

    labels = [f"{top:,.2f} kW", *[""] * (_CHART_HEIGHT - 2), f"{bottom:,.2f} kW"]
    margin = max(map(len, labels))
    yield Text("Losses against installed kvar (o kept, x rejected)", "heading")
    for label, row in zip(labels, cells, strict=True):
        yield Text(f"{label:>{margin}} |{''.join(row)}")
    yield Text(f"{'':{margin}} +{'-' * _CHART_WIDTH}")
    yield Text(f"{'':{margin}}  0{f'{quantity(right)} kvar':>{_CHART_WIDTH - 1}}")


def _steps_table(level: SigmoidLevel, costs: Costs) -> Table:
    rows = [["0", "-", "-", "0", f"{level.base_loss_kw:,.3f}", tabled(level.base_cost, costs), ""]]
    rows += [
        [
            str(number),
            step.bus,
            quantity(step.kvar),
            quantity(step.total_kvar),
            f"{step.loss_kw:,.3f}",
            tabled(step.total_cost, costs),
            "kept" if step.kept else "rejected",
        ]
        for number, step in enumerate(level.steps, 1)
    ]
    header = [
        "Step",
        "Bus",
        "kvar",
        "Installed",
        "Losses (kW)",
        f"Total cost ({costs.currency})",
        "",
    ]
    return Table(f"The heuristic's steps at level {level.name}", header, rows, text=(0, 1, 6))


def _run_name(run: MethodRun) -> str:
    name = METHOD_NAMES[run.method]
    return f"{name}, {run.genetic.population}" if run.genetic else name


def _total_cost(run: MethodRun, costs: Costs) -> str:
    return ("" if run.feasible else "* ") + tabled(run.evaluation.total_cost, costs)


def _footnote(runs: Sequence[MethodRun]) -> str:
    return "" if all(run.feasible for run in runs) else "* breaks a limit"


def _buses(plan: Plan, limit: int = 20) -> str:
    counts = Counter(bank.bus for bank in plan.banks for _ in range(bank.count))
    buses = listed([f"{bus} (x{n})" if n > 1 else bus for bus, n in counts.items()], limit) or "-"
    return plan_words(plan, f"at {buses}") if plan.changes else buses
