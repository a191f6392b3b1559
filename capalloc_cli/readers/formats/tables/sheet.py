"""The former path of `sheets.sheet`."""

from capalloc_cli.readers.formats.tables.sheets.sheet import *  # noqa: F403
