"""The former path of `columns.naming`."""

from capalloc_cli.readers.formats.tables.columns.naming import *  # noqa: F403
