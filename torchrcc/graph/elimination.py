"""Small linear systems as scalar operations: LU with partial pivoting, Cholesky, and substitution.

Results follow LAPACK's conventions, since backward passes read the factors. What fails is NaN, as in
`failures.py`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrcc.graph.scalars import ONE, ZERO, Scalars

Matrix = list[list[int]]  # of value numbers, by rows


def _transposed(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix, strict=True)]


def _identity(size: int) -> Matrix:
    return [[ONE if i == j else ZERO for j in range(size)] for i in range(size)]


def _diagonal(matrix: Matrix) -> list[int]:
    return [row[k] for k, row in enumerate(matrix)]


def _over_batch(function: Callable[..., Sequence[Any]], *matrices: Tensor) -> list[Tensor]:
    """Apply `function` to each set of matrices, whose leading axes broadcast."""
    batch = np.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    stacks = [matrix.expand(*batch, -1, -1).reshape(-1, *matrix.shape[-2:]).tolist() for matrix in matrices]
    parts = [np.array(part, dtype=np.int64) for part in zip(*map(function, *stacks), strict=True)]
    return [torch.from_numpy(part.reshape((*batch, *part.shape[1:]))) for part in parts]


class Elimination:
    """`rules` holds a function by each of ATen's names, with its arguments."""

    def __init__(self, scalars: Scalars) -> None:
        self.s = scalars
        self.rules: dict[str, Callable[..., Any]] = {
            "_linalg_solve_ex": self._solve,
            "linalg_inv_ex": self._inverse,
            "linalg_lu_factor_ex": self._lu_factor,
            "_linalg_det": self._determinant,
            "linalg_lu_solve": self._lu_solve,
            "linalg_cholesky_ex": self._cholesky,
            "cholesky_solve": self._cholesky_solve,
            "cholesky_inverse": self._cholesky_inverse,
            "linalg_solve_triangular": self._solve_triangular,
        }

    def _solve(self, a: Tensor, b: Tensor, left: bool = True, **_: Any) -> list[Tensor]:
        vectors = b.dim() == 1 or b.shape == a.shape[:-1]
        lu, pivots, info = self._lu_factor(a)
        solution = self._lu_solve(lu, pivots, b[..., None] if vectors else b, left)
        return [solution[..., 0] if vectors else solution, lu, pivots, info]

    def _inverse(self, a: Tensor, **_: Any) -> list[Tensor]:
        lu, pivots, info = self._lu_factor(a)
        return [self._lu_solve(lu, pivots, torch.from_numpy(np.array(_identity(a.shape[-1])))), info]

    def _determinant(self, a: Tensor) -> list[Tensor]:
        """For a contiguous matrix, as `failures.py` gives it, PyTorch factorises the transpose."""

        def one(rows: Matrix) -> tuple[int, Matrix, list[int]]:
            s, (lu, pivots, _) = self.s, self._factorise(rows)
            product = ONE
            for k, pivot in enumerate(pivots):
                stays = self._equal(pivot, s.number(k + 1))
                product = s.mul(product, s.where(stays, lu[k][k], s.neg(lu[k][k])))
            return product, lu, pivots

        return _over_batch(one, a.mT)

    def _lu_factor(self, a: Tensor, **_: Any) -> list[Tensor]:
        return _over_batch(self._factorise, a)

    def _lu_solve(
        self, lu: Tensor, pivots: Tensor, b: Tensor, left: bool = True, adjoint: bool = False
    ) -> Tensor:
        if not left:
            return self._lu_solve(lu, pivots, b.mT, adjoint=not adjoint).mT

        def one(lu: Matrix, pivots: Matrix, rows: Matrix) -> list[Matrix]:
            swaps = list(enumerate(pivots[0]))
            if adjoint:
                lu = _transposed(lu)
                rows = self._substitute(lu, self._substitute(lu, rows, upper=False), upper=True, unit=True)
            for k, pivot in reversed(swaps) if adjoint else swaps:
                self._swap(rows, k, pivot)
            if not adjoint:
                rows = self._substitute(lu, self._substitute(lu, rows, upper=False, unit=True), upper=True)
            return [self._nan_if(self._first_zero(_diagonal(lu)), rows)]

        return _over_batch(one, lu, pivots[..., None, :], b)[0]

    def _cholesky(self, a: Tensor, upper: bool = False, **_: Any) -> list[Tensor]:
        factor, info = _over_batch(self._factorise_definite, a.mT if upper else a)
        return [factor.mT if upper else factor, info]

    def _cholesky_solve(self, b: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
        lower = factor.mT if upper else factor
        return self._solve_triangular(lower.mT, self._solve_triangular(lower, b, upper=False), upper=True)

    def _cholesky_inverse(self, factor: Tensor, upper: bool = False) -> Tensor:
        return self._cholesky_solve(torch.from_numpy(np.array(_identity(factor.shape[-1]))), factor, upper)

    def _solve_triangular(
        self, a: Tensor, b: Tensor, upper: bool, left: bool = True, unitriangular: bool = False
    ) -> Tensor:
        if not left:
            return self._solve_triangular(a.mT, b.mT, not upper, unitriangular=unitriangular).mT

        def one(triangle: Matrix, rows: Matrix) -> list[Matrix]:
            singular = ZERO if unitriangular else self._first_zero(_diagonal(triangle))
            return [self._nan_if(singular, self._substitute(triangle, rows, upper, unitriangular))]

        return _over_batch(one, a, b)[0]

    def _factorise(self, rows: Matrix) -> tuple[Matrix, list[int], int]:
        """L and U in one matrix, the row (from 1) that each step swaps in, and the first zero pivot."""
        s, pivots = self.s, []
        for k in range(min(len(rows), len(rows[0]))):
            pivot, largest = s.number(k + 1), s.apply("abs", rows[k][k])
            candidates = [i for i in range(k + 1, len(rows)) if rows[i][k] != ZERO]
            for i in candidates:
                size = s.apply("abs", rows[i][k])
                pivot = s.where(s.apply("lt", largest, size), s.number(i + 1), pivot)
                largest = s.apply("max", largest, size)
            pivots.append(pivot)
            self._swap(rows, k, pivot)
            top = rows[k]
            # Under a zero pivot the column is zero too, and stays so.
            divisor = s.where(self._equal(top[k], ZERO), ONE, top[k])
            for i in candidates:
                row = rows[i]
                ratio = row[k] = s.div(row[k], divisor)
                for j in range(k + 1, len(row)):
                    row[j] = s.sub(row[j], s.mul(ratio, top[j]))
        return rows, pivots, self._first_zero([rows[k][k] for k in range(len(pivots))])

    def _swap(self, rows: Matrix, k: int, pivot: int) -> None:
        """Exchange row `k` with the row that `pivot` names. Each particle may choose another."""
        s, top = self.s, rows[k]
        for i in self._rows_named(pivot, k, len(rows)):
            chosen = self._equal(pivot, s.number(i + 1))
            rows[k] = [s.where(chosen, new, old) for new, old in zip(rows[i], rows[k], strict=True)]
            rows[i] = [s.where(chosen, new, old) for new, old in zip(top, rows[i], strict=True)]

    def _rows_named(self, pivot: int, k: int, count: int) -> list[int]:
        """The rows but `k` that `pivot` may name. Leaving the others alone keeps a sparse matrix sparse."""
        s, named = self.s, set()
        while s.operations[pivot][0] == "where" and s.operations[pivot][2] in s.numbers:
            _, _, number, pivot = s.operations[pivot]
            named.add(s.numbers[number])
        known = pivot in s.numbers
        return [i for i in range(count) if i != k and (not known or i + 1 in {*named, s.numbers[pivot]})]

    def _factorise_definite(self, rows: Matrix) -> tuple[Matrix, int]:
        """The lower factor, from the lower triangle, and the first leading minor that is not positive."""
        s, size, failures = self.s, len(rows), []
        factor = [[ZERO] * size for _ in range(size)]
        for j in range(size):
            for i in range(j, size):
                rest = s.sub(rows[i][j], s.dot(zip(factor[i][:j], factor[j][:j], strict=True)))
                factor[i][j] = s.apply("sqrt", rest) if i == j else s.div(rest, factor[j][j])
                if i == j:
                    failures.append(s.sub(ONE, s.apply("lt", ZERO, rest)))
        info = self._first(failures)
        return self._nan_if(info, factor), info

    def _substitute(self, triangle: Matrix, rows: Matrix, upper: bool, unit: bool = False) -> Matrix:
        s, size, solution = self.s, len(rows), list(rows)
        for i in reversed(range(size)) if upper else range(size):
            done = range(i + 1, size) if upper else range(i)
            rests = [
                s.sub(value, s.dot((triangle[i][k], solution[k][j]) for k in done))
                for j, value in enumerate(rows[i])
            ]
            solution[i] = rests if unit else [s.div(rest, triangle[i][i]) for rest in rests]
        return solution

    def _equal(self, a: int, b: int) -> int:
        if a in self.s.numbers and b in self.s.numbers:
            return ONE if a == b else ZERO
        return self.s.apply("eq", a, b)

    def _first(self, masks: list[int]) -> int:
        """The place, from 1, of the first mask that is set; 0 if none is."""
        place = ZERO
        for k in reversed(range(len(masks))):
            place = self.s.where(masks[k], self.s.number(k + 1), place)
        return place

    def _first_zero(self, values: list[int]) -> int:
        return self._first([self._equal(value, ZERO) for value in values])

    def _nan_if(self, failed: int, rows: Matrix) -> Matrix:
        nan = self.s.number(math.nan)
        return [[self.s.where(failed, nan, value) for value in row] for row in rows]
