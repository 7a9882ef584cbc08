"""The refinement of dense problems with kinks: linear programmes in a trust region, on an exact penalty.

The problem is a black box here, so a kink is found by stepping over it, and a tangent plane from its far side
is kept. One radius and one penalty serve, since the start is as a rule a smooth solver's end. `successive.py`
is for problems on a tape, which tells it the kinks; it keeps no planes, and tunes a move limit for each
variable and a penalty for each row, to go a long way. `kelley.py` needs convexity, and no trust region.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchrcc.solvers.highs import LinearProgramme
from torchrcc.solvers.local_problem import FEASIBLE, Ending, LocalProblem, Refined, Rows, restored
from torchrcc.solvers.programmes import Failure


@dataclass(frozen=True)
class _Settings:
    # The penalty is exact once it is above the multipliers, which are mostly below 1 with slopes of 1.
    first_penalty: float = 10.0
    penalty_growth: float = 10.0  # each rise costs a programme, so there are few
    highest_penalty: float = 1e5  # beyond which the objective is lost in HiGHS's tolerances
    mended: float = 0.9  # of the violation. A step that leaves more, and promises little, needs more penalty.
    # A step is judged by the share that it makes of the gain that it promised.
    sufficient: float = 0.1  # to be taken
    good: float = 0.5  # for the region to grow
    missed: float = 0.05  # a row whose error costs this share has a kink or a curve, and gets a plane
    first_radius: float = 0.05  # in the unit box: small enough to stay in the basin
    widening: float = 2.0
    narrowing: float = 0.6  # mild, since the new plane already keeps a failed step from being repeated
    longest_after_failure: float = 2.0  # in lengths of the failed step: a wider region was not in use
    # Below these, what is left is rounding.
    least_gain: float = 1e-12
    least_radius: float = 1e-11
    least_violation: float = 1e-14
    planes: int = 40  # the newest are kept, so that the programmes stay small
    planes_a_variable: int = 4  # more, since a corner needs a plane for each variable
    plane_reach: float = 20.0  # in radii: a plane from farther off says little of a nonlinear row here


_SETTINGS = _Settings()


class _Planes(NamedTuple):
    """Tangent planes of some rows, taken at other points; they show the far side of a kink."""

    rows: np.ndarray
    slopes: np.ndarray
    offsets: np.ndarray
    origins: np.ndarray

    def joined(self, source: Refined, chosen: np.ndarray) -> _Planes:
        """Return the newest of these planes and those of the `chosen` rows at `source`."""
        origin, slopes = source.point, source.rows.jacobian[chosen]
        offsets = source.rows.values[chosen] - slopes @ origin
        new = _Planes(chosen, slopes, offsets, np.tile(origin, (len(chosen), 1)))
        most = _SETTINGS.planes + _SETTINGS.planes_a_variable * len(origin)
        return _Planes(*(np.concatenate(pair)[-most:] for pair in zip(self, new, strict=True)))


def cutting_planes(
    problem: LocalProblem, start: Refined, iterations: int, radius: float = _SETTINGS.first_radius
) -> Refined:
    """Return the last point that was accepted, and why the search ended. Dependent rows do no harm."""
    current, penalty, no_slopes = start, _SETTINGS.first_penalty, start.rows.jacobian[:0]
    planes = _Planes(np.zeros(0, dtype=int), no_slopes, np.zeros(0), no_slopes)
    for _ in range(iterations):
        proposal = _linear_step(current.point, current.rows, planes, radius, penalty)
        if isinstance(proposal, Failure):
            return current._replace(ending=Ending.NO_STEP)
        move, predicted, multipliers = proposal
        current, before = current._replace(multipliers=multipliers), _merit(current.rows, penalty)
        promised = before - _merit(predicted, penalty)
        unmended = predicted.violation > max(_SETTINGS.mended * current.rows.violation, FEASIBLE)
        if unmended and promised < radius and penalty < _SETTINGS.highest_penalty:
            penalty *= _SETTINGS.penalty_growth
            continue
        if promised < _SETTINGS.least_gain:
            return current._replace(ending=Ending.INCOMPATIBLE if unmended else Ending.SETTLED)
        if radius < _SETTINGS.least_radius:
            return current._replace(ending=Ending.STALLED)

        target = (current.point + move).clip(0, 1)
        trial = Refined(target, problem(target), multipliers)
        strayed = trial.rows.violation > predicted.violation + _SETTINGS.least_violation
        if strayed and _merit(trial.rows, penalty) > before - _SETTINGS.sufficient * promised:
            # A good step along a curved constraint leaves it, and must be corrected before it is judged.
            trial = restored(problem, trial)
        gain = before - _merit(trial.rows, penalty)
        accepted = gain > _SETTINGS.sufficient * promised
        if np.isfinite(trial.rows.objective):
            missed = _missed(trial.rows, predicted, _SETTINGS.missed * promised / penalty, radius)
            planes = planes.joined(current if accepted else trial, missed)
        if accepted:
            current = trial
            if gain > _SETTINGS.good * promised:
                radius = min(_SETTINGS.widening * radius, 1.0)
        else:
            used = _SETTINGS.longest_after_failure * float(np.abs(move).max())
            radius = _SETTINGS.narrowing * min(radius, used)
    return current._replace(ending=Ending.OUT_OF_ITERATIONS)


def _merit(rows: Rows, penalty: float) -> float:
    return rows.objective + penalty * float(rows.breaches.sum())


def _missed(rows: Rows, predicted: Rows, error: float, radius: float) -> np.ndarray:
    """Return the pieces, and the inequalities near to binding, that are above their prediction by `error`."""
    matters = rows.is_piece | (~rows.is_equality & (rows.values > -radius))
    return np.flatnonzero(matters & (rows.values - predicted.values > error))


def _linear_step(
    point: np.ndarray, rows: Rows, planes: _Planes, radius: float, penalty: float
) -> tuple[np.ndarray, Rows, np.ndarray] | Failure:
    """Return the best move of the piecewise linear model, the model's rows there, and their multipliers.

    The columns are the move, the objective's level, each constraint's excess and each equality's shortfall.
    They are in units of the radius, so that the programme's tolerances stay relative as the region shrinks.
    """
    count, size = rows.jacobian.shape
    # A plane that passes above the function here would cut off better points, so it is mirrored below.
    heights = rows.values[planes.rows]
    heights = heights - np.abs(planes.offsets + planes.slopes @ point - heights)
    near = np.abs(planes.origins - point).max(1, initial=0.0) <= _SETTINGS.plane_reach * radius
    owners = np.r_[np.arange(count), planes.rows[near]]
    slopes, values = np.vstack([rows.jacobian, planes.slopes[near]]), np.r_[rows.values, heights[near]]
    is_piece, is_equality = rows.is_piece[owners], rows.is_equality[owners]
    limits = (is_piece * rows.objective - values) / radius

    # A plane is left out if it has more than twice the room that a move can use, or that the level can fall.
    changes = np.abs(slopes).sum(1)
    kept = is_equality | (limits < 2 * changes + is_piece * changes[is_piece].max() + 1)
    elastic = np.unique(owners[kept & ~is_piece])
    excess = (owners[:, None] == elastic).astype(float)
    shortfall = excess[:, elastic < rows.pieces + rows.equalities]
    matrix = np.hstack([slopes, -is_piece[:, None].astype(float), -excess, shortfall])[kept]
    slack_count = matrix.shape[1] - size - 1
    row_bounds = np.where(is_equality, limits, -np.inf)[kept], limits[kept]
    lower = np.r_[np.maximum(-point / radius, -1), -np.inf, np.zeros(slack_count)]
    upper = np.r_[np.minimum((1 - point) / radius, 1), np.full(1 + slack_count, np.inf)]
    cost = np.r_[np.zeros(size), 1.0, np.full(slack_count, penalty)]
    solution = LinearProgramme(matrix, row_bounds, (lower, upper)).minimise(cost)
    if isinstance(solution, Failure):
        return solution

    move = radius * solution.columns[:size]
    predicted = np.full(count, -np.inf)
    np.maximum.at(predicted, owners, values + slopes @ move)
    return move, rows._replace(values=predicted), np.bincount(owners[kept], -solution.row_duals, count)
