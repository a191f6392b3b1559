"""The former path of `columns.vocabulary`."""

from capalloc_cli.readers.formats.tables.columns.vocabulary import *  # noqa: F403
