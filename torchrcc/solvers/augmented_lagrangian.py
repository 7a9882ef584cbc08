"""The refinement of smooth problems too large for SLSQP: an augmented Lagrangian, minimised by L-BFGS-B."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.optimize

from torchrcc.solvers.local_problem import WALL, Ending, LocalProblem, Refined, checked_for_optimum, restored


@dataclass(frozen=True)
class Settings:
    """A round minimises the Lagrangian and updates the multipliers. Their change, over the penalty, measures
    how far the round was from meeting the constraints and complementarity."""

    rounds: int = 20  # enough to converge at the `sufficient_fall`
    first_penalty: float = 30.0  # well above the multipliers, which are mostly below 1 with slopes of 1
    highest_penalty: float = 1e6  # beyond which the Lagrangian is too ill-conditioned for L-BFGS-B
    sufficient_fall: float = 0.2  # of the last change. After a larger one, the penalty grows.
    penalty_growth: float = 5.0  # the rate of convergence goes with the penalty, so this regains that fall
    converged: float = 1e-9  # the change that ends the search, which is the violation that counts as none
    nearly_converged: float = 1e-5  # the change before it, so that the last round was solved accurately
    iterations: int = 300  # of L-BFGS-B in one round. The next round goes on from there.
    memory: int = 20  # twice its default, since the penalty makes the curvature uneven
    precision: float = 1e-16  # of the value, so that only the slope ends a round
    # A round need only be as accurate as the multipliers are: to this share of the last change, in a range.
    slope_share: float = 1e-2
    slope_range: tuple[float, float] = 1e-9, 1e-4


_SETTINGS = Settings()


def augmented_lagrangian(problem: LocalProblem, start: Refined, settings: Settings = _SETTINGS) -> Refined:
    """Return the end point, restored to the constraints, and why the search ended there."""
    lagrangian, size = _Lagrangian(problem, start, settings.first_penalty), len(start.point)
    levels = int(lagrangian.lifted)
    vector = np.append(start.point, [start.rows.objective] * levels)
    bounds = scipy.optimize.Bounds([0] * size + [-np.inf] * levels, [1] * size + [np.inf] * levels)
    last_change, ending = np.inf, Ending.OUT_OF_ITERATIONS
    for _ in range(settings.rounds):
        options = {
            "maxiter": settings.iterations,
            "maxcor": settings.memory,
            "ftol": settings.precision,
            "gtol": np.clip(settings.slope_share * last_change, *settings.slope_range),
        }
        vector = scipy.optimize.minimize(
            lambda at: lagrangian(at)[:2], vector, jac=True, bounds=bounds, method="L-BFGS-B", options=options
        ).x
        change = lagrangian.update_multipliers(vector)
        if change < settings.converged and last_change < settings.nearly_converged:
            ending = Ending.STALLED  # unless the multipliers show an optimum
            break
        if change > settings.sufficient_fall * last_change and lagrangian.penalty < settings.highest_penalty:
            lagrangian.penalty *= settings.penalty_growth
        last_change = change
    point = vector[:size].clip(0, 1)
    multipliers = np.where(lagrangian.constrains, lagrangian.multipliers, 1.0)
    found = restored(problem, Refined(point, problem(point), multipliers, ending))
    if not np.isfinite(found.rows.objective):
        return found._replace(ending=Ending.UNDEFINED)
    if not found.feasible and lagrangian.penalty >= settings.highest_penalty:
        return found._replace(ending=Ending.INCOMPATIBLE)
    return checked_for_optimum(found)


class _Lagrangian:
    """A function of the point and, if the objective is `lifted`, of a level above its several pieces."""

    def __init__(self, problem: LocalProblem, start: Refined, penalty: float) -> None:
        self._problem, self._size, rows = problem, len(start.point), start.rows
        self.lifted = rows.pieces > 1
        self.constrains = self.lifted | ~rows.is_piece
        self._under_level = 1.0 * (self.lifted & rows.is_piece)
        self._least_multipliers = np.where(rows.is_equality, -np.inf, 0.0)
        self.multipliers, self.penalty = self._under_level / rows.pieces, penalty

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the value, the gradient, and the multipliers that they imply."""
        rows, level = self._problem(vector[: self._size].clip(0, 1)), vector[self._size :].sum()
        if not np.isfinite(rows.values).all():
            return WALL, np.zeros(len(vector)), self.multipliers
        shifted = self.multipliers + self.penalty * (rows.values - level * self._under_level)
        implied = self.constrains * np.maximum(shifted, self._least_multipliers)
        augmentation = (implied @ implied - self.multipliers @ self.multipliers) / (2 * self.penalty)
        slope = np.where(self.constrains, implied, 1.0) @ rows.jacobian
        if self.lifted:
            return level + augmentation, np.append(slope, 1 - implied @ self._under_level), implied
        return rows.values[0] + augmentation, slope, implied

    def update_multipliers(self, vector: np.ndarray) -> float:
        """Take the multipliers that `vector` implies, and return their largest change over the penalty."""
        before, self.multipliers = self.multipliers, self(vector)[2]
        return np.abs(self.multipliers - before).max() / self.penalty
