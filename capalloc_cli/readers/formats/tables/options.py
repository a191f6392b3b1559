"""What the user may say about a table that the table does not."""

from dataclasses import dataclass

from capalloc_cli.readers.case.schema import DecimalMark


@dataclass(frozen=True)
class TableOptions:
    base_kv: float | None = None
    columns: str | None = None  # see columns/option.py
    base_mva: float | None = None
    source: str | None = None  # buses, split by ","
    decimal: DecimalMark | None = None
    sheet: str | None = None  # sheets or matrices, split by ","
    confirmed: bool | None = None  # to be read even if no feeder could be like it
    case_columns: str | None = None  # for a row list: the whole network's --columns
