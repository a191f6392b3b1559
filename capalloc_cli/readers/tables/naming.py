"""Giving columns their meanings: from the header, from other programs' headers, from --columns."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.readers.findings import is_choice
from capalloc_cli.readers.tables import vocabulary
from capalloc_cli.readers.tables.headers import (
    BUS_TYPE,
    BUS_VOLTAGE,
    RELEVANT,
    ROW_NUMBER,
    SKIPPED,
    UNKNOWN,
    Meaning,
    meaning_of,
    plain_words,
)
from capalloc_cli.readers.tables.sheets import Cells
from capalloc_cli.readers.tables.vocabulary import PER, UNITS

MATPOWER = "MATPOWER"

EXAMPLE = "from,to,r_ohm,x_ohm,p_kw,q_kvar"

_PIECE = re.compile(r""""[^"]*+"|\([^()]*+\)|\[[^\[\]]*+]|.""", re.DOTALL)
_PASSED_OVER = ("", "-", "_", SKIPPED, "ignore", "id", "no", "section", "branch", "line")


@dataclass(frozen=True, eq=False)
class Dialect:
    """The headers of one table of another program."""

    program: str
    table: str
    # Each column's spellings, parted by "|", and our name for it; for MATPOWER, in its order.
    columns: dict[str, str]
    recognises: Callable[[set[str]], object]  # whether headers of these spellings are its own

    @cached_property
    def _positions(self) -> dict[str, int]:
        spellings = enumerate(names.split("|") for names in self.columns)
        return {_plain(name): position for position, names in spellings for name in names}

    def position(self, header: str) -> int | None:
        return self._positions.get(_plain(header), self._positions.get(_without_unit(header)))

    def meaning(self, header: str) -> Meaning | None:
        """What the program means by a header; None if it is not one of its own."""
        position = self.position(header)
        if position is None:
            return None
        name = list(self.columns.values())[position]
        meaning = Meaning(RELEVANT) if name == RELEVANT else meaning_of(name)
        if not meaning.unit:
            return meaning
        if _plain(header) in self._positions:
            return replace(meaning, dialect=self.program)
        units = [term for term in _terms(header)[1:] if term in UNITS or term in PER]
        stated = meaning_of(" ".join((name.rpartition("_")[0], *units)))
        return stated if stated.key == meaning.key else None


def _skipped(words: str) -> dict[str, str]:
    return dict.fromkeys(words.split(), "skip")


MATPOWER_BUS = Dialect(
    MATPOWER,
    "bus",
    {
        "bus_i|bus|busid|busno": "bus",
        "type|bustype": "bus_type",
        "Pd": "p_mw",
        "Qd": "q_mvar",
        "Gs": "gs_mw",
        "Bs": "capacitor_mvar",
        "area|busarea": "skip",
        "Vm": "v_pu",
        "Va": "skip",
        "baseKV|base": "base_kv",
        **_skipped("zone Vmax Vmin lamp lamq muvmax muvmin"),
    },
    lambda words: {"pd", "qd"} <= words and words & {"gs", "bs", "busi", "basekv"},
)
MATPOWER_BRANCH = Dialect(
    MATPOWER,
    "branch",
    {
        "fbus|from|frombus": "from",
        "tbus|to|tobus": "to",
        "r|brr": "r_pu",
        "x|brx": "x_pu",
        "b|brb": "b_pu",
        "rateA|rate": "max_mva",
        "rateB": "skip",
        "rateC": "skip",
        "ratio|tap": RELEVANT,
        "angle|shift": RELEVANT,
        "status|brstatus": "closed",
        **_skipped("angmin angmax pf qf pt qt musf must muangmin muangmax"),
    },
    lambda words: words & {"r", "brr"} and ({"fbus", "tbus"} <= words or words & {"ratea", "brr"}),
)
MATPOWER_GEN = Dialect(
    MATPOWER,
    "gen",
    {
        "bus|genbus": "bus",
        "Pg": "generation_mw",
        "Qg": "generation_mvar",
        "Qmax": "skip",
        "Qmin": "skip",
        "Vg": RELEVANT,
        "mBase": "skip",
        "status|genstatus": "closed",
        **_skipped("Pmax Pmin pc1 pc2 qc1min qc1max qc2min qc2max rampagc ramp10 ramp30 rampq apf"),
        **_skipped("mupmax mupmin muqmax muqmin"),
    },
    lambda words: {"pg", "qg", "vg"} <= words and "pd" not in words,
)
_PYPSA_LINES = Dialect(
    "PyPSA",
    "lines",
    {
        "bus0": "from",
        "bus1": "to",
        "r": "r_ohm",
        "x": "x_ohm",
        "b": "b_siemens",
        "g": "g_siemens",
        "snom": "max_mva",
        "active": "closed",
        "vnom": "base_kv",
        "type": RELEVANT,  # a standard type replaces r and x, and only then do the next two count
        **_skipped("length numparallel carrier subnetwork snomopt snommin snommax snomextendable"),
        **_skipped("smaxpu capitalcost buildyear lifetime terrainfactor vangmin vangmax"),
        **_skipped("rpu xpu bpu gpu rpueff xpueff"),
    },
    lambda words: {"bus0", "bus1"} <= words,
)
_PYPSA_LOADS = Dialect(
    "PyPSA",
    "loads",
    {"pset": "p_mw", "qset": "q_mvar", **_skipped("carrier type")},
    lambda words: "pset" in words,
)
_DIALECTS = (MATPOWER_BUS, MATPOWER_BRANCH, MATPOWER_GEN, _PYPSA_LINES, _PYPSA_LOADS)


def dialect_of(headers: Sequence[str]) -> Dialect | None:
    words = {form(header) for header in headers for form in (_plain, _without_unit)}
    return next((dialect for dialect in _DIALECTS if dialect.recognises(words)), None)


@lru_cache(maxsize=4096)
def _terms(header: str) -> list[str]:
    return plain_words(header.lstrip("%#/ ")[:100])


def _plain(header: str) -> str:
    return "".join(_terms(header))


def _without_unit(header: str) -> str:
    terms = _terms(header)
    return "".join(terms[:1] + [t for t in terms[1:] if t not in UNITS and t not in PER])


def matpower_header(rows: Sequence[Cells]) -> list[str] | None:
    """MATPOWER's header for rows of numbers that are laid out as one of its matrices."""
    try:
        numbers = np.array(rows[:1000], float).T
    except (ValueError, TypeError):
        return None
    width = len(numbers)

    def is_among(column: int, *values: int) -> bool:
        return bool(np.isin(numbers[column], values).all())

    def is_voltage(column: int) -> bool:
        return bool((abs(numbers[column] - 1) < 0.5).all())

    if width in (13, 17) and is_among(1, 1, 2, 3, 4) and is_voltage(7) and is_voltage(11):
        dialect = MATPOWER_BUS
    elif width in (10, 21, 25) and is_voltage(5) and is_among(7, 0, 1) and (numbers[6] > 0).all():
        dialect = MATPOWER_GEN
    elif width in (11, 13, 17, 21) and is_among(10, 0, 1) and numbers[10].mean() > 0.5:
        dialect = MATPOWER_BRANCH
    else:
        return None
    if dialect is MATPOWER_BRANCH and ((numbers[:2] % 1).any() or (abs(numbers[8]) > 2).any()):
        return None
    return [words.partition("|")[0] for words in dialect.columns][:width]


@dataclass(frozen=True)
class Column:
    index: int
    header: str
    meaning: Meaning
    is_renamed: bool = False  # by a pair in --columns

    @property
    def key(self) -> str:
        return self.meaning.key

    @property
    def title(self) -> str:
        """The header without a comment mark, short enough to show."""
        return " ".join(self.header.lstrip("%#/ ")[:80].split())

    def __str__(self) -> str:
        return f"column {self.title!r}" if self.title else f"column {self.index + 1}"


@dataclass(frozen=True)
class ColumnNames:
    """What --columns says between two semicolons; or all that it says of one sheet."""

    text: str = ""  # as typed
    table: str | None = None  # the name before the colon, in lower case
    names: tuple[str, ...] = ()  # in order: they replace the first header, or stand in for one
    pairs: tuple[tuple[str, str], ...] = ()  # a header and its name; a later pair wins

    def given_columns(self) -> list[Column]:
        return self.columns_under(self.names, are_names=True)

    def columns_under(self, headers: Sequence[str], *, are_names: bool = False) -> list[Column]:
        dialect = dialect_of(headers)
        pairs = [(comparable(header), name) for header, name in self.pairs]
        is_title = sum(map(bool, headers)) < 2
        columns = []
        for index, header in enumerate(headers):
            forms = {comparable(header), "" if is_title else f"column {index + 1}"} if pairs else ()
            if names := [name for form, name in pairs if form and form in forms]:
                meaning = _meaning_of_name(names[-1])
            else:
                meaning = dialect.meaning(header) if dialect else None
            meaning = meaning or (_meaning_of_name(header) if are_names else None)
            columns.append(Column(index, header, meaning or meaning_of(header), bool(names)))
        return _settled(columns)


def parse_columns(text: str | None, tables: Collection[str], file: str) -> list[ColumnNames]:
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


def _meaning_of_name(name: str) -> Meaning | None:
    if name.strip().lower() in _PASSED_OVER:
        return Meaning(SKIPPED)
    meaning = meaning_of(name.strip())
    is_known = meaning.is_quantity or meaning.key in (SKIPPED, BUS_TYPE, BUS_VOLTAGE)
    return meaning if is_known and "=" not in name else None


def _part(text: str, tables: Collection[str], file: str) -> ColumnNames:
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
        if not (_meaning_of_name(name) or (dialect and dialect.meaning(name))):
            raise refusal(
                f"{name!r} is not a column name; give names in order, such as {EXAMPLE}, "
                "or pairs such as Header=p_kw; `skip` passes over a column"
            )
    address = table.strip().casefold() if is_addressed else None
    return ColumnNames(text, address, () if pairs else tuple(items), tuple(pairs))


def _with_c_for_carga(columns: list[Column]) -> list[Column]:
    """Beside Pc, and with no other load, Qc is a load's and not a capacitor's."""
    if any(column.key in ("p_kw", "q_kvar") for column in columns):
        return columns
    pair = {
        column.index: replace(column, meaning=meaning_of(column.title[0] + column.title[2:]))
        for column in columns
        if column.key != SKIPPED and re.match(r"[pq]c\b", column.title, re.IGNORECASE)
    }
    return _with_pair(columns, pair, ["p_kw", "q_kvar"])


def _with_short_ends(columns: list[Column]) -> list[Column]:
    """Take a pair such as SE and RE for the sending and the receiving end."""
    if any(column.key in ("from", "to") for column in columns):
        return columns
    ends = {
        column.index: replace(column, meaning=Meaning(key))
        for column in columns
        if column.key in (UNKNOWN, RELEVANT) and 1 < len(column.header) < 20
        for key, names in (("from", vocabulary.SHORT_FROM), ("to", vocabulary.SHORT_TO))
        if (terms := set(plain_words(column.title)) - vocabulary.BUS) and terms <= names
    }
    return _with_pair(columns, ends, ["from", "to"])


def _with_pair(columns: list[Column], pair: dict[int, Column], keys: list[str]) -> list[Column]:
    is_pair = sorted(column.key for column in pair.values()) == keys
    return [pair.get(column.index, column) for column in columns] if is_pair else columns


def _settled(columns: list[Column]) -> list[Column]:
    """Settle the headers whose meaning depends on the others."""
    columns = _with_short_ends(_with_c_for_carga(columns))
    keys = {column.key for column in columns}
    changes = {ROW_NUMBER: UNKNOWN if keys & {"from", "to", "bus"} else "bus"}
    if "from" in keys and "to" not in keys:
        changes["bus"] = "to"  # a bus and its parent
    settled = []
    for column in columns:
        key = changes.get(column.key, column.key)
        # Beside loads, a lone "Source" or "T" describes the row: it is no end of a line.
        if key in ("from", "to") and not keys & {"r_ohm", "x_ohm"} and not {"from", "to"} <= keys:
            key = column.key if column.key == "bus" else UNKNOWN
        if "bus" in keys and "from" not in keys and not column.is_renamed:
            key = _of_a_bus(column, keys) or key
        settled.append(replace(column, meaning=replace(column.meaning, key=key)))
    return settled


def _of_a_bus(column: Column, keys: set[str]) -> str | None:
    """Beside a bus, and with no lines, a type is the bus's and X is a coordinate."""
    terms = plain_words(column.title)
    if len(terms) == 1 and terms[0] in vocabulary.TYPE and column.key == UNKNOWN:
        return BUS_TYPE
    return SKIPPED if terms in (["x"], ["y"]) and "r_ohm" not in keys else None
