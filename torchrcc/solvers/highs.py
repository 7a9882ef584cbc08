"""The one adapter for HiGHS. Every programme gives a `Solution`, or a `Failure` that says why it has none.

`minimise` solves a linear or integer programme once, and `branch_and_bound` also bounds the latter's optimum.
`LinearProgramme` is a small one that is solved again with new costs or rows, and `SparseProgrammes` a
sequence of large ones that are alike.

Within `watching`, a long programme raises `Interrupted` once the run is overdue. A short one always finishes,
so the last steps of a stopped run need no special care; a caller that solves many must look at the clock.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import highspy
import numpy as np
from scipy.sparse import csr_array

from torchrcc.errors import Interrupted
from torchrcc.solvers.programmes import Bounds, Failure, Settings, Solution
from torchrcc.solvers.watch import is_overdue

_DEFAULTS = Settings()
# Probabilities and violations of 1e-9 matter to the callers, so these are as tight as HiGHS allows.
_EXACT = Settings(
    method="simplex", presolve=False, primal_tolerance=1e-10, dual_tolerance=1e-9, smallest_entry=1e-12
)
_AFTER_TROUBLE = replace(_EXACT, primal_tolerance=1e-9, dual_tolerance=1e-7)
_FROM_A_BASIS = replace(_EXACT, devex=True, equilibrate=False)
_FROM_NO_BASIS = replace(_EXACT, devex=True, dual_tolerance=1e-7)

_SECONDS_BETWEEN_LOOKS = 0.05  # at the clock, while a programme runs on a thread of its own
_WORK_BETWEEN_LOOKS = 200_000_000  # in the simplex method, as iterations times non-zeros: under a second
_SHORT = 100_000  # non-zeros. Even one slice of a larger programme is not begun once the run is overdue.
_LEAST_SLICE = 100  # iterations between two looks, since each look costs a new factorisation
_CYCLING, _CYCLING_A_ROW = 5000, 200  # iterations: only a programme that cycles takes more than their sum

_Status = highspy.HighsModelStatus
_FAILURES = {
    _Status.kInfeasible: Failure.INFEASIBLE,
    _Status.kUnbounded: Failure.UNBOUNDED,
    _Status.kUnboundedOrInfeasible: Failure.INFEASIBLE_OR_UNBOUNDED,
    _Status.kModelEmpty: Failure.REFUSED,
    _Status.kModelError: Failure.REFUSED,
    _Status.kSolutionLimit: Failure.LIMIT,  # which stands for the limit on nodes
    _Status.kTimeLimit: Failure.LIMIT,
    _Status.kMemoryLimit: Failure.LIMIT,
    _Status.kInterrupt: Failure.LIMIT,
}


def minimise(
    cost: np.ndarray,
    matrix: csr_array,
    rows: Bounds,
    columns: Bounds,
    settings: Settings,
    integer: np.ndarray | None = None,
) -> Solution | Failure:
    """Return the v of least cost · v, with bounds on matrix · v and on v. `integer` is a mask of columns.

    If a limit ends an integer programme, its best feasible point so far counts as the solution.
    """
    highs = _solver(settings)
    if not _load(highs, cost, matrix, rows, columns, integer):
        return Failure.REFUSED
    _run_aside(highs)
    if integer is not None and integer.any() and _has_a_point(highs):
        return _solution(highs)
    return _outcome(highs)


def branch_and_bound(
    cost: np.ndarray,
    matrix: csr_array,
    rows: Bounds,
    columns: Bounds,
    settings: Settings,
    integer: np.ndarray,
    constant: float,
) -> tuple[np.ndarray, float] | Failure:
    """Return the best v that was found, and a bound on `constant` + cost · v over all.

    Once the run is overdue it returns what it has, and raises nothing.
    """
    highs = _solver(settings)
    if not (
        _load(highs, cost, matrix, rows, columns, integer) and _taken(highs.changeObjectiveOffset(constant))
    ):
        return Failure.REFUSED
    with suppress(Interrupted):
        _run_aside(highs)
    if _has_a_point(highs):
        return np.array(highs.getSolution().col_value), highs.getInfo().mip_dual_bound
    return _FAILURES.get(highs.getModelStatus(), Failure.NUMERICAL_TROUBLE)


def _has_a_point(highs: highspy.Highs) -> bool:
    feasible = highs.getInfo().primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    return feasible and highs.getModelStatus() != _Status.kUnbounded


class LinearProgramme:
    """A small, dense programme with bounds on matrix · v and on v. Each solve starts from the last basis."""

    def __init__(self, matrix: np.ndarray, rows: Bounds, columns: Bounds) -> None:
        self._highs = highs = _solver(_EXACT)
        count = matrix.shape[1]
        self._indices = np.arange(count, dtype=np.int32)
        # The columns are compressed here, since making a SciPy matrix takes as long as a small solve.
        column, row = np.nonzero(matrix.T)
        starts = np.searchsorted(column, self._indices).astype(np.int32)
        row, no_index, costs = row.astype(np.int32), self._indices[:0], np.zeros(count)
        self._accepted = (
            _finite(matrix)
            and _taken(highs.addRows(len(matrix), *rows, 0, no_index, no_index, np.zeros(0)))
            and _taken(highs.addCols(count, costs, *columns, len(row), starts, row, matrix[row, column]))
        )

    def add_rows(self, matrix: np.ndarray, limits: np.ndarray) -> None:
        """Require that matrix · v ≤ limits."""
        self._accepted &= _finite(matrix) and all(
            _taken(self._highs.addRow(-np.inf, limit, len(row), self._indices, row))
            for row, limit in zip(matrix, limits, strict=True)
        )

    def minimise(self, cost: np.ndarray) -> Solution | Failure:
        """Return the v of least cost · v. Numerical trouble earns one fresh start, at looser tolerances."""
        highs = self._highs
        if not (
            self._accepted and _finite(cost) and _taken(highs.changeColsCost(len(cost), self._indices, cost))
        ):
            return Failure.REFUSED
        outcome, _ = _simplex(highs)
        if outcome is not Failure.NUMERICAL_TROUBLE:
            return outcome
        highs.clearSolver()
        with _changed(highs, _EXACT, _AFTER_TROUBLE):
            return _simplex(highs)[0]


class SparseProgrammes:
    """Large programmes that the caller has scaled. Each starts from the basis of the last of its shape."""

    def __init__(self) -> None:
        self._highs = _solver(_FROM_A_BASIS)
        self._bases: dict[tuple[int, int], highspy.HighsBasis] = {}
        self.work = 0  # iterations times non-zeros

    def minimise(
        self, cost: np.ndarray, matrix: csr_array, rows: Bounds, columns: Bounds
    ) -> Solution | Failure:
        """Return the v of least cost · v. A basis that leads to numerical trouble is given up."""
        highs, basis = self._highs, self._bases.get(matrix.shape)
        if not _load(highs, cost, matrix, rows, columns):
            return Failure.REFUSED
        outcome = None
        if basis is not None and _taken(highs.setBasis(basis)):
            outcome = self._solved()
        if outcome is None or outcome is Failure.NUMERICAL_TROUBLE:
            highs.clearSolver()
            with _changed(highs, _FROM_A_BASIS, _FROM_NO_BASIS):
                outcome = self._solved()
        if isinstance(outcome, Solution):
            self._bases[matrix.shape] = highs.getBasis()
        return outcome

    def _solved(self) -> Solution | Failure:
        outcome, work = _simplex(self._highs)
        self.work += work
        return outcome


def _solver(settings: Settings) -> highspy.Highs:
    highs = highspy.Highs()
    _set(highs, "output_flag", False)
    _set(highs, "threads", 1)  # Workers do not survive a fork, and the child would wait for them for ever.
    _set(highs, "mip_rel_gap", 0.0)
    _change(highs, _DEFAULTS, settings)
    return highs


@contextmanager
def _changed(highs: highspy.Highs, usual: Settings, meanwhile: Settings) -> Iterator[None]:
    _change(highs, usual, meanwhile)
    try:
        yield
    finally:
        _change(highs, meanwhile, usual)


def _change(highs: highspy.Highs, old: Settings, new: Settings) -> None:
    """Set only the options that differ, since setting all takes as long as a small solve."""
    for name, value in new.options.items():
        if value != old.options[name]:
            _set(highs, name, value)


def _set(highs: highspy.Highs, name: str, value: bool | str | float) -> None:
    if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
        raise RuntimeError(f"HiGHS {highs.version()} does not accept the setting {name}={value}.")


def _load(
    highs: highspy.Highs,
    cost: np.ndarray,
    matrix: csr_array,
    rows: Bounds,
    columns: Bounds,
    integer: np.ndarray | None = None,
) -> bool:
    """Replace the programme that `highs` holds, and return whether it has accepted the new one."""
    sizes = len(cost), matrix.shape[0], matrix.nnz
    form = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0
    entries = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    kinds = np.zeros(len(cost), dtype=np.int32) if integer is None else integer.astype(np.int32)
    model = *sizes, *form, cost, *columns, *rows, *entries, kinds
    return _finite(cost, matrix.data) and _taken(highs.passModel(*model))


def _taken(status: highspy.HighsStatus) -> bool:
    """Return whether HiGHS has taken its input. A warning is only of a tiny entry, or of crossed bounds."""
    return status != highspy.HighsStatus.kError


def _finite(*arrays: np.ndarray) -> bool:
    """Return whether every number is finite. HiGHS takes a NaN among the costs or entries without a word."""
    return all(np.isfinite(array).all() for array in arrays)


def _check() -> None:
    if is_overdue():
        raise Interrupted


def _run(highs: highspy.Highs) -> None:
    """Solve on a scheduler of our own.

    HiGHS keeps one scheduler for each calling thread, and refuses a solve that asks for another number of
    threads than it has. So the user's is dropped first, and ours afterwards; HiGHS makes a new one at need.
    Neither is waited for, since after a fork there are no workers to wait for.
    """
    highspy.Highs.resetGlobalScheduler(False)
    try:
        highs.run()
    finally:
        highspy.Highs.resetGlobalScheduler(False)


def _simplex(highs: highspy.Highs) -> tuple[Solution | Failure, int]:
    """Return the outcome, and the work in iterations times non-zeros.

    The simplex method can go on from where it stopped. So it runs in slices, and needs no thread or callback.
    """
    entries, most = highs.getNumNz(), _CYCLING + _CYCLING_A_ROW * highs.getNumRow()
    _set(highs, "simplex_iteration_limit", min(max(_WORK_BETWEEN_LOOKS // (entries + 1), _LEAST_SLICE), most))
    iterations = 0
    if entries > _SHORT:
        _check()
    while True:
        _run(highs)
        iterations += max(int(highs.getInfoValue("simplex_iteration_count")[1]), 1)
        if iterations >= most or highs.getModelStatus() != _Status.kIterationLimit:
            return _outcome(highs), iterations * entries
        _check()


def _run_aside(highs: highspy.Highs) -> None:
    """Solve on a new thread, while this one watches the clock and takes signals.

    Python would otherwise run a signal's handler inside HiGHS's callback, and HiGHS swallows what is raised
    there, even `KeyboardInterrupt` and `SystemExit`.
    """
    finished, abandoned = threading.Event(), threading.Event()
    for callback in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt, highs.cbMipInterrupt):
        callback.subscribe(lambda event: event.interrupt(abandoned.is_set()))

    def work() -> None:
        try:
            _run(highs)
        finally:
            finished.set()

    worker = threading.Thread(target=work, name="HiGHS")
    try:
        worker.start()
        while not finished.wait(_SECONDS_BETWEEN_LOOKS):
            _check()
    finally:
        abandoned.set()
        if worker.is_alive():
            worker.join()


def _outcome(highs: highspy.Highs) -> Solution | Failure:
    status = highs.getModelStatus()
    if status == _Status.kOptimal:
        return _solution(highs)
    return _FAILURES.get(status, Failure.NUMERICAL_TROUBLE)


def _solution(highs: highspy.Highs) -> Solution | Failure:
    found = highs.getSolution()
    solution = Solution(np.array(found.col_value), np.array(found.row_dual), np.array(found.col_dual))
    if found.value_valid and _finite(solution.columns, solution.row_duals):
        return solution
    return Failure.NUMERICAL_TROUBLE
