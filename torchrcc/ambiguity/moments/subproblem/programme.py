"""The restricted master problem: a linear programme that puts weights on a pool of fixed atoms."""

from __future__ import annotations

import numpy as np

from torchrcc.ambiguity.moments.subproblem.questions import Points, WorstCase
from torchrcc.ambiguity.moments.subproblem.space import ScenarioSpace
from torchrcc.errors import Interrupted
from torchrcc.solvers.highs import LinearProgramme
from torchrcc.solvers.programmes import Failure

_MISFIT = 1e-7
_GAIN = 1e3  # multiplies the gains, so that a small probability is not lost in HiGHS's tolerance
_LARGEST_GAIN = 1e9  # of a column: a larger one would drown the others in HiGHS's tolerance
_TRACE = 1e-200  # a weight that keeps an atom in a distribution, and changes none of its moments


class WeightProgramme:
    """Maximise gains · weights over weights ≥ 0 with `lower` ≤ weights · features ≤ `upper`."""

    def __init__(self, features: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self._features, self._lower, self._upper = features, lower, upper
        # A far atom has large features and a tiny weight; this shares the tolerances between the two.
        self._sizes = np.sqrt(np.abs(features).max(1))
        count = len(features)
        self._programme = LinearProgramme(
            (features / self._sizes[:, None]).T, (lower, upper), (np.zeros(count), np.full(count, np.inf))
        )

    def maximise(self, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The weights, and a dual with dual · features ≥ gains. None unless the weights fit the moments."""
        factor = _GAIN / max(np.abs(gains).max(), 1.0) ** 0.5
        try:
            solution = self._programme.minimise(-factor * gains / self._sizes)
        except Interrupted:  # the last audit of a stopped run must still return, with the bounds that it has
            return None
        if isinstance(solution, Failure):
            return None
        weights = solution.columns.clip(0) / self._sizes
        moments = weights @ self._features
        if np.maximum(self._lower - moments, moments - self._upper).max() > _MISFIT:
            return None
        return weights, -solution.row_duals / factor


def on_used_atoms(
    pool: Points, weights: np.ndarray, tail: np.ndarray, value: float, dual: np.ndarray
) -> WorstCase:
    """The distribution with these weights on the pool, less the points that have none."""
    used = weights > 0
    return WorstCase(pool.take(used), weights[used], tail[used], value, dual)


def evenly_split(member: WorstCase, mass: float) -> WorstCase:
    """With a share `mass` of each atom in the tail. It stands in where HiGHS finds no optimum."""
    pool, count = Points.joined(member.atoms, member.atoms), len(member.weights)
    weights, tail = np.r_[mass * member.weights, (1 - mass) * member.weights], np.arange(2 * count) < count
    return on_used_atoms(pool, weights, tail, float(member.atoms.excess.min()), 0 * member.dual)


def likeliest(space: ScenarioSpace, pool: Points, tail: np.ndarray) -> WorstCase | None:
    """The member on the pool with the most mass on `tail`."""
    solution = WeightProgramme(pool.features, space.lower, space.upper).maximise(1.0 * tail)
    if solution is None:
        return None
    return on_used_atoms(pool, solution[0], tail, float(solution[0] @ tail), space.admissible(solution[1]))


def highest_mean(space: ScenarioSpace, pool: Points, mass: float) -> WorstCase | None:
    """The member on the pool with the greatest mean excess over its worst share `mass`. Its value is 0."""
    count, gains = len(pool.z), pool.excess.clip(-_LARGEST_GAIN, _LARGEST_GAIN)
    if mass == 1:
        tail, programme = np.ones(count, dtype=bool), WeightProgramme(pool.features, space.lower, space.upper)
    else:
        pool, tail, gains = Points.joined(pool, pool), np.arange(2 * count) < count, np.r_[gains, 0 * gains]
        programme = WeightProgramme(
            np.c_[pool.features, tail], np.r_[space.lower, mass], np.r_[space.upper, mass]
        )
    solution = programme.maximise(gains)
    if solution is None:
        return None
    return on_used_atoms(pool, solution[0], tail, 0.0, space.admissible(solution[1][: len(space.lower)]))


def highest_level(space: ScenarioSpace, pool: Points, mass: float) -> WorstCase | None:
    """The member on the pool with a mass of at least `mass` at the greatest excess, which is its value."""
    programme = WeightProgramme(pool.features, space.lower, space.upper)
    levels, best = np.unique(pool.excess), None
    reached, beyond = -1, len(levels)
    while beyond - reached > 1:
        middle = (reached + beyond) // 2 if mass else beyond - 1
        tail = pool.excess >= levels[middle]
        solution = programme.maximise(1.0 * tail)
        if solution is None or (solution[0] @ tail < mass and middle):
            beyond = middle
        else:
            weights = np.where(tail & (not mass), np.maximum(solution[0], _TRACE), solution[0])
            reached = middle
            best = on_used_atoms(pool, weights, tail, float(levels[middle]), 0 * solution[1])
    return best
