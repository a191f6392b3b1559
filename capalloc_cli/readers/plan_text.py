"""A plan as one line of text: `12:200,61:200x2,"Mill Rd, 4":300@medium+heavy`."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.plan import Bank, Plan

NO_BANKS = "none"
MAX_COUNT = 10**6

_QUOTED = r'"(?:[^"\\]|\\.)*"'
_LEVEL = rf'\s*(?:{_QUOTED}\s*|[^\s",+][^",+]*)'
_ENTRY = re.compile(rf'(?:{_QUOTED}|[^,"]|")*')
_BANK = re.compile(
    rf'(?P<bus>{_QUOTED}\s*|[^":]+):\s*(?P<kvar>(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?)\s*(?:kvar\s*)?'
    rf"(?:[x×*]\s*(?P<count>\d{{1,9}})\s*)?(?:@(?P<levels>(?:{_LEVEL}(?:\+{_LEVEL})*)?))?",
    re.IGNORECASE | re.ASCII,
)
_PLAIN_NAME = re.compile(r"\w[\w.\-]*")
_CURE = (
    "write BUS:KVAR, BUS:KVARxCOUNT or, for a switched bank, BUS:KVAR@LEVEL+LEVEL, "
    'as in 12:200,61:200x2; put a name that holds , : or + in double quotes ("A,1":200)'
)


def parse_plan(text: str) -> Plan:
    if text.strip().lower() in ("", NO_BANKS):
        return Plan()
    banks, problems = [], []
    entries = [entry.strip() for entry in _ENTRY.findall(text) if entry.strip()]
    for number, entry in enumerate(entries, 1):
        try:
            banks.append(_parse_bank(entry))
        except ValueError as error:
            problems.append(Problem("--plan", f"entry {number}", f"{entry!r}: {error}"))
    if problems:
        raise InputError(*problems)
    return merged_plan(banks)


def plan_to_text(plan: Plan) -> str:
    """What `parse_plan` reads back as the same plan."""
    return ",".join(map(_bank_to_text, plan.banks)) or NO_BANKS


def merged_plan(banks: Iterable[Bank]) -> Plan:
    """Identical banks on a bus as one entry with their count."""
    counts: Counter[tuple[str, float, tuple[str, ...] | None]] = Counter()
    for bank in banks:
        counts[bank.bus, bank.kvar, bank.on_levels] += bank.count
    return Plan(tuple(Bank(bus, kvar, count, on) for (bus, kvar, on), count in counts.items()))


def checked_plan(plan: Plan) -> Plan:
    """A plan that was built in Python, held to the rules of one given as text."""
    banks = []
    for bank in plan.banks:
        try:
            on_levels = None if bank.on_levels is None else tuple(bank.on_levels)
            banks.append(checked_bank(replace(bank, bus=str(bank.bus), on_levels=on_levels)))
        except ValueError as error:
            raise InputError(Problem("plan", repr(bank), str(error))) from None
    return merged_plan(banks)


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
    levels = None
    if match["levels"] is not None:
        levels = tuple(dict.fromkeys(map(_name, re.findall(_LEVEL, match["levels"]))))
    count = int(match["count"] or 1)
    return checked_bank(Bank(_name(match["bus"]), float(match["kvar"]), count, levels))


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


def _quoted(name: str) -> str:
    return name if _PLAIN_NAME.fullmatch(name) else json.dumps(name, ensure_ascii=False)
