"""The report's sections, in the order in which a manager needs them."""

from collections.abc import Sequence
from importlib.resources import files

from capalloc_cli.model.circuit import Circuit
from capalloc_cli.model.loss_curve import CurvePoint
from capalloc_cli.model.result import Result
from capalloc_cli.reports.frontier import few_sites_words
from capalloc_cli.reports.html import evidence
from capalloc_cli.reports.html.assumptions import assumption_section, provenance_footer
from capalloc_cli.reports.html.charts import loss_figure, voltage_figure
from capalloc_cli.reports.html.controls import controls_section
from capalloc_cli.reports.html.feeder import feeder_figure
from capalloc_cli.reports.html.frontier import frontier_section
from capalloc_cli.reports.html.layout import lay_out
from capalloc_cli.reports.html.markup import Markup, note, section, tag
from capalloc_cli.reports.html.phases import phase_figure
from capalloc_cli.reports.html.resonance import resonance_section
from capalloc_cli.reports.html.summary import all_banks, summary
from capalloc_cli.reports.html.svg import chart_style
from capalloc_cli.reports.wording import lowest_voltage

_META = Markup(
    '<meta charset="utf-8">\n'
    '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; style-src 'unsafe-inline'\">\n"
)


def render_page(result: Result, curve: Sequence[CurvePoint]) -> str:
    study = result.study
    marked = [lowest_voltage(result.final).vmin_bus, *result.plan.sites]
    layout = lay_out(study.network, [study.grid.bus_index[bus] for bus in marked])
    with chart_style():
        feeder = feeder_figure(layout, result)
        is_unbalanced = isinstance(study.network, Circuit)
        voltages = (phase_figure if is_unbalanced else voltage_figure)(layout, result)
        losses = loss_figure(study, curve) if result.plan.banks else None
    topic = "Capacitor bank study"
    body = tag(
        "body",
        tag("header", tag("p", topic, kind="eyebrow"), tag("h1", study.name)),
        summary(result),
        note(words) if (words := few_sites_words(result)) else None,
        frontier_section(result),
        section("Feeder", feeder),
        section("Voltages", voltages, evidence.level_table(result)),
        section("Losses and cost", losses, evidence.cost_table(result)),
        evidence.proof_section(result),
        controls_section(result),
        resonance_section(result),
        evidence.warning_section(result),
        assumption_section(result),
        all_banks(result),
        provenance_footer(result),
        kind="" if result.feasible else "infeasible",
    )
    title = f"{study.name}: {topic.lower() if result.feasible else 'NOT WITHIN THE LIMITS'}"
    style = files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    head = tag("head", _META, tag("title", title), tag("style", Markup(style)))
    return f'<!DOCTYPE html>\n<html lang="en">\n{head.html}{body.html}</html>\n'
