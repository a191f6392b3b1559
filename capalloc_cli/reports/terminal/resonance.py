"""The network's resonances, and each bank's voltage step."""

from rich.console import Group

from capalloc_cli.model.result import Result
from capalloc_cli.reports.resonance_wording import (
    STEP_HEADER,
    resonance_table,
    scan_caveat,
    step_rows,
)
from capalloc_cli.reports.terminal.layout import line, table

MAX_ROWS = 10
_TITLE = "Resonances of the whole network"


def resonance_block(result: Result) -> Group | None:
    scan = result.scan
    if scan is None or (result.plan.is_empty and not scan.resonances):
        return None
    header, rows = resonance_table(scan, MAX_ROWS)
    if not rows:
        return Group(line(_TITLE, "bold cyan"), line(scan_caveat(scan)))
    return table(_TITLE, header, rows, left=(5,), max_rows=MAX_ROWS, footnote=scan_caveat(scan))


def step_table(result: Result) -> Group | None:
    rows = step_rows(result.bank_checks, MAX_ROWS)
    title = "Voltage rise on switching in one bank"
    return table(title, STEP_HEADER, rows, max_rows=MAX_ROWS) if rows else None
