"""The best move of a sparse problem's piecewise linear model, with each broken row at its own penalty."""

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
    """The columns are the move, the objective's level, each row's excess, each equality's shortfall, and
    each kink's rise. A `linear` constraint may be broken no more than it is."""

    def __init__(self, like: Rows, linear: np.ndarray, check: Callable[[], None]) -> None:
        self._linear, self._check = linear, check
        self._programmes, self._count = SparseProgrammes(), 0
        pieces, count = like.pieces, len(like.values)
        elastic = scipy.sparse.eye_array(count, count - pieces, k=-pieces, format="csr")
        level = csr_array(-1.0 * (np.arange(count) < pieces)[:, None])
        self._slacks = scipy.sparse.hstack([level, -elastic, elastic[:, : like.equalities]], "csr")
        self._equal = (pieces <= np.arange(count)) & (np.arange(count) < pieces + like.equalities)

    @property
    def work(self) -> int:
        return self._programmes.work + self._count * _WORK_OF_A_STEP

    def best(self, point: np.ndarray, rows: Rows, limits: np.ndarray, penalties: np.ndarray) -> Step | None:
        """No coordinate moves by more than its limit. None if HiGHS finds no optimum."""
        free, equalities = np.flatnonzero(limits), rows.equalities
        # In units of the longest move, the programme's tolerances stay relative as the limits shrink.
        unit = limits.max(initial=0.0) or 1.0
        jacobian = rows.jacobian if len(free) == len(point) else rows.jacobian[:, free]
        matrix, room = scipy.sparse.hstack([jacobian, self._slacks], "csr"), -rows.values
        room[: rows.pieces] += rows.objective
        kinks = rows.kinks and self._convex(rows.kinks)
        if kinks:
            gaps = kinks.slopes[:, free]
            gaps.resize(len(kinks.gaps), matrix.shape[1])
            rises = -scipy.sparse.eye_array(len(kinks.gaps), format="csr")
            matrix = scipy.sparse.block_array([[matrix, kinks.weights], [gaps, rises]], format="csr")
            room = np.concatenate([room, -kinks.gaps])
        upper, lower = (room / unit).clip(max=_FAR), np.full(len(room), -np.inf)
        lower[np.flatnonzero(self._equal)] = room[np.flatnonzero(self._equal)] / unit
        upper = np.maximum(upper, lower)
        most, rising = (
            np.where(self._linear, rows.breaches / unit, np.inf),
            np.zeros(len(room) - len(rows.values)),
        )
        low, high = (np.minimum(side, limits)[free] / unit for side in (point, 1 - point))
        self._check()
        self._count += 1
        solution = self._programmes.minimise(
            np.concatenate([0 * low, [1.0], penalties, penalties[:equalities], rising]),
            matrix,
            (lower, upper),
            (
                np.concatenate([-low, [-np.inf], np.zeros(len(most) + equalities), rising]),
                np.concatenate([high, [np.inf], most, most[:equalities], rising + np.inf]),
            ),
        )
        if isinstance(solution, Failure):
            return None
        move = np.zeros(len(point))
        move[free] = unit * solution.columns[: len(free)]
        values = rows.values + rows.jacobian @ move
        if kinks:
            values += kinks.weights @ (kinks.gaps + kinks.slopes @ move).clip(0)
        return Step(move, rows._replace(values=values), -solution.row_duals[: len(values)])

    def _convex(self, kinks: Kinks) -> Kinks:
        """Where a kink bends a row downwards, its tangent errs on the safe side, and stays as it is."""
        weights = kinks.weights.copy()
        weights.data *= (weights.data > 0) & np.repeat(~self._equal, np.diff(weights.indptr))
        return kinks._replace(gaps=np.nan_to_num(kinks.gaps, nan=-np.inf), weights=weights)
