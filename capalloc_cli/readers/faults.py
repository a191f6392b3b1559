"""The former path of `findings`."""

from capalloc_cli.readers.findings import *  # noqa: F403
