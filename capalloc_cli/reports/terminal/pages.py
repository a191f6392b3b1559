"""Which tables each command shows, and in what order."""

from collections.abc import Iterator

from rich.console import Group, RenderableType

from capalloc_cli.model.result import Result
from capalloc_cli.reports.frontier import few_sites_words
from capalloc_cli.reports.terminal import levels, methods, plan, resonance
from capalloc_cli.reports.terminal.controls import controls_block
from capalloc_cli.reports.terminal.frontier import frontier_table
from capalloc_cli.reports.terminal.layout import line, page


def result_tables(result: Result) -> Group:
    return page([line(result.name, "bold"), *_blocks(result)])


def _blocks(result: Result) -> Iterator[RenderableType | None]:
    if result.screening:
        yield methods.candidates_table(result.screening)
        return
    if result.command == "basecase":
        yield levels.levels_table(result, "Base case")
        yield Group(levels.base_summary(result), plan.limits_lines(result))
        yield resonance.resonance_block(result)
    elif result.command == "compare":
        yield methods.methods_table(result)
        yield methods.method_plans_table(result.runs)
        yield from plan.opening(result)
        yield plan.schedule_table(result)
        yield controls_block(result)
    elif result.frontier:
        yield frontier_table(result)
        yield line("The last row's plan", "bold cyan")
        yield from plan.opening(result)
        yield plan.schedule_table(result)
        yield controls_block(result)
    else:
        yield from _plan_blocks(result)
    yield levels.assumptions(result.study, with_banks=result.command != "basecase")


def _plan_blocks(result: Result) -> Iterator[RenderableType | None]:
    yield from plan.opening(result)
    yield line(words) if (words := few_sites_words(result)) else None
    if not result.plan.is_empty:
        yield plan.investment_table(result)
    yield plan.schedule_table(result)
    yield controls_block(result)
    yield resonance.resonance_block(result)
    yield resonance.step_table(result)
    yield levels.levels_table(
        result, "With no new banks" if result.plan.is_empty else "With the plan"
    )
    if result.command == "ga":
        yield methods.genetic_table(result.runs, result.study.costs.currency)
    if any(run.method != "ga" for run in result.runs):
        yield methods.methods_table(result)
    for run in result.runs:
        if run.sigmoid and result.command == "allocate":
            yield from methods.heuristic_blocks(run.sigmoid, result.study.costs.currency)
