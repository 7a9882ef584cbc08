"""Distributions that have the stated means, variances or covariance by construction, with no search.

Each is only a candidate, as rows of z and their weights. The caller checks it against the whole set.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from torchrcc.ambiguity.moments.subproblem.body import balanced_points
from torchrcc.ambiguity.moments.subproblem.space import ScenarioSpace

Design = tuple[np.ndarray, np.ndarray]

# Up to this many moments, a linear programme finds a member in about a second. Its atoms are scattered over
# the support, which makes them better first columns than those of a formula.
_FEW_MOMENTS = 256
_SKEWS = 1.25  # the ratio between the skews that are used. A coarser grid would put more atoms far out.
_POINTS_A_PARAMETER = 4  # with fewer, the points of a covariance have little freedom to avoid the bounds
_SQUEEZE = 0.95  # of the box: points that are pushed a little inside it are still there once corrected
_MOST_SQUEEZES = 200  # ranges of two standard deviations need a few dozen


def designs(space: ScenarioSpace, check: Callable[[], None]) -> Iterator[Design]:
    """The simplest first."""
    functions, many = space.functions, len(space.functions.system.names) > _FEW_MOMENTS
    if many or not functions.side_count:
        yield _equally_weighted(_balanced(space))
    if many and functions.is_marginal:
        yield _marginals_coupled(space)
    elif many and functions.host.plain:
        yield _equally_weighted(_squeezed(space, check))


def _equally_weighted(z: np.ndarray) -> Design:
    return z, np.full(len(z), 1 / len(z))


def _balanced(space: ScenarioSpace) -> np.ndarray:
    """As few points as can have, with equal weights, a mean of 0 and the stated variances or covariance."""
    functions, axes = space.functions, np.arange(space.size)
    if functions.is_marginal:
        z = np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])[:, axes % 3]
    else:
        z = balanced_points(space.size, np.random.default_rng(0)) @ functions.host.mixing.numpy()
    return z.clip(space.low, space.high)


def _squeezed(space: ScenarioSpace, check: Callable[[], None]) -> np.ndarray:
    """Alternating projections, between the box and the sets of points that have the covariance."""
    functions, count = space.functions, _POINTS_A_PARAMETER * space.size
    white = np.random.default_rng(0).standard_normal((count, space.size))
    for _ in range(_MOST_SQUEEZES):
        check()
        left, _, right = np.linalg.svd(white - white.mean(0), full_matrices=False)
        z = count**0.5 * left @ right @ functions.host.mixing.numpy()
        if ((space.low <= z) & (z <= space.high)).all():
            break
        white = z.clip(_SQUEEZE * space.low, _SQUEEZE * space.high) @ functions.whitening
    return z.clip(space.low, space.high)


def _marginals_coupled(space: ScenarioSpace) -> Design:
    """Each parameter mixes two pairs of values with its mean: the nearest, and one with variance to spare."""
    functions, low, high = space.functions, space.low, space.high
    shift, strides = functions.shift.cpu().numpy(), functions.strides
    (least_mean, least_square), (most_mean, most_square) = functions.marginal_ranges()
    mean = (shift.clip(least_mean, most_mean) - shift).clip(low, high)
    below, above = mean - low, high - mean
    variance = np.clip(1.0, least_square - (mean + shift) ** 2, most_square - (mean + shift) ** 2)
    variance = variance.clip(0, below * above)
    down = np.minimum(np.maximum(variance**0.5, _ratio(variance, above)), below)
    # Pairs that are equally skewed have the same weights, and so share their atoms.
    deviation = variance**0.5
    skew = np.log(_ratio(down, deviation) + (down * deviation == 0)) / np.log(_SKEWS)
    shared = deviation * _SKEWS ** (np.sign(skew) * np.ceil(np.abs(skew)))
    down = np.where((shared <= below) & (variance <= shared * above), shared, down)
    up = np.minimum(_ratio(variance, down), above)

    def on_lattice(z: np.ndarray, rounded: np.ufunc) -> np.ndarray:
        steps = rounded(_ratio(z - low, strides))
        return np.where(strides > 0, low + strides * steps, z).clip(low, high)

    lows, highs = on_lattice(mean - [0 * down, down], np.floor), on_lattice(mean + [0 * up, up], np.ceil)
    narrow, wide = (mean - lows) * (highs - mean)
    share = _ratio(variance - narrow, wide - narrow).clip(0, 1)
    shares, rising = np.stack([1 - share, share]), _ratio(mean - lows, highs - lows)
    values, chances = np.vstack([lows, highs]), np.vstack([shares * (1 - rising), shares * rising])
    # One uniform number picks every value. Half go in reverse, or an atom would have them all high at once.
    for table in (values, chances):
        table[:, 1::2] = table[::-1, 1::2].copy()
    ends = chances.cumsum(0)[:-1].round(14).clip(0, 1)
    steps = np.unique(np.r_[0, ends.ravel(), 1])
    picks = sum(steps[1:, None] > end for end in ends)
    return np.take_along_axis(values, np.asarray(picks), 0), np.diff(steps)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """0 where `bottom` is."""
    return top / np.where(bottom > 0, bottom, np.inf)
