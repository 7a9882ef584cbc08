"""The curvature that cuts lack, since their atoms stand still, and how a step corrects it."""

from __future__ import annotations

import numpy as np

_LEAST_SHARE = 0.2  # of the known curvature along a step, that an update leaves (Powell's)
_FIRST_SHARE = 0.03  # of the curvature along the first step, that is assumed in every other direction
_SINGULAR = 1e-12
_LEAST_COSINE = 1e-3  # between a step and the change of slope; below it the update would be vast


def bfgs_update(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Returns the curvature that also explains this `change` of the gradient over this `step`."""
    if not curvature.any() and not change.any():
        return curvature
    least, most = np.linalg.eigvalsh(curvature)[[0, -1]]
    # An update never raises the rank, and rounding would soon make a singular matrix indefinite.
    if least <= _SINGULAR * most:
        first = _FIRST_SHARE * max(step @ change, 0) / (step @ step + 1e-300)
        curvature = curvature + max(first, -2 * least) * np.eye(len(step))
    image = curvature @ step
    known, measured = step @ image, step @ change
    if measured < _LEAST_SHARE * known:
        share = (1 - _LEAST_SHARE) * known / (known - measured)
        change = share * change + (1 - share) * image
    if not step @ change > _LEAST_COSINE * np.linalg.norm(step) * np.linalg.norm(change):
        return curvature
    return (
        curvature
        + np.outer(change, change) / (step @ change)
        - (np.outer(image, image) / known if known > 0 else 0)
    )


def stiffened(curvature: np.ndarray, step: np.ndarray, cost: float) -> np.ndarray:
    """Returns the curvature under which this step would cost that much more."""
    return curvature + 2 * cost * np.outer(step, step) / ((step @ step) ** 2 + 1e-300)
