"""Losses against installed kvar, in ASCII: the paper's Figure 6."""

from collections.abc import Sequence

import numpy as np
from rich.console import Group

from capalloc_cli.reports.terminal.layout import line
from capalloc_cli.reports.wording import quantity

WIDTH = 49
HEIGHT = 8


def loss_chart(
    kept: Sequence[tuple[float, float]], rejected: Sequence[tuple[float, float]]
) -> Group:
    """Points are (kvar, kW), those kept in rising order of kvar from 0."""
    kvars, losses = zip(*kept, *rejected, strict=True)
    top, bottom, right = max(losses), min(losses), max(kvars)
    cells = [[" "] * WIDTH for _ in range(HEIGHT)]

    def mark(kvar: float, loss_kw: float, symbol: str) -> None:
        row = round((top - loss_kw) / ((top - bottom) or 1.0) * (HEIGHT - 1))
        cells[row][round(kvar / right * (WIDTH - 1))] = symbol

    kept_kvars, kept_losses = zip(*kept, strict=True)
    for kvar in np.linspace(0, right, WIDTH):
        if kvar <= kept_kvars[-1]:
            mark(kvar, float(np.interp(kvar, kept_kvars, kept_losses)), ".")
    for points, symbol in ((rejected, "x"), (kept, "o")):
        for point in points:
            mark(*point, symbol)

    labels = [f"{top:,.2f} kW", *[""] * (HEIGHT - 2), f"{bottom:,.2f} kW"]
    margin = max(map(len, labels))
    return Group(
        line("Losses against installed kvar (o kept, x rejected)", "bold cyan"),
        *(
            line(f"{label:>{margin}} |{''.join(row)}")
            for label, row in zip(labels, cells, strict=True)
        ),
        line(f"{'':{margin}} +{'-' * WIDTH}"),
        line(f"{'':{margin}}  0{f'{quantity(right)} kvar':>{WIDTH - 1}}"),
    )
