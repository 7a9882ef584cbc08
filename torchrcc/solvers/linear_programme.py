"""Thin handles on HiGHS, for linear programmes that are solved again and again."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import highspy
import numpy as np
from scipy.sparse import csr_array

Bounds = tuple[np.ndarray, np.ndarray]

_SIMPLEX: dict[str, bool | str | float] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
_LOOSER = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-7}  # HiGHS's dual default
_DEVEX, _UNSCALED, _EQUILIBRATED = 1, 0, 2  # HiGHS's codes
_SLICE = 200_000_000  # iterations times non-zeros, between two looks at the clock: under a second


class LinearSolution(NamedTuple):
    columns: np.ndarray
    row_duals: np.ndarray  # the slope of the optimum in each row's bound


def configure(highs: highspy.Highs, settings: Mapping[str, bool | str | float]) -> None:
    for name, value in settings.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise RuntimeError(f"HiGHS {highs.version()} does not accept the setting {name}={value}.")


def _taken(status: highspy.HighsStatus) -> bool:
    """After an error HiGHS has left out what it was given. A warning is of a tiny entry or crossed bounds."""
    return status != highspy.HighsStatus.kError


def _solution(highs: highspy.Highs, status: highspy.HighsStatus) -> LinearSolution | None:
    if not _taken(status) or highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    solution = highs.getSolution()
    found = LinearSolution(np.array(solution.col_value), np.array(solution.row_dual))
    return found if solution.value_valid and solution.dual_valid and _finite(*found) else None


def _finite(*arrays: np.ndarray) -> bool:
    """HiGHS takes a NaN among the costs or the entries without a word."""
    return all(np.isfinite(array).all() for array in arrays)


def _most_iterations(rows: int) -> int:
    """Only a programme that cycles takes so many."""
    return 200 * rows + 5000


class LinearProgramme:
    """Minimise cost · v subject to row bounds on matrix · v and column bounds on v. Small and dense."""

    def __init__(self, matrix: np.ndarray, rows: Bounds, columns: Bounds) -> None:
        self._highs = highspy.Highs()
        configure(self._highs, _SIMPLEX | {"simplex_iteration_limit": _most_iterations(len(matrix))})
        self._indices = np.arange(matrix.shape[1], dtype=np.int32)
        column, row = np.nonzero(matrix.T)
        starts = np.searchsorted(column, self._indices).astype(np.int32)
        no_index, entries = np.zeros(0, dtype=np.int32), (row.astype(np.int32), matrix[row, column])
        self._whole = (
            _finite(matrix)
            and _taken(self._highs.addRows(len(matrix), *rows, 0, no_index, no_index, np.zeros(0)))
            and _taken(
                self._highs.addCols(len(starts), np.zeros(len(starts)), *columns, len(row), starts, *entries)
            )
        )

    def add_rows(self, matrix: np.ndarray, limits: np.ndarray) -> None:
        """matrix · v ≤ limits. The last basis stays."""
        self._whole &= _finite(matrix) and all(
            _taken(self._highs.addRow(-np.inf, limit, len(row), self._indices, row))
            for row, limit in zip(matrix, limits, strict=True)
        )

    def minimise(self, cost: np.ndarray) -> LinearSolution | None:
        """None if HiGHS has refused any of the programme, or finds no optimum from any basis."""
        highs = self._highs
        if not (
            self._whole and _finite(cost) and _taken(highs.changeColsCost(len(cost), self._indices, cost))
        ):
            return None
        for _ in range(2):
            if solution := _solution(highs, highs.run()):
                return solution
            if not _taken(highs.clearSolver()):
                break
            configure(highs, _LOOSER)
        return None


class SparseProgrammes:
    """A run of large programmes, scaled by the caller. One shaped like the last starts from its basis."""

    def __init__(self, check: Callable[[], None]) -> None:
        """`check` is called every so often, and may end the work by raising."""
        self._highs, self._check = highspy.Highs(), check
        # Exact steepest edges would have to be computed afresh for each new matrix.
        configure(self._highs, _SIMPLEX | {"simplex_dual_edge_weight_strategy": _DEVEX})
        self._bases: dict[tuple[int, int], highspy.HighsBasis] = {}
        self.work = 0  # iterations times non-zeros

    def minimise(
        self, cost: np.ndarray, matrix: csr_array, rows: Bounds, columns: Bounds
    ) -> LinearSolution | None:
        """None if HiGHS refuses the programme, or finds no optimum from the last basis or none."""
        highs, shape = self._highs, matrix.shape
        layout = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0
        entries = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
        continuous = np.zeros(len(cost), dtype=np.int32)
        model = len(cost), shape[0], matrix.nnz, *layout, cost, *columns, *rows, *entries, continuous
        if not (_finite(cost, matrix.data) and _taken(highs.passModel(*model))):
            return None
        configure(highs, {"simplex_scale_strategy": _UNSCALED, "dual_feasibility_tolerance": 1e-9})
        warm = shape in self._bases and _taken(highs.setBasis(self._bases[shape]))
        solution = self._solved(shape[0], matrix.nnz) if warm else None
        if solution is None and _taken(highs.clearSolver()):
            configure(highs, {"simplex_scale_strategy": _EQUILIBRATED, "dual_feasibility_tolerance": 1e-7})
            solution = self._solved(shape[0], matrix.nnz)
        if solution is not None:
            self._bases[shape] = highs.getBasis()
        return solution

    def _solved(self, rows: int, entries: int) -> LinearSolution | None:
        highs, left = self._highs, _most_iterations(rows)
        configure(highs, {"simplex_iteration_limit": max(_SLICE // (entries + 1), 100)})
        while True:
            self._check()
            status = highs.run()
            iterations = max(highs.getInfo().simplex_iteration_count, 1)
            self.work, left = self.work + iterations * entries, left - iterations
            if left < 0 or highs.getModelStatus() != highspy.HighsModelStatus.kIterationLimit:
                return _solution(highs, status)
