"""Tables as people keep them: separated or spaced text, workbooks, MATLAB matrices, AMPL data."""

from capalloc_cli.readers.formats.tables.network.assembly import read_table_network
from capalloc_cli.readers.formats.tables.network.row_lists import TableRows, read_rows
from capalloc_cli.readers.formats.tables.options import TableOptions

__all__ = ["TableOptions", "TableRows", "read_rows", "read_table_network"]
