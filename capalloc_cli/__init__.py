"""Capacitor bank placement for distribution networks.

The names in `__all__` are the public API. Every module is private.
"""

from typing import TYPE_CHECKING

__version__ = "1.0.0"

__all__ = [
    "Bank",
    "CapallocError",
    "Case",
    "InputError",
    "NoSolutionError",
    "Plan",
    "Result",
    "allocate",
    "evaluate",
    "load_case",
    "result_to_dict",
]

if TYPE_CHECKING:
    from capalloc_cli.api import (
        Bank,
        CapallocError,
        Case,
        InputError,
        NoSolutionError,
        Plan,
        Result,
        allocate,
        evaluate,
        load_case,
        result_to_dict,
    )
else:

    def __getattr__(name: str) -> object:
        """Import on first use, so that `capalloc --help` does not wait for numpy."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from capalloc_cli import api

        return getattr(api, name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
