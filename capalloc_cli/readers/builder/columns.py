"""Rows as arrays."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from capalloc_cli.model.arrays import Bools, Complexes, Floats
from capalloc_cli.readers.case.rows import Row


class Columns:
    """A list of rows, read a key at a time. A key that no row has costs nothing."""

    def __init__(self, rows: Sequence[Row]) -> None:
        self.rows = rows

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def _keys(self) -> set[str]:
        return set[str]().union(*self.rows)

    def values(self, key: str) -> list[Any]:
        return [row.get(key) for row in self.rows] if key in self._keys else [None] * len(self)

    def numbers(self, key: str, default: float | Floats = np.nan) -> Floats:
        if key not in self._keys:
            return np.full(len(self), default, float)
        numbers = np.array(self.values(key), float)
        return np.where(np.isnan(numbers), default, numbers)

    def pairs(self, real_key: str, imaginary_key: str, default: float = np.nan) -> Complexes:
        values = self.numbers(real_key, default) + 1j * self.numbers(imaginary_key, default)
        return np.asarray(values, complex)

    def phasors(self, magnitude: Floats, degrees_key: str) -> Complexes:
        angle = np.radians(self.numbers(degrees_key, 0))
        return np.asarray(magnitude * np.exp(1j * angle), complex)

    def equal(self, key: str, value: object) -> Bools:
        if key not in self._keys:
            return np.zeros(len(self), bool)
        return np.array([row.get(key) == value for row in self.rows], bool)
