"""The tables of a network's files, or the names that we would give where none is understood."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from capalloc_cli.model.errors import InputError
from capalloc_cli.readers.formats.tables.columns.headers import Meaning
from capalloc_cli.readers.formats.tables.columns.naming import Column, ColumnNames
from capalloc_cli.readers.formats.tables.columns.option import Part, parse_columns
from capalloc_cli.readers.formats.tables.network.guessing import (
    as_table,
    guess_lines,
    guess_loads,
    has_a_row_per_bus,
)
from capalloc_cli.readers.formats.tables.network.kinds import (
    guest_kinds,
    is_network_header,
    kind_of,
    one_of,
)
from capalloc_cli.readers.formats.tables.options import TableOptions
from capalloc_cli.readers.formats.tables.questions import Answer, asking
from capalloc_cli.readers.formats.tables.sheets.files import TableFile, pick_sheets
from capalloc_cli.readers.formats.tables.structure.document import (
    Document,
    no_header_problem,
    open_document,
)
from capalloc_cli.readers.formats.tables.structure.table import Table
from capalloc_cli.readers.formats.tables.values.cells import label_of

_ROLES = ("lines", "loads")  # names for the two files, unless a table has them


def open_network(
    content: bytes, name: str, options: TableOptions, loads: tuple[bytes, str] | None
) -> list[Document]:
    files = [TableFile(content, name), *([TableFile(*loads)] if loads else [])]
    names = set().union(*(file.table_names for file in files))
    parts = parse_columns(options.columns, names.union(_ROLES if loads else ()), name)
    pick_sheets(files, options.sheet)
    documents = []
    for file, role in zip(files, _ROLES, strict=False):
        own = [
            replace(part, table=None) if part.table == role not in names else part
            for part in parts
            if not (loads and part.names and part.table is None) or _role_of(part) == role
        ]
        documents.append(open_document(file, is_network_header, own, is_alone=not loads))
    lines = [table for table in documents[0].tables if kind_of(table) == "lines"]
    if not lines:
        problem = no_header_problem(documents[0], ("from", "to", "R", "X"))
        raise InputError(asking(problem, *guess_among(documents, "lines", ())))
    if not any(table.rows or table.problems for table in lines):
        raise InputError(lines[0].header_problem("there are no lines under this header"))
    if loads and not any(kind_of(table) == "loads" for table in documents[1].tables):
        problem = no_header_problem(documents[1], ("bus", "P", "Q"))
        raise InputError(asking(problem, *guess_among(documents[1:], "loads", buses_of(documents))))
    for table in (table for document in documents for table in document.tables):
        has_no_bus = not table.used.keys() & {"bus", "from", "to"}
        if has_no_bus and has_a_row_per_bus(table, buses_of(documents)):
            _number_rows(table)
    return documents


def _number_rows(table: Table) -> None:
    table.columns.append(Column(len(table.columns), "row number", Meaning("bus")))
    table.rows = [[*row, float(number)] for number, row in enumerate(table.rows, 1)]
    table.index_columns()


def _role_of(order: Part) -> str:
    columns = ColumnNames(order).given_columns() or ()
    return "lines" if any(column.key == "from" for column in columns) else "loads"


def buses_of(documents: Sequence[Document]) -> set[str]:
    return {
        label_of(cell)
        for table in documents[0].tables
        for key in table.used.keys() & {"from", "to"}
        for cell in table.cells(table.used[key])
    }


def guess_among(documents: Sequence[Document], kind: str, buses: Collection[str]) -> list[Answer]:
    """Names for the one sheet whose values look like lines, or loads; of several, a choice."""
    sheets = [sheet for document in documents for sheet in document.other_sheets]
    understood = [table for document in documents for table in document.tables]
    unnamed = [table for sheet in sheets if (table := as_table(sheet))]
    # A header that gives no kind of rows was understood only in part.
    unnamed += [table for table in understood if kind_of(table) is None]
    if kind == "lines":
        has_loads = any("loads" in guest_kinds(table) for table in understood) or any(
            guess_loads(table, ()) and not guess_lines(table, holds_loads=False)
            for table in unnamed
        )
        own = [table for table in unnamed if table.sheet.file == unnamed[0].sheet.file]
        guesses = [guess_lines(table, holds_loads=not has_loads) for table in own]
    else:
        guesses = [
            guess_loads(table, buses)
            for table in unnamed
            if kind == "loads" and not guess_lines(table, holds_loads=False)
        ]
    guesses = list(filter(None, guesses))
    if len(guesses) > 1:
        rivals = [guess[0].sample.sheet for guess in guesses]
        return [*one_of(rivals, [*(table.sheet for table in understood), *sheets])]
    return [naming for guess in guesses for naming in guess]
