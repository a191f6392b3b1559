"""The former path of `columns.headers`."""

from capalloc_cli.readers.formats.tables.columns.headers import *  # noqa: F403
