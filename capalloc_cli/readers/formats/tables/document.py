"""The former path of `structure.document`."""

from capalloc_cli.readers.formats.tables.structure.document import *  # noqa: F403
