"""The refinement of problems with kinks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchrcc.solvers.highs import LinearProgramme
from torchrcc.solvers.local_problem import FEASIBLE, LocalProblem, Refined, Rows, restored
from torchrcc.solvers.programmes import Failure


class _Planes(NamedTuple):
    """Tangent planes of some rows, taken at other points; they show the far side of a kink."""

    rows: np.ndarray
    slopes: np.ndarray
    offsets: np.ndarray
    origins: np.ndarray


def cutting_planes(problem: LocalProblem, start: Refined, iterations: int, radius: float = 0.05) -> Refined:
    """Linear programmes in a trust region, on an exact penalty. Kinks and dependent rows do no harm."""
    point, rows, multipliers = start.point, start.rows, start.multipliers
    penalty = 10.0
    planes = _Planes(np.zeros(0, dtype=int), rows.jacobian[:0], np.zeros(0), rows.jacobian[:0])
    one_sided = np.ones(len(rows.values), dtype=bool)
    one_sided[rows.pieces : rows.pieces + rows.equalities] = False

    def merit(of: Rows) -> float:
        return of.objective + penalty * float(of.breaches.sum())

    for _ in range(iterations):
        proposal = _linear_step(point, rows, planes, radius, penalty)
        if proposal is None:
            break
        move, predicted, multipliers = proposal
        expected = merit(rows) - merit(predicted)
        if predicted.violation > max(0.9 * rows.violation, FEASIBLE) and expected < radius and penalty < 1e5:
            penalty *= 10
            continue
        if expected < 1e-12 or radius < 1e-11:
            break
        target = (point + move).clip(0, 1)
        trial = problem(target)
        if merit(trial) > merit(rows) - 0.1 * expected and trial.violation > predicted.violation + 1e-14:
            target, trial = restored(problem, Refined(target, trial, multipliers))[:2]
        gain = merit(rows) - merit(trial)
        accepted = gain > 0.1 * expected
        source, origin = (rows, point) if accepted else (trial, target)
        missed = one_sided & (trial.values - predicted.values > 0.05 * expected / penalty)
        missed &= np.isfinite(trial.values) & (trial.values > -radius) | (
            np.arange(len(missed)) < rows.pieces
        )
        if np.isfinite(trial.objective):
            planes = _with_planes(planes, source, origin, np.flatnonzero(missed))
        if accepted:
            point, rows = target, trial
            radius = min(2 * radius, 1.0) if gain > 0.5 * expected else radius
        else:
            radius = 0.6 * min(radius, 2 * float(np.abs(move).max()))
    return Refined(point, rows, multipliers)


def _with_planes(planes: _Planes, rows: Rows, origin: np.ndarray, chosen: np.ndarray) -> _Planes:
    slopes = rows.jacobian[chosen]
    new = _Planes(chosen, slopes, rows.values[chosen] - slopes @ origin, np.tile(origin, (len(chosen), 1)))
    most = 40 + 4 * len(origin)
    return _Planes(*(np.concatenate(pair)[-most:] for pair in zip(planes, new, strict=True)))


def _linear_step(
    point: np.ndarray, rows: Rows, planes: _Planes, radius: float, penalty: float
) -> tuple[np.ndarray, Rows, np.ndarray] | None:
    """The best move of the piecewise linear model, the model's rows there, and their multipliers."""
    count, size = rows.jacobian.shape
    # A plane that passes above the function here would cut off better points: mirror it below.
    heights = rows.values[planes.rows]
    heights = heights - np.abs(planes.offsets + planes.slopes @ point - heights)
    near = np.abs(planes.origins - point).max(1, initial=0.0) <= 20 * radius
    owners = np.r_[np.arange(count), planes.rows[near]]
    slopes, values = np.vstack([rows.jacobian, planes.slopes[near]]), np.r_[rows.values, heights[near]]
    is_piece = owners < rows.pieces
    is_equality = ~is_piece & (owners < rows.pieces + rows.equalities)
    # In units of the radius, the programme's tolerances stay relative as the region shrinks.
    limits = (is_piece * rows.objective - values) / radius
    kept = is_equality | (
        limits < 2 * np.abs(slopes).sum(1) + is_piece * np.abs(slopes[is_piece]).sum(1).max() + 1
    )
    elastic = np.unique(owners[kept & ~is_piece])
    excess = (owners[:, None] == elastic).astype(float)
    shortfall = excess[:, elastic < rows.pieces + rows.equalities]
    matrix = np.hstack([slopes, -is_piece[:, None].astype(float), -excess, shortfall])[kept]
    slack_count = matrix.shape[1] - size - 1
    solution = LinearProgramme(
        matrix,
        (np.where(is_equality, limits, -np.inf)[kept], limits[kept]),
        (
            np.r_[np.maximum(-point / radius, -1), -np.inf, np.zeros(slack_count)],
            np.r_[np.minimum((1 - point) / radius, 1), np.full(1 + slack_count, np.inf)],
        ),
    ).minimise(np.r_[np.zeros(size), 1.0, np.full(slack_count, penalty)])
    if isinstance(solution, Failure):
        return None
    move = radius * solution.columns[:size]
    predicted = np.full(count, -np.inf)
    np.maximum.at(predicted, owners, values + slopes @ move)
    return move, rows._replace(values=predicted), np.bincount(owners[kept], -solution.row_duals, count)
