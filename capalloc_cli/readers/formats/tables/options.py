"""What the user may say about a table that the table does not."""

from dataclasses import dataclass

from capalloc_cli.readers.case.schema import DecimalMark


@dataclass(frozen=True)
class TableOptions:
    base_kv: float | None = None
    columns: str | None = None  # names in order, a list per table split by ";", or HEADER=name
    base_mva: float | None = None
    source: str | None = None  # buses, split by ","
    decimal: DecimalMark | None = None
    sheet: str | None = None  # sheets, split by ","
