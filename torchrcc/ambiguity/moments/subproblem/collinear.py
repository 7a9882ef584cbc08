"""Moments that are nearly combinations of others, as the raw powers of a parameter far from 0 are.

All that such a moment adds lies in its last digits, which a solver's tolerance would lose. So it is replaced
by what is left of it beside the moments that are known exactly. The set stays the same, since those have a
mean of 0 in all its members.
"""

from __future__ import annotations

import numpy as np

_NEARLY = 0.1  # of a feature's size: a smaller remainder costs the solvers a digit, and more in a chain


def separating_basis(
    features: np.ndarray, distances: np.ndarray, exact: np.ndarray, replaceable: np.ndarray
) -> np.ndarray | None:
    """Returns the B for which `features @ B` are not nearly collinear, or None if they are not as they are.

    The rows are scenarios, at these squared `distances` from the mean. A feature that is `exact` has a mean
    of 0 throughout the set, and only those that are `replaceable` are changed.
    """
    # By Chebyshev's inequality a far scenario can have little weight, and its vast features would hide the
    # rest.
    shrinking = 1 / (1 + distances / np.median(distances[distances > 0] if distances.any() else 1.0)) ** 2
    weights = shrinking / np.linalg.norm(shrinking)
    weighted, basis = features * weights[:, None], np.eye(features.shape[1])
    for index in np.flatnonzero(replaceable):
        others = np.flatnonzero(exact & (np.arange(len(exact)) < index if exact[index] else True))
        known, own = weighted @ basis[:, others], weighted[:, index]
        fit = np.linalg.lstsq(known, own, rcond=None)[0]
        remainder = np.linalg.norm(own - known @ fit)
        if 0 < remainder < _NEARLY * np.linalg.norm(own):
            basis[:, index] = (basis[:, index] - basis[:, others] @ fit) / remainder
    return None if np.array_equal(basis, np.eye(len(basis))) else basis
