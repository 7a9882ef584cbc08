"""The refinement of small smooth problems, by SciPy's SLSQP."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize

from torchrcc.solvers.local_problem import (
    RESTORING_REACH,
    WALL,
    Ending,
    LocalProblem,
    Refined,
    Rows,
    checked_for_optimum,
)


@dataclass(frozen=True)
class Settings:
    iterations: int = 60  # enough for a smooth problem of a few variables
    iterations_a_variable: int = 4  # more, since BFGS learns the curvature one direction at a time
    precision: float = 1e-13  # of the objective. Near an optimum its error is the square of the point's.
    dependent: float = 1e-9  # an equality whose slope adds less to the others' is left out
    # At a kink every line search is long and gains little, and SLSQP would go on to its last iteration.
    stall_window: int = 4  # the iterations that are judged together
    stall_evaluations: int = 12  # more than these, where a smooth problem takes about one an iteration
    stall_gain: float = 1e-6  # and less gain than this, in the objective plus the violation


_SETTINGS = Settings()
# By SLSQP's exit mode. After any other it has found no further descent, which may be at an optimum.
_ENDINGS = {
    2: Ending.INCOMPATIBLE,  # There are more equalities than variables.
    4: Ending.INCOMPATIBLE,
    6: Ending.INCOMPATIBLE,  # The equalities' slopes are singular.
    7: Ending.INCOMPATIBLE,  # They have lost rank.
    9: Ending.OUT_OF_ITERATIONS,
}


class _Stalled(Exception):
    """Ends SLSQP from its callback. StopIteration would do so only from SciPy 1.17."""


def slsqp(problem: LocalProblem, start: Refined, settings: Settings = _SETTINGS) -> Refined:
    """Return SLSQP's end point, and why it ended there. That may be worse than `start`."""
    search, size = _Search(problem, start, settings), len(start.point)
    levels = int(search.lifted)
    iterations = settings.iterations + settings.iterations_a_variable * size
    try:
        outcome = scipy.optimize.minimize(
            search.objective,
            np.append(start.point, [start.rows.objective] * levels),
            jac=search.gradient,
            bounds=scipy.optimize.Bounds([0] * size + [-np.inf] * levels, [1] * size + [np.inf] * levels),
            constraints=search.constraints(),
            method="SLSQP",
            callback=search.end_iteration,
            options={"maxiter": iterations, "ftol": settings.precision},
        )
    except _Stalled:
        return search.latest._replace(ending=search.why_stuck())
    if not np.isfinite(outcome.x).all():
        return start._replace(ending=Ending.NO_STEP)
    point, rows = outcome.x[:size].clip(0, 1), search.rows_at(outcome.x)
    constrained = np.r_[search.equalities, search.inequalities]
    multipliers = np.zeros(len(rows.values))
    multipliers[0] = 1.0
    multipliers[constrained] = np.nan_to_num(outcome.multipliers[: len(constrained)])
    ending = _ENDINGS.get(outcome.status) or search.why_stuck()
    return checked_for_optimum(Refined(point, rows, multipliers, ending))


class _Search:
    """The problem as SLSQP sees it, and the progress made on it.

    SLSQP's vector is the point. An objective in several pieces is `lifted`: the vector then ends with a
    level, which is minimised, and each piece is constrained to lie below it.
    """

    def __init__(self, problem: LocalProblem, start: Refined, settings: Settings) -> None:
        self._problem, self._settings, self._size = problem, settings, len(start.point)
        self.latest, rows = start, start.rows
        self.lifted = rows.pieces > 1
        self.equalities = rows.pieces + _independent(rows.jacobian[rows.is_equality], settings.dependent)
        self.inequalities = np.flatnonzero(~rows.is_equality & (self.lifted | ~rows.is_piece))
        self._level_slopes = -1.0 * rows.is_piece[:, None] if self.lifted else np.zeros((len(rows.values), 0))
        self._merits: list[float] = []  # after each iteration
        self._evaluations = [0]  # in each iteration
        self._last_undefined = -np.inf  # the last iteration to have met the wall

    def rows_at(self, vector: np.ndarray) -> Rows:
        """Return the rows there. SLSQP asks about each point many times, so the latest is kept."""
        if (vector[: self._size] != self.latest.point).any():
            point = vector[: self._size].clip(0, 1)
            if (point != self.latest.point).any():
                self.latest = Refined(point, self._problem(point), self.latest.multipliers)
                self._evaluations[-1] += 1
        return self.latest.rows

    def objective(self, vector: np.ndarray) -> float:
        return vector[-1] if self.lifted else self._values(vector)[0]

    def gradient(self, vector: np.ndarray) -> np.ndarray:
        if self.lifted:
            return np.append(np.zeros(self._size), 1.0)
        return self.rows_at(vector).jacobian[0].copy()

    def constraints(self) -> list[dict[str, object]]:
        kinds = ("eq", self.equalities), ("ineq", self.inequalities)
        return [self._constraint(kind, chosen) for kind, chosen in kinds if len(chosen)]

    def end_iteration(self, vector: np.ndarray) -> None:
        rows, settings, window = self.rows_at(vector), self._settings, self._settings.stall_window
        self._merits.append(rows.objective + rows.violation)
        if len(self._merits) > window:
            laboured = sum(self._evaluations[-window:]) > settings.stall_evaluations
            if laboured and abs(self._merits[-window - 1] - self._merits[-1]) < settings.stall_gain:
                raise _Stalled
        self._evaluations.append(0)

    def why_stuck(self) -> Ending:
        """Return what has kept the last steps from descending."""
        if len(self._merits) - self._last_undefined <= self._settings.stall_window:
            return Ending.UNDEFINED
        # SLSQP relaxes constraints that conflict, and so may stall far from them without saying why.
        return Ending.INCOMPATIBLE if self.latest.rows.violation >= RESTORING_REACH else Ending.STALLED

    def _values(self, vector: np.ndarray) -> np.ndarray:
        values = self.rows_at(vector).values
        if not np.isfinite(values).all():
            self._last_undefined = len(self._merits)
            values = np.nan_to_num(values, nan=WALL, posinf=WALL, neginf=WALL)
        return values + self._level_slopes @ vector[self._size :] if self.lifted else values

    def _constraint(self, kind: str, chosen: np.ndarray) -> dict[str, object]:
        """Return the `chosen` rows in SciPy's form, in which an inequality is at least 0."""
        return {
            "type": kind,
            "fun": lambda vector: -self._values(vector)[chosen],
            "jac": lambda vector: -np.hstack([self.rows_at(vector).jacobian, self._level_slopes])[chosen],
        }


def _independent(matrix: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the indices of a largest set of independent rows. SLSQP gives up on dependent equalities."""
    if not len(matrix):
        return np.zeros(0, dtype=int)
    triangle, order = scipy.linalg.qr(matrix.T, mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > tolerance).sum())
    return np.sort(order[:rank])
