"""The options that say how to read a case."""

from dataclasses import dataclass
from pathlib import Path

import click

from capalloc_cli.commands.options import FILE, Positive, gathered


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
