"""A problem as the local solvers see it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchrcc.graph.tape import Kinks

FEASIBLE = 1e-9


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
    def objective(self) -> float:
        return float(self.values[: self.pieces].max()) if np.isfinite(self.values).all() else np.inf

    @property
    def breaches(self) -> np.ndarray:
        rows = self.values[self.pieces :]
        breaches = np.concatenate([np.abs(rows[: self.equalities]), np.maximum(rows[self.equalities :], 0)])
        breaches[np.isnan(breaches)] = np.inf
        return breaches

    @property
    def violation(self) -> float:
        return float(self.breaches.max(initial=0.0))


LocalProblem = Callable[[np.ndarray], Rows]


class Refined(NamedTuple):
    point: np.ndarray
    rows: Rows
    multipliers: np.ndarray  # one for each row
    stationary: bool = False

    @property
    def rank(self) -> tuple[float, float]:
        """Sorts feasible points by objective, ahead of the others by violation."""
        return (self.rows.violation if self.rows.violation > FEASIBLE else 0.0), self.rows.objective


def at_optimum(point: np.ndarray, rows: Rows, multipliers: np.ndarray) -> Refined:
    """A solver's end point, and whether the multipliers show it to be stationary."""
    slope = multipliers @ rows.jacobian
    stationary = np.abs((point - slope).clip(0, 1) - point).max() < 1e-6 and rows.violation <= FEASIBLE
    return Refined(point, rows, multipliers, bool(stationary))


def restored(problem: LocalProblem, found: Refined) -> Refined:
    """Newton steps back onto the constraints, in the coordinates that are off their bounds."""
    for _ in range(4):
        rows = found.rows
        if not 1e-14 < rows.violation < 1e-2:
            break
        binding = rows.values > -rows.violation
        binding[: rows.pieces], binding[rows.pieces : rows.pieces + rows.equalities] = False, True
        free = (found.point > 1e-12) & (found.point < 1 - 1e-12)
        move = np.linalg.lstsq(rows.jacobian[binding] * free, -rows.values[binding], rcond=1e-9)[0]
        point = (found.point + move).clip(0, 1)
        trial = problem(point)
        if not trial.violation < rows.violation:
            break
        found = found._replace(point=point, rows=trial)
    return found
