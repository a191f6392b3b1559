"""The former path of `values.quantities`."""

from capalloc_cli.readers.formats.tables.values.quantities import *  # noqa: F403
