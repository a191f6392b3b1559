"""Checking for the optional library that an output needs, before any work is spent."""

from importlib.util import find_spec

from capalloc_cli.readers.extras import missing_extra


def require_extra(module: str, *, extra: str, needed_for: str) -> None:
    if find_spec(module) is None:
        raise missing_extra(extra, needed_for)
