"""A problem as the local solvers see it, and what they make of it."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from torchrcc.graph.tape import Kinks

FEASIBLE = 1e-9  # the violation that counts as none, with slopes of about 1
# Stands for NaN or infinity where a solver needs a finite value. Scaled rows are of order 1, so a line search
# steps back from it, and it is small enough that interpolating towards it loses no more than six digits.
WALL = 1e6
RESTORING_REACH = 1e-2  # the violation beyond which a step onto the constraints could leave the basin

_TIE = 1e-10  # of the objective: a smaller difference is rounding
_STATIONARY = 1e-6  # the Lagrangian's projected slope. Its square, the gain that is left, is only rounding.
_RESTORING_STEPS = 4  # Newton's method converges quadratically, so these suffice within `RESTORING_REACH`
_ROUNDING = 1e-14  # a violation that no step can lessen
_AT_BOUND = 1e-12  # in the unit box
_DEPENDENT = 1e-9  # a singular value, over the largest, below which rows count as dependent


class Rows(NamedTuple):
    """A problem at one point of the unit box, scaled so that slopes are about 1.

    The objective is the largest of the first `pieces` rows; then come the `equalities`, then rows ≤ 0.
    """

    values: np.ndarray
    jacobian: Any  # an array or, for successive linear programmes, a sparse one
    pieces: int
    equalities: int
    kinks: Kinks | None = None  # where they are known

    @property
    def is_piece(self) -> np.ndarray:
        return np.arange(len(self.values)) < self.pieces

    @property
    def is_equality(self) -> np.ndarray:
        index = np.arange(len(self.values))
        return (self.pieces <= index) & (index < self.pieces + self.equalities)

    @property
    def objective(self) -> float:
        """The highest piece, or infinity if any row is not finite."""
        return float(self.values[: self.pieces].max()) if np.isfinite(self.values).all() else np.inf

    @property
    def breaches(self) -> np.ndarray:
        """The violation of each constraint, which is infinite where it is NaN."""
        rows = self.values[self.pieces :]
        breaches = np.concatenate([np.abs(rows[: self.equalities]), np.maximum(rows[self.equalities :], 0)])
        breaches[np.isnan(breaches)] = np.inf
        return breaches

    @property
    def violation(self) -> float:
        return float(self.breaches.max(initial=0.0))


LocalProblem = Callable[[np.ndarray], Rows]


class Ending(Enum):
    """Why a local solver stopped where it did."""

    UNREFINED = auto()  # this is a start, which no solver has bettered
    STATIONARY = auto()  # it has converged, and its multipliers show it
    SETTLED = auto()  # it has converged as far as its own linear model can tell
    STALLED = auto()  # its steps gain nothing, as a smooth solver's do at a kink
    UNDEFINED = auto()  # the problem is NaN or infinite here, or where its steps lead
    OUT_OF_ITERATIONS = auto()
    INCOMPATIBLE = auto()  # its linearised constraints conflict, or are dependent
    NO_STEP = auto()  # the programme for its next step was not solved
    HOPELESS = auto()  # it was not going to reach the value that was asked for


class Refined(NamedTuple):
    point: np.ndarray
    rows: Rows
    multipliers: np.ndarray  # one for each row
    ending: Ending = Ending.UNREFINED

    @staticmethod
    def at(problem: LocalProblem, point: np.ndarray) -> Refined:
        """Return the point as a start."""
        rows = problem(point)
        return Refined(point, rows, np.zeros(len(rows.values)))

    @property
    def feasible(self) -> bool:
        return self.rows.violation <= FEASIBLE

    @property
    def stationary(self) -> bool:
        return self.ending is Ending.STATIONARY

    @property
    def rank(self) -> tuple[float, float]:
        """A key that sorts feasible points by objective, ahead of the others by violation."""
        violation = self.rows.violation
        return (violation if violation > FEASIBLE else 0.0), self.rows.objective


def better(new: Refined, old: Refined) -> Refined:
    """Return the one of lower rank. A tie goes to `new`, whose multipliers are the fresher."""
    violation, objective = old.rank
    return new if new.rank <= (violation, objective + _TIE) else old


def checked_for_optimum(found: Refined) -> Refined:
    """Return a smooth solver's end, marked as stationary if its multipliers show that it is."""
    slope = found.multipliers @ found.rows.jacobian
    descent = (found.point - slope).clip(0, 1) - found.point
    if np.abs(descent).max() < _STATIONARY and found.feasible:
        return found._replace(ending=Ending.STATIONARY)
    return found


def restored(problem: LocalProblem, found: Refined) -> Refined:
    """Return the point after Newton's steps onto the constraints, in the coordinates off their bounds."""
    for _ in range(_RESTORING_STEPS):
        rows = found.rows
        if not _ROUNDING < rows.violation < RESTORING_REACH:
            break
        binding = rows.is_equality | (~rows.is_piece & (rows.values > -rows.violation))
        free = (found.point > _AT_BOUND) & (found.point < 1 - _AT_BOUND)
        move = np.linalg.lstsq(rows.jacobian[binding] * free, -rows.values[binding], rcond=_DEPENDENT)[0]
        point = (found.point + move).clip(0, 1)
        trial = problem(point)
        if not trial.violation < rows.violation:
            break
        found = found._replace(point=point, rows=trial)
    return found
