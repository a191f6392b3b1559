"""The former path of `structure.layout`."""

from capalloc_cli.readers.formats.tables.structure.layout import *  # noqa: F403
