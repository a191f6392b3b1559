"""The former path of `network.kinds`."""

from capalloc_cli.readers.formats.tables.network.kinds import *  # noqa: F403
