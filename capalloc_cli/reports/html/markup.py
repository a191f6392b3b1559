"""Building HTML. A plain string is always escaped; only `Markup` goes in as it stands."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from html import escape

from capalloc_cli.reports.plain_text import printable


@dataclass(frozen=True)
class Markup:
    html: str


Content = Markup | str | None


def join(parts: Iterable[Content]) -> Markup:
    return Markup(
        "".join(
            part.html if isinstance(part, Markup) else escape(printable(part))
            for part in parts
            if part
        )
    )


def tag(name: str, *parts: Content, kind: str = "") -> Markup:
    opening = f'{name} class="{kind}"' if kind else name
    end = "" if name in ("td", "th", "span", "strong") else "\n"
    return Markup(f"<{opening}>{join(parts).html}</{name}>{end}")


def section(title: str, *parts: Content, whole: bool = False) -> Markup:
    """A `whole` section is not split between printed pages."""
    return tag("section", tag("h2", title), *parts, kind="whole" if whole else "")


def note(*parts: Content) -> Markup:
    return tag("p", *parts, kind="note")


def figure(svg: Markup, caption: str) -> Markup:
    return tag("figure", svg, tag("figcaption", caption))


def bullets(items: Sequence[str], most: int = 20) -> Markup | None:
    shown = [tag("li", item) for item in items[:most]]
    return join([tag("ul", *shown), _rest(len(items) - most)]) if items else None


def table(
    header: Sequence[str],
    rows: Sequence[Sequence[Content]],
    *,
    text: Collection[int] = (0,),
    most: int = 30,
) -> Markup:
    """Columns hold numbers, aligned right, except those in `text`."""

    def row(cell: str, values: Sequence[Content]) -> Markup:
        kinds = ("" if column in text else "number" for column in range(len(values)))
        return tag("tr", *(tag(cell, v, kind=k) for v, k in zip(values, kinds, strict=True)))

    body = tag("tbody", *(row("td", values) for values in rows[:most]))
    grid = tag("table", tag("thead", row("th", header)), body)
    return join(
        [tag("div", grid, kind="long" if len(rows) > 15 else "short"), _rest(len(rows) - most)]
    )


def _rest(count: int) -> Markup | None:
    return note(f"And {count:,} more; --format json lists them all.") if count > 0 else None
