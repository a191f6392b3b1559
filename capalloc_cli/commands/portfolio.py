"""The `portfolio` command: one budget over many feeders, whose searches are kept for the next."""

import ctypes
import hashlib
import json
import math
import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from capalloc_cli import __version__
from capalloc_cli.commands import options
from capalloc_cli.commands.options import Reading, Stopping, reading_options
from capalloc_cli.commands.process import Exit
from capalloc_cli.commands.streams import progress_bar, send_data, send_tables, tell
from capalloc_cli.commands.workers import Task, Workers, piped_case, workers_options
from capalloc_cli.model.errors import InputError, Problem
from capalloc_cli.model.words import counted
from capalloc_cli.reports.files import check_outputs, write_file, writing

if TYPE_CHECKING:
    from capalloc_cli.api import Case
    from capalloc_cli.model.portfolio import Feeder, FeederOptions


def _budget(ctx: click.Context, param: click.Parameter, text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text)
    raise click.BadParameter(f"{text!r} is not an amount; write it like 250000, with no commas")


@click.command()
@click.argument("cases", metavar="CASE...", nargs=-1, required=True, type=options.CASE)
@click.option(
    "--budget", required=True, metavar="MONEY", callback=_budget, help="The most to invest in all."
)
@workers_options
@click.option(
    "--cache",
    type=options.FILE,
    metavar="FOLDER",
    help="Where the searches are kept; by default ~/.cache/capalloc/portfolio.",
)
@options.stopping_options
@options.format_option("table")
@options.output_option
@options.report_option
@options.quiet_option
@reading_options
def portfolio(
    cases: tuple[str, ...],
    budget: float,
    workers: Workers,
    cache: Path | None,
    stopping: Stopping,
    format: str | None,
    output: Path | None,
    report: Path | None,
    quiet: bool,
    reading: Reading,
) -> None:
    """The best use of one budget over many feeders.

    Each feeder is searched at each level of spending, and one plan a feeder is chosen. The
    searches are kept, so another budget, or the same command after a kill, does not repeat them.
    """
    from capalloc_cli.methods.workflows.portfolio import choose
    from capalloc_cli.reports import portfolio as reports

    outputs = tuple(filter(None, [output, report]))
    check_outputs(outputs, filter(None, [*map(Path, cases), reading.study, reading.loads]))
    if report:
        from capalloc_cli.reports.html import require_plotting

        require_plotting()
    cases, notes = _each_once(cases)
    kept, piped = Cache.at(cache), piped_case(cases)
    tasks = [
        FeederTask(case, reading, piped if case == "-" else None, name, asdict(stopping), kept)
        for case, name in zip(cases, _names(cases), strict=True)
    ]
    feeders = _search(tasks, workers, outputs, quiet)
    with _standard_output_shut():
        chosen = choose(feeders, budget)
    notes += _common_notes(feeders)
    for note in () if quiet else notes:
        tell("note", note)

    form = options.format_for(format, output, "table")
    if form == "table":
        from capalloc_cli.reports.terminal import draw

        send_tables(draw(*reports.paragraphs(chosen)), output)
    elif form == "csv":
        send_data(reports.work_list(chosen), output)
    else:
        settings = {"set": reading.overrides, "study": reading.study, **asdict(stopping)}
        provenance = {"version": __version__, "options": settings}
        send_data(reports.to_json(chosen, notes, provenance), output)
    if report:
        from capalloc_cli.reports.html.portfolio import render_portfolio

        write_file(report, render_portfolio(chosen, notes, __version__))
        if not quiet:
            tell("note", f"wrote {report}")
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


@dataclass(frozen=True)
class Cache:
    """A file for each feeder's searches, named by a hash of all that decides them."""

    folder: Path
    program: str  # a hash of the source: two builds of one version may give other plans

    @staticmethod
    def at(folder: Path | None) -> "Cache":
        digest = hashlib.sha256()
        for path in sorted(Path(__file__).parents[1].rglob("*.py")):
            digest.update(path.read_bytes())
        if folder:
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        return Cache(folder or Path(home, "capalloc", "portfolio"), digest.hexdigest())

    def path(self, *inputs: object) -> Path:
        key = hashlib.sha256(ascii([self.program, *inputs]).encode()).hexdigest()
        return self.folder / f"{key[:32]}.json"


@dataclass(frozen=True)
class Searched:
    feeder: "Feeder"
    files: tuple[Path, ...] = ()  # that it was read from
    is_new: bool = False


@dataclass(frozen=True)
class FeederTask(Task[Searched]):
    name: str
    settings: Mapping[str, Any]  # of each search
    cache: Cache

    def known(self, case: "Case") -> Searched | None:
        from pydantic import TypeAdapter

        from capalloc_cli.model.portfolio import FeederOptions

        try:
            kept = json.loads(self._path(case.input_hash).read_bytes())
            return self._searched(
                case, TypeAdapter(FeederOptions).validate_python(kept), is_new=False
            )
        except (OSError, ValueError):  # none yet, or a damaged one
            return None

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
        with writing(self.cache.folder):
            self.cache.folder.mkdir(parents=True, exist_ok=True)
        write_file(self._path(feeder.input_hash), json.dumps(asdict(feeder.options)))

    def _path(self, input_hash: str) -> Path:
        return self.cache.path(input_hash, self.settings)

    def _searched(self, case: "Case", found: "FeederOptions", *, is_new: bool) -> Searched:
        from capalloc_cli.model.portfolio import Feeder

        facts = case.study.costs, case.notes, case.warnings, case.input_hash
        return Searched(Feeder(self.case, self.name, found, "", *facts), case.files, is_new)


def _search(
    tasks: Sequence[FeederTask], workers: Workers, outputs: Sequence[Path], quiet: bool
) -> list["Feeder"]:
    feeders: dict[int, Feeder] = {}
    first, reused, can_keep = None, 0, True
    with workers.runner() as run, run(tasks) as outcomes, progress_bar(wanted=not quiet) as show:
        show("feeders", 0, len(tasks))
        for index, searched in outcomes:
            feeders[index] = feeder = searched.feeder
            show("feeders", len(feeders), len(tasks))
            if feeder.error:
                continue
            reused += not searched.is_new
            try:
                if searched.is_new and can_keep:
                    tasks[index].keep(feeder)
            except InputError as error:
                tell("warning", f"{error}; the searches are not kept (--cache names a folder)")
                can_keep = False
            check_outputs(outputs, searched.files)
            _refuse_other_money(first := first or feeder, feeder)
    if not quiet:
        failed = sum(bool(feeder.error) for feeder in feeders.values())
        counts = {"searched": len(tasks) - reused - failed, "kept from an earlier run": reused}
        counts["failed"] = failed
        tell("feeders", ", ".join(f"{n:,} {words}" for words, n in counts.items() if n))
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
    """Without those that lead to the file of an earlier one, and a note on each of them."""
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
    """Those on what was assumed. The rest are each feeder's own, and go with its row."""
    counts = Counter(note for feeder in feeders for note in feeder.notes)
    return [
        f"{counted(count, 'feeder')}: {note}"
        for note, count in counts.items()
        if note.startswith("Assumed")
    ]


@contextmanager
def _standard_output_shut() -> Iterator[None]:
    """Some versions of HiGHS print lines of their own, which would spoil the JSON."""
    kept = os.dup(1)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        with suppress(OSError, TypeError):
            ctypes.CDLL(None).fflush(None)
        os.dup2(kept, 1)
        os.close(kept)
