"""Kelley's cutting planes, for the points at which very many kinks of a convex problem meet."""

from __future__ import annotations

import numpy as np

from torchrcc.solvers.highs import LinearProgramme
from torchrcc.solvers.local_problem import LocalProblem, Refined
from torchrcc.solvers.programmes import Failure

_PLANES_A_VARIABLE = 30  # enough for a corner of Σ|z| ≤ Γ in 24 dimensions
_CLOSED = 1e-12


def kelley(problem: LocalProblem, best: Refined) -> Refined:
    """Of a problem with one piece and no equalities. It keeps every plane, and has no trust region.

    It ends as soon as a plane passes above the best point, for then the problem is not convex.
    """
    size, point, rows = len(best.point), best.point, best.rows
    is_piece = np.arange(len(rows.values)) == 0
    columns = np.r_[np.zeros(size), -np.inf], np.r_[np.ones(size), np.inf]
    programme, level = LinearProgramme(np.zeros((0, size + 1)), (np.zeros(0), np.zeros(0)), columns), -np.inf
    for _ in range(_PLANES_A_VARIABLE * size):
        heights = rows.values + rows.jacobian @ (best.point - point)
        if not (heights <= best.rows.values + 1e3 * _CLOSED).all():
            break
        broken = (rows.values > np.where(is_piece, level, 0)) | (point is best.point)
        limits = rows.jacobian @ point - rows.values
        programme.add_rows(np.c_[rows.jacobian, -1.0 * is_piece][broken], limits[broken])
        if isinstance(solution := programme.minimise(np.r_[np.zeros(size), 1.0]), Failure):
            break
        point, level = solution.columns[:size].clip(0, 1), solution.columns[size]
        rows = problem(point)
        best = min(best, Refined(point, rows, best.multipliers), key=lambda each: each.rank)
        if not best.rank[0] and best.rows.objective <= level + _CLOSED:
            break
    return best
