"""What a profile leaves open, and the settings that would settle it."""

import json
import re
from dataclasses import dataclass, field

from capalloc_cli.model.errors import InputError
from capalloc_cli.readers.advice import advice, choice
from capalloc_cli.readers.formats.profile.layout import text_of
from capalloc_cli.readers.formats.tables.columns.naming import Column
from capalloc_cli.readers.formats.tables.structure.table import Table

_PREVIEW_ROWS, _PREVIEW_COLUMNS, _CELL_WIDTH, _MOST_CHOICES = 3, 8, 24, 8
_PLAIN_IN_YAML = re.compile(r"(?!(?i:null|true|false|yes|no|on|off)$)[^\W\d][\w ()/.%-]*|\d[\d.]*")


@dataclass(eq=False)
class Doubts:
    reasons: list[str] = field(default_factory=list)
    settings: dict[str, list[str | None]] = field(default_factory=dict)  # the values, by key

    def error(self, table: Table, roles: dict[str, list[Column]]) -> InputError:
        options = [("--set", f"profile.{key}={_value(v)}") for key, v in self.settings.items()]
        problems = map(table.header_problem, self.reasons)
        return InputError(*problems, advice(*options, preview=_preview(table, roles)))


def _value(values: list[str | None]) -> str:
    texts = [
        value
        if value and _PLAIN_IN_YAML.fullmatch(value)
        else json.dumps(value, ensure_ascii=False)
        for value in values[:_MOST_CHOICES]
    ]
    return texts[0] if len(texts) == 1 else choice(*texts)


def _preview(table: Table, roles: dict[str, list[Column]]) -> list[str]:
    """The first rows, under their headers and what each column would be read as."""
    role_of = {column.index: role for role, columns in roles.items() for column in columns}
    shown = sorted(table.columns, key=lambda column: column.index not in role_of)[:_PREVIEW_COLUMNS]
    texts = [
        [
            " ".join(text.split())[:_CELL_WIDTH]
            for text in (
                column.title or str(column.index + 1),
                f"[{role_of.get(column.index, '-')}]",
                *(text_of(row[column.index]) for row in table.rows[:_PREVIEW_ROWS]),
            )
        ]
        for column in sorted(shown, key=lambda column: column.index)
    ]
    padded = [[text.ljust(max(map(len, column))) for text in column] for column in texts]
    return ["  ".join(line).rstrip() for line in zip(*padded, strict=True)]
