"""Local refinement of a dense problem: which local solver runs first, and which takes over from it.

A smooth solver is quick and accurate, but stalls at a kink and gives up on dependent constraints. Cutting
planes mind neither, so they finish what it leaves.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchrcc.solvers.augmented_lagrangian import augmented_lagrangian
from torchrcc.solvers.cutting_planes import cutting_planes
from torchrcc.solvers.local_problem import Ending, LocalProblem, Refined, Rows, better, restored
from torchrcc.solvers.slsqp import slsqp

# SLSQP's dense algebra is cubic in the number of variables.
LARGEST_FOR_SLSQP = 128


@dataclass(frozen=True)
class _Settings:
    plane_steps: int = 150  # enough to shrink the trust region to nothing, with steps to spare for descent
    rough_saving: int = 5  # divides those steps for a rough refinement, which has only to rank the starts
    large_saving: int = 5  # and again for a large Jacobian, whose programmes are slow
    large_jacobian: int = 30_000  # non-zeros
    # Linear programmes are quick on a sparse problem with many constraints, whose optimum is near a vertex.
    sparse_column: int = 40  # the most non-zeros for each variable, in such a problem
    variables_a_row: int = 8  # and the most variables for each row


_SETTINGS = _Settings()
# A smooth solver that ends so has descended as far as it can, which is enough for a rough refinement.
_DESCENDED = Ending.STALLED, Ending.UNDEFINED, Ending.OUT_OF_ITERATIONS


def refine(problem: LocalProblem, start: np.ndarray, thorough: bool = True, linear: bool = False) -> Refined:
    """Return a local minimum near `start`. `thorough` also works along kinks, where smooth solvers stall.

    A problem that is known to be `linear` goes straight to HiGHS.
    """
    best = Refined.at(problem, start)
    if not np.isfinite(best.rows.objective):
        return best._replace(ending=Ending.UNDEFINED)
    if best.feasible:  # A violation within the tolerance would let it beat every point that has none.
        best = restored(problem, best)
    if linear:
        found = cutting_planes(problem, best, _SETTINGS.plane_steps, radius=1.0)
        return better(restored(problem, found), best)
    best = _smoothly_refined(problem, best)
    if best.stationary or (not thorough and best.feasible and best.ending in _DESCENDED):
        return best
    found = cutting_planes(problem, best, _plane_steps(best.rows, thorough))
    return better(restored(problem, found), best)


def refine_holding(
    held: np.ndarray, problem: LocalProblem, start: np.ndarray, thorough: bool, linear: bool
) -> Refined:
    """Return what `refine` makes of the coordinates that are not `held`."""
    if not held.any():
        return refine(problem, start, thorough, linear)
    if held.all():
        only = Refined.at(problem, start)
        only.multipliers[only.rows.values[: only.rows.pieces].argmax()] = 1.0
        return only

    def whole(part: np.ndarray) -> np.ndarray:
        point = start.copy()
        point[~held] = part
        return point

    def reduced(part: np.ndarray) -> Rows:
        rows = problem(whole(part))
        return rows._replace(jacobian=rows.jacobian[:, ~held])

    found = refine(reduced, start[~held], thorough, linear)
    return found._replace(point=whole(found.point))


def _smoothly_refined(problem: LocalProblem, start: Refined) -> Refined:
    """Return the end of the smooth solver that suits the problem or, if it is better, the start."""
    if len(start.point) <= LARGEST_FOR_SLSQP:
        # From a kink SLSQP can leap to a worse basin. That must not beat a start that is all but feasible.
        return better(restored(problem, slsqp(problem, start)), restored(problem, start))
    if _suits_linear_programmes(start.rows):
        return start
    return better(augmented_lagrangian(problem, start), start)


def _suits_linear_programmes(rows: Rows) -> bool:
    count, size = rows.jacobian.shape
    sparse = np.count_nonzero(rows.jacobian) <= _SETTINGS.sparse_column * size
    return bool(sparse and size <= _SETTINGS.variables_a_row * count)


def _plane_steps(rows: Rows, thorough: bool) -> int:
    steps = _SETTINGS.plane_steps
    if not thorough:
        steps //= _SETTINGS.rough_saving
    if np.count_nonzero(rows.jacobian) > _SETTINGS.large_jacobian:
        steps //= _SETTINGS.large_saving
    return steps
