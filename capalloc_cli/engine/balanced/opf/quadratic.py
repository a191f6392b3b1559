"""Systems of quadratic functions, written as algebra and differentiated once for all."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from capalloc_cli.engine.numerics.interior_point import Pattern
from capalloc_cli.engine.numerics.interior_point.standard_form import gather
from capalloc_cli.model.arrays import Complexes, Floats, Ints

ONE = -1  # the index of the constant 1, which follows the variables


@dataclass(frozen=True, eq=False)
class Terms:
    """A vector whose element k is Σ_t factor[k, t]·u[left[k, t]]·u[right[k, t]], for real u."""

    factor: Complexes
    left: Ints
    right: Ints

    @classmethod
    def constant(cls, values: ArrayLike) -> "Terms":
        factor = np.asarray(values, complex)[:, None]
        return cls(factor, np.full(factor.shape, ONE), np.full(factor.shape, ONE))

    def __getitem__(self, elements: Ints | slice) -> "Terms":
        return Terms(self.factor[elements], self.left[elements], self.right[elements])

    def __add__(self, other: "Terms") -> "Terms":
        return Terms(
            np.hstack([self.factor, other.factor]),
            np.hstack([self.left, other.left]),
            np.hstack([self.right, other.right]),
        )

    def __sub__(self, other: "Terms") -> "Terms":
        return self + other * -1

    def __mul__(self, scale: ArrayLike) -> "Terms":
        return Terms(self.factor * np.reshape(scale, (-1, 1)), self.left, self.right)

    def times_conjugate(self, other: "Terms") -> "Terms":
        """Element by element. Both must be linear."""
        own, others = np.indices((self.factor.shape[1], other.factor.shape[1])).reshape(2, -1)
        factor = self.factor[:, own] * other.factor[:, others].conj()
        return Terms(factor, self.left[:, own], other.left[:, others])

    def squared_magnitude(self) -> "Terms":
        return self.times_conjugate(self).real

    @property
    def real(self) -> "Terms":
        return Terms(self.factor.real.astype(complex), self.left, self.right)

    @property
    def imag(self) -> "Terms":
        return (self * -1j).real


class QuadraticRows:
    """Real functions Σ factor·u[left]·u[right], with their first and second derivatives."""

    def __init__(self, count: int, row: Ints, factor: Floats, left: Ints, right: Ints) -> None:
        self._count = count
        self._terms = row, factor, left, right
        # Each term is differentiated by its left variable, then by its right one.
        row, factor = np.tile(row, 2), np.tile(factor, 2)
        by, other = np.append(left, right), np.append(right, left)
        first, second = by != ONE, (by != ONE) & (other != ONE)
        self.jacobian_pattern = Pattern(row[first], by[first])
        self._first = factor[first], other[first]
        self.hessian_pattern = Pattern(by[second], other[second])
        self._second = factor[second], row[second]

    def values(self, u: Floats) -> Floats:
        row, factor, left, right = self._terms
        u = np.append(u, 1.0)
        return gather(row, factor * u[left] * u[right], self._count)

    def jacobian(self, u: Floats) -> Floats:
        factor, other = self._first
        entries: Floats = factor * np.append(u, 1.0)[other]
        return entries

    def hessian(self, weights: Floats) -> Floats:
        """Of the weighted sum of the functions."""
        factor, row = self._second
        entries: Floats = factor * weights[row]
        return entries


class Builder:
    """Collects variables with their starting values, and rows with their bounds."""

    def __init__(self) -> None:
        self.start: Floats = np.zeros(0)
        self.row_lower: Floats = np.zeros(0)
        self.row_upper: Floats = np.zeros(0)
        self._placed: list[tuple[Ints, Terms]] = []

    def variables(self, start: Floats) -> Terms:
        index = len(self.start) + np.arange(len(start))[:, None]
        self.start = np.append(self.start, start)
        return Terms(np.ones(index.shape, complex), index, np.full(index.shape, ONE))

    def complex_variables(self, start: Complexes) -> Terms:
        return self.variables(start.real) + self.variables(start.imag) * 1j

    def stand_in(self, terms: Terms) -> Terms:
        """Variables equal to real quadratic terms, so that these can be multiplied again."""
        u = np.append(self.start, 1.0)
        variables = self.variables((terms.factor.real * u[terms.left] * u[terms.right]).sum(axis=1))
        self.constrain(terms - variables)
        return variables

    def rows(self, count: int, lower: ArrayLike = 0.0, upper: ArrayLike = 0.0) -> Ints:
        rows = len(self.row_lower) + np.arange(count)
        self.row_lower = np.append(self.row_lower, np.broadcast_to(lower, count))
        self.row_upper = np.append(self.row_upper, np.broadcast_to(upper, count))
        return rows

    def add(self, rows: Ints, terms: Terms) -> None:
        """Add each element's real part to its row."""
        self._placed.append((rows, terms))

    def constrain(self, terms: Terms, lower: ArrayLike = 0.0, upper: ArrayLike = 0.0) -> None:
        self.add(self.rows(len(terms.factor), lower, upper), terms)

    def compile(self, objective: list[Terms]) -> tuple[QuadraticRows, QuadraticRows]:
        """The objective, which is the sum of all the elements given, and the rows."""
        summed = [(np.zeros(len(terms.factor), np.int64), terms) for terms in objective]
        return _compile(1, summed), _compile(len(self.row_lower), self._placed)


def _compile(count: int, placed: list[tuple[Ints, Terms]]) -> QuadraticRows:
    row = np.concatenate([np.repeat(rows, terms.left.shape[1]) for rows, terms in placed])
    factor = np.concatenate([terms.factor.real.ravel() for _, terms in placed])
    left = np.concatenate([terms.left.ravel() for _, terms in placed])
    right = np.concatenate([terms.right.ravel() for _, terms in placed])
    used = factor != 0
    return QuadraticRows(count, row[used], factor[used], left[used], right[used])
