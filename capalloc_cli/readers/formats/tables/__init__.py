"""Tables as people keep them: separated or spaced text, xlsx and xls."""

from capalloc_cli.readers.formats.tables.network.assembly import read_table_network
from capalloc_cli.readers.formats.tables.network.kinds import TableRows, read_rows
from capalloc_cli.readers.formats.tables.options import TableOptions

__all__ = ["TableOptions", "TableRows", "read_rows", "read_table_network"]
