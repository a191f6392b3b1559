"""Checking for the optional library that an output needs, before any work is spent."""

from importlib.util import find_spec

from capalloc_cli.model.errors import InputError, Problem


def require_extra(module: str, *, extra: str, needed_for: str) -> None:
    if find_spec(module) is None:
        message = f'this needs the {extra} extra: pip install ".[{extra}]" in a clone of capalloc'
        raise InputError(Problem(needed_for, "", message))
