"""The `portfolio` command: one budget over many feeders, whose searches are kept for the next."""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from capalloc_cli.commands import options
from capalloc_cli.commands.options import Reading, case_command
from capalloc_cli.commands.outputs import (
    Exit,
    Outputs,
    standard_output_shut,
    tell,
    write_file,
    writing,
)
from capalloc_cli.commands.workers import Task, piped_cases, task_runner
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.words import counted

if TYPE_CHECKING:
    from capalloc_cli.api import Case
    from capalloc_cli.model.portfolio import Feeder, FeederOptions

_BUDGET = click.Option(
    ["--budget"], required=True, type=options.money, help="The most to invest in all."
)
_CACHE = click.Option(
    ["--cache"],
    type=options.FILE,
    metavar="FOLDER",
    help="Where the searches are kept; by default ~/.cache/capalloc/portfolio.",
)


@case_command(
    options.CASES,
    _BUDGET,
    *options.WORKERS,
    _CACHE,
    *options.STOPPING,
    options.format_option("table"),
    options.OUTPUT,
    options.REPORT,
    options.QUIET,
)
def portfolio(
    cases: Sequence[str],
    budget: float,
    jobs: int | None,
    scheduler: str | None,
    cache: Path | None,
    reading: Reading,
    outputs: Outputs,
    **settings: Any,
) -> None:
    """The best use of one budget over many feeders.

    Each feeder is searched at each level of spending, and one plan a feeder is chosen. The
    searches are kept, so another budget, or the same command after a kill, does not repeat them.
    """
    from capalloc_cli.methods.workflows.portfolio import choose
    from capalloc_cli.reports import portfolio as reports

    outputs.refuse_unwritable([*map(Path, cases), reading["study"], reading["loads"]])
    cases, notes = _each_once(cases)
    folder, program, piped = _cache_folder(cache), _source_hash(), piped_cases(cases)
    tasks = [
        FeederTask(case, reading, settings, piped.get(case), name, folder, program)
        for case, name in zip(cases, _names(cases), strict=True)
    ]
    with task_runner(jobs, scheduler, "feeders", show_progress=not outputs.quiet) as run:
        feeders = _collect(tasks, run(tasks), outputs)
    with standard_output_shut():
        chosen = choose(feeders, budget)
    notes += _common_notes(feeders)
    outputs.note(*notes)

    form = outputs.format_or("table")
    if form == "table":
        outputs.send_paragraphs(reports.paragraphs(chosen))
    elif form == "csv":
        outputs.send_data(reports.work_list(chosen))
    else:
        given = {"set": reading["overrides"], "study": reading["study"], **settings}
        outputs.send_data(reports.to_json(chosen, notes, given))
    if outputs.report:
        from capalloc_cli.reports.html.page import render_portfolio

        write_file(outputs.report, render_portfolio(chosen, notes))
        outputs.note(f"wrote {outputs.report}")
    for warning in reports.warnings(chosen):
        tell("warning", warning)
    failures = reports.failures(chosen)
    for failure in failures:
        tell("error", failure)
    if not chosen.is_funded:
        tell("error", reports.shortfall_words(chosen))
        click.get_current_context().exit(Exit.NO_SOLUTION)
    if failures:
        click.get_current_context().exit(Exit.FAILED)


def _cache_folder(given: Path | None) -> Path:
    """One that the user names must be writable. The default one may fail later, with a warning."""
    if given is None:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        return Path(home, "capalloc", "portfolio")
    with writing(given):
        given.mkdir(parents=True, exist_ok=True)
    return given


def _source_hash() -> str:
    """Two builds of one version may give other plans."""
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


@dataclass(frozen=True)
class Searched:
    feeder: "Feeder"
    files: tuple[Path, ...] = ()  # that it was read from
    is_new: bool = False


@dataclass(frozen=True)
class FeederTask(Task[Searched]):
    name: str
    cache: Path
    source_hash: str

    def known(self, case: "Case") -> Searched | None:
        from pydantic import TypeAdapter

        from capalloc_cli.model.portfolio import FeederOptions

        try:
            kept = json.loads(self._path(case.input_hash).read_bytes())
            found = TypeAdapter(FeederOptions).validate_python(kept)
        except (OSError, ValueError):  # none yet, or a damaged one
            return None
        return self._searched(case, found, is_new=False)

    def solve(self, case: "Case") -> Searched:
        from capalloc_cli.api import recorded
        from capalloc_cli.methods.workflows.portfolio import feeder_options
        from capalloc_cli.reports.portfolio import limit_words, work_order

        alone = replace(case, warnings=())  # the feeder carries its own, once
        found = feeder_options(
            case.study,
            describe=lambda result: work_order(recorded(result, alone)),
            explain=limit_words,
            **self.settings,
        )
        return self._searched(case, found, is_new=True)

    def failed(self, message: str) -> Searched:
        from capalloc_cli.model.portfolio import Feeder

        return Searched(Feeder(self.case, self.name, error=message.replace("\n", " | ")))

    def keep(self, feeder: "Feeder") -> None:
        with writing(self.cache):
            self.cache.mkdir(parents=True, exist_ok=True)
        write_file(self._path(feeder.input_hash), json.dumps(asdict(feeder.options)))

    def _path(self, input_hash: str) -> Path:
        """Named by a hash of all that decides the feeder's searches."""
        key = hashlib.sha256(ascii([self.source_hash, input_hash, self.settings]).encode())
        return self.cache / f"{key.hexdigest()[:32]}.json"

    def _searched(self, case: "Case", found: "FeederOptions", *, is_new: bool) -> Searched:
        from capalloc_cli.model.portfolio import Feeder

        facts = case.study.costs, case.notes, case.warnings, case.input_hash
        return Searched(Feeder(self.case, self.name, found, "", *facts), case.files, is_new)


def _collect(
    tasks: Sequence[FeederTask], outcomes: Iterable[tuple[int, Searched]], outputs: Outputs
) -> list["Feeder"]:
    """The feeders in the tasks' order. Each new search is kept as soon as it ends."""
    feeders: dict[int, Feeder] = {}
    counts = {"searched": 0, "kept from an earlier run": 0, "failed": 0}
    first, can_keep = None, True
    for index, searched in outcomes:
        feeders[index] = feeder = searched.feeder
        if feeder.error:
            counts["failed"] += 1
            continue
        counts["searched" if searched.is_new else "kept from an earlier run"] += 1
        try:
            if searched.is_new and can_keep:
                tasks[index].keep(feeder)
        except InputError as error:
            tell("warning", f"{error}; the searches are not kept (--cache names a folder)")
            can_keep = False
        outputs.refuse_unwritable(searched.files)
        _refuse_other_money(first := first or feeder, feeder)
    outputs.note(", ".join(f"{n:,} {words}" for words, n in counts.items() if n), kind="feeders")
    return [feeders[index] for index in range(len(tasks))]


def _refuse_other_money(first: "Feeder", other: "Feeder") -> None:
    for key in ("currency", "horizon_years"):
        one, own = getattr(first.costs, key), getattr(other.costs, key)
        if one != own:
            message = (
                f"{own} here, but {one} in {first.case}, so their savings cannot be added; "
                f"give all the same with --study or --set costs.{key}=..."
            )
            raise InputError(Problem(other.case, f"costs.{key}", message))


def _each_once(cases: Sequence[str]) -> tuple[tuple[str, ...], list[str]]:
    """The cases without those that lead to an earlier one's file, and a note on each of those."""
    first: dict[object, str] = {}
    notes = []
    for case in cases:
        identity: object = os.path.realpath(case)
        with suppress(OSError):
            status = os.stat(case)
            identity = (status.st_dev, status.st_ino) if status.st_ino else identity
        if identity in first:
            notes.append(f"{case} is the same file as {first[identity]}, and is counted once.")
        first.setdefault(identity, case)
    return tuple(first.values()), notes


def _names(cases: Sequence[str]) -> list[str]:
    """The shortest end of each path that tells it from the others. A file name that many share,
    as Master.dss, says nothing, so such a feeder takes its folder's."""
    paths = [Path(os.path.abspath(case)) for case in cases]
    shared = Counter(path.name.lower() for path in paths)
    parts = [
        path.parent.parts
        if path.stem.lower() == "master" or shared[path.name.lower()] > 1
        else (*path.parent.parts, path.stem)
        for path in paths
    ]
    ends = Counter(own[-length:] for own in parts for length in range(1, len(own) + 1))
    return [
        next(("/".join(own[-n:]) for n in range(1, len(own)) if ends[own[-n:]] == 1), case)
        for own, case in zip(parts, cases, strict=True)
    ]


def _common_notes(feeders: Sequence["Feeder"]) -> list[str]:
    """The notes on what was assumed. The rest are each feeder's own, and go with its row."""
    counts = Counter(note for feeder in feeders for note in feeder.notes)
    return [
        f"{counted(count, 'feeder')}: {note}"
        for note, count in counts.items()
        if note.startswith("Assumed")
    ]
