"""The step of `successive.py`: the best move of a sparse problem's piecewise linear model.

Each violated row costs its own penalty. The programme keeps its shape from one step to the next, even where
rows cannot bind, so that HiGHS can start from the last basis.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from torchrcc.graph.tape import Kinks
from torchrcc.solvers.highs import SparseProgrammes
from torchrcc.solvers.local_problem import Rows
from torchrcc.solvers.programmes import Failure

_WORK_OF_A_STEP = 1_000_000  # what evaluating and passing a programme cost, in iterations times non-zeros
_FAR = 1e6  # in lengths of the move: a row with so much room cannot bind


class Step(NamedTuple):
    move: np.ndarray
    predicted: Rows
    multipliers: np.ndarray


class LinearSteps:
    """The programmes for the steps of one problem.

    The columns are the move, the objective's level, each constraint's excess, each equality's shortfall, and
    each kink's rise. The rows are the problem's, and then one for each kink.
    """

    def __init__(self, like: Rows, linear: np.ndarray, check: Callable[[], None]) -> None:
        """A `linear` constraint's violation may not grow. `check` may end the work, by raising."""
        self._linear, self._check = linear, check
        self._programmes, self._count = SparseProgrammes(), 0
        pieces, count = like.pieces, len(like.values)
        elastic = scipy.sparse.eye_array(count, count - pieces, k=-pieces, format="csr")
        level = csr_array(-1.0 * like.is_piece[:, None])
        self._slacks = scipy.sparse.hstack([level, -elastic, elastic[:, : like.equalities]], "csr")
        self._is_equality = like.is_equality

    @property
    def work(self) -> int:
        """The work so far, in simplex iterations times non-zeros."""
        return self._programmes.work + self._count * _WORK_OF_A_STEP

    def best(
        self, point: np.ndarray, rows: Rows, limits: np.ndarray, penalties: np.ndarray
    ) -> Step | Failure:
        """Return the best step in which no coordinate moves by more than its limit."""
        self._check()
        self._count += 1
        free, equalities = np.flatnonzero(limits), rows.equalities
        kinks = self._convex(rows.kinks) if rows.kinks else None
        matrix, room = self._constraints(rows, kinks, free)

        # In units of the longest move, the programme's tolerances stay relative as the limits shrink.
        unit = limits.max(initial=0.0) or 1.0
        floors, equal = np.full(len(room), -np.inf), np.flatnonzero(self._is_equality)
        floors[equal] = room[equal] / unit
        ceilings = np.maximum((room / unit).clip(max=_FAR), floors)
        down, up = (np.minimum(side, limits)[free] / unit for side in (point, 1 - point))
        most_excess = np.where(self._linear, rows.breaches / unit, np.inf)
        rises = np.zeros(len(room) - len(rows.values))
        cost = np.concatenate([np.zeros(len(free)), [1.0], penalties, penalties[:equalities], rises])
        lower = np.concatenate([-down, [-np.inf], np.zeros(len(most_excess) + equalities), rises])
        upper = np.concatenate([up, [np.inf], most_excess, most_excess[:equalities], rises + np.inf])
        solution = self._programmes.minimise(cost, matrix, (floors, ceilings), (lower, upper))
        if isinstance(solution, Failure):
            return solution

        move = np.zeros(len(point))
        move[free] = unit * solution.columns[: len(free)]
        values = rows.values + rows.jacobian @ move
        if kinks:
            values += kinks.weights @ (kinks.gaps + kinks.slopes @ move).clip(0)
        return Step(move, rows._replace(values=values), -solution.row_duals[: len(values)])

    def _constraints(self, rows: Rows, kinks: Kinks | None, free: np.ndarray) -> tuple[csr_array, np.ndarray]:
        """Return the programme's matrix, and the room that each of its rows has before the move."""
        jacobian = rows.jacobian if len(free) == rows.jacobian.shape[1] else rows.jacobian[:, free]
        matrix, room = scipy.sparse.hstack([jacobian, self._slacks], "csr"), -rows.values
        room[: rows.pieces] += rows.objective
        if not kinks:
            return matrix, room
        gaps = kinks.slopes[:, free]
        gaps.resize(len(kinks.gaps), matrix.shape[1])
        rises = -scipy.sparse.eye_array(len(kinks.gaps), format="csr")
        matrix = scipy.sparse.block_array([[matrix, kinks.weights], [gaps, rises]], format="csr")
        return matrix, np.concatenate([room, -kinks.gaps])

    def _convex(self, kinks: Kinks) -> Kinks:
        """Return the kinks that bend a row upwards. Past any other, the tangent errs on the safe side."""
        weights = kinks.weights.copy()
        weights.data *= (weights.data > 0) & np.repeat(~self._is_equality, np.diff(weights.indptr))
        return kinks._replace(gaps=np.nan_to_num(kinks.gaps, nan=-np.inf), weights=weights)
