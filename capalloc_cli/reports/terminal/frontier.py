"""The frontier as a table."""

from rich.console import Group

from capalloc_cli.model.result import Result
from capalloc_cli.reports.frontier import TITLE, table_header, table_note, table_rows
from capalloc_cli.reports.terminal.layout import table


def frontier_table(result: Result) -> Group:
    header, rows = table_header(result.study), list(table_rows(result))
    left = (len(header) - 1,)
    return table(TITLE, header, rows, left=left, max_rows=None, footnote=table_note(result))
