"""The rule for NaN: a loss that is NaN counts as +infinity, that is, as the worst failure.

A model that cannot be evaluated in a scenario gives no reason to think that the plan holds there. Use
`as_worst` wherever infinity will do. Where it will not, because ∞ − ∞ and 0 · ∞ are NaN again, a finite
number stands in for it: `UNDEFINED` in values that are stored and ranked, and `stand_in` within a solver's
step.

A loss of −infinity is not undefined. It is below every level, so it never fails, and a mean that gives it any
weight is −infinity, unless it also gives weight to +infinity.
"""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

# Infinity, as a double that can be ranked, subtracted and scaled. No real loss comes near it, so
# `value >= UNDEFINED` tells that the model was NaN or infinite. It overflows if it is squared.
UNDEFINED = 1e200
# −Infinity as the value of a cut, since the local solvers take whatever is not finite to be undefined. It is
# below any real loss, and it can be squared, and held in single precision.
LOWEST = -1e30


def as_worst(values: ArrayLike) -> np.ndarray:
    """A copy of `values` in which each NaN is +infinity."""
    return np.where(np.isnan(values), np.inf, values)


def stand_in(dtype: torch.dtype) -> float:
    """Infinity within a step of a swarm or of Newton's method, where losses are scaled to about 1.

    A step adds such a value to numbers of about 1, so it is as large as still leaves them a digit or more.
    """
    return 1e12 if dtype == torch.float64 else 1e6


def as_finite(values: Tensor) -> Tensor:
    """`values` with `stand_in` for NaN and +infinity, and its negative for −infinity."""
    far = stand_in(values.dtype)
    return values.nan_to_num(far, far, -far)
