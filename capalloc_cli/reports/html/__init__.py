"""Building HTML. Text is always escaped; only `Markup` goes in as it stands."""

import io
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from html import escape
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from capalloc_cli.reports.blocks import Block, Bullets, Table, Text, more
from capalloc_cli.reports.plain_text import printable

_LONG_ROWS = 15  # a table of more may be split between printed pages


@dataclass(frozen=True)
class Markup:
    html: str


Content = Markup | Block | str | None


def join(parts: Iterable[Content]) -> Markup:
    return Markup("".join(map(_html, parts)))


def tag(name: str, *parts: Content, kind: str = "") -> Markup:
    opening = f'{name} class="{kind}"' if kind else name
    end = "" if name in ("td", "th", "span", "strong") else "\n"
    return Markup(f"<{opening}>{join(parts).html}</{name}>{end}")


def section(title: str, *parts: Content, whole: bool = False) -> Markup | None:
    """None if it holds nothing. A `whole` section is not split between printed pages."""
    inner, kind = join(parts), "whole" if whole else ""
    return tag("section", tag("h2", title), inner, kind=kind) if inner.html else None


def figure(svg: Markup, caption: str) -> Markup:
    return tag("figure", svg, tag("figcaption", caption))


def _html(part: Content) -> str:
    match part:
        case Markup(html):
            return html
        case str():
            return escape(printable(part))
        case Text(words, tone) if words:
            kind = "" if tone in ("plain", "heading") else tone
            return tag("h3" if tone == "heading" else "p", words, kind=kind).html
        case Bullets(heading, items, _, most) if items:
            shown = tag("ul", *(tag("li", item) for item in items[:most]))
            return join([Text(heading, "heading"), shown, _rest(len(items) - most)]).html
        case Table(title, _, rows, _, most, note) if rows:
            rest = _rest(0 if most is None else len(rows) - most)
            return join([Text(title, "heading"), _grid(part), rest, Text(note, "note")]).html
    return ""


def _grid(table: Table) -> Markup:
    def row(cell: str, values: Sequence[str]) -> Markup:
        kinds = ["" if column in table.text else "number" for column in range(len(values))]
        if cell == "td" and table.flagged is not None and values[table.flagged] != "-":
            kinds[table.flagged] += " flag"
        return tag("tr", *(tag(cell, v, kind=k) for v, k in zip(values, kinds, strict=True)))

    body = tag("tbody", *(row("td", values) for values in table.rows[: table.most]))
    grid = tag("table", tag("thead", row("th", table.header)), body)
    return tag("div", grid, kind="long" if len(table.rows) > _LONG_ROWS else "short")


def _rest(count: int) -> Text | None:
    return Text(more(count), "note") if count > 0 else None


WIDTH_INCHES = 7.4
INK, SOFT, BEFORE, AFTER = "#1c2733", "#566373", "#a3adb8", "#1565a8"
BANK, ALERT = "#d9730d", "#b3261e"

_SETTINGS: dict[Any, Any] = {
    "svg.fonttype": "none",  # text stays text, which the browser draws in any script
    "svg.hashsalt": "capalloc",
    "text.parse_math": False,
    "text.color": INK,
    "font.size": 8,
    "font.sans-serif": ["Helvetica Neue", "Helvetica", "Arial", "Liberation Sans", "DejaVu Sans"],
    "axes.edgecolor": BEFORE,
    "axes.labelcolor": SOFT,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e9edf1",
    "xtick.color": SOFT,
    "ytick.color": SOFT,
    "legend.frameon": False,
}
_TAG = re.compile(r"<[^>]*>")
_GROUP_ID = re.compile(r'(?<=<g) id="[^"]*"')
_SPARE_DIGITS = re.compile(r"(?<=\.\d\d)\d+")
_REFERENCE = re.compile(r'( id="|href="#|url\(#)')


@contextmanager
def chart_style() -> Iterator[None]:
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def short_label(text: str, most: int = 22) -> str:
    """Long names tend to differ at their ends, so the middle goes."""
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def _compact(tag: str) -> str:
    """A hundredth of a point is finer than any screen or printer."""
    return " ".join(_SPARE_DIGITS.sub("", tag).split())


def inline_svg(figure: Figure, name: str, description: str) -> Markup:
    """`name` keeps this figure's ids apart from those of the others on the page."""
    buffer = io.StringIO()
    figure.savefig(
        buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
    )
    body = buffer.getvalue().partition("<svg")[2].partition("</defs>")[2]
    body = _TAG.sub(lambda tag: _REFERENCE.sub(rf"\1{name}-", _GROUP_ID.sub("", tag[0])), body)
    body = _TAG.sub(lambda tag: _compact(tag[0]), body)
    width, height = figure.get_size_inches() * 72
    opening = (
        f'<svg viewBox="0 0 {width:g} {height:g}" role="img" aria-label="{escape(description)}">'
    )
    return Markup(opening + body)
