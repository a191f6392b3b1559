"""Blocks as HTML. Text is always escaped; only `Markup` goes in as it stands."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape

from capalloc_cli.reports.blocks import Block, Bullets, Table, Text, more, printable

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
            return join([Text(heading, "heading"), shown, more(items, most)]).html
        case Table(title, _, rows, _, most, note) if rows:
            below = more(rows, most), Text(note, "note")
            return join([Text(title, "heading"), _grid(part), *below]).html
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
