"""The options that commands share, and how their values reach a command."""

import math
from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import click
from click import Option

from capalloc_cli.commands.outputs import Outputs
from capalloc_cli.model.settings import DEFAULT_GAP, DEFAULT_TOLERANCE

Reading = Mapping[str, Any]  # the keyword arguments of `load_case`

# Readers tell a missing or unreadable file in their own words; these types give completion.
FILE = click.Path(path_type=Path, readable=False)
FILE_OR_DASH = click.Path(readable=False, allow_dash=True)


def case_command(*parameters: click.Parameter) -> Callable[[Callable[..., None]], click.Command]:
    """Makes a command that has these parameters and those of READING.

    Its function is given `reading`, `outputs`, and each other parameter by name. Those come in the
    order of their declaration, so that a result's provenance never depends on how they were typed.
    """

    def decorate(function: Callable[..., None]) -> click.Command:
        def run(**values: Any) -> None:
            own = {str(each.name): values.pop(str(each.name)) for each in parameters}
            written = {at.name: own.pop(at.name) for at in fields(Outputs) if at.name in own}
            function(reading=values, outputs=Outputs(**written), **own)

        return click.Command(
            function.__name__, callback=run, params=[*parameters, *READING], help=function.__doc__
        )

    return decorate


def _float_or_nan(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


# These three convert an option's text. Click shows their names in --help.
def fraction(value: str | float) -> float:
    text = str(value).strip()
    share = _float_or_nan(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    if not 0 <= share < 1:
        raise click.BadParameter(f"{text!r} is not a fraction below 1; write 0.001 or 0.1%")
    return share


def number(text: str) -> float:
    if not 0 < _float_or_nan(text) < math.inf:
        raise click.BadParameter(f"{text!r} is not a positive number; write it like 13.8")
    return float(text)


def money(text: str) -> float:
    if not 0 <= _float_or_nan(text) < math.inf:
        raise click.BadParameter(f"{text!r} is not an amount; write it like 250000, with no commas")
    return float(text)


def _populations(text: str) -> tuple[int, ...]:
    return tuple(map(click.IntRange(2, 100_000), text.split(",")))


def format_option(default: str) -> Option:
    return Option(
        ["--format"],
        type=click.Choice(["table", "json", "csv"]),
        help=f"By default {default}, or as the name of --output ends.",
    )


CASE = click.Argument(["case"], type=FILE_OR_DASH)
CASES = click.Argument(["cases"], metavar="CASE...", nargs=-1, required=True, type=FILE_OR_DASH)
OUTPUT = Option(
    ["-o", "--output"],
    type=FILE,
    metavar="FILE",
    callback=lambda ctx, param, path: None if path == Path("-") else path,
    help="Write to this file.",
)
QUIET = Option(["-q", "--quiet"], is_flag=True, help="No notes and no progress.")
REPORT = Option(["--report"], type=FILE, metavar="FILE.html", help="Also write a one-page report.")
METHOD = Option(
    ["--method"],
    type=click.Choice(["auto", "sigmoid", "best"]),
    default="auto",
    help="sigmoid: the paper's heuristic. best: the cheapest plan, with a proof. auto: both.",
)
SCREEN = Option(
    ["--screen/--no-screen"],
    default=True,
    help="Whether sigmoid and ga search only the screened buses, or every allowed one.",
)
WRITING = (
    format_option("table"),
    OUTPUT,
    Option(
        ["--check"],
        type=FILE,
        metavar="SAVED.json",
        help="Compare with a saved result: print what differs and exit 1.",
    ),
    Option(["--tolerance"], type=fraction, default=DEFAULT_TOLERANCE, help="Of --check, relative."),
    QUIET,
)
STOPPING = (
    Option(
        ["--gap"],
        type=fraction,
        default=DEFAULT_GAP,
        help="Stop once no plan can be cheaper by more than this: 0.001 or 0.1%.",
    ),
    Option(
        ["--time-limit", "time_limit_s"],
        type=number,
        metavar="SECONDS",
        help="Search for up to this long, in place of the default work budget.",
    ),
)
GENETIC = (
    Option(["--seed"], type=click.IntRange(min=0), default=0, help="Of the genetic algorithm."),
    Option(
        ["--population", "populations"],
        type=_populations,
        metavar="N[,N...]",
        default="200",
        help="Individuals; several sizes give a run each.",
    ),
    Option(["--generations"], type=click.IntRange(min=1), default=100, help="Of each run."),
    Option(
        ["--start-from-heuristic"],
        is_flag=True,
        help="Put the sigmoid heuristic's plan in the first generation.",
    ),
)
ATTACHMENTS = (
    REPORT,
    Option(
        ["--export", "exports"],
        type=FILE,
        multiple=True,
        metavar="FILE",
        help="Also write the plan for a simulator: .dss (OpenDSS), .m (MATPOWER) or .json "
        "(pandapower).",
    ),
    Option(["--export-level"], metavar="NAME", help="The level to export; by default the longest."),
    Option(
        ["--export-controls"],
        is_flag=True,
        help="Give the .dss export a CapControl for each switched bank, and no load level.",
    ),
)
WORKERS = (
    Option(["-j", "--jobs"], type=click.IntRange(min=1), help="Processes; by default one a core."),
    Option(["--scheduler"], metavar="ADDRESS", help="Run on this Dask scheduler's workers."),
)
READING = (
    Option(
        ["--set", "overrides"],
        multiple=True,
        metavar="KEY=VALUE",
        help="Set any case key, as in banks.max_per_bus=1. The value is YAML.",
    ),
    Option(
        ["--study"],
        type=FILE,
        metavar="FILE",
        help="Prices, banks, levels and limits to lay over the case; --set goes over both.",
    ),
    Option(["--level"], metavar="NAME", help="Study this load level alone."),
    Option(["--base-kv"], type=number, help="Bare networks: line-to-line kV."),
    Option(
        ["--columns"],
        multiple=True,
        callback=lambda ctx, param, uses: ";".join(uses) if uses else None,
        metavar="[TABLE:]A,B,...",
        help="Tables: the columns in order, as in from,to,r_ohm, or Header=name. Repeatable.",
    ),
    Option(["--loads"], type=FILE, metavar="FILE", help="Tables: a second table, of loads."),
    Option(["--base-mva"], type=number, help="Tables: the base of per-unit values."),
    Option(["--source"], metavar="BUS[,BUS]", help="Tables: the source bus."),
    Option(["--decimal"], type=click.Choice(["point", "comma"]), help="Tables: decimal mark."),
    Option(["--sheet"], metavar="A,B", help="Tables: the sheets or matrices to read."),
)
