"""Finish what the swarm found, with a local solver in double precision."""

from __future__ import annotations

import numpy as np

from torchrcc.solvers.augmented_lagrangian import augmented_lagrangian
from torchrcc.solvers.cutting_planes import cutting_planes
from torchrcc.solvers.local_problem import FEASIBLE, LocalProblem, Refined, Rows, restored
from torchrcc.solvers.slsqp import slsqp

# SLSQP's dense algebra is cubic in the number of variables.
LARGEST_FOR_SLSQP = 128
_PLANE_STEPS = 150


def refine(problem: LocalProblem, start: np.ndarray, thorough: bool = True, linear: bool = False) -> Refined:
    """A local minimum near `start`. `thorough` also works along kinks, where smooth solvers stall.

    A problem that is known to be `linear` goes straight to HiGHS.
    """
    rows = problem(start)
    best = Refined(start, rows, np.zeros(len(rows.values)))
    if not np.isfinite(rows.objective):
        return best
    if rows.violation <= FEASIBLE:  # or it would pass for feasible, and beat every point that is
        best = restored(problem, best)
        start = best.point
    if linear:
        return _better(restored(problem, cutting_planes(problem, best, _PLANE_STEPS, radius=1.0)), best)
    if len(start) <= LARGEST_FOR_SLSQP:
        # From a kink SLSQP can leap to a worse basin. That must not beat a start that is all but feasible.
        best = _better(restored(problem, slsqp(problem, best)), restored(problem, best))
    elif np.count_nonzero(rows.jacobian) > 40 * len(start) or len(rows.values) < len(start) / 8:
        # Sparse problems with many constraints are left to the linear programmes, which are quick on them.
        best = _better(augmented_lagrangian(problem, best), best)
    if best.stationary or (not thorough and best.rank[0] == 0 and best.point is not start):
        return best
    iterations = (
        _PLANE_STEPS // (1 if thorough else 5) // (5 if np.count_nonzero(rows.jacobian) > 30_000 else 1)
    )
    return _better(restored(problem, cutting_planes(problem, best, iterations)), best)


def refine_holding(
    held: np.ndarray, problem: LocalProblem, start: np.ndarray, thorough: bool, linear: bool
) -> Refined:
    """`refine` of the coordinates that are not `held`."""
    if not held.any():
        return refine(problem, start, thorough, linear)
    if held.all():
        rows = problem(start)
        return Refined(
            start, rows, 1.0 * (np.arange(len(rows.values)) == rows.values[: rows.pieces].argmax())
        )

    def whole(part: np.ndarray) -> np.ndarray:
        point = start.copy()
        point[~held] = part
        return point

    def reduced(part: np.ndarray) -> Rows:
        rows = problem(whole(part))
        return rows._replace(jacobian=rows.jacobian[:, ~held])

    found = refine(reduced, start[~held], thorough, linear)
    return found._replace(point=whole(found.point))


def _better(new: Refined, old: Refined) -> Refined:
    return new if new.rank <= (old.rank[0], old.rank[1] + 1e-10) else old
