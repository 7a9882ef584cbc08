"""What one search of M_k looks for."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from torchrcc.worst_case.loss import UNDEFINED
from torchrcc.worst_case.space import Points


class Role(IntEnum):
    LOWEST = 0  # the least q on the support
    CHEAPEST_FAILURE = 1  # the least q where the loss is above the level
    WORST_LOSS = 2  # the greatest loss where q is at most the ceiling
    BEST_BARGAIN = 3  # the least of q less the scaled loss


# See `Objectives`: each role's objective and constraint, as mixes of q and the scaled loss.
_MIXES = np.array([[[1, 0], [0, 0]], [[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 1], [0, 0]]], dtype=float)


@dataclass(frozen=True)
class Goal:
    dual: np.ndarray
    level: float
    ceiling: float
    roles: tuple[Role, ...]  # a role that is listed twice gets twice the particles
    margin: float = 0.0  # a failure by less than this is no use as an atom

    mixes = _MIXES

    @property
    def finite_level(self) -> float:
        return self.level if abs(self.level) < UNDEFINED else 0.0

    def scores(self, points: Points, role: int, scale: float, slack: float = 0.0) -> np.ndarray:
        """The role's objective at each point; infinite where its constraint is broken."""
        q = points.features @ self.dual - self.ceiling
        if role == Role.LOWEST:
            return q
        if role == Role.CHEAPEST_FAILURE:
            return np.where(points.losses > self.level + self.margin - slack * scale, q, np.inf)
        below = (self.finite_level - points.losses) / scale
        return np.where(q <= slack, below, np.inf) if role == Role.WORST_LOSS else q + below

    def leaders(self, points: Points, scale: float) -> np.ndarray:
        """The index of the best point for each role."""
        roles = set(self.roles) if len(points.z) else ()
        return np.array([self.scores(points, role, scale).argmin() for role in roles], dtype=int)
