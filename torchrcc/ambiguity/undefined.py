"""A loss that is NaN counts as +infinity."""

from __future__ import annotations

import numpy as np

UNDEFINED = 1e200


def as_worst(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), np.inf, values)
