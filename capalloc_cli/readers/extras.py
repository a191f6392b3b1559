"""The error for a format whose optional library is not installed."""

from capalloc_cli.model.errors import InputError, Problem


def missing_extra(extra: str, needed_for: str) -> InputError:
    message = f'this needs the {extra} extra: pip install ".[{extra}]" in a clone of capalloc'
    return InputError(Problem(needed_for, "", message))
