"""The Lagrange multipliers of a plan that is a local optimum, kinks included.

They are the duals of a linear programme on tangent planes, in a small region round the plan. Where a step of
that programme crosses a kink, the planes of the far side join it. Where the duals are not unique, the
objective's slope has two sides.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse

from torchrcc.planning.master import Master
from torchrcc.solvers import highs
from torchrcc.solvers.programmes import Failure, Settings

_REGION = 1e-3  # of each decision's size. It is far wider than a solve's error, and curvature hardly shows.
_SMALLEST = 1e-2  # of its range: the size of a decision that is near 0
_KINK = 0.02  # the change in a row's slope, relative to its length, that curvature does not explain
_MOST_SIDES = 12  # steps across kinks
_LOOSENING = 1e-2  # of the region. It is wider than a plan's margins, and moves few plans to another vertex.


class Planes(NamedTuple):
    rows: np.ndarray  # among the certain rows and then the cuts
    origins: np.ndarray  # among `points`
    points: list[np.ndarray]
    multipliers: np.ndarray  # [3, planes]: as the limits are raised, and under two opposite disturbances
    uppers: np.ndarray  # [3, variables]: the loss's slope in each upper bound, likewise


def priced_planes(master: Master, point: np.ndarray) -> Planes | None:
    """A multiplier is the loss's slope in its row's value. None if the model is not finite here."""
    space, cuts = master.space, master.cuts
    certain = np.arange(space.certain_count)
    is_piece = np.r_[certain < space.objective_rows, [*map(master.is_objective, cuts)]].astype(bool)
    is_equality = ~is_piece & (np.arange(len(is_piece)) < space.objective_rows + space.equalities)
    radius = _REGION * space.sizes(space.plan(point)).clip(_SMALLEST, 1) * ~space.integer
    low, high = (np.minimum(room / np.where(radius > 0, radius, 1), 1) for room in (point, 1 - point))

    def rows_at(step: np.ndarray) -> tuple[np.ndarray, scipy.sparse.csr_array]:
        """Each row's plane from there, as a value at the plan and slopes in units of the region."""
        there = (point + radius * step).clip(0, 1)
        values, slopes = zip(space.certain_rows(there), master.cut_rows(cuts, there), strict=True)
        stacked = scipy.sparse.vstack([*map(scipy.sparse.csr_array, slopes)], "csr") * radius
        return np.concatenate(values) - stacked @ step, scipy.sparse.csr_array(stacked)

    values, slopes = rows_at(0 * point)
    if not (np.isfinite(values).all() and np.isfinite(slopes.data).all()):
        return None
    level, lengths = values[is_piece].max(), abs(slopes).sum(1)
    scales = np.where(is_piece, lengths[is_piece].max(), lengths)
    # An objective that is stationary has no slope to be scaled by.
    scales = np.maximum(scales, is_piece * _REGION**2 * abs(level)) + is_piece * 1e-300
    heights = (values - is_piece * level) / np.where(scales > 0, scales, 1)
    near = np.flatnonzero((scales > 0) & (is_equality | (heights > -2 - 2 * is_piece)))
    # The plan's breaches are within its tolerance, and count as none.
    heights = np.where(is_equality, 0.0, heights.clip(max=0))
    programme = _Programme(is_piece, is_equality, scales, near, heights[near], slopes[near], low, high)
    origins, points = np.zeros(len(near), dtype=int), [point]
    latest = slopes
    for _ in range(_MOST_SIDES):
        if (solution := programme.solved()) is None:
            return None
        step = solution[0]
        far_values, far = rows_at(step)
        reached = (far_values + far @ step - is_piece * level) / np.where(scales > 0, scales, 1)
        missed = reached - programme.heights_at(step) > _KINK**2
        kinked = abs(far - latest).sum(1) > _KINK * lengths
        new = np.intersect1d(near, np.flatnonzero(missed & kinked & ~is_equality & np.isfinite(reached)))
        if not len(new):
            break
        far_heights = (far_values[new] - is_piece[new] * level) / scales[new]
        programme = programme.joined(new, heights[new] - np.abs(far_heights - heights[new]), far[new])
        origins, latest = np.r_[origins, np.full(len(new), len(points))], far
        points.append((point + radius * step).clip(0, 1))
    draws = np.random.default_rng(0).random(len(values) + space.size)
    loosenings = [np.r_[np.ones(len(values)), 0 * point], 100.0**-draws, 100.0 ** (draws - 1)]
    solutions = [programme.solved(_LOOSENING * each) for each in loosenings]
    if any(solution is None for solution in solutions):
        return None
    multipliers, uppers = (np.array([each[part] for each in solutions if each]) for part in (1, 2))
    steps = radius * (space.upper - space.lower).numpy()
    # Elsewhere a step ends at the region's edge, and not at the bound.
    uppers = np.where(high < 1, uppers, 0.0) / np.where(steps > 0, steps, np.nan)
    return Planes(programme.rows, origins, points, multipliers, uppers)


class _Programme(NamedTuple):
    """The least level above the objective's planes, by a step from −`low` to `high`."""

    is_piece: np.ndarray
    is_equality: np.ndarray
    scales: np.ndarray
    rows: np.ndarray  # of each plane
    heights: np.ndarray
    slopes: scipy.sparse.csr_array
    low: np.ndarray
    high: np.ndarray

    def joined(self, rows: np.ndarray, heights: np.ndarray, slopes: scipy.sparse.csr_array) -> _Programme:
        return self._replace(
            rows=np.r_[self.rows, rows],
            heights=np.r_[self.heights, heights],
            slopes=scipy.sparse.vstack([self.slopes, slopes], "csr"),
        )

    def heights_at(self, step: np.ndarray) -> np.ndarray:
        highest = np.full(len(self.scales), -np.inf)
        np.maximum.at(highest, self.rows, self.heights + self.slopes @ step / self.scales[self.rows])
        return highest

    def solved(self, loosening: np.ndarray | None = None) -> tuple[np.ndarray, ...] | None:
        """The step, the planes' multipliers, and those of the steps' upper ends.

        `loosening` raises each limit, and then widens each range.
        """
        count, piece, equal = len(self.scales), self.is_piece[self.rows], self.is_equality[self.rows]
        loosening = np.zeros(count + len(self.low)) if loosening is None else loosening
        scaled = scipy.sparse.diags_array(1 / self.scales[self.rows]) @ self.slopes
        matrix = scipy.sparse.hstack([scaled, scipy.sparse.csr_array(-1.0 * piece[:, None])], "csr")
        limits = loosening[self.rows] * ~piece - self.heights
        wider = loosening[count:]
        rows = np.where(equal, 0.0, -np.inf), np.where(equal, 0.0, limits)
        columns = np.r_[-self.low - wider, -np.inf], np.r_[self.high + wider, np.inf]
        solution = highs.minimise(np.r_[0 * self.low, 1.0], matrix, rows, columns, Settings())
        if isinstance(solution, Failure):
            return None
        unit = self.scales[self.is_piece][0]
        multipliers = -solution.row_duals * unit / self.scales[self.rows]
        return solution.columns[:-1], multipliers, unit * solution.column_duals[:-1].clip(max=0)
