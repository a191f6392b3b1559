"""Tie lines, which published feeders list without saying in a column that they are open."""

import re
from dataclasses import replace

from capalloc_cli.model.words import listed
from capalloc_cli.readers.case.rows import Row
from capalloc_cli.readers.formats.tables.columns import headers, vocabulary
from capalloc_cli.readers.formats.tables.network.records import Records
from capalloc_cli.readers.formats.tables.values.quantities import Quantities

_CURE = "mark each line in a Status column, or list the open ones last, under a row `Tie lines`"
_CONFIRM = "if all are closed, confirm it with --set network.confirmed=true"
_TIE_WORDS = re.compile(
    rf"\b(?:{'|'.join(vocabulary.TIE_NAMES)}|normal\w+ (?:{'|'.join(vocabulary.TIES)}))\b"
)
_TIE_STARTS = re.compile("|".join(word[:6] for word in (*vocabulary.TIE_NAMES, "normal")), re.I)


def with_ties_open(lines: Records, quantities: Quantities) -> Records:
    """For a table with no column of states. Other signs of ties than a heading are refused."""
    table = quantities.table
    start = table.ties_after
    ties = {table.sheet.place(n): n for n in table.row_numbers if start is not None and n > start}
    if start is None or not ties:
        if not quantities.options.confirmed:
            _refuse_signs_of_ties(lines.rows, quantities)
        return lines
    for number in table.skipped.get("text", ()):
        if start < number < table.row_numbers[-1]:
            message = f"the lines under {table.remarks[number][:80]!r} may not be ties; {_CURE}"
            quantities.findings.problems.append(table.sheet.problem(number, message))
    note = f"the lines under its heading of ties are open (rows: {listed(list(ties.values()))})."
    quantities.findings.note(table, note)
    pairs = zip(lines.rows, lines.places, strict=True)
    return replace(lines, rows=[row | {"closed": place not in ties} for row, place in pairs])


def _has_loops(lines: list[Row]) -> bool:
    buses = {line.get("from") for line in lines} | {line.get("to") for line in lines}
    return len(lines) >= len(buses)


def _refuse_signs_of_ties(lines: list[Row], quantities: Quantities) -> None:
    table = quantities.table
    signs = {
        number: text
        for number, text in table.remarks.items()
        if table.rows and table.row_numbers[0] < number < table.row_numbers[-1]
        if vocabulary.TIES.intersection(headers.plain_words(text))
    }
    if _has_loops(lines):
        texts = [*((table.header_row, title) for title in table.titles), *table.remarks.items()]
        # A column that the user has skipped is not looked at.
        unread = [
            column.index
            for column in table.columns
            if column.key in (headers.UNKNOWN, headers.SKIPPED, "name")
            if column.key == headers.meaning_of(column.header).key
        ]
        texts += [
            (number, str(row[index]))
            for number, row in zip(table.row_numbers, table.rows, strict=True)
            for index in unread
            if index < len(row) and not str(row[index]).isdigit()
        ]
        signs |= {number: text for number, text in texts if _names_a_tie(text)}
    quantities.findings.problems += [
        table.sheet.problem(number, f"{text[:80]!r} suggests open lines; {_CURE}; {_CONFIRM}")
        for number, text in signs.items()
    ]


def _names_a_tie(text: str) -> bool:
    # Spelling a text out is slow, and there may be one in each row.
    may_do = _TIE_STARTS.search(text)
    return bool(may_do and _TIE_WORDS.search(" ".join(headers.plain_words(text[:200]))))
