"""The pages of a study and of a portfolio, with the sections in the order a manager needs them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from importlib.resources import files

from capalloc_cli import __version__
from capalloc_cli.model.portfolio import Portfolio
from capalloc_cli.model.result import CurvePoint, Result
from capalloc_cli.model.words import counted
from capalloc_cli.reports import bill, cautions, frontier, resonance, work_order
from capalloc_cli.reports import portfolio as portfolio_words
from capalloc_cli.reports.assumptions import assumptions
from capalloc_cli.reports.blocks import Bullets, Text
from capalloc_cli.reports.controls import control_blocks, controls_sentence
from capalloc_cli.reports.html import Content, Markup, charts, join, section, tag
from capalloc_cli.reports.html.feeder import feeder_figure
from capalloc_cli.reports.html.layout import lay_out
from capalloc_cli.reports.methods import bound_table
from capalloc_cli.reports.wording import context_sentences, money, proof_words

_META = Markup(
    '<meta charset="utf-8">\n'
    '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; style-src 'unsafe-inline'\">\n"
)
_INDEPENDENT = "Feeders are taken as independent: those behind one transformer belong in one case."
_MAX_TOP_ROWS = 10
_MAX_TOP_BUSES = 100
_MAX_LISTED_BUSES = 2000


def render_report(result: Result, curve: Sequence[CurvePoint]) -> str:
    """One printable page that needs no other file. The same result always gives the same page."""
    topic = "Capacitor bank study"
    title = f"{result.name}: {topic.lower() if result.feasible else 'NOT WITHIN THE LIMITS'}"
    return _page(title, topic, result.name, _sections(result, curve), is_sound=result.feasible)


def render_portfolio(portfolio: Portfolio, notes: Sequence[str]) -> str:
    topic, feeders = "Capacitor bank portfolio", counted(len(portfolio.allotments), "feeder")
    is_sound = portfolio.is_funded and any(at.feeder.options.plans for at in portfolio.allotments)
    sections = _portfolio_sections(portfolio, notes, is_sound)
    heading = f"One budget over {feeders}"
    return _page(f"{topic}: {feeders}", topic, heading, sections, is_sound=is_sound)


def _page(title: str, topic: str, heading: str, parts: Iterable[Content], *, is_sound: bool) -> str:
    """A page that is not sound is marked in red, and so is each printed sheet of it."""
    header = tag("header", tag("p", topic, kind="eyebrow"), tag("h1", heading))
    with charts.chart_style():  # the charts are drawn as `parts` is read
        body = tag("body", header, *parts, kind="" if is_sound else "infeasible")
    style = files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    head = tag("head", _META, tag("title", title), tag("style", Markup(style)))
    return f'<!DOCTYPE html>\n<html lang="en">\n{head.html}{body.html}</html>\n'


def _box(kind: str, headline: str, *parts: Content) -> Markup:
    """The answer, at the top of a page."""
    top = tag("p", kind, kind="eyebrow"), tag("p", headline, kind="headline")
    return tag("div", *top, *parts, kind="verdict")


def _sections(result: Result, curve: Sequence[CurvePoint]) -> Iterator[Content]:
    study, plan = result.study, result.plan
    banks = work_order.new_banks_table(result, _MAX_LISTED_BUSES)
    is_short = len(plan.banks) <= _MAX_TOP_BUSES and len(banks.rows) <= _MAX_TOP_ROWS
    yield from cautions.doubts(result)
    yield _verdict(result)
    yield _tiles(result)
    yield controls_sentence(result)
    yield Text(cautions.caution_words(result), "caution")
    yield work_order.existing_banks_table(result)
    yield banks if is_short else Text("The banks are listed on the last pages.", "note")
    yield join(bill.energy_blocks(result))
    yield Text(frontier.few_sites_words(result), "note")
    if result.frontier:
        chart = charts.frontier_figure(result, result.frontier)
        yield section("Sites", chart, frontier.frontier_table(result, result.frontier))

    marked = [result.final.lowest_voltage.vmin_bus, *plan.sites]
    layout = lay_out(study.grid, [study.grid.bus_index[bus] for bus in marked])
    yield section("Feeder", feeder_figure(layout, result))
    voltages = charts.phase_figure if study.grid.is_unbalanced else charts.voltage_figure
    yield section("Voltages", voltages(layout, result), bill.levels_table(result, ""))
    losses = charts.loss_figure(study, curve) if plan.banks else None
    yield section("Losses and cost", losses, *bill.cost_blocks(result))
    as_given = (
        "" if result.method else "The plan was evaluated as given; no other was searched for."
    )
    yield section("Proof", Text(as_given), bound_table(result), whole=True)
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
    yield _footer(result)


def _verdict(result: Result) -> Markup:
    headline, proof = work_order.headline(result).words, Text(proof_words(result))
    if not result.feasible:
        return _box("Not a recommendation", headline, proof, *cautions.enforced_limits(result))
    figures = bill.saving_words(result), cautions.voltage_words(result), *context_sentences(result)
    kind = "Recommendation" if result.method else "The plan as given"
    return _box(kind, headline, Text(" ".join(figures)), proof)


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


def _portfolio_sections(
    portfolio: Portfolio, notes: Sequence[str], is_sound: bool
) -> Iterator[Content]:
    words = portfolio_words
    kind = "Recommendation" if is_sound else "Not a recommendation"
    yield _box(kind, words.headline(portfolio), *map(Text, words.sentences(portfolio)))
    yield Text(words.caution_words(portfolio), "caution")
    work = words.work_table(portfolio)
    yield section(work.title, replace(work, title=""))
    if len(portfolio.curve) > 1:
        yield section(words.CURVE_TITLE, charts.budget_figure(portfolio, words.costs_of(portfolio)))
    yield section("Left out", Bullets("", words.failures(portfolio), most=None))
    yield section("Warnings", Bullets("", words.warnings(portfolio), most=None))
    yield section("Assumptions", Bullets("", [_INDEPENDENT, *notes], most=None))
    yield tag("footer", tag("p", f"Made by capalloc {__version__} portfolio."))
