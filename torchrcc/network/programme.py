"""A sparse linear programme, written row by row and solved by HiGHS."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from torchrcc.solvers.programmes import Failure, Settings

# From about this many entries, the interior-point method is quicker than the simplex method on networks.
INTERIOR_FROM = 20_000
# Seconds. The callers keep their programmes far smaller than this allows, and can do without an answer.
TIME_LIMIT = 20


class Optimum(NamedTuple):
    point: np.ndarray
    bound: float  # on the gain of every feasible point, by duality, whatever the solver's tolerances


class Programme:
    """Maximise gains · v, for 0 ≤ v ≤ upper, under rows that are inequalities or equalities."""

    def __init__(self) -> None:
        self.gains: list[float] = []
        self.upper: list[float] = []
        self._columns: list[np.ndarray] = []
        self._weights: list[np.ndarray] = []
        self._limits: list[float] = []
        self._exact: list[bool] = []

    def add_column(self, gain: float = 0.0, upper: float = math.inf) -> int:
        self.gains.append(gain)
        self.upper.append(upper)
        return len(self.gains) - 1

    def add_row(self, columns: Sequence[int], weights: ArrayLike, limit: float, exact: bool = False) -> None:
        """weights · v[columns] ≤ limit, or = limit if `exact`."""
        self._columns.append(np.asarray(columns, dtype=np.int64))
        self._weights.append(np.full(len(columns), weights, dtype=np.float64))
        self._limits.append(limit)
        self._exact.append(exact)

    def add_balance(self, left: Sequence[int], right: Sequence[int], factor: float = 1.0) -> None:
        """Σ v[left] = factor · Σ v[right]."""
        self.add_row([*left, *right], [1.0] * len(left) + [-factor] * len(right), 0.0, exact=True)

    def maximise(self) -> Optimum | Failure:
        """Return the optimum, or why there is none. In a run that is overdue it may raise `Interrupted`."""
        from scipy.sparse import csr_array

        from torchrcc.solvers import highs

        starts = np.cumsum([0, *map(len, self._columns)])
        columns = np.concatenate([np.zeros(0, dtype=np.int64), *self._columns])
        weights = np.concatenate([np.zeros(0), *self._weights])
        matrix = csr_array((weights, columns, starts), shape=(len(self._limits), len(self.gains)))
        limits, exact = np.array(self._limits), np.array(self._exact, dtype=bool)
        gains, upper = np.array(self.gains), np.array(self.upper)
        scale = np.abs(gains).max(initial=0.0) or 1.0
        settings = Settings(
            method="ipm" if matrix.nnz >= INTERIOR_FROM else "simplex", most_seconds=TIME_LIMIT
        )
        matrix.sum_duplicates()
        rows = np.where(exact, limits, -np.inf), limits
        solution = highs.minimise(-gains / scale, matrix, rows, (np.zeros_like(upper), upper), settings)
        if isinstance(solution, Failure):
            return solution
        prices = -scale * solution.row_duals
        prices[~exact] = prices[~exact].clip(0)
        reduced = gains - prices @ matrix
        bound = prices @ limits + reduced[reduced > 0] @ upper[reduced > 0]
        return Optimum(np.clip(solution.columns, 0.0, upper), float(bound))
