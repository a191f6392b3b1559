"""Matplotlib figures as inline SVG, the same whatever the user's own settings."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from capalloc_cli.reports.html.markup import Markup
from capalloc_cli.reports.plain_text import printable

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
