"""The worst-case probability over the points of a grid, by one linear programme: a lower bound."""

import numpy as np
from scipy.optimize import linprog

from tests.reference.checks import evaluate, fails, moment_conditions


def grid_points(uncertainty, count):
    """An array with one axis for each parameter, all scalars, and a last axis of coordinates."""
    axes = [np.linspace(item.lower, item.upper, count) for item in uncertainty.parameters.values()]
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1)


def named(uncertainty, points):
    return dict(zip(uncertainty.parameters, points.T, strict=True))


def in_support(uncertainty, points):
    if uncertainty.support is None:
        return np.ones(len(points), bool)
    return (evaluate(uncertainty.support, named(uncertainty, points)) <= 0).all(1)


def _border(grid, is_member):
    """Members next to where a grid line leaves their set. They make the grid's error second order."""
    member = is_member(grid.reshape(-1, grid.shape[-1])).reshape(grid.shape[:-1])
    inner, outer = [], []
    for axis in range(member.ndim):
        flags, points = np.moveaxis(member, axis, 0), np.moveaxis(grid, axis, 0)
        for here, there in ((np.s_[:-1], np.s_[1:]), (np.s_[1:], np.s_[:-1])):
            leaves = flags[here] & ~flags[there]
            inner.append(points[here][leaves])
            outer.append(points[there][leaves])
    inner, outer = np.vstack(inner), np.vstack(outer)
    for _ in range(16 if len(inner) else 0):
        middle = (inner + outer) / 2
        stays = is_member(middle)[:, None]
        inner, outer = np.where(stays, middle, inner), np.where(stays, outer, middle)
    return inner


def grid_probability(event, uncertainty, count):
    grid = grid_points(uncertainty, count)
    points = np.vstack(
        [
            grid.reshape(-1, grid.shape[-1]),
            _border(grid, lambda points: fails(event, named(uncertainty, points))),
            _border(grid, lambda points: in_support(uncertainty, points)),
        ]
    )
    points = named(uncertainty, points[in_support(uncertainty, points)])
    features, lower, upper = moment_conditions(uncertainty, points)
    scale = np.abs(features).max(0)
    rows, lower, upper = (features / scale).T, lower / scale, upper / scale
    fixed = lower == upper
    above, below = ~fixed & np.isfinite(lower), ~fixed & np.isfinite(upper)
    solution = linprog(
        -fails(event, points).astype(float),
        A_ub=np.vstack([rows[below], -rows[above]]),
        b_ub=np.concatenate([upper[below], -lower[above]]),
        A_eq=np.vstack([np.ones(len(features)), rows[fixed]]),
        b_eq=np.concatenate([[1], lower[fixed]]),
        options={"presolve": False, "primal_feasibility_tolerance": 1e-10},
    )
    assert solution.success, solution.message
    return -solution.fun
