"""The pieces that every table is made of. All text passes through `printable` here."""

from collections.abc import Collection, Iterable, Mapping, Sequence

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from capalloc_cli.reports.plain_text import printable

MAX_ROWS = 25
MAX_LEVEL_COLUMNS = 4

# A rule under the header and nothing else, in characters that every console has.
_RULED = box.Box("    \n    \n -  \n    \n    \n    \n    \n    \n", ascii=True)


def line(text: str, style: str = "") -> Text:
    return Text(printable(text), style=style)


def page(blocks: Iterable[RenderableType | None]) -> Group:
    """The blocks that exist, with an empty line between each two."""
    spaced = [part for block in blocks if block is not None for part in (Text(), block)]
    return Group(*spaced[1:])


def table(
    title: str,
    header: Sequence[str],
    rows: Sequence[Sequence[str]],
    *,
    left: Collection[int] = (0,),
    max_rows: int | None = MAX_ROWS,
    footnote: str = "",
) -> Group:
    """Columns are numbers, aligned right, except those in `left`."""
    grid = Table(box=_RULED, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for index, name in enumerate(header):
        grid.add_column(line(name), justify="left" if index in left else "right", overflow="fold")
    for row in rows[:max_rows]:
        grid.add_row(*map(line, row))
    parts: list[RenderableType] = [line(title, "bold cyan"), grid] if title else [grid]
    if max_rows is not None and len(rows) > max_rows:
        parts.append(line(more(len(rows) - max_rows), "dim"))
    if footnote:
        parts.append(line(footnote, "dim"))
    return Group(*parts)


def by_level(
    title: str, names: Sequence[str], figures: Mapping[str, Sequence[str]], footnote: str = ""
) -> Group:
    """A column per level, as in the paper; a row per level where they would not fit."""
    if len(names) <= MAX_LEVEL_COLUMNS:
        rows = [[label, *values] for label, values in figures.items()]
        return table(title, ["Level", *names], rows, footnote=footnote)
    columns = list(zip(names, *figures.values(), strict=True))
    return table(title, ["Level", *figures], columns, footnote=footnote)


def more(count: int) -> str:
    return f"... and {count:,} more; --format json lists them all"
