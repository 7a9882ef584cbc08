"""What the searches of M_k look for, given a dual function q."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.moments.subproblem.questions import Batch, Sample
from torchrcc.ambiguity.moments.subproblem.space import ScenarioSpace


class Role(IntEnum):
    """The pricing problems. Each minimises one mix of q and the shortfall −excess, with another mix ≤ 0."""

    LEAST_Q = 0  # on the support
    LEAST_Q_FAILING = 1  # where the excess is positive
    GREATEST_LOSS = 2  # where q ≤ 0
    LEAST_Q_LESS_LOSS = 3


# [role, objective or constraint, q or shortfall]
MIXES = np.array([[[1, 0], [0, 0]], [[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 1], [0, 0]]], dtype=float)


class Goal(NamedTuple):
    """One row of each tensor for each question."""

    batch: Batch
    duals: Tensor
    low: Tensor  # the box of z
    high: Tensor
    roles: tuple[Role, ...]  # one that is listed twice gets twice the particles

    @staticmethod
    def on_support(space: ScenarioSpace, batch: Batch, duals: np.ndarray, roles: tuple[Role, ...]) -> Goal:
        low, high = (space.tensor(end).expand(len(duals), -1) for end in (space.low, space.high))
        return Goal(batch, space.tensor(duals), low, high, roles)

    def take(self, index: Tensor) -> Goal:
        return Goal(self.batch.take(index), self.duals[index], self.low[index], self.high[index], self.roles)

    @property
    def distinct_roles(self) -> list[Role]:
        return sorted(set(self.roles))

    def scores(self, sample: Sample, role: Role, slack: float = 0.0) -> Tensor:
        """The role's objective at each point; infinite where its constraint is violated by over `slack`."""
        q, allowed = sample.q(self.duals), sample.inside
        if role == Role.LEAST_Q_FAILING:
            allowed = allowed & (sample.excess > self.batch.margins - slack)
        elif role == Role.GREATEST_LOSS:
            allowed, q = allowed & (q <= slack), -sample.excess
        elif role == Role.LEAST_Q_LESS_LOSS:
            q = q - sample.excess
        return torch.where(allowed, q, torch.inf)
