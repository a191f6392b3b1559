"""MATPOWER cases, .m and .mat. A .m file is evaluated by a small interpreter, never executed."""

from capalloc_cli.readers.formats.matpower.case import (
    MatpowerCase,
    is_meant_for_matpower,
    looks_like_matpower,
    read_matpower_case,
)
from capalloc_cli.readers.formats.matpower.network import read_matpower

__all__ = [
    "MatpowerCase",
    "is_meant_for_matpower",
    "looks_like_matpower",
    "read_matpower",
    "read_matpower_case",
]
