"""The refinement of large problems: an augmented Lagrangian, minimised by L-BFGS-B."""

from __future__ import annotations

import numpy as np
import scipy.optimize

from torchrcc.solvers.local_problem import LocalProblem, Refined, at_optimum, restored


def augmented_lagrangian(problem: LocalProblem, start: Refined) -> Refined:
    """The unknowns are the point and, for an objective in several pieces, a level above them all."""
    size, first = len(start.point), start.rows
    lifted = int(first.pieces > 1)
    index = np.arange(len(first.values))
    in_level = lifted * (index < first.pieces)
    floors = np.where((first.pieces <= index) & (index < first.pieces + first.equalities), -np.inf, 0.0)
    constrains = (index > 0) | bool(lifted)
    multipliers, penalty, last_change = in_level / first.pieces, 30.0, np.inf

    def lagrangian(vector: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Its value and gradient, and the multipliers that they imply."""
        rows, level = problem(vector[:size].clip(0, 1)), vector[size:].sum()
        if not np.isfinite(rows.values).all():
            return 1e6, np.zeros(len(vector)), multipliers  # a wall, from which the line search steps back
        implied = constrains * np.maximum(multipliers + penalty * (rows.values - level * in_level), floors)
        value = (level if lifted else rows.values[0]) + (implied @ implied - multipliers @ multipliers) / (
            2 * penalty
        )
        slope = np.where(constrains, implied, 1.0) @ rows.jacobian
        return value, np.append(slope, [1 - implied @ in_level] * lifted), implied

    vector = np.append(start.point, [first.objective] * lifted)
    bounds = scipy.optimize.Bounds([0] * size + [-np.inf] * lifted, [1] * size + [np.inf] * lifted)
    for _ in range(20):
        options = {
            "maxiter": 300,
            "maxcor": 20,
            "ftol": 1e-16,
            "gtol": np.clip(1e-2 * last_change, 1e-9, 1e-4),
        }
        vector = scipy.optimize.minimize(
            lambda at: lagrangian(at)[:2], vector, jac=True, bounds=bounds, method="L-BFGS-B", options=options
        ).x
        implied = lagrangian(vector)[2]
        change, multipliers = np.abs(implied - multipliers).max() / penalty, implied
        if change < 1e-9 and last_change < 1e-5:
            break
        penalty *= 5 if change > 0.2 * last_change and penalty < 1e6 else 1
        last_change = change
    point, multipliers = vector[:size].clip(0, 1), np.where(constrains, multipliers, 1.0)
    return at_optimum(*restored(problem, Refined(point, problem(point), multipliers))[:3])
