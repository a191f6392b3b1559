"""From the questions that reading raised to the options that settle all of them.

The files are read again with each round of answers, so the advice is known to get further.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from capalloc_cli.model.errors import Problem
from capalloc_cli.readers.findings import advice, first_choice, is_choice
from capalloc_cli.readers.tables.naming import comparable, split_outside_brackets
from capalloc_cli.readers.tables.table import Naming, Sample, answers_of, label_of

_MOST_ROUNDS = 8
_STAND_INS = {"base_kv": "13.8", "base_mva": "100"}  # to find what else is open
_IN_FULL = {"r": "r_ohm", "x": "x_ohm", "p": "p_kw", "q": "q_kvar"}
_PLAIN_HEADER = re.compile(r"(?:[^\[\]()<>\"=;:!]|\([^\[\]()<>\"!]*+\)|\[[^\[\]()<>\"!]*+\])++")
_WIDEST_CELL = 24
_MOST_COLUMNS_SHOWN = 24

Reader = Callable[[dict[str, str]], Sequence[Problem]]


def advised(problems: Sequence[Problem], columns: str | None, read: Reader | None) -> list[Problem]:
    """The problems, those that lie behind them, and the advice.

    `read` gives the problems that are left with other values of the network's keys.
    """
    draft = _Draft([part for part in split_outside_brackets(columns or "", ";") if part])
    found = list(problems)
    left = problems
    for _ in range(_MOST_ROUNDS):
        if not draft.take(left) or read is None or "loads" in draft.settings:
            break
        left = read(draft.trial())
        if any(problem.place in ("--columns", "--sheet") for problem in left):
            return list(problems)
        found += [problem for problem in left if problem not in found and answers_of(problem)]
    if not draft.options():
        return list(problems)
    return [*found, advice(*draft.options(), preview=draft.preview())]


@dataclass
class _Renamed:
    sample: Sample
    names: dict[int, str] = field(default_factory=dict)

    def all_names(self, *, in_full: bool) -> list[str]:
        names = [self.names.get(index, name) for index, name in enumerate(self.sample.names)]
        return [_IN_FULL.get(name, name) for name in names] if in_full else names

    def text(self, *, in_full: bool) -> str:
        """As --columns takes it. A bare `p` in a pair stays, so that its unit is still checked."""
        sample = self.sample
        if sample.headers:
            items = [f"{self._header(index)}={name}" for index, name in sorted(self.names.items())]
        else:
            items = self.all_names(in_full=in_full)
        return (f"{sample.sheet.label}:" if sample.sheet.label else "") + ",".join(items)

    def _header(self, index: int) -> str:
        header = " ".join(self.sample.headers[index].lstrip("%#/ ").split())
        forms = list(map(comparable, self.sample.headers))
        is_unique = forms[index] and forms.count(forms[index]) == 1
        is_plain = len(header) < 80 and header.isprintable() and _PLAIN_HEADER.fullmatch(header)
        return header if is_unique and is_plain else f"column {index + 1}"

    def preview(self) -> list[str]:
        sheet = self.sample.sheet
        names = [
            first_choice(name) + "?" * is_choice(name) for name in self.all_names(in_full=True)
        ]
        rows = [*filter(None, [self.sample.headers]), names, *self.sample.rows]
        cells = [[_shown(cell) for cell in row[:_MOST_COLUMNS_SHOWN]] for row in rows]
        widths = [max(len(row[i]) for row in cells if i < len(row)) for i in range(len(cells[0]))]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in cells]
        return [f"{sheet.full_title} would be read as:", *(f"  {line}" for line in lines), ""]


def _shown(cell: object) -> str:
    text = (
        label_of(float(f"{cell:.6g}")) if isinstance(cell, float) else " ".join(str(cell).split())
    )
    return text[:_WIDEST_CELL]


@dataclass
class _Draft:
    own_parts: list[str]  # the user's --columns
    tables: dict[object, _Renamed] = field(default_factory=dict)
    settings: dict[str, str] = field(default_factory=dict)
    shown: list[_Renamed] = field(default_factory=list)

    def take(self, problems: Sequence[Problem]) -> bool:
        """Whether their answers add anything. What is left to the user stays so."""
        before = self.trial()
        for answer in (a for p in problems for a in answers_of(p)):
            if isinstance(answer, Sample):
                self.shown = [_Renamed(answer)]
            elif isinstance(answer, Naming):
                sample = answer.sample
                key = (sample.sheet.file, sample.sheet.name, sample.headers)
                table = self.tables.setdefault(key, _Renamed(sample))
                self.own_parts = [part for part in self.own_parts if part != sample.order]
                earlier = table.names.get(answer.index, "")
                if not is_choice(earlier) and (earlier != "skip" or not sample.headers):
                    table.names[answer.index] = answer.name
            elif not is_choice(earlier := self.settings.get(answer.key, "")):
                self.settings[answer.key] = answer.value
            elif answer.key == "sheet":  # keep the earlier choice open beside the new one
                chosen = {first_choice(name): name for name in earlier.split(",")}
                names = [chosen.get(name, name) for name in answer.value.split(",")]
                self.settings["sheet"] = ",".join(names)
        return self.trial() != before

    def trial(self) -> dict[str, str]:
        parts = self._parts(in_full=False)
        values = self.settings | ({"columns": ";".join(parts)} if parts else {})
        is_open = any(map(is_choice, values.values()))
        return {"confirmed": str(is_open)} | {
            key: _STAND_INS.get(key, first_choice(value)) if is_choice(value) else value
            for key, value in values.items()
        }

    def options(self) -> list[tuple[str, str]]:
        flags = [
            ("--set", f"{key}={value}") if "." in key else ("--" + key.replace("_", "-"), value)
            for key, value in self.settings.items()
        ]
        parts = self._parts(in_full=True) if self.tables else []
        return [*flags, *(("--columns", part) for part in parts)]

    def preview(self) -> list[str]:
        return [line for table in (*self.shown, *self.tables.values()) for line in table.preview()]

    def _parts(self, *, in_full: bool) -> list[str]:
        return [*self.own_parts, *(table.text(in_full=in_full) for table in self.tables.values())]
