"""The keys of a case that say how to read the files it refers to."""

from typing import TYPE_CHECKING

from pydantic import Field

from capalloc_cli.readers.case.rows import Kilovolts, Positive
from capalloc_cli.readers.case.schema import DecimalMark, Section

if TYPE_CHECKING:
    from capalloc_cli.readers.formats.tables import TableOptions

# These are gone by the time the case is validated.
TABLE_KEYS = ("file", "columns", "base_mva", "decimal", "sheet")


class TableFile(Section):
    """How to read a table."""

    columns: str | list[str] | None = Field(None, description="Names, where there is no header.")
    base_mva: Positive | None = Field(None, description="Of impedances in per unit.")
    decimal: DecimalMark | None = None
    sheet: str | None = Field(None, description="Of a workbook.")


class NetworkFile(TableFile):
    base_kv: Kilovolts | None = None

    def for_tables(self, source: str | None = None) -> "TableOptions":
        from capalloc_cli.readers.formats.tables import TableOptions

        columns = ",".join(self.columns) if isinstance(self.columns, list) else self.columns
        return TableOptions(
            base_kv=self.base_kv,
            columns=columns,
            base_mva=self.base_mva,
            source=source,
            decimal=self.decimal,
            sheet=self.sheet,
        )
