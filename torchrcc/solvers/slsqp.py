"""The refinement of small problems."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.optimize

from torchrcc.solvers.local_problem import LocalProblem, Refined, Rows, at_optimum


class _Stalled(Exception):
    """Not StopIteration, which SciPy's SLSQP catches only from 1.17."""


def slsqp(problem: LocalProblem, start: Refined) -> Refined:
    """SLSQP on (point, level), where the level lies above every piece of the objective."""
    size, first = len(start.point), start.rows
    pieces, lifted = first.pieces, int(first.pieces > 1)
    equal = pieces + _independent(first.jacobian[pieces : pieces + first.equalities])
    below = np.r_[0 : pieces * lifted, pieces + first.equalities : len(first.values)].astype(int)
    level_column = -(np.arange(len(first.values)) < pieces).astype(float)[:, None][:, :lifted]
    latest, calls, merits = start, [0], []

    def watch(vector: np.ndarray) -> None:
        """At a kink every line search is long and gains little."""
        merits.append(at(vector).objective + at(vector).violation)
        if len(merits) > 4 and sum(calls[-4:]) > 12 and abs(merits[-5] - merits[-1]) < 1e-6:
            raise _Stalled
        calls.append(0)

    def at(vector: np.ndarray) -> Rows:
        nonlocal latest
        if (vector[:size] != latest.point).any():
            point = vector[:size].clip(0, 1)
            if (point != latest.point).any():
                latest = Refined(point, problem(point), start.multipliers)
                calls[-1] += 1
        return latest.rows

    def values(vector: np.ndarray) -> np.ndarray:
        found = at(vector).values
        if not np.isfinite(found).all():  # a wall there makes the line search step back
            found = np.nan_to_num(found, nan=1e6, posinf=1e6, neginf=1e6)
        return found + level_column @ vector[size:] if lifted else found

    def constraint(kind: str, chosen: np.ndarray) -> dict[str, object]:
        return {
            "type": kind,
            "fun": lambda vector: -values(vector)[chosen],
            "jac": lambda vector: -np.hstack([at(vector).jacobian[chosen], level_column[chosen]]),
        }

    unit = np.eye(size + lifted)[-1]
    try:
        outcome = scipy.optimize.minimize(
            (lambda vector: vector[-1]) if lifted else (lambda vector: values(vector)[0]),
            np.append(start.point, [first.objective] * lifted),
            jac=(lambda vector: unit) if lifted else (lambda vector: at(vector).jacobian[0].copy()),
            bounds=scipy.optimize.Bounds([0] * size + [-np.inf] * lifted, [1] * size + [np.inf] * lifted),
            constraints=[
                constraint(kind, rows) for kind, rows in (("eq", equal), ("ineq", below)) if len(rows)
            ],
            method="SLSQP",
            callback=watch,
            options={"maxiter": 60 + 4 * size, "ftol": 1e-13},
        )
    except _Stalled:
        return latest
    if not np.isfinite(outcome.x).all():
        return start
    point, rows = outcome.x[:size].clip(0, 1), at(outcome.x)
    multipliers = np.zeros(len(first.values))
    multipliers[0] = 1.0
    multipliers[np.r_[equal, below]] = np.nan_to_num(outcome.multipliers[: len(equal) + len(below)])
    return at_optimum(point, rows, multipliers)


def _independent(matrix: np.ndarray) -> np.ndarray:
    """SLSQP gives up on dependent equalities."""
    if not len(matrix):
        return np.zeros(0, dtype=int)
    triangle, order = scipy.linalg.qr(matrix.T, mode="r", pivoting=True)
    return np.sort(order[: int((np.abs(triangle.diagonal()) > 1e-9).sum())])
