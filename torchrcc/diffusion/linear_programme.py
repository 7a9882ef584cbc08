"""A thin handle on HiGHS, for small linear programmes that are solved again with other costs."""

from __future__ import annotations

from typing import NamedTuple

import highspy
import numpy as np


class LinearSolution(NamedTuple):
    columns: np.ndarray
    row_duals: np.ndarray  # the slope of the optimum in each row's bound


class LinearProgramme:
    """Minimise cost · v subject to row bounds on matrix · v and column bounds on v."""

    def __init__(
        self, matrix: np.ndarray, rows: tuple[np.ndarray, np.ndarray], columns: tuple[np.ndarray, np.ndarray]
    ) -> None:
        self._highs = highspy.Highs()
        settings: dict[str, bool | str | float] = {
            "output_flag": False,
            "presolve": "off",
            "solver": "simplex",
            "primal_feasibility_tolerance": 1e-10,
            "dual_feasibility_tolerance": 1e-9,
            "small_matrix_value": 1e-12,
            "simplex_iteration_limit": 200 * len(matrix) + 5000,
        }
        for name, value in settings.items():
            self._highs.setOptionValue(name, value)
        self._indices = np.arange(matrix.shape[1], dtype=np.int32)
        column, row = np.nonzero(matrix.T)
        starts = np.searchsorted(column, self._indices).astype(np.int32)
        no_index = np.zeros(0, dtype=np.int32)
        self._highs.addRows(len(matrix), *rows, 0, no_index, no_index, np.zeros(0))
        self._highs.addCols(
            len(starts),
            np.zeros(len(starts)),
            *columns,
            len(row),
            starts,
            row.astype(np.int32),
            matrix[row, column],
        )

    def add_rows(self, matrix: np.ndarray, limits: np.ndarray) -> None:
        """matrix · v ≤ limits. The last basis stays."""
        for row, limit in zip(matrix, limits, strict=True):
            self._highs.addRow(-np.inf, limit, len(row), self._indices, row)

    def minimise(self, cost: np.ndarray) -> LinearSolution | None:
        """None if HiGHS finds no optimum, from the last basis or from none."""
        self._highs.changeColsCost(len(cost), self._indices, cost)
        for _ in range(2):
            self._highs.run()
            if self._highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                solution = self._highs.getSolution()
                return LinearSolution(np.array(solution.col_value), np.array(solution.row_dual))
            self._highs.clearSolver()
            self._highs.setOptionValue("primal_feasibility_tolerance", 1e-9)
            self._highs.setOptionValue("dual_feasibility_tolerance", 1e-7)
        return None
