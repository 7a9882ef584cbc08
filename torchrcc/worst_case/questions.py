"""The three questions about a loss: its worst probability of failure, quantile and tail mean.

Each is answered from below by a distribution on a pool of atoms, and from above by any dual function q,
once a search has found q's extremes.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from torchrcc.diffusion.selection import distinct_best
from torchrcc.worst_case.goal import Goal, Role
from torchrcc.worst_case.loss import UNDEFINED, Loss
from torchrcc.worst_case.moving_atoms import Aim, Moved, MovingAtoms
from torchrcc.worst_case.programme import WeightProgramme
from torchrcc.worst_case.refine import refine
from torchrcc.worst_case.space import Points

# Covers what a polished extreme of q can still be short of the true one.
_PADDING = 1e-7


@dataclass(frozen=True)
class Witness:
    """A distribution of the set that reaches `value`, and a dual that may show that none does better."""

    atoms: Points
    weights: np.ndarray
    tail: np.ndarray
    value: float
    dual: np.ndarray
    slopes: np.ndarray | None = None  # of the value in each atom's loss, where Newton's method gave them
    exact_dual: np.ndarray | None = None  # in Newton's units, to start the next solve
    tail_price: float = 0.0  # the fall of a quantile, in the loss's scale, for a relative rise in δ
    at_jump: bool = False


class Question(ABC):
    def __init__(self, loss: Loss) -> None:
        self.loss, self.space = loss, loss.space

    @abstractmethod
    def weigh(self, pool: Points) -> Witness | None:
        """The best distribution on the pool."""

    @abstractmethod
    def move(self, start: Witness) -> Witness | None:
        """The local optimum near `start`, if Newton's method reaches one."""

    @abstractmethod
    def goal(self, dual: np.ndarray, value: float, known: Points) -> Goal:
        """What a search must find to turn `dual` into an upper bound."""

    @abstractmethod
    def bound(self, dual: np.ndarray, known: Points) -> float:
        """The upper bound from `dual`, if its extremes are among the `known` points."""

    @abstractmethod
    def tolerance(self, value: float) -> float:
        """The gap at which the two bounds count as met."""

    def passable(self, value: float) -> float:
        """The gap that is worth much effort to reach, where closing it goes slowly."""
        return 1e-4 * self.loss.scale

    def _programme(self, pool: Points) -> WeightProgramme:
        return WeightProgramme(pool.features, self.space.lower, self.space.upper)

    def _moved(self, aim: Aim, start: Witness) -> tuple[Moved, Witness] | None:
        """Run Newton's method, and check that it ends at a member of the set."""
        if self.space.on_edge or not start.tail.any() or abs(aim.level) >= UNDEFINED:
            return None
        moved = MovingAtoms(self.loss, aim, start.atoms, start.weights, start.tail, start.exact_dual).solve()
        if not moved.converged:
            return None
        atoms, inside = self.space.points(moved.z)
        weights, tail, slopes = moved.weights[inside], start.tail[inside], moved.slopes[inside]
        kept = weights * np.abs(atoms.features).max(1) > 1e-10 * np.where(tail, aim.mass, 1)
        atoms, weights = self.loss.scored(atoms.take(kept)), weights[kept]
        moments = weights @ atoms.features
        if np.maximum(self.space.lower - moments, moments - self.space.upper).max() > 2e-8:
            return None
        dual = self.space.admissible(moved.dual)
        return moved, Witness(atoms, weights, tail[kept], 0.0, dual, slopes[kept], dual)


def _on_support(
    pool: Points, weights: np.ndarray, tail: np.ndarray, value: float, dual: np.ndarray
) -> Witness:
    used = weights > 0
    return Witness(pool.take(used), weights[used], tail[used], value, dual)


def normalised(dual: np.ndarray, floor: float, unit: float) -> np.ndarray:
    """The coefficients of (q − floor) / unit."""
    return np.r_[dual[0] - floor, dual[1:]] / unit


class Probability(Question):
    """The most mass that can lie where the loss is above `level`. Equality is not failure."""

    def __init__(self, loss: Loss, level: float, precision: float = 1e-6) -> None:
        super().__init__(loss)
        self.level, self.precision = level, precision
        self._margin = loss.margin(level)

    def weigh(self, pool: Points) -> Witness | None:
        failing = pool.losses > self.level + self._margin
        solution = self._programme(pool).maximise(1e3 * failing)
        if solution is None:
            return None
        weights, dual = solution
        return _on_support(
            pool, weights, failing, float(weights @ failing), self.space.admissible(dual / 1e3)
        )

    def move(self, start: Witness) -> Witness | None:
        if not 0 < start.value < 1 - 1e-9:
            return None
        scaled = None if start.exact_dual is None else start.exact_dual / start.value
        aim = Aim("mass", self.level + 3 * self._margin, start.value)
        outcome = self._moved(aim, replace(start, exact_dual=scaled))
        if outcome is None:
            return None
        witness = outcome[1]
        failing, dual = witness.atoms.losses > self.level + self._margin, witness.dual * start.value
        return replace(
            witness, tail=failing, value=float(witness.weights @ failing), dual=dual, exact_dual=dual
        )

    def goal(self, dual: np.ndarray, value: float, known: Points) -> Goal:
        return Goal(
            dual,
            self.level,
            1.0,
            (Role.LOWEST, Role.CHEAPEST_FAILURE, Role.CHEAPEST_FAILURE, Role.WORST_LOSS),
            self._margin,
        )

    def tight(self, dual: np.ndarray, known: Points) -> np.ndarray:
        """`dual`, shifted and scaled so that the least q is 0 on the support and 1 where the plan fails."""
        q, failing = known.features @ dual, known.losses > self.level
        if not failing.any():
            return 0 * dual
        floor = q.min()
        if q[failing].min() - floor <= max(self.space.expectation(dual) - floor, 1e-9 * np.abs(dual).max()):
            return np.r_[1.0, 0 * dual[1:]]
        return normalised(dual, floor, q[failing].min() - floor)

    def bound(self, dual: np.ndarray, known: Points) -> float:
        return min(max(self.space.expectation(self.tight(dual, known)), 0.0) * (1 + _PADDING), 1.0)

    def tolerance(self, value: float) -> float:
        return self.precision * value + 1e-11

    def passable(self, value: float) -> float:
        return 3e-4 * value + 1e-9


class Quantile(Question):
    """The least level whose worst-case probability of being exceeded is at most `delta`.

    The distribution is sought for a slightly smaller `planned` risk. That leaves the bound some room: it
    absorbs rounding, and the atoms at a step of the loss, which lie exactly on the ceiling of q.
    """

    def __init__(self, loss: Loss, delta: float, planned: float) -> None:
        super().__init__(loss)
        self.delta, self.planned = delta, planned

    def weigh(self, pool: Points) -> Witness | None:
        programme = self._programme(pool)
        levels = np.unique(pool.losses)
        reached, beyond = 0, len(levels)
        best, dual = None, np.zeros(pool.features.shape[1])
        while beyond - reached > 1 or best is None:
            middle = (reached + beyond) // 2
            tail = pool.losses >= levels[middle]
            solution = programme.maximise(1e3 * tail)
            if solution is None:
                return None
            weights = solution[0]
            if weights @ tail < self.planned and middle:
                beyond, dual = middle, self.space.admissible(solution[1] / 1e3)
                continue
            # The distribution's own quantile may lie above the level that was asked for.
            order = np.argsort(-pool.losses, kind="stable")
            value = pool.losses[
                order[min(int(np.searchsorted(weights[order].cumsum(), self.planned)), len(order) - 1)]
            ]
            reached, best = max(middle, int(np.searchsorted(levels, value))), weights
        return _on_support(pool, best, pool.losses >= levels[reached], float(levels[reached]), dual)

    def move(self, start: Witness) -> Witness | None:
        """At a jump of Φ the witness's dual is 0."""
        mass = start.weights @ start.tail
        if mass > 1.2 * self.planned:  # the surplus of each tail atom joins the body
            index = np.r_[np.arange(len(start.tail)), np.flatnonzero(start.tail)]
            share = self.planned / mass
            weights = np.r_[
                start.weights * np.where(start.tail, share, 1), start.weights[start.tail] * (1 - share)
            ]
            tail = np.r_[start.tail, np.zeros(start.tail.sum(), dtype=bool)]
            start = replace(start, atoms=start.atoms.take(index), weights=weights, tail=tail)
        outcome = self._moved(Aim("level", start.value, self.planned), start)
        if outcome is None:
            return None
        moved, witness = outcome
        carrying = witness.tail & (witness.weights > 1e-8 * self.planned)
        value = float(witness.atoms.losses[carrying].min())
        if moved.tail_price < 1e-6:
            return replace(
                witness,
                tail=carrying,
                value=value,
                dual=0 * witness.dual,
                slopes=None,
                exact_dual=None,
                at_jump=True,
            )
        return replace(witness, tail=carrying, value=value, tail_price=moved.tail_price)

    def ceiled(self, dual: np.ndarray, known: Points) -> np.ndarray:
        """The q with least value 0 and E[q] = δ. By Markov's inequality, q > 1 has probability below δ."""
        floor = (known.features @ dual).min()
        above = self.space.expectation(dual) - floor
        if above <= 1e-12 * np.abs(dual).max():
            return 0 * dual
        return normalised(dual, floor, above * (1 + _PADDING) / self.delta)

    def goal(self, dual: np.ndarray, value: float, known: Points) -> Goal:
        roles = (Role.LOWEST, Role.CHEAPEST_FAILURE, Role.WORST_LOSS, Role.WORST_LOSS)
        return Goal(self.ceiled(dual, known), value, 1.0, roles)

    def bound(self, dual: np.ndarray, known: Points) -> float:
        within = known.features @ self.ceiled(dual, known) <= 1 + 1e-8
        return float(known.losses[within].max())

    def tolerance(self, value: float) -> float:
        return 1e-3 * value if value >= UNDEFINED else 1e-7 * self.loss.spread + 1e-13 * abs(value)


class Maximum(Quantile):
    """δ = 0: the greatest loss on the support, the robust problem (2.4)."""

    def __init__(self, loss: Loss) -> None:
        super().__init__(loss, 0.0, 0.0)

    def weigh(self, pool: Points) -> Witness | None:
        tail = np.arange(len(pool.z)) == pool.losses.argmax()
        solution = self._programme(pool).maximise(1.0 * tail)
        if solution is None:
            return None
        weights = np.where(tail, np.maximum(solution[0], 1e-300), solution[0])
        return _on_support(pool, weights, tail, float(pool.losses.max()), 0 * solution[1])

    def move(self, start: Witness) -> Witness | None:
        return None

    def climbed(self, pool: Points) -> Points:
        """Local maxima near the pool's best points."""
        best = pool.take(distinct_best(pool.z, -pool.losses, 8, 0.1))
        goal = self.goal(np.zeros(pool.features.shape[1]), float(best.losses[0]), pool)
        roles = np.full(len(best.z), Role.WORST_LOSS)
        return refine(self.loss, goal, best.z, best.entries, roles, best, np.random.default_rng(0))

    def goal(self, dual: np.ndarray, value: float, known: Points) -> Goal:
        return Goal(0 * dual, value, 1.0, (Role.WORST_LOSS,))


class TailMean(Question):
    """The greatest mean of the loss over its worst share `mass`: CVaR or, for a mass of 1, the expectation.

    Duals are in units of the loss's scale over `mass`.
    """

    def __init__(self, loss: Loss, mass: float) -> None:
        super().__init__(loss)
        self.mass = mass

    def weigh(self, pool: Points) -> Witness | None:
        centre, count = float(np.median(pool.losses)), len(pool.z)
        gains = ((pool.losses - centre) / self.loss.scale).clip(-1e9, 1e9)
        if self.mass == 1:
            tail, solution = np.ones(count, dtype=bool), self._programme(pool).maximise(gains)
        else:
            pool, tail = Points.joined(pool, pool), np.arange(2 * count) < count
            lower, upper = np.r_[self.space.lower, self.mass], np.r_[self.space.upper, self.mass]
            programme = WeightProgramme(np.c_[pool.features, tail], lower, upper)
            solution = programme.maximise(np.r_[gains, 0 * gains])
        if solution is None:
            return None
        dual = self.space.admissible(solution[1][: len(self.space.lower)])
        return self._valued(_on_support(pool, solution[0], tail, 0.0, dual))

    def _valued(self, witness: Witness) -> Witness:
        slopes = witness.weights * witness.tail / (witness.weights @ witness.tail)
        undefined = (witness.atoms.losses[witness.tail] >= UNDEFINED).any()
        return replace(
            witness, value=UNDEFINED if undefined else float(slopes @ witness.atoms.losses), slopes=slopes
        )

    def move(self, start: Witness) -> Witness | None:
        outcome = self._moved(Aim("mean", start.value, self.mass), start)
        return (
            None if outcome is None else self._valued(replace(outcome[1], dual=outcome[1].dual * self.mass))
        )

    def goal(self, dual: np.ndarray, value: float, known: Points) -> Goal:
        return Goal(
            dual, value, 0.0, (Role.BEST_BARGAIN,) if self.mass == 1 else (Role.LOWEST, Role.BEST_BARGAIN)
        )

    def bound(self, dual: np.ndarray, known: Points) -> float:
        if known.losses.max() >= UNDEFINED:
            return UNDEFINED
        q = self.loss.scale * (known.features @ dual - self.space.expectation(dual))
        return float((known.losses - q).max() - q.min() * (1 - self.mass) / self.mass)

    def tolerance(self, value: float) -> float:
        return 1e-7 * self.loss.spread + 1e-13 * abs(value)
