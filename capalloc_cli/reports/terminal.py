"""Results for a terminal: the answer first, and then what it rests on."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from rich import box, table, text
from rich.console import Group, RenderableType

from capalloc_cli.model.result import Result
from capalloc_cli.reports import bill, cautions, methods, resonance, work_order
from capalloc_cli.reports.assumptions import assumptions
from capalloc_cli.reports.blocks import Block, Blocks, Bullets, Table, Text, Tone, more, printable
from capalloc_cli.reports.controls import control_blocks, controls_sentence
from capalloc_cli.reports.frontier import few_sites_words, frontier_table
from capalloc_cli.reports.wording import context_sentences, proof_words, quantity, rounded

BATCH_TITLE = "Batch of studies"

_MOST_BUSES_IN_A_ROW = 100
_MOST_TOP_ROWS = 10
# A rule under the header and nothing else, in characters that every console has.
_RULED = box.Box("    \n    \n -  \n    \n    \n    \n    \n    \n", ascii=True)
_STYLES: dict[Tone, str] = {
    "plain": "",
    "strong": "bold",
    "note": "dim",
    "heading": "bold cyan",
    "good": "bold green",
    "caution": "yellow",
    "bad": "bold red",
}


def result_paragraphs(result: Result) -> Iterator[Blocks]:
    yield [Text(result.name, "strong"), *cautions.doubts(result)]
    if result.screening:
        yield [methods.candidates_table(result.screening)]
        return
    if result.command == "compare":
        yield [methods.methods_table(result)]
        yield [methods.plans_table(result.runs)]
    if result.frontier:
        yield [frontier_table(result, result.frontier)]
    yield from _answer(result)
    yield cautions.other_limits(result)
    yield control_blocks(result)
    if not result.plan.changes:
        yield [work_order.existing_banks_table(result)]
    if result.command != "compare" and not result.frontier:
        yield from _evidence(result)
    topics = ["Prices"] if result.command == "basecase" else ["Prices", "Banks on offer"]
    yield [Text(f"{name}: {assumptions(result)[name]}.", "note") for name in topics]


def _answer(result: Result) -> Iterator[Blocks]:
    """What should fit the first screen. A long work order would push the rest off, so it waits."""
    tables = [work_order.existing_banks_table(result)] if result.plan.changes else []
    tables.append(work_order.new_banks_table(result, _MOST_BUSES_IN_A_ROW))
    waits = bool(result.frontier) or sum(len(at.rows[: at.most]) for at in tables) > _MOST_TOP_ROWS
    head = [Text("The last row's plan", "heading")] if result.frontier else []
    head += [work_order.headline(result)] if result.command != "basecase" else []
    if waits:
        tables[0] = replace(tables[0], title="Work order")
        yield [*head, *_verdict(result)]
    else:
        yield [*head, tables.pop(0)]
        yield tables
        yield _verdict(result)
    yield bill.energy_blocks(result)
    yield from ([each] for each in tables if waits)


def _verdict(result: Result) -> Iterator[Block]:
    """The saving, the limits, the proof, and what to beware of."""
    returns = "; ".join(f"{name.lower()} {value}" for name, value in bill.returns(result).items())
    figures = [
        Text(bill.saving_words(result), "strong" if result.feasible else "plain"),
        Text(returns and f"I{returns[1:]}."),
        Text(few_sites_words(result)),
        Text(cautions.voltage_words(result)),
    ]
    limits, proof = cautions.enforced_limits(result), Text(proof_words(result), "strong")
    yield from [*figures, *limits, proof] if result.feasible else [*limits, proof, *figures]
    yield from map(Text, [*context_sentences(result), *resonance.keeping_clear_sentences(result)])
    yield controls_sentence(result)
    yield Text(cautions.caution_words(result), "caution")


def _evidence(result: Result) -> Iterator[Blocks]:
    yield bill.cost_blocks(result)
    yield [bill.levels_table(result, "Base case" if result.plan.is_empty else "With the plan")]
    yield resonance.resonance_blocks(result)
    yield [resonance.step_table(result)]
    if result.command == "ga":
        yield methods.genetic_blocks(result.runs, result.study.costs)
    if any(run.method != "ga" for run in result.runs):
        yield [methods.methods_table(result)]
    for run in result.runs:
        if run.sigmoid and result.command == "allocate":
            yield from methods.heuristic_paragraphs(run.sigmoid, result.study.costs)


def batch_table(studies: Iterable[Mapping[str, Any]]) -> Table:
    """A row for each of a batch's JSON lines."""
    studies = list(studies)
    currencies = {study["currency"] for study in studies if study["status"] == "ok"}
    is_mixed = len(currencies) > 1
    unit = f" ({currencies.pop()})" if len(currencies) == 1 else ""
    header = ["Study", "Status", "kvar", f"Total cost{unit}", f"Saving{unit}", "Bought (MWh)"]
    rows = [_batch_cells(study, is_mixed) for study in studies]
    note = (
        "Bought is the first year's change. "
        "--format csv or json adds each plan, its bound, notes and warnings."
    )
    return Table(BATCH_TITLE, header, rows, text=(0, 1), most=None, note=note)


def _batch_cells(study: Mapping[str, Any], with_currency: bool) -> list[str]:
    name = " ".join([study["case"], *(f"{key}={value}" for key, value in study["vary"].items())])
    if study["status"] != "ok":
        return [name, study["status"], *"----"]
    kvar = sum(bank["kvar"] * bank["count"] for bank in study["plan"])
    final, label = study["profile"] or study, f"{study['currency']} " if with_currency else ""
    sums = final["cost"]["total"], study["economics"]["net_present_value"]
    bought = "-"  # a row that an earlier release wrote has no energy
    if "energy" in final:
        bought = f"{final['energy']['bought_mwh'] - final['base']['energy']['bought_mwh']:+,.1f}"
    return [name, "ok", quantity(kvar), *(label + rounded(each) for each in sums), bought]


def draw(paragraphs: Iterable[Blocks]) -> Group:
    """With an empty line between each two that hold anything."""
    drawn = ([part for block in each for part in _parts(block)] for each in paragraphs)
    return Group(*[part for parts in drawn if parts for part in (text.Text(), *parts)][1:])


def _line(words: str, tone: Tone = "plain") -> text.Text:
    """All text passes through `printable` here."""
    return text.Text(printable(words), style=_STYLES[tone])


def _parts(block: Block) -> Iterator[RenderableType]:
    match block:
        case Text(words, tone) if words:
            yield _line(words, tone)
        case Bullets(heading, items, tone, most) if items:
            yield _line(f"{heading}:", tone)
            yield from (_line(f"  {item}") for item in items[:most])
            yield from _parts(more(items, most, indent="  "))
        case Table(title, header, rows, left, most, note) if rows:
            grid = table.Table(box=_RULED, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
            for at, name in enumerate(header):
                grid.add_column(
                    _line(name), justify="left" if at in left else "right", overflow="fold"
                )
            for row in rows[:most]:
                grid.add_row(*map(_line, row))
            yield from _parts(Text(title, "heading"))
            yield grid
            yield from _parts(more(rows, most))
            yield from _parts(Text(note, "note"))
