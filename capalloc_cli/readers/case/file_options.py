"""The keys of a case that say how to read the files it refers to."""

from typing import TYPE_CHECKING

from pydantic import Field

from capalloc_cli.readers.case.rows import Kilovolts, Positive
from capalloc_cli.readers.case.schema import DecimalMark, Section

if TYPE_CHECKING:
    from capalloc_cli.readers.formats.tables import TableOptions

# These are gone by the time the case is validated.
TABLE_KEYS = ("file", "columns", "base_mva", "decimal", "sheet", "confirmed")


class TableFile(Section):
    """How to read a table."""

    columns: str | list[str] | None = Field(None, description="As --columns takes them.")
    base_mva: Positive | None = Field(None, description="Of impedances in per unit.")
    decimal: DecimalMark | None = None
    sheet: str | None = Field(None, description="Sheets or matrices, split by commas.")
    confirmed: bool | None = Field(None, description="Read it, though no feeder is like it.")

    @property
    def columns_text(self) -> str | None:
        """A list holds single names, or whole uses of --columns."""
        if not isinstance(self.columns, list):
            return self.columns
        are_names = not any("," in item or ":" in item or "=" in item for item in self.columns)
        return ("," if are_names else ";").join(self.columns)


class NetworkFile(TableFile):
    base_kv: Kilovolts | None = None

    def for_tables(self, source: str | None = None) -> "TableOptions":
        from capalloc_cli.readers.formats.tables import TableOptions

        return TableOptions(
            base_kv=self.base_kv,
            columns=self.columns_text,
            base_mva=self.base_mva,
            source=source,
            decimal=self.decimal,
            sheet=self.sheet,
            confirmed=self.confirmed,
        )
