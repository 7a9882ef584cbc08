"""Bounds on one worst case: from below by a distribution, and from above by any dual function q.

An upper bound holds if the extremes of q are among the points that were looked at.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from torchrcc.ambiguity.moments.subproblem.goal import Role
from torchrcc.ambiguity.moments.subproblem.moving_atoms import Kind
from torchrcc.ambiguity.moments.subproblem.programme import evenly_split, highest_mean, likeliest
from torchrcc.ambiguity.moments.subproblem.questions import UNDEFINED, Points, Question, WorstCase
from torchrcc.ambiguity.moments.subproblem.space import ScenarioSpace
from torchrcc.diffusion.selection import distinct_best

_PADDING = 1e-7  # covers what a refined extreme of q can still be short of the true one
_NEW_COLUMNS = 6  # of each kind in a round, beside one for each entry
_NEW_WEIGHT = 0.05  # the share of the tail, or of the body, that they start with
_DISTINCT = 0.05  # in z


class Bounds(ABC):
    """The state of column generation on one question."""

    kind: Kind
    roles: tuple[Role, ...]

    def __init__(self, space: ScenarioSpace, question: Question, member: WorstCase, seeds: Points) -> None:
        """`member` has the question's excesses. `seeds` are scenarios that may matter."""
        self.space, self.question, self.member = space, question, member
        self.pool = Points.joined(member.atoms, seeds)
        self.best = self.valued(member)
        self.latest = self.best  # its dual is the one to price
        self.tightest = self.best  # its dual gives the least bound on the pool
        self.certified: np.ndarray | None = None  # the best dual whose extremes a thorough search has sought
        self.gaps: list[float] = []  # after each pricing
        self.outdated = 0  # so many of them were measured without points that a thorough search then found
        self.by_newton = False  # how the latest dual was found
        self.hints = seeds.z

    @abstractmethod
    def valued(self, worst_case: WorstCase) -> WorstCase: ...

    @abstractmethod
    def weighed(self, pool: Points) -> WorstCase | None:
        """The best distribution on the pool."""

    @abstractmethod
    def bound(self, dual: np.ndarray) -> float: ...

    @abstractmethod
    def gains(self, points: Points) -> np.ndarray:
        """What a unit of the tail's mass earns at each point."""

    @property
    @abstractmethod
    def tolerance(self) -> float:
        """The gap at which the two bounds count as met."""

    @property
    @abstractmethod
    def first_start(self) -> WorstCase | None:
        """For Newton's method, before there is a dual."""

    @property
    def priced_dual(self) -> np.ndarray:
        return self.latest.dual

    @property
    def lower(self) -> float:
        return self.best.value

    @property
    def upper_in_box(self) -> float:
        """If no mass lay beyond the box that is searched."""
        return np.inf if self.certified is None else max(self.bound(self.certified), self.lower)

    @property
    def upper(self) -> float:
        return self.upper_in_box

    @property
    def leans_on_nan(self) -> bool:
        """Newton's method cannot move an atom at which the loss is undefined."""
        return bool(self.best.atoms.excess.max() >= UNDEFINED)

    def refutes(self, limit: float) -> bool:
        return self.lower > limit

    def record_gap(self) -> None:
        bound = self.bound(self.latest.dual)
        if bound <= self.bound(self.tightest.dual):
            self.tightest = self.latest
        self.gaps.append(min(bound, self.upper_in_box) - self.lower)

    def certify(self) -> None:
        if self.bound(self.latest.dual) <= self.upper_in_box:
            self.certified = self.latest.dual

    def accept(self, worst_case: WorstCase | None) -> bool:
        if worst_case is None or (worst_case := self.valued(worst_case)).value < self.lower - self.tolerance:
            return False
        self.latest, self.best = worst_case, max(worst_case, self.best, key=lambda each: each.value)
        self.pool = Points.joined(self.pool, worst_case.atoms)
        return True

    def columns(self) -> Points:
        """For the restricted master problem: the best atoms so far, and the newest points."""
        newest = self.pool.take(slice(-300 - 4 * len(self.space.lower), None))
        return Points.joined(
            self.member.atoms,
            self.best.atoms,
            self.pool.take(self.pool.excess.argmax(0, keepdims=True)),
            newest,
        )

    def next_start(self) -> WorstCase | None:
        """The best distribution, joined by the points whose reduced costs are the most negative."""
        best, pool, dual = self.best, self.pool, self.latest.dual
        if self.leans_on_nan:
            return None
        if not dual.any() or not best.tail.any() or best.tail.all() != (self.question.mass == 1):
            return self.first_start
        q, own = pool.features @ dual, best.atoms.features @ dual
        costs, usual = q - self.gains(pool), (own - self.gains(best.atoms))[best.tail].min()
        tail = self._distinct(np.where(costs < usual - self.tolerance, costs, np.inf))
        body = distinct_best(pool.z, np.where(q < -self.tolerance / 4, q, np.inf), _NEW_COLUMNS, _DISTINCT)
        return self._joined(best, body[:0] if best.tail.all() else body, tail, self._hoped_mass(), dual)

    def _hoped_mass(self) -> float:
        return self.question.mass

    def _distinct(self, costs: np.ndarray) -> np.ndarray:
        order = np.argsort(costs, kind="stable")[: np.isfinite(costs).sum()]
        of_entries = order[np.unique(self.pool.places[order], return_index=True)[1]]
        return np.union1d(distinct_best(self.pool.z, costs, _NEW_COLUMNS, _DISTINCT), of_entries).astype(int)

    def _joined(
        self, old: WorstCase, body: np.ndarray, tail: np.ndarray, mass: float, dual: np.ndarray
    ) -> WorstCase:
        share = _NEW_WEIGHT if old.tail.any() else 1.0
        weights = np.r_[
            old.weights,
            np.full(len(body), _NEW_WEIGHT * mass),
            np.full(len(tail), share * mass / max(len(tail), 1)),
        ]
        tails = np.r_[old.tail, np.zeros(len(body), dtype=bool), np.ones(len(tail), dtype=bool)]
        return WorstCase(
            Points.joined(old.atoms, self.pool.take(np.r_[body, tail])),
            weights / weights.sum(),
            tails,
            mass,
            dual,
        )

    def _distances(self) -> np.ndarray:
        return self.space.functions.distances(self.pool.z)


class Probability(Bounds):
    """The most mass that can fail. Equality is not failure."""

    kind = Kind.PROBABILITY
    roles = Role.LEAST_Q, Role.LEAST_Q_FAILING, Role.LEAST_Q_FAILING, Role.GREATEST_LOSS
    precision = 3e-6

    def gains(self, points: Points) -> np.ndarray:
        return np.where(points.excess > self.question.margin, 1.0, -np.inf)

    def valued(self, worst_case: WorstCase) -> WorstCase:
        failing = self.gains(worst_case.atoms) > 0
        return worst_case._replace(tail=failing, value=float(worst_case.weights @ failing))

    def weighed(self, pool: Points) -> WorstCase | None:
        return likeliest(self.space, pool, self.gains(pool) > 0)

    @property
    def priced_dual(self) -> np.ndarray:
        return np.r_[self.latest.dual[0] - 1, self.latest.dual[1:]]

    @property
    def upper(self) -> float:
        tails, upper = self.space.functions.system.tails, self.upper_in_box
        if tails is None or self.certified is None:
            return upper
        constant, *coefficients = self.space.declared(self.tight(self.certified))
        return min(upper + tails.mass + tails.spill(constant, np.array(coefficients)), 1.0)

    @property
    def first_start(self) -> WorstCase | None:
        distances = np.where(self.gains(self.pool) > 0, self._distances(), np.inf)
        if not np.isfinite(distances.min()) or self.best.tail.all():
            return None
        mass = self._hoped_mass()
        nearest = self._distinct(np.where(distances < 4 * (1 + distances.min()), distances, np.inf))
        return self._joined(self.member, nearest[:0], nearest, mass, self.member.dual)

    def with_every_entry(self) -> WorstCase:
        """The best distribution, with the cheapest known failure of each entry that it lacks."""
        best, pool = self.best, self.pool
        order = np.argsort(pool.features @ best.dual, kind="stable")
        order = order[
            (self.gains(pool)[order] > 0) & ~np.isin(pool.places[order], best.atoms.places[best.tail])
        ]
        new = order[np.unique(pool.places[order], return_index=True)[1]]
        return self._joined(best, new[:0], new, self.lower, best.dual)

    def _hoped_mass(self) -> float:
        """What Cantelli's inequality allows the nearest failure, if no more has been reached."""
        return max(min(1 / (1 + self._distances()[self.gains(self.pool) > 0].min()), 0.5), self.lower)

    def refutes(self, limit: float) -> bool:
        """At δ = 0 any failure does, even one at which no distribution can have mass."""
        return super().refutes(limit) or (not limit and self.pool.excess.max() > 0)

    def tight(self, dual: np.ndarray) -> np.ndarray:
        """`dual`, shifted and scaled so that the least q is 0 on the support and 1 where the plan fails."""
        q, failing = self.pool.features @ dual, self.pool.excess > 0
        if not failing.any():
            return 0 * dual
        floor, height = q.min(), q[failing].min() - q.min()
        if height <= max(self.space.expectation(dual) - floor, 1e-9 * np.abs(dual).max()):
            return np.r_[1.0, 0 * dual[1:]]
        return np.r_[dual[0] - floor, dual[1:]] / height

    def bound(self, dual: np.ndarray) -> float:
        return min(max(self.space.expectation(self.tight(dual)), 0.0) * (1 + _PADDING), 1.0)

    @property
    def tolerance(self) -> float:
        return self.precision * self.lower + 1e-11


class TailMean(Bounds):
    """The greatest mean excess over the worst share `mass`: CVaR or, for a mass of 1, the expectation."""

    kind = Kind.MEAN

    def __init__(self, space: ScenarioSpace, question: Question, member: WorstCase, seeds: Points) -> None:
        self.roles = (Role.LEAST_Q,) * (question.mass < 1) + (Role.LEAST_Q_LESS_LOSS,)
        super().__init__(space, question, member, seeds)

    def gains(self, points: Points) -> np.ndarray:
        return points.excess

    def valued(self, worst_case: WorstCase) -> WorstCase:
        if not worst_case.tail.any():
            mass = self.question.mass
            worst_case = highest_mean(self.space, worst_case.atoms, mass) or evenly_split(worst_case, mass)
            worst_case = worst_case._replace(dual=0 * worst_case.dual)
        excess, weights = worst_case.atoms.excess[worst_case.tail], worst_case.weights[worst_case.tail]
        value = UNDEFINED if (excess >= UNDEFINED).any() else weights @ excess / self.question.mass
        return worst_case._replace(value=float(value))

    def weighed(self, pool: Points) -> WorstCase | None:
        return highest_mean(self.space, pool, self.question.mass)

    @property
    def first_start(self) -> WorstCase | None:
        mass, member = self.question.mass, self.member
        if self.pool.excess.max() >= UNDEFINED:
            return None
        worst = self._distinct(self._distances() * mass**0.5 / 2 - self.pool.excess)
        return self._joined(
            member._replace(tail=member.tail | (mass == 1)), worst[:0], worst, mass, member.dual
        )

    def bound(self, dual: np.ndarray) -> float:
        if self.pool.excess.max() >= UNDEFINED:
            return UNDEFINED
        q, mass = self.pool.features @ dual - self.space.expectation(dual), self.question.mass
        return float((self.pool.excess - q).max() - q.min() * (1 - mass) / mass)

    @property
    def tolerance(self) -> float:
        return 1e-7 + self.question.margin + 1e-13 * abs(self.lower)
