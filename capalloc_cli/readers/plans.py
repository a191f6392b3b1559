"""A plan from the user: as a line of text, in a saved result, or built in Python.

The text is like `12:200,61:200x2,"Mill Rd, 4":300@medium+heavy,remove c1`.
"""

import json
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.plan import Bank, Change, Plan
from capalloc_cli.model.result import RESULT_FORMAT
from capalloc_cli.readers.text import decode_text

NO_BANKS = "none"
MAX_COUNT = 10**6

_QUOTED = r'"(?:[^"\\]|\\.)*"'
_LEVEL = rf'\s*(?:{_QUOTED}\s*|[^\s",+][^",+]*)'
_LEVELS = rf"@(?P<levels>(?:{_LEVEL}(?:\+{_LEVEL})*)?)"
_ENTRY = re.compile(rf'(?:{_QUOTED}|[^,"]|")*')
_BANK = re.compile(
    rf'(?P<bus>{_QUOTED}\s*|[^":]+):\s*(?P<kvar>(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?)\s*(?:kvar\s*)?'
    rf"(?:[x×*]\s*(?P<count>\d{{1,9}})\s*)?(?:{_LEVELS})?",
    re.IGNORECASE | re.ASCII,
)
_NAME = rf'{_QUOTED}|[^\s":][^":]*?'
_CHANGE = re.compile(
    rf"remove\s+(?P<removed>{_NAME})|move\s+(?P<moved>{_NAME})\s+to\s+(?P<bus>{_NAME})",
    re.IGNORECASE,
)
_RETUNE = re.compile(rf"retune\s+(?P<name>{_NAME})\s*{_LEVELS}", re.IGNORECASE)
_PLAIN_NAME = re.compile(r"\w[\w.\-]*")
_CURE = (
    "write BUS:KVAR, BUS:KVARxCOUNT or, for a switched bank, BUS:KVAR@LEVEL+LEVEL, "
    'as in 12:200,61:200x2; for an existing bank, "move NAME to BUS", "remove NAME" or '
    '"retune NAME@LEVEL+LEVEL"; put a name that holds , : or + in double quotes ("A,1":200)'
)
_RESULT_CURE = "name a file that a study command wrote with --format json"

T = TypeVar("T")


def parse_plan(text: str) -> Plan:
    if text.strip().lower() in ("", NO_BANKS):
        return Plan()
    banks, changes, problems = [], [], []
    entries = [entry.strip() for entry in _ENTRY.findall(text) if entry.strip()]
    for number, entry in enumerate(entries, 1):
        try:
            if match := _CHANGE.fullmatch(entry):
                to_bus = match["bus"] and _name(match["bus"])
                changes.append(Change(_name(match["removed"] or match["moved"]), to_bus))
            elif match := _RETUNE.fullmatch(entry):
                changes.append(Change(_name(match["name"]), None, _levels(match["levels"])))
            else:
                banks.append(_parse_bank(entry))
        except ValueError as error:
            problems.append(Problem("--plan", f"entry {number}", f"{entry!r}: {error}"))
    if problems:
        raise InputError(*problems)
    return merged_plan(banks, changes)


def plan_to_text(plan: Plan) -> str:
    """What `parse_plan` reads back as the same plan."""
    entries = [*map(_bank_to_text, plan.banks), *map(_change_to_text, plan.changes)]
    return ",".join(entries) or NO_BANKS


def merged_plan(banks: Iterable[Bank], changes: Iterable[Change] = ()) -> Plan:
    """Identical banks on a bus as one entry with their count."""
    counts: Counter[tuple[str, float, tuple[str, ...] | None]] = Counter()
    for bank in banks:
        counts[bank.bus, bank.kvar, bank.on_levels] += bank.count
    merged = tuple(Bank(bus, kvar, count, on) for (bus, kvar, on), count in counts.items())
    return Plan(merged, tuple(changes))


def checked_plan(plan: Plan) -> Plan:
    """A plan that was built in Python, held to the rules of one given as text."""
    banks = []
    for bank in plan.banks:
        try:
            on_levels = None if bank.on_levels is None else tuple(bank.on_levels)
            banks.append(checked_bank(replace(bank, bus=str(bank.bus), on_levels=on_levels)))
        except ValueError as error:
            raise InputError(Problem("plan", repr(bank), str(error))) from None
    changes = [
        Change(
            str(change.name),
            None if change.to_bus is None else str(change.to_bus),
            None if change.on_levels is None else tuple(change.on_levels),
        )
        for change in plan.changes
    ]
    return merged_plan(banks, changes)


def checked_bank(bank: Bank) -> Bank:
    """The bank itself, or a ValueError that says why it cannot exist."""
    if not 0 < bank.kvar < math.inf:
        raise ValueError("the size must be a positive number of kvar")
    if not 1 <= bank.count <= MAX_COUNT or bank.count % 1:
        raise ValueError(f"the count must be a whole number from 1 to {MAX_COUNT:,}")
    return bank


def _parse_bank(entry: str) -> Bank:
    match = _BANK.fullmatch(entry)
    if match is None:
        raise ValueError(_CURE)
    levels = None if match["levels"] is None else _levels(match["levels"])
    count = int(match["count"] or 1)
    return checked_bank(Bank(_name(match["bus"]), float(match["kvar"]), count, levels))


def _levels(text: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(_name, re.findall(_LEVEL, text))))


def _name(text: str) -> str:
    text = text.strip()
    if not text.startswith('"'):
        return text
    try:
        return str(json.loads(text, strict=False))
    except ValueError:
        raise ValueError(r"within quotes, write a backslash as \\ and a quote as \"") from None


def _bank_to_text(bank: Bank) -> str:
    text = f"{_quoted(bank.bus)}:{repr(float(bank.kvar)).removesuffix('.0')}"
    if bank.count != 1:
        text += f"x{bank.count}"
    if bank.on_levels is not None:
        text += "@" + "+".join(map(_quoted, bank.on_levels))
    return text


def _change_to_text(change: Change) -> str:
    if change.on_levels is not None:
        return f"retune {_quoted(change.name)}@{'+'.join(map(_quoted, change.on_levels))}"
    if change.to_bus is None:
        return f"remove {_quoted(change.name)}"
    return f"move {_quoted(change.name)} to {_quoted(change.to_bus)}"


def _quoted(name: str) -> str:
    return name if _PLAIN_NAME.fullmatch(name) else json.dumps(name, ensure_ascii=False)


@dataclass(frozen=True)
class SavedResult:
    """A result that `--format json` wrote earlier."""

    name: str
    document: dict[str, Any]

    def plan(self) -> Plan:
        rows = self.document.get("plan")
        if not isinstance(rows, list):
            message = "there is no list of banks; name a result of allocate, ga or evaluate"
            raise InputError(Problem(self.name, "plan", message))
        changes = self._read("changes", self.document.get("changes") or [], _change)
        return merged_plan(self._read("plan", rows, _bank), filter(None, changes))

    def _read(self, key: str, rows: object, read_row: Callable[[object], T]) -> list[T]:
        if not isinstance(rows, list):
            raise InputError(Problem(self.name, key, f"{rows!r:.40} is not a list; {_RESULT_CURE}"))
        read, problems = [], []
        for index, row in enumerate(rows):
            try:
                read.append(read_row(row))
            except (ValueError, OverflowError) as error:
                problems.append(Problem(self.name, f"{key}[{index}]", f"{row!r:.200}: {error}"))
        if problems:
            raise InputError(*problems)
        return read


def read_saved_result(content: bytes, name: str) -> SavedResult:
    try:
        document = json.loads(decode_text(content, name))
    except json.JSONDecodeError as error:
        problem = Problem(name, f"line {error.lineno}", f"not JSON ({error.msg}); {_RESULT_CURE}")
        raise InputError(problem) from None
    except (RecursionError, ValueError):
        raise InputError(
            Problem(name, "", f"too deep or too long for a result; {_RESULT_CURE}")
        ) from None
    if not isinstance(document, dict) or "format" not in document:
        raise InputError(Problem(name, "", f"not a saved result; {_RESULT_CURE}"))
    if document["format"] != RESULT_FORMAT:
        message = (
            f"{document['format']!r:.40} is not format {RESULT_FORMAT}, "
            "which this release reads; use the release that wrote it"
        )
        raise InputError(Problem(name, "format", message))
    return SavedResult(name, document)


def _change(row: object) -> Change | None:
    match row:
        case {"action": "keep"}:
            return None
        case {"action": "remove", "name": str() | int() as name}:
            return Change(str(name))
        case {"action": "move", "name": str() | int() as name, "to_bus": str() | int() as bus}:
            return Change(str(name), str(bus))
        case {"action": "retune", "name": str() | int() as name, "on_levels": list(on_levels)}:
            return Change(str(name), None, tuple(map(str, on_levels)))
    raise ValueError(
        "give a `name` and an `action`: keep, remove, move with a `to_bus`, "
        "or retune with the list `on_levels`"
    )


def _bank(row: object) -> Bank:
    match row:
        case {"bus": str() | int() as bus, "kvar": int() | float() as kvar, **rest}:
            count, on_levels = rest.get("count", 1), rest.get("on_levels")
        case _:
            raise ValueError("a bank needs a `bus` and a number `kvar`")
    if isinstance(count, float) and count.is_integer():  # as jq or pandas may write it
        count = int(count)
    if type(count) is not int:
        raise ValueError("`count` must be a whole number")
    if not rest.get("switched", on_levels is not None):
        return checked_bank(Bank(str(bus), float(kvar), count))
    if not isinstance(on_levels, list):
        raise ValueError("a switched bank needs the list `on_levels`")
    return checked_bank(Bank(str(bus), float(kvar), count, tuple(map(str, on_levels))))
