"""Capacitor bank placement for distribution networks.

The names in `__all__` are the public API. Every module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "1.2.0"

__all__ = [
    "Bank",
    "CapallocError",
    "Case",
    "Change",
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
    from capalloc_cli.api import Case, allocate, evaluate, load_case
    from capalloc_cli.model.errors import CapallocError, InputError, NoSolutionError
    from capalloc_cli.model.plan import Bank, Change, Plan
    from capalloc_cli.model.result import Result
    from capalloc_cli.reports.result_data import result_to_dict
else:

    def __getattr__(name: str) -> object:
        """Import on first use, so that `capalloc --help` does not wait for numpy."""
        if name in __all__:
            for home in ("model.errors", "model.plan", "reports.result_data", "api"):
                if hasattr(module := import_module(f"{__name__}.{home}"), name):
                    return getattr(module, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
