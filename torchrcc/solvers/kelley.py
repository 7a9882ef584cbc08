"""Kelley's cutting planes, for the points at which very many kinks of a convex problem meet.

`cutting_planes.py` must suit any problem, so it forgets old planes and shrinks its region, and at such a
point it stalls. Convexity lets this method keep every plane in one growing programme over the whole box,
whose optimum is then a lower bound that says when to stop.
"""

from __future__ import annotations

import numpy as np

from torchrcc.solvers.highs import LinearProgramme
from torchrcc.solvers.local_problem import Ending, LocalProblem, Refined
from torchrcc.solvers.programmes import Failure

_PLANES_A_VARIABLE = 30  # enough for a corner of Σ|z| ≤ Γ in 24 dimensions
_CLOSED = 1e-12  # a gap to the lower bound that is only rounding
_NOT_CONVEX = 1e-9  # by which a plane passes above the problem, beyond what rounding explains


def kelley(problem: LocalProblem, start: Refined) -> Refined:
    """Return the best point found, of a problem with one piece and no equalities.

    It stalls as soon as a plane passes above the best point, for then the problem is not convex.
    """
    size, is_piece = len(start.point), start.rows.is_piece
    columns = np.r_[np.zeros(size), -np.inf], np.r_[np.ones(size), np.inf]  # the point, and then the level
    programme = LinearProgramme(np.zeros((0, size + 1)), (np.zeros(0), np.zeros(0)), columns)
    cost = np.r_[np.zeros(size), 1.0]
    best = latest = start
    cutting = np.ones(len(is_piece), dtype=bool)  # the rows that give a plane at the latest point
    for _ in range(_PLANES_A_VARIABLE * size):
        point, rows = latest.point, latest.rows
        heights = rows.values + rows.jacobian @ (best.point - point)
        if not (heights <= best.rows.values + _NOT_CONVEX).all():
            return best._replace(ending=Ending.STALLED if np.isfinite(heights).all() else Ending.UNDEFINED)
        limits = rows.jacobian @ point - rows.values
        programme.add_rows(np.c_[rows.jacobian, -1.0 * is_piece][cutting], limits[cutting])
        solution = programme.minimise(cost)
        if isinstance(solution, Failure):
            ending = Ending.INCOMPATIBLE if solution is Failure.INFEASIBLE else Ending.NO_STEP
            return best._replace(ending=ending)
        point, level = solution.columns[:size].clip(0, 1), solution.columns[size]
        latest = Refined(point, problem(point), start.multipliers)
        best = min(best, latest, key=lambda each: each.rank)
        if best.feasible and best.rows.objective <= level + _CLOSED:
            return best._replace(ending=Ending.SETTLED)
        cutting = (latest.rows.values > np.where(is_piece, level, 0)) | (latest is best)
    return best._replace(ending=Ending.OUT_OF_ITERATIONS)
