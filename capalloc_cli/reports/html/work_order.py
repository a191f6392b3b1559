"""What to do with each existing bank."""

from capalloc_cli.model.result import Result
from capalloc_cli.reports.html.markup import Markup, table
from capalloc_cli.reports.work_order import TABLE_HEADER, TEXT_COLUMNS, table_rows

_LEAST_ROWS = 10


def existing_banks_table(result: Result) -> Markup | None:
    """Only banks that are kept may be cut from a long table."""
    rows = table_rows(result.study, result.plan)
    most = max(_LEAST_ROWS, len(result.plan.changes))
    return table(TABLE_HEADER, rows, text=TEXT_COLUMNS, most=most) if rows else None
