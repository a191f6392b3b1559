"""A reason to refuse a table that options can settle, with the answers that we would give."""

from dataclasses import dataclass, field

from capalloc_cli.model.errors import Problem
from capalloc_cli.readers.formats.tables.sheets.sheet import Row, Sheet

SAMPLE_ROWS = 3


@dataclass(frozen=True, eq=False)
class Sample:
    """A table's first rows, under the names that its columns have so far."""

    sheet: Sheet
    headers: tuple[str, ...]  # the file's own; none where the names are given in order
    names: tuple[str, ...]
    rows: list[Row]
    order: str = ""  # the text of --columns that gave the names in order


@dataclass(frozen=True)
class Naming:
    sample: Sample = field(compare=False)
    index: int
    name: str


@dataclass(frozen=True)
class Setting:
    key: str  # of TableOptions
    value: str


Answer = Naming | Setting


@dataclass(frozen=True)
class Question(Problem):
    """An answer that the file does not settle is an `advice.choice`."""

    answers: tuple[Answer, ...] = ()


def asking(problem: Problem, *answers: Answer) -> Question:
    return Question(problem.file, problem.place, problem.message, answers)


def is_about(problem: Problem, sheet: Sheet, column_index: int) -> bool:
    answers = problem.answers if isinstance(problem, Question) else ()
    return any(
        isinstance(answer, Naming) and answer.sample.sheet is sheet and answer.index == column_index
        for answer in answers
    )
