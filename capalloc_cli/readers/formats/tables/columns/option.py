"""The text of --columns: names in order or Header=name pairs, for all tables or for one."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.readers.advice import is_choice
from capalloc_cli.readers.formats.tables.columns.dialects import dialect_of
from capalloc_cli.readers.formats.tables.columns.headers import (
    BUS_TYPE,
    BUS_VOLTAGE,
    SKIPPED,
    Meaning,
    meaning_of,
    plain_words,
)

EXAMPLE = "from,to,r_ohm,x_ohm,p_kw,q_kvar"

_PIECE = re.compile(r""""[^"]*+"|\([^()]*+\)|\[[^\[\]]*+]|.""", re.DOTALL)
_PASSED_OVER = ("", "-", "_", SKIPPED, "ignore", "id", "no", "section", "branch", "line")


@dataclass(frozen=True)
class Part:
    """What stands between two semicolons, or in one use of the option."""

    text: str
    table: str | None  # in lower case
    names: tuple[str, ...] = ()
    pairs: tuple[tuple[str, str], ...] = ()


def parse_columns(text: str | None, tables: Collection[str], file: str) -> list[Part]:
    """`tables` are the names that may stand before a colon, in lower case."""
    return [_part(part, tables, file) for part in split_outside_brackets(text or "", ";") if part]


def split_outside_brackets(text: str, mark: str) -> list[str]:
    parts = [""]
    for piece in _PIECE.findall(text):
        if piece == mark:
            parts.append("")
        else:
            parts[-1] += piece
    return [part.strip() for part in parts]


def comparable(header: str) -> str:
    return " ".join(plain_words(header.lstrip("%#/ ")[:200]))


def meaning_of_name(name: str) -> Meaning | None:
    if name.strip().lower() in _PASSED_OVER:
        return Meaning(SKIPPED)
    meaning = meaning_of(name.strip())
    is_known = meaning.is_quantity or meaning.key in (SKIPPED, BUS_TYPE, BUS_VOLTAGE)
    return meaning if is_known and "=" not in name else None


def _part(text: str, tables: Collection[str], file: str) -> Part:
    def refusal(message: str) -> InputError:
        return InputError(Problem(file, "--columns", message))

    table, colon, rest = text.partition(":")
    is_addressed = bool(colon) and table.strip().casefold() in tables
    items = split_outside_brackets(rest if is_addressed else text, ",")
    pairs: list[tuple[str, str]] = []
    if len(split_outside_brackets(items[-1], "=")) > 1:
        start = ""  # of a header that holds commas
        for item in items:
            *header, name = split_outside_brackets(item, "=")
            if header and (item is items[-1] or not name.isdigit()):
                pairs.append((start + "=".join(header), name))
                start = ""
            else:
                start += f"{item},"
    elif colon and not is_addressed:
        raise refusal(f"no table is called {table!r}; there are {', '.join(sorted(tables))}")
    dialect = None if pairs else dialect_of(items)
    for name in [name for _, name in pairs] or items:
        if is_choice(name):
            raise refusal(f"write the right name in place of {name}")
        if not (meaning_of_name(name) or (dialect and dialect.meaning(name))):
            raise refusal(
                f"{name!r} is not a column name; give names in order, such as {EXAMPLE}, "
                "or pairs such as Header=p_kw; `skip` passes over a column"
            )
    address = table.strip().casefold() if is_addressed else None
    return Part(text, address, () if pairs else tuple(items), tuple(pairs))
