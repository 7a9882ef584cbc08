"""Vectors of affine expressions, held as sparse matrices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse import csr_array


class Affine:
    """Each row is an expression. Column 0 holds its constant, and column j + 1 its slope in unknown j.

    Unknowns may be added after an expression was made, so two of them need not have the same width. Neither
    the object nor its matrix is ever changed.
    """

    __array_ufunc__ = None  # so that `array + affine` comes here, and not to NumPy

    def __init__(self, matrix: csr_array) -> None:
        matrix.sum_duplicates()  # SciPy would do so later and in place, on arrays that others share
        self.matrix = matrix

    @staticmethod
    def constants(values: ArrayLike) -> Affine:
        values = np.asarray(values, dtype=float).ravel()
        stored = values != 0
        starts = np.r_[0, stored.cumsum()]
        return Affine(csr_array((values[stored], np.zeros(starts[-1], dtype=int), starts), (len(values), 1)))

    @staticmethod
    def of_columns(columns: np.ndarray) -> Affine:
        """Returns a row for each of these columns, with a 1 in it."""
        count = len(columns)
        shape = count, int(columns.max(initial=0)) + 1
        return Affine(csr_array((np.ones(count), columns, np.arange(count + 1)), shape))

    @staticmethod
    def stacked(parts: Sequence[Affine]) -> Affine:
        if len(parts) < 2:
            return parts[0] if parts else Affine.constants([])
        width = max(part.width for part in parts)
        return Affine(scipy.sparse.vstack([part.padded(width) for part in parts], "csr"))

    def __len__(self) -> int:
        return self.matrix.shape[0]

    @property
    def width(self) -> int:
        return self.matrix.shape[1]

    def padded(self, width: int) -> csr_array:
        """Returns the matrix with so many columns."""
        own = self.matrix
        return (
            own if width == self.width else csr_array((own.data, own.indices, own.indptr), (len(self), width))
        )

    @property
    def rows(self) -> np.ndarray:
        """The row of each number that the matrix stores."""
        return np.repeat(np.arange(len(self)), np.diff(self.matrix.indptr))

    @property
    def constant(self) -> np.ndarray:
        first = self.matrix.indices == 0
        return np.bincount(self.rows[first], self.matrix.data[first], len(self)).astype(float)

    def reads(self, columns: np.ndarray) -> np.ndarray:
        """Returns, for each row, whether it has a slope in any column of a mask."""
        used = columns[self.matrix.indices] & (self.matrix.data != 0)
        return np.bincount(self.rows[used], minlength=len(self)) > 0

    def within(self, columns: np.ndarray) -> Affine:
        """Returns the expressions with only the columns of a mask."""
        own = self.matrix
        kept = columns[own.indices] & (own.data != 0)
        starts = np.r_[0, kept.cumsum()][own.indptr]
        return Affine(csr_array((own.data[kept], own.indices[kept], starts), own.shape))

    def at(self, values: np.ndarray) -> np.ndarray:
        """Returns the expressions' values where the unknowns have these."""
        return self.matrix @ np.r_[1.0, values][: self.width]

    def terms_at(self, values: np.ndarray) -> np.ndarray:
        """Returns the sum of the sizes of each expression's terms. Rounding is relative to that."""
        return abs(self.matrix) @ np.r_[1.0, np.abs(values)][: self.width]

    def __getitem__(self, rows: Any) -> Affine:
        return Affine(self.matrix[rows])

    def mapped(self, matrix: Any) -> Affine:
        """Returns the product of a matrix with this vector."""
        return Affine(csr_array(matrix) @ self.matrix)

    def summed(self, groups: np.ndarray, count: int) -> Affine:
        """Returns `count` sums, where `groups` says to which of them each row belongs."""
        rows = np.arange(len(self))
        return self.mapped(csr_array((np.ones(len(self)), (groups, rows)), (count, len(self))))

    def __add__(self, other: Affine | ArrayLike) -> Affine:
        if not isinstance(other, Affine):
            other = Affine.constants(np.broadcast_to(other, len(self)))
        width = max(self.width, other.width)
        return Affine(self.padded(width) + other.padded(width))

    def __mul__(self, factors: ArrayLike) -> Affine:
        own = self.matrix
        each = np.repeat(np.broadcast_to(factors, len(self)), np.diff(own.indptr))
        return Affine(csr_array((own.data * each, own.indices, own.indptr), own.shape))

    def __neg__(self) -> Affine:
        return self * -1.0

    def __sub__(self, other: Affine | ArrayLike) -> Affine:
        return self + (-other if isinstance(other, Affine) else -np.asarray(other))

    def __rsub__(self, other: ArrayLike) -> Affine:
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__
