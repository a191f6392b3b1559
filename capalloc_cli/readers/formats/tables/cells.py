"""The former path of `values.cells`."""

from capalloc_cli.readers.formats.tables.values.cells import *  # noqa: F403
