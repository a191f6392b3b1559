"""The report's sections, in the order in which a manager needs them."""

from collections.abc import Iterator, Sequence
from importlib.resources import files

from capalloc_cli.model.result import CurvePoint, Result
from capalloc_cli.reports import bill, cautions, frontier, resonance, work_order
from capalloc_cli.reports.assumptions import assumptions
from capalloc_cli.reports.blocks import Bullets, Text
from capalloc_cli.reports.controls import control_blocks, controls_sentence
from capalloc_cli.reports.html import Content, Markup, chart_style, charts, join, section, tag
from capalloc_cli.reports.html.feeder import feeder_figure
from capalloc_cli.reports.html.layout import lay_out
from capalloc_cli.reports.methods import bound_table
from capalloc_cli.reports.wording import (
    context_sentences,
    money,
    proof_words,
)

_META = Markup(
    '<meta charset="utf-8">\n'
    '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; style-src 'unsafe-inline'\">\n"
)
_TOPIC = "Capacitor bank study"
_MAX_TOP_ROWS = 10
_MAX_TOP_BUSES = 100
_MAX_LISTED_BUSES = 2000


def render_report(result: Result, curve: Sequence[CurvePoint]) -> str:
    """One printable page that needs no other file. The same result always gives the same page."""
    with chart_style():
        header = tag("header", tag("p", _TOPIC, kind="eyebrow"), tag("h1", result.name))
        kind = "" if result.feasible else "infeasible"
        body = tag("body", header, *_sections(result, curve), _footer(result), kind=kind)
    return document(
        f"{result.name}: {_TOPIC.lower() if result.feasible else 'NOT WITHIN THE LIMITS'}", body
    )


def document(title: str, body: Markup) -> str:
    style = files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    head = tag("head", _META, tag("title", title), tag("style", Markup(style)))
    return f'<!DOCTYPE html>\n<html lang="en">\n{head.html}{body.html}</html>\n'


def _sections(result: Result, curve: Sequence[CurvePoint]) -> Iterator[Content]:
    study, plan = result.study, result.plan
    banks = work_order.new_banks_table(result, _MAX_LISTED_BUSES)
    is_short = len(plan.banks) <= _MAX_TOP_BUSES and len(banks.rows) <= _MAX_TOP_ROWS
    yield from cautions.doubts(result)
    yield tag("div", *_verdict(result), kind="verdict")
    yield _tiles(result)
    yield controls_sentence(result)
    yield Text(cautions.caution_words(result), "caution")
    yield work_order.existing_banks_table(result)
    yield banks if is_short else Text("The banks are listed on the last pages.", "note")
    yield join(bill.energy_blocks(result))
    yield Text(frontier.few_sites_words(result), "note")
    if result.frontier:
        yield section("Sites", charts.frontier_figure(result), frontier.frontier_table(result))

    marked = [result.final.lowest_voltage.vmin_bus, *plan.sites]
    layout = lay_out(study.network, [study.grid.bus_index[bus] for bus in marked])
    yield section("Feeder", feeder_figure(layout, result))
    voltages = charts.phase_figure if study.grid.node_phase.any() else charts.voltage_figure
    yield section("Voltages", voltages(layout, result), bill.levels_table(result, ""))
    losses = charts.loss_figure(study, curve) if plan.banks else None
    yield section("Losses and cost", losses, *bill.cost_blocks(result))
    proof = proof_words(result) or "The plan was priced as given; no other was searched for."
    yield section("Proof", Text(proof, "strong"), bound_table(result), whole=True)
    yield section("Controllers", *control_blocks(result))
    yield section(
        "Resonance and voltage step",
        *map(Text, resonance.keeping_clear_sentences(result)),
        charts.scan_figure(result.scan) if result.scan and result.scan.resonances else None,
        *resonance.resonance_blocks(result),
        resonance.step_table(result),
    )
    warnings = list(dict.fromkeys([*result.warnings, *cautions.result_warnings(result)]))
    limits = *cautions.enforced_limits(result), *cautions.other_limits(result)
    yield section("Warnings", Bullets("", warnings, most=20), *limits)
    topics = assumptions(result).items()
    items = (tag("li", tag("strong", f"{name}: "), f"{words}.") for name, words in topics)
    notes = Bullets("Notes on the input and the methods", result.notes, most=100)
    yield section("Assumptions", tag("ul", *items), notes)
    yield None if is_short else section("All banks", banks)


def _verdict(result: Result) -> Iterator[Content]:
    kind = "Recommendation" if result.method else "The plan as given"
    yield tag("p", kind if result.feasible else "Not a recommendation", kind="eyebrow")
    yield tag("p", work_order.headline(result).words, kind="headline")
    if result.feasible:
        figures = bill.saving_words(result), cautions.voltage_words(result)
        yield Text(" ".join([*figures, *context_sentences(result)]))
    yield Text(proof_words(result))
    yield from () if result.feasible else cautions.enforced_limits(result)


def _tiles(result: Result) -> Markup | None:
    if figures := bill.returns(result):
        figures["Net present value"] = money(result.economics.net_present_value, result.study)
    tiles = [
        tag("div", tag("p", value, kind="value"), Text(name, "note"), kind="tile")
        for name, value in figures.items()
    ]
    return tag("div", *tiles, kind="tiles") if tiles else None


def _footer(result: Result) -> Markup:
    origin = result.provenance
    parts = [f"capalloc {origin.version} {result.command}"]
    if origin.input_hash:
        parts.append(f"input hash {origin.input_hash}")
    if origin.seed is not None:
        parts.append(f"seed {origin.seed}")
    return tag("footer", tag("p", "Made by ", "; ".join(parts), "."))
