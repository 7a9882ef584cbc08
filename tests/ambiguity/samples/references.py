"""Answers over a ball of samples that owe nothing to the solver: closed forms, and HiGHS on exact models."""

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.spatial.distance import cdist

from torchrcc import Problem


def problem_of(variables, uncertainty, forward, **keywords):
    class Model(Problem):
        def forward(self, x, w):
            return forward(x, w)

    return Model(variables, uncertainty, **keywords)


def risk_at(distances, radius):
    """Chen, Kuhn and Wiesemann (2024), Theorem 2: the nearest rows fail until the budget is spent."""
    left, moved = radius * len(distances), 0.0
    for distance in np.sort(distances):
        share = min(left / distance, 1.0) if distance else 1.0
        left, moved = left - share * distance, moved + share
    return moved / len(distances)


def upper_quantile(values, radius, delta):
    """The worst-case value at risk of one parameter with unit scale, on a wide support."""
    if not radius:
        return np.sort(values)[-1 - int(delta * len(values))]
    return scipy.optimize.brentq(
        lambda level: risk_at((level - values).clip(0), radius) - delta, values.min(), 1e4, xtol=1e-12
    )


def on_a_grid(rows, grid, values, radius, delta=1.0):
    """The greatest mean of `values` over the worst δ of the mass, when rows may move only to `grid`.

    The rows themselves must be among the grid's points. This is the transport problem as it is defined.
    """
    count, distances = len(rows), cdist(rows, grid).ravel()
    from_rows = scipy.sparse.kron(scipy.sparse.eye(count), np.ones((1, len(grid))))
    answer = scipy.optimize.linprog(
        -np.tile(values, count) / delta,
        A_ub=scipy.sparse.vstack([from_rows, distances[None]]),
        b_ub=np.r_[np.full(count, 1 / count), radius],
        A_eq=np.ones((1, len(distances))),
        b_eq=[delta],
    )
    return -answer.fun


def _minimum(costs, matrix, limits, lower, upper, whole):
    answer = scipy.optimize.milp(
        costs,
        constraints=scipy.optimize.LinearConstraint(matrix, ub=limits),
        bounds=scipy.optimize.Bounds(lower, upper),
        integrality=whole,
        options={"mip_rel_gap": 1e-7},
    )
    return answer.fun


def cheapest_cover(costs, yields, delta, most):
    """The least costs · x in [0, most] with yields · x ≥ 1 in all but δN rows."""
    count, size = yields.shape
    matrix = np.block([[-yields, -np.eye(count)], [np.zeros((1, size)), np.ones((1, count))]])
    limits, whole = np.r_[-np.ones(count), int(delta * count)], np.arange(size + count) >= size
    return _minimum(np.r_[costs, np.zeros(count)], matrix, limits, 0, np.where(whole, 1, most), whole)


def cheapest_stocks(costs, demands, radius, delta, most, whole=False):
    """The least costs · x in [0, most] that meets all the demands together, for a radius above 0.

    The model of Ho-Nguyen, Kılınç-Karzan, Küçükyavuz and Lee (2022). Its variables are x, t, s and the flags.
    """
    (count, size), rows = demands.shape, int(delta * len(demands))
    floors = np.sort(demands, 0)[-1 - rows]
    each, own = np.eye(count).repeat(size, 0), np.tile(np.eye(size), (count, 1))
    blocks = [
        [None, [[-delta * count]], np.ones((1, count)), None],
        [-own, np.ones((count * size, 1)), -each, -(demands - floors).clip(0).reshape(-1, 1) * each],
        [-np.eye(size), np.ones((size, 1)), None, None],
        [None, np.ones((count, 1)), -np.eye(count), most * np.eye(count)],
        [None, None, None, np.ones((1, count))],
    ]
    limits = np.r_[-radius * count, -demands.ravel(), -floors, np.full(count, most), rows]
    upper = np.r_[np.full(size + 1 + count, most), np.ones(count)]
    flags = np.r_[np.full(size, whole), np.zeros(1 + count), np.ones(count)]
    matrix = scipy.sparse.block_array(blocks)
    return _minimum(np.r_[costs, np.zeros(1 + 2 * count)], matrix, limits, 0, upper, flags)
