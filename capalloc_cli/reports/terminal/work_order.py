"""What to do with each existing bank."""

from rich.console import Group

from capalloc_cli.model.result import Result
from capalloc_cli.reports.terminal.layout import table
from capalloc_cli.reports.work_order import TABLE_HEADER, TEXT_COLUMNS, table_rows

_MAX_ROWS = 50


def existing_banks_table(result: Result) -> Group | None:
    rows = table_rows(result.study, result.plan)
    return table("", TABLE_HEADER, rows, left=TEXT_COLUMNS, max_rows=_MAX_ROWS) if rows else None
