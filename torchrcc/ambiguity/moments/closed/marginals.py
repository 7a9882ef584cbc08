"""What each parameter's own range, mean and variance allow, whatever is known of the others.

A part of a distribution with probability p has its mean within a box. With k² = (1 − p) / p, the box's top is
the least of the range's end, Cantelli's μ + k σ, and Markov's μ + k² (μ − lower). Its bottom is likewise.
"""

from __future__ import annotations

import math
from typing import NamedTuple, TypeVar

import numpy as np

from torchrcc.ambiguity.linear.planes import Planes
from torchrcc.ambiguity.moments.system import StatedMoments

Numbers = TypeVar("Numbers", float, np.ndarray)

# A risk is found by halving an interval of log k. It runs from a risk within rounding of 1 to one of 1e-26.
_LEAST_MULTIPLE, _MOST_MULTIPLE, _HALVINGS = 1e-9, 1e13, 52
_MET = 1e-10  # relative: a moment or a whole number that is missed by less is met, but for rounding


def multiple_for(mass: float) -> float:
    """Returns k: how many deviations out the mean of a part with this probability may lie."""
    return math.sqrt((1 - mass) / mass) if mass else math.inf


def mass_for(multiple: Numbers) -> Numbers:
    return 1 / (1 + multiple * multiple)


class _Side(NamedTuple):
    """The parameters, seen in one direction."""

    mean: np.ndarray  # the furthest that it may be
    ahead: np.ndarray  # from there to the range's end
    deviation: np.ndarray  # the greatest
    behind: np.ndarray  # from there to the other end

    def limits(self, multiple: np.ndarray | float) -> np.ndarray:
        """Returns how far beyond the mean a part may lie: by the range, by Cantelli and by Markov."""
        with np.errstate(invalid="ignore"):
            limits = np.stack([self.ahead, multiple * self.deviation, multiple**2 * self.behind])
        return np.nan_to_num(limits, nan=0.0, posinf=np.inf)  # 0 · ∞: nothing moves, or no mass is left


class _Rest(NamedTuple):
    """Each parameter in the mass that one scenario leaves."""

    mean: np.ndarray
    variance: np.ndarray
    fits: np.ndarray  # whether the set allows it


class Marginals:
    def __init__(self, stated: StatedMoments) -> None:
        self.lower, self.upper, self.integer = stated.lower, stated.upper, stated.integer
        self.means, self.variances = stated.means.clip(self.lower, self.upper), stated.variances.clip(0)
        self.centre = np.where(self.means[0] == self.means[1], self.means[0], self.means.mean(0))
        self.centre = np.where(self.integer, self.centre.round(), self.centre).clip(*self.means)
        deviation, (least, most) = self.variances[1] ** 0.5, self.means
        self.deviations = np.minimum(deviation, (self.upper - self.lower) / 2)  # no member has greater ones
        self._down = _Side(least, least - self.lower, deviation, self.upper - least)
        self._up = _Side(most, self.upper - most, deviation, most - self.lower)

    def ends(self, multiple: float) -> tuple[np.ndarray, np.ndarray]:
        """Returns the bottom and the top of the box. An end of a range keeps all its digits."""
        down, up = self._down.limits(multiple).min(0), self._up.limits(multiple).min(0)
        return (
            np.where(down == self._down.ahead, self.lower, self._down.mean - down),
            np.where(up == self._up.ahead, self.upper, self._up.mean + up),
        )

    def _towards(self, slopes: np.ndarray, parameters: np.ndarray) -> _Side:
        pairs = zip(self._up, self._down, strict=True)
        return _Side(*(np.where(slopes > 0, up[parameters], down[parameters]) for up, down in pairs))

    def crossings(self, planes: Planes) -> tuple[np.ndarray, np.ndarray]:
        """Returns, for each plane, a k at which it holds on the box, and one just above at which it fails.

        The first is 0 where there is none.
        """
        slopes, count = planes.slopes, len(planes.offsets)
        rows, side = (
            np.repeat(np.arange(count), np.diff(slopes.indptr)),
            self._towards(slopes.data, slopes.indices),
        )
        at_means = planes.offsets + np.bincount(rows, slopes.data * side.mean, count)
        holding, failing = np.full(count, _LEAST_MULTIPLE), np.full(count, _MOST_MULTIPLE)
        for _ in range(_HALVINGS):
            middle = np.sqrt(holding * failing)
            own = middle[rows]
            steps = np.minimum(side.ahead, own * np.minimum(side.deviation, own * side.behind))
            holds = at_means + np.bincount(rows, np.abs(slopes.data) * steps, count) <= 0
            holding, failing = np.where(holds, middle, holding), np.where(holds, failing, middle)
        return np.where(holding > _LEAST_MULTIPLE, holding, 0.0), failing

    def shifts(self, slope: np.ndarray, mass: float) -> tuple[float, np.ndarray, np.ndarray]:
        """Returns the derivatives of a slope's peak on the box: in the mass, each mean and each variance."""
        multiple, side = multiple_for(mass), self._towards(slope, np.arange(len(slope)))
        if not mass:
            return 0.0, np.where(side.deviation * side.behind > 0, 0.0, slope), 0 * slope
        binding = side.limits(multiple).argmin(0)
        by_cantelli, by_markov = binding == 1, binding == 2
        with np.errstate(all="ignore"):
            in_mass = np.select([by_cantelli, by_markov], [side.deviation / (2 * multiple), side.behind]) / -(
                mass**2
            )
            in_variance = np.where(by_cantelli & (mass < 1), multiple / (2 * side.deviation), 0.0)
            in_mean = slope * np.select([by_cantelli, by_markov], [1.0, 1 / mass])
            return float(np.abs(slope) @ in_mass), in_mean, np.abs(slope) * in_variance

    # Members of the set.

    def carries(self, scenario: np.ndarray, mass: float) -> np.ndarray:
        """Returns, for each parameter, whether it may take its value in a scenario with this probability."""
        return self._rest(scenario, mass).fits & (~self.integer | (scenario == scenario.round()))

    def _rest(self, scenario: np.ndarray, mass: float) -> _Rest:
        """The mean is taken as near to the scenario, and the variance as small, as they may be."""
        mean = scenario.clip(*self.means)
        odds = mass / (1 - mass)
        between = odds * (scenario - mean) ** 2
        rest = mean - odds * (scenario - mean)
        rounding = _MET * np.abs(rest - mean) + np.finfo(float).eps * np.abs(mean)
        inside = (self.lower - rounding <= rest) & (rest <= self.upper + rounding)
        rest = rest.clip(self.lower, self.upper)
        # Whole numbers can come no nearer to their mean than its two neighbours.
        least = self.integer * (rest % 1) * (1 - rest % 1)
        variance = np.maximum((self.variances[0] - between) / (1 - mass), least)
        with np.errstate(invalid="ignore"):
            room = np.nan_to_num((rest - self.lower) * (self.upper - rest), posinf=np.inf)
        total = between + (1 - mass) * variance
        fits = inside & (total <= self.variances[1] * (1 + _MET)) & (variance <= room + _MET * total)
        fits &= ~self.integer | (variance <= least + _MET * total)
        return _Rest(rest, np.where(variance > _MET * total, np.minimum(variance, room), 0.0), fits)

    def member(self, scenario: np.ndarray, mass: float) -> tuple[np.ndarray, np.ndarray] | None:
        """Returns the atoms and weights of a distribution whose first atom is the scenario, with this mass.

        With no mass, only its mean is as near to the scenario as may be. Each parameter takes two values
        in the other atoms, and as many as can share their probabilities, so that the atoms are few.
        """
        if mass >= 1:
            alone = (scenario == scenario.clip(*self.means)) & (self.variances[0] == 0)
            return (scenario[None], np.ones(1)) if (alone & self.carries(scenario, 0.0)).all() else None
        mean, variance, fits = self._rest(scenario, mass)
        if not (self.carries(scenario, mass) if mass else fits).all():
            return None
        varies = variance > 0
        with np.errstate(all="ignore"):
            # Of the higher value: the least probability that keeps it in range, and the most for the lower.
            least = np.where(self.integer, mean % 1, variance / (variance + (self.upper - mean) ** 2))
            most = np.where(self.integer, mean % 1, 1 / (1 + variance / (mean - self.lower) ** 2))
        chances = np.full(len(mean), 0.5)
        chances[varies] = _shared_points(least[varies], np.maximum(least, most)[varies])
        ends = np.unique(np.r_[chances[varies], 1.0])
        high, low = np.sqrt(variance * (1 - chances) / chances), np.sqrt(variance * chances / (1 - chances))
        atoms = (mean + np.where(ends[:, None] <= chances, high, -low)).clip(self.lower, self.upper)
        atoms, weights = np.where(self.integer, atoms.round(), atoms), np.diff(ends, prepend=0.0) * (1 - mass)
        return (np.vstack([scenario, atoms]), np.r_[mass, weights]) if mass else (atoms, weights)


def _shared_points(least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Returns a point of each interval, with few distinct ones. It is a half wherever it can be."""
    points = np.where((least <= 0.5) & (most >= 0.5), 0.5, np.nan)
    while (waiting := np.isnan(points)).any():
        below = waiting & (most < 0.5)
        point = most[below].min() if below.any() else least[waiting].max()
        points[waiting & (least <= point) & (point <= most)] = point
    return points
