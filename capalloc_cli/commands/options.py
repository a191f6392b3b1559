"""The options that commands share, each set gathered into one argument."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import click

from capalloc_cli.model.settings import DEFAULT_GAP, DEFAULT_TOLERANCE

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

# Readers tell a missing or unreadable file in their own words; this type gives completion.
FILE = click.Path(path_type=Path, readable=False)
CASE = click.Path(readable=False, allow_dash=True)

_FORMAT_OF_SUFFIX = {".json": "json", ".jsonl": "json", ".csv": "csv"}


class _Fraction(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    name = "fraction"

    def convert(self, value: Any, param: Any, ctx: Any) -> float:
        text = str(value).strip()
        fraction = _number(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
        if not 0 <= fraction < 1:
            self.fail(f"{text!r} is not a fraction below 1; write 0.001 or 0.1%", param, ctx)
        return fraction


class Positive(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    name = "number"

    def convert(self, value: Any, param: Any, ctx: Any) -> float:
        if not 0 < _number(value) < math.inf:
            self.fail(f"{value!r} is not a positive number; write it like 13.8", param, ctx)
        return _number(value)


class _Populations(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    name = "N[,N...]"

    def convert(self, value: Any, param: Any, ctx: Any) -> tuple[int, ...]:
        size = click.IntRange(2, 100_000)
        return tuple(size(part, param, ctx) for part in str(value).split(","))


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def gathered(argument: str, group: type[Any], *options: Decorator) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def gather(**values: Any) -> Any:
            own = {field.name: values.pop(field.name) for field in fields(group)}
            return command(**values, **{argument: group(**own)})

        decorated: Callable[..., Any] = gather
        for option in reversed(options):
            decorated = option(decorated)
        return decorated

    return decorate


def format_for(chosen: str | None, output: Path | None, default: str) -> str:
    return chosen or _FORMAT_OF_SUFFIX.get(output.suffix.lower() if output else "", default)


def format_option(default: str) -> Decorator:
    return click.option(
        "--format",
        type=click.Choice(["table", "json", "csv"]),
        help=f"By default {default}, or as the name of --output ends.",
    )


def _file_or_dash(ctx: click.Context, param: click.Parameter, path: Path | None) -> Path | None:
    return None if path == Path("-") else path


output_option = click.option(
    "-o", "--output", type=FILE, metavar="FILE", callback=_file_or_dash, help="Write to this file."
)
quiet_option = click.option("-q", "--quiet", is_flag=True, help="No notes and no progress.")
report_option = click.option(
    "--report", type=FILE, metavar="FILE.html", help="Also write a one-page report."
)
method_option = click.option(
    "--method",
    type=click.Choice(["auto", "sigmoid", "best"]),
    default="auto",
    help="sigmoid: the paper's heuristic. best: the cheapest plan, with a proof. auto: both.",
)
screen_option = click.option(
    "--screen/--no-screen",
    default=True,
    help="Whether sigmoid and ga search only the screened buses, or every allowed one.",
)


@dataclass(frozen=True)
class Writing:
    format: str | None
    output: Path | None
    check: Path | None
    tolerance: float
    quiet: bool


writing_options = gathered(
    "writing",
    Writing,
    format_option("table"),
    output_option,
    click.option(
        "--check",
        type=FILE,
        metavar="SAVED.json",
        help="Compare with a saved result: print what differs and exit 1.",
    ),
    click.option(
        "--tolerance", type=_Fraction(), default=DEFAULT_TOLERANCE, help="Of --check, relative."
    ),
    quiet_option,
)


@dataclass(frozen=True)
class Stopping:
    gap: float
    time_limit_s: float | None


stopping_options = gathered(
    "stopping",
    Stopping,
    click.option(
        "--gap",
        type=_Fraction(),
        default=DEFAULT_GAP,
        help="Stop once no plan can be cheaper by more than this: 0.001 or 0.1%.",
    ),
    click.option(
        "--time-limit",
        "time_limit_s",
        type=Positive(),
        metavar="SECONDS",
        help="Search for up to this long, in place of the default work budget.",
    ),
)


@dataclass(frozen=True)
class Breeding:
    seed: int
    populations: tuple[int, ...]
    generations: int
    start_from_heuristic: bool


breeding_options = gathered(
    "breeding",
    Breeding,
    click.option("--seed", type=click.IntRange(min=0), default=0, help="Of the genetic algorithm."),
    click.option(
        "--population",
        "populations",
        type=_Populations(),
        default="200",
        help="Individuals; several sizes give a run each.",
    ),
    click.option("--generations", type=click.IntRange(min=1), default=100, help="Of each run."),
    click.option(
        "--start-from-heuristic",
        is_flag=True,
        help="Put the sigmoid heuristic's plan in the first generation.",
    ),
)


@dataclass(frozen=True)
class Attachments:
    report: Path | None
    exports: tuple[Path, ...]
    export_level: str | None
    export_controls: bool = False


attachments_options = gathered(
    "attachments",
    Attachments,
    report_option,
    click.option(
        "--export",
        "exports",
        type=FILE,
        multiple=True,
        metavar="FILE",
        help="Also write the plan for a simulator: .dss (OpenDSS), .m (MATPOWER) or .json "
        "(pandapower).",
    ),
    click.option(
        "--export-level", metavar="NAME", help="The level to export; by default the longest."
    ),
    click.option(
        "--export-controls",
        is_flag=True,
        help="Give the .dss export a CapControl for each switched bank, and no load level.",
    ),
)


@dataclass(frozen=True)
class Reading:
    """The keyword arguments of `load_case`."""

    overrides: tuple[str, ...]
    study: Path | None
    level: str | None
    base_kv: float | None
    columns: str | None
    loads: Path | None
    base_mva: float | None
    source: str | None
    decimal: str | None
    sheet: str | None


reading_options = gathered(
    "reading",
    Reading,
    click.option(
        "--set",
        "overrides",
        multiple=True,
        metavar="KEY=VALUE",
        help="Set any case key, as in banks.max_per_bus=1. The value is YAML.",
    ),
    click.option(
        "--study",
        type=FILE,
        metavar="FILE",
        help="Prices, banks, levels and limits to lay over the case; --set goes over both.",
    ),
    click.option("--level", metavar="NAME", help="Study this load level alone."),
    click.option("--base-kv", type=Positive(), help="Bare networks: line-to-line kV."),
    click.option(
        "--columns",
        multiple=True,
        callback=lambda ctx, param, uses: ";".join(uses) if uses else None,
        metavar="[TABLE:]A,B,...",
        help="Tables: the columns in order, as in from,to,r_ohm, or Header=name. Repeatable.",
    ),
    click.option("--loads", type=FILE, metavar="FILE", help="Tables: a second table, of loads."),
    click.option("--base-mva", type=Positive(), help="Tables: the base of per-unit values."),
    click.option("--source", metavar="BUS[,BUS]", help="Tables: the source bus."),
    click.option("--decimal", type=click.Choice(["point", "comma"]), help="Tables: decimal mark."),
    click.option("--sheet", metavar="A,B", help="Tables: the sheets or matrices to read."),
)
