"""What the engineering models share."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchrcc import MomentSet, Problem, Uncertain

Plan = Mapping[str, Tensor]


class EngineeringProblem(Problem):
    """Its uncertain parameters are one vector, named w."""

    def limits(self, x: Plan, w: Tensor) -> dict[str, Tensor]:
        """The chance constraints, and "objective" if that has a value at risk. `w` may have leading axes."""
        raise NotImplementedError


def tensor(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def with_variances(mean: Tensor, deviation: Tensor, reach: float) -> MomentSet:
    """Each parameter lies within `reach` deviations of its mean."""
    lower, upper = mean - reach * deviation, mean + reach * deviation
    return MomentSet({"w": Uncertain(lower, upper, mean=mean, variance=deviation**2)})


def with_covariance(mean: Tensor, deviation: Tensor, reach: float, correlation: Tensor) -> MomentSet:
    lower, upper = mean - reach * deviation, mean + reach * deviation
    covariance = correlation * deviation * deviation[:, None]
    return MomentSet({"w": Uncertain(lower, upper, mean=mean)}, covariance=covariance)


def grouped(limits: dict[str, Tensor], joint: bool) -> dict[str, Tensor]:
    """With `joint`, the limits must all hold together, as one chance constraint named "all"."""
    return {"all": torch.stack(list(limits.values()))} if joint else limits
