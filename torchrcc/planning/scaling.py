"""D_k as the local solvers see it: each row divided by its slope near the start."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from torchrcc.graph.tape import Linearisation
from torchrcc.planning.plan_space import PlanSpace
from torchrcc.solvers.local_problem import Rows

Unscaled = Callable[[np.ndarray], Linearisation]  # at a point of the unit box, in the user's units

_LEAST_MAGNITUDE = 1e-3  # of the objective's slope: stands in for the size of an objective near 0


class Proximal(NamedTuple):
    """Adds ½ (point − centre)ᵀ curvature (point − centre) to the objective."""

    centre: np.ndarray
    curvature: np.ndarray


class Scaled:
    """A `LocalProblem`, whose objective is 0 at `start`. Its Jacobians are dense or sparse, as they come."""

    def __init__(
        self, unscaled: Unscaled, pieces: int, space: PlanSpace, start: np.ndarray, proximal: Proximal | None
    ) -> None:
        self.unscaled = unscaled
        self.pieces = pieces
        self._equalities = space.equalities
        self._proximal = proximal
        values, jacobian, _ = unscaled(start)
        self.scales = _row_scales(
            jacobian, (unscaled(space.neighbour(start, share))[1] for share in (3e-3, 1))
        )
        highest = np.nan_to_num(values[:pieces], nan=-np.inf).argmax()
        self.scales[:pieces] = self.scales[highest]
        self._level = float(values[highest]) if np.isfinite(values[highest]) else 0.0
        self._is_piece = np.arange(len(values)) < pieces

    def loss(self, rows: Rows) -> float:
        """The objective in the user's units."""
        return self._level + self.scales[0] * rows.objective

    def magnitude(self, rows: Rows) -> float:
        """The scaled size of the objective, against which a gain is small or large."""
        return float(np.clip(abs(self.loss(rows)) / self.scales[0], _LEAST_MAGNITUDE, 1.0))

    def __call__(self, point: np.ndarray) -> Rows:
        values, jacobian, kinks = self.unscaled(point)
        if (proximal := self._proximal) is not None:
            pull = proximal.curvature @ (point - proximal.centre)
            values[: self.pieces] += pull @ (point - proximal.centre) / 2
            if isinstance(jacobian, np.ndarray):
                jacobian[: self.pieces] += pull
            else:
                jacobian = jacobian + csr_array(1.0 * self._is_piece[:, None]) @ csr_array(pull[None])
        return Rows(
            (values - self._level * self._is_piece) / self.scales,
            _divided(jacobian, self.scales),
            self.pieces,
            self._equalities,
            kinks and kinks._replace(weights=_divided(kinks.weights, self.scales)),
        )


def _divided(matrix: Any, scales: np.ndarray) -> Any:
    if isinstance(matrix, np.ndarray):
        return matrix / scales[:, None]
    data = matrix.data / np.repeat(scales, np.diff(matrix.indptr))
    return csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _lengths(jacobian: Any) -> np.ndarray:
    return np.sqrt((jacobian * jacobian).sum(1))


def _row_scales(jacobian: Any, farther: Iterator[Any]) -> np.ndarray:
    """Each row's slope. Where that vanishes or is unbounded, the slope a little farther off stands in."""
    here, near = _lengths(jacobian), _lengths(next(farther))
    scales = np.where(here > 1e2 * near, near, np.maximum(here, near))
    scales = np.where(scales > 0, scales, here)
    if not scales.all():
        scales = np.where(scales > 0, scales, _lengths(next(farther)))
    return np.where((scales > 0) & np.isfinite(scales), scales, 1.0)


def nearest_defined(unscaled: Unscaled, start: np.ndarray, others: Callable[[], np.ndarray]) -> np.ndarray:
    """`start` or, on the way from it to the nearest of `others`, just where the model becomes finite."""

    def defined(point: np.ndarray) -> bool:
        return bool(np.isfinite(unscaled(point).values).all())

    for other in () if defined(start) else sorted(others(), key=lambda each: np.abs(each - start).sum()):
        if defined(other):
            path = start + 0.5 ** np.arange(30, 0, -1)[:, None] * (other - start)
            return next((point for point in path if defined(point)), other)
    return start
