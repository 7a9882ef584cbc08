"""Ranges that hold the true moments of a bounded distribution, at any sample size.

For independent f ≤ B with mean m, and any bet λ in (0, 1), the product of 1 + λ (m − f) / (B − m) over the
sample is positive, grows with m and has expectation 1. By Markov's inequality it reaches 1 / α with
probability at most α. Since log(1 + λy) ≥ λy − ψ(λ) y² for y ≥ −1, with ψ(λ) = −log(1 − λ) − λ, the sample's
mean and variance are enough to rule out every m above a limit: an empirical Bernstein bound.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np


class Interval(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray


def moment_intervals(
    offsets: np.ndarray, support: Interval, risk: float, pairs: bool
) -> tuple[Interval, Interval]:
    """The means and the covariance matrix; all hold together with probability at least 1 − `risk`.

    `offsets` are the observations less their mean, one a row. `support` and the means that are returned are
    about that mean too. Without `pairs`, the second interval holds only the variances, as a vector.
    """
    count, size = offsets.shape
    statements = 2 * (size + (size * (size + 1) // 2 if pairs else size))
    bound = _Bernstein(count, risk / statements)
    variances = (offsets**2).mean(0)
    mean = Interval(-bound.margin(variances, -support.lower), bound.margin(variances, support.upper))
    return mean, _covariance_interval(offsets, support, mean, bound, pairs)


class _Bernstein:
    def __init__(self, count: int, risk: float) -> None:
        # The best bet is about √(2 log(1/α) / n) · (B − m) / σ. The bets must not depend on the data.
        odds = 2.0 ** np.arange(2, -math.log2(count) / 2 - 1, -1)
        self.bets = odds / (1 + odds)
        self.level = math.log(len(self.bets) / risk) / count

    def margin(self, variance: np.ndarray, *rooms: np.ndarray) -> np.ndarray:
        """How far the true mean can lie above the sample's, if B less the latter lies between `rooms`."""
        best = np.max(rooms, axis=0)
        for bet in self.bets:
            # The margin is convex in the room, so its greatest value is at an end.
            best = np.minimum(best, np.max([self._root(bet, variance, room) for room in rooms], axis=0))
        return best

    def _root(self, bet: float, variance: np.ndarray, room: np.ndarray) -> np.ndarray:
        """The least d with λ d (room − d) − ψ (variance + d²) = level · (room − d)², if there is one."""
        psi = -math.log1p(-bet) - bet
        linear, constant = (bet + 2 * self.level) * room, psi * variance + self.level * room**2
        with np.errstate(invalid="ignore", divide="ignore"):
            root = 2 * constant / (linear + np.sqrt(linear**2 - 4 * (bet + psi + self.level) * constant))
        return np.where(root >= 0, root, np.inf)


def _covariance_interval(
    offsets: np.ndarray, support: Interval, mean: Interval, bound: _Bernstein, pairs: bool
) -> Interval:
    """A covariance is the mean of f = (u − a)(v − b) at the true means (a, b), which lie in a known box.

    The sample mean of f is bilinear in (a, b) and its sample variance is convex, so the corners are worst.
    """

    def average(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return left.T @ right / len(offsets) if pairs else (left * right).mean(0)

    def corners(ends: Interval) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(a[:, None] if pairs else a, b) for a, b in itertools.product(ends, ends)]

    squares = offsets**2
    uv, uuv, uuvv = average(offsets, offsets), average(squares, offsets), average(squares, squares)
    vv = squares.mean(0)
    uu = vv[:, None] if pairs else vv
    diagonal = np.eye(len(vv), dtype=bool) if pairs else np.True_
    spreads = [
        uuvv - uv**2 + b**2 * uu + a**2 * vv + 2 * (a * b * uv - b * uuv - a * uuv.T)
        for a, b in corners(mean)
    ]
    spread = np.max(spreads, axis=0).clip(min=0)
    shifts = np.array([a * b for a, b in corners(mean)])
    least, most = uv + np.where(diagonal, 0, shifts.min(0)), uv + shifts.max(0)
    extremes = np.array([[(u - a) * (v - b) for a, b in corners(mean)] for u, v in corners(support)])
    tops = extremes.min(1).max(0) - most, extremes.max((0, 1)) - least
    floors = [np.where(diagonal, 0, floor) for floor in (extremes.max(1).min(0), extremes.min((0, 1)))]
    bottoms = least - floors[0], most - floors[1]
    lower = least - bound.margin(spread, *(room.clip(min=0) for room in bottoms))
    upper = most + bound.margin(spread, *(room.clip(min=0) for room in tops))
    largest = (support.upper - support.lower) ** 2 / 4
    variance = np.minimum(upper.diagonal() if pairs else upper, largest)
    limit = np.sqrt(np.outer(variance, variance)) if pairs else variance
    return Interval(np.maximum(lower, np.where(diagonal, 0, -limit)), np.minimum(upper, limit))
