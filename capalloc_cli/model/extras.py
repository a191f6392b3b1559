"""The optional libraries: the error for one that is not installed, before any work is spent."""

from importlib.util import find_spec

from capalloc_cli.model.errors import InputError, Problem


def missing_extra(extra: str, needed_for: str) -> InputError:
    message = f'this needs the {extra} extra: pip install ".[{extra}]" in a clone of capalloc'
    return InputError(Problem(needed_for, "", message))


def require_extra(module: str, *, extra: str, needed_for: str) -> None:
    if find_spec(module) is None:
        raise missing_extra(extra, needed_for)
