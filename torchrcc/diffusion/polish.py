"""Finish what the swarm found, with a local solver in double precision."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from torchrcc.diffusion.linear_programme import LinearProgramme

# SLSQP's dense algebra is cubic in the number of variables.
_LARGEST_FOR_SLSQP = 64
FEASIBLE = 1e-9


class Rows(NamedTuple):
    """A problem at one point of the unit box, scaled so that slopes are about 1.

    The objective is the largest of the first `pieces` rows; then come the `equalities`, then rows ≤ 0.
    """

    values: np.ndarray
    jacobian: np.ndarray
    pieces: int
    equalities: int

    @property
    def objective(self) -> float:
        return float(self.values[: self.pieces].max()) if np.isfinite(self.values).all() else np.inf

    @property
    def breaches(self) -> np.ndarray:
        rows = np.nan_to_num(self.values[self.pieces :], nan=np.inf, posinf=np.inf)
        return np.concatenate([np.abs(rows[: self.equalities]), np.maximum(rows[self.equalities :], 0)])

    @property
    def violation(self) -> float:
        return float(self.breaches.max(initial=0.0))


LocalProblem = Callable[[np.ndarray], Rows]


class Polished(NamedTuple):
    point: np.ndarray
    rows: Rows
    multipliers: np.ndarray  # one for each row
    stationary: bool = False

    @property
    def rank(self) -> tuple[float, float]:
        """Sorts feasible points by objective, ahead of the others by violation."""
        return (self.rows.violation if self.rows.violation > FEASIBLE else 0.0), self.rows.objective


def polish(problem: LocalProblem, start: np.ndarray, thorough: bool = True) -> Polished:
    """A local minimum near `start`. `thorough` also works along kinks, where SLSQP stalls."""
    rows = problem(start)
    best = Polished(start, rows, np.zeros(len(rows.values)))
    if not np.isfinite(rows.objective):
        return best
    if len(start) <= _LARGEST_FOR_SLSQP:
        best = _better(_restored(problem, _slsqp(problem, best)), best)
        if best.stationary or (not thorough and best.rank[0] == 0):
            return best
    return _better(_restored(problem, _cutting_planes(problem, best, 150 if thorough else 30)), best)


def _better(new: Polished, old: Polished) -> Polished:
    return new if new.rank <= (old.rank[0], old.rank[1] + 1e-10) else old


def _slsqp(problem: LocalProblem, start: Polished) -> Polished:
    """SLSQP on (point, level), where the level lies above every piece of the objective."""
    size, first = len(start.point), start.rows
    pieces, lifted = first.pieces, int(first.pieces > 1)
    equal = pieces + _independent(first.jacobian[pieces : pieces + first.equalities])
    below = np.r_[0 : pieces * lifted, pieces + first.equalities : len(first.values)].astype(int)
    level_column = -(np.arange(len(first.values)) < pieces).astype(float)[:, None][:, :lifted]
    latest = [start.point, first]

    def at(vector: np.ndarray) -> Rows:
        point = vector[:size].clip(0, 1)
        if not np.array_equal(point, latest[0]):
            latest[:] = point, problem(point)
        return latest[1]  # type: ignore[return-value]

    def values(vector: np.ndarray) -> np.ndarray:
        # A wall where the model is not finite makes the line search step back.
        return (
            np.nan_to_num(at(vector).values, nan=1e6, posinf=1e6, neginf=1e6) + level_column @ vector[size:]
        )

    def constraint(kind: str, chosen: np.ndarray) -> dict[str, object]:
        return {
            "type": kind,
            "fun": lambda vector: -values(vector)[chosen],
            "jac": lambda vector: -np.hstack([at(vector).jacobian[chosen], level_column[chosen]]),
        }

    unit = np.eye(size + lifted)[-1]
    outcome = scipy.optimize.minimize(
        (lambda vector: vector[-1]) if lifted else (lambda vector: values(vector)[0]),
        np.append(start.point, [first.objective] * lifted),
        jac=(lambda vector: unit) if lifted else (lambda vector: at(vector).jacobian[0].copy()),
        bounds=scipy.optimize.Bounds([0] * size + [-np.inf] * lifted, [1] * size + [np.inf] * lifted),
        constraints=[constraint(kind, rows) for kind, rows in (("eq", equal), ("ineq", below)) if len(rows)],
        method="SLSQP",
        options={"maxiter": 60 + 4 * size, "ftol": 1e-13},
    )
    if not np.isfinite(outcome.x).all():
        return start
    point, rows = outcome.x[:size].clip(0, 1), at(outcome.x)
    multipliers = np.zeros(len(first.values))
    multipliers[0] = 1.0
    multipliers[np.r_[equal, below]] = np.nan_to_num(outcome.multipliers[: len(equal) + len(below)])
    slope = multipliers @ rows.jacobian
    stationary = np.abs((point - slope).clip(0, 1) - point).max() < 1e-6 and rows.violation <= FEASIBLE
    return Polished(point, rows, multipliers, bool(stationary))


def _independent(matrix: np.ndarray) -> np.ndarray:
    """SLSQP gives up on dependent equalities."""
    if not len(matrix):
        return np.zeros(0, dtype=int)
    triangle, order = scipy.linalg.qr(matrix.T, mode="r", pivoting=True)
    return np.sort(order[: int((np.abs(triangle.diagonal()) > 1e-9).sum())])


def _restored(problem: LocalProblem, found: Polished) -> Polished:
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


class _Planes(NamedTuple):
    """Tangent planes of some rows, taken at other points; they show the far side of a kink."""

    rows: np.ndarray
    slopes: np.ndarray
    offsets: np.ndarray
    origins: np.ndarray


def _cutting_planes(problem: LocalProblem, start: Polished, iterations: int) -> Polished:
    """Linear programmes in a trust region, on an exact penalty. Kinks and dependent rows do no harm."""
    point, rows, multipliers = start.point, start.rows, start.multipliers
    radius, penalty = 0.05, 10.0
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
            target, trial = _restored(problem, Polished(target, trial, multipliers))[:2]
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
    return Polished(point, rows, multipliers)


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
    if solution is None:
        return None
    move = radius * solution.columns[:size]
    predicted = np.full(count, -np.inf)
    np.maximum.at(predicted, owners, values + slopes @ move)
    return move, rows._replace(values=predicted), np.bincount(owners[kept], -solution.row_duals, count)
