"""A lower and an upper bound on one worst case: a probability of failure, or a mean over the tail.

The worst case is a linear programme, (2.3), with a column for each scenario of the support. `Bounds` keeps a
*pool* of the scenarios that have been found so far, and draws both bounds from it.

From below: any distribution on the pool that has the moments of the set reaches its own value. Its *tail* is
the atoms that count towards that value, and its *body* is the rest, which only makes the moments fit.

From above: a *dual* is a function q, a linear combination of the moment functions, so the moments bound E[q].
If q is at least what each scenario adds to the value, no distribution of the set does better than E[q]. Any
q can be shifted and scaled until that holds on the pool. It then holds on the whole support if the pool
has the points at which q has the least to spare. So a dual gives the upper bound only once it is
*certified*, that is, once a global search has looked for those points.

generation.py has the loop that brings the two bounds together.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from torchrcc.ambiguity.audit import greatest_safe
from torchrcc.ambiguity.moments.subproblem.goal import Role
from torchrcc.ambiguity.moments.subproblem.moving_atoms import Kind
from torchrcc.ambiguity.moments.subproblem.programme import evenly_split, highest_mean, likeliest
from torchrcc.ambiguity.moments.subproblem.questions import Points, Question, WorstCase
from torchrcc.ambiguity.moments.subproblem.settings import GENERATION
from torchrcc.ambiguity.moments.subproblem.space import ScenarioSpace
from torchrcc.ambiguity.moments.subproblem.starts import (
    cheapest_apart,
    cheapest_of_each_entry,
    tail_candidates,
    with_new_atoms,
)
from torchrcc.ambiguity.undefined import UNDEFINED


def size_of_risk(risk: float) -> float:
    """What a precision in a risk is relative to. Near 1, that is the chance of no failure."""
    return min(risk, max(1 - risk, GENERATION.least_complement))


class Bounds(ABC):
    """What is known about one question: the pool, the best distribution, and the best certified dual."""

    kind: Kind  # what Newton's method maximises
    roles: tuple[Role, ...]  # what pricing searches for

    def __init__(self, space: ScenarioSpace, question: Question, member: WorstCase, seeds: Points) -> None:
        """`member` is any distribution of the set, with this question's excesses. `seeds` begin the pool."""
        self.space, self.question, self.member, self.seeds = space, question, member, seeds
        self.pool = Points.joined(member.atoms, seeds)
        self.best = self.valued(member)
        self.certified: np.ndarray | None = None
        self._bounds_on_pool: dict[bytes, float] = {}  # by dual, until the pool grows

    @abstractmethod
    def gains(self, points: Points) -> np.ndarray:
        """What a unit of the tail's mass earns at each point: −∞ where the point cannot be in the tail."""

    @abstractmethod
    def valued(self, worst_case: WorstCase) -> WorstCase:
        """The same atoms, with their tail and their value for this question."""

    @abstractmethod
    def reweighted(self) -> WorstCase | None:
        """The best distribution on `columns` and its dual, or None if the linear programme finds none."""

    @abstractmethod
    def first_start(self) -> WorstCase | None:
        """A start for Newton's method that needs no dual, or None if the pool offers none."""

    @abstractmethod
    def _bound(self, dual: np.ndarray) -> float:
        """`bound`, computed afresh."""

    @property
    @abstractmethod
    def tolerance(self) -> float:
        """The gap at which the two bounds count as met."""

    @property
    def lower(self) -> float:
        return self.best.value

    @property
    def upper_in_box(self) -> float:
        """The upper bound if no mass lay beyond the box that is searched. It is ∞ with no certified dual."""
        return np.inf if self.certified is None else max(self.bound(self.certified), self.lower)

    @property
    def upper(self) -> float:
        """Only a probability is ever asked of a set with mass beyond the box."""
        return self.upper_in_box

    @property
    def have_met(self) -> bool:
        return self.upper_in_box - self.lower <= self.tolerance

    @property
    def has_undefined_atom(self) -> bool:
        """Whether the loss is NaN at an atom of the best distribution. Newton's method cannot move that."""
        return bool(self.best.atoms.excess.max() >= UNDEFINED)

    def refutes(self, limit: float) -> bool:
        """Whether the worst case is known to be above `limit`."""
        return self.lower > greatest_safe(limit)

    def bound(self, dual: np.ndarray) -> float:
        """The upper bound that `dual` gives over the distributions on the pool as it is now."""
        key = dual.tobytes()
        if key not in self._bounds_on_pool:
            self._bounds_on_pool[key] = self._bound(dual)
        return self._bounds_on_pool[key]

    def add(self, points: Points) -> None:
        """Put the points in the pool."""
        self.pool = Points.joined(self.pool, points)
        self._bounds_on_pool.clear()

    def accept(self, worst_case: WorstCase) -> bool:
        """Keep the atoms of a member of the set, and the member itself if it is the best so far.

        Returns False, and keeps nothing, if it is worse than the best by more than the tolerance.
        """
        worst_case = self.valued(worst_case)
        if worst_case.value < self.lower - self.tolerance:
            return False
        if worst_case.value >= self.lower:
            self.best = worst_case
        self.add(worst_case.atoms)
        return True

    def certify(self, dual: np.ndarray) -> None:
        """Take the upper bound from `dual`, unless it has a better one. It must have been priced globally."""
        if self.bound(dual) <= self.upper_in_box:
            self.certified = dual

    def for_pricing(self, dual: np.ndarray) -> np.ndarray:
        """The q that the searches of `roles` are given for this dual."""
        return dual

    def columns(self) -> Points:
        """The part of the pool that the linear programme gets. With the member's atoms, it is feasible."""
        count = GENERATION.newest_columns + GENERATION.columns_per_moment * len(self.space.lower)
        worst = self.pool.take(self.pool.excess.argmax(0, keepdims=True))
        return Points.joined(self.member.atoms, self.best.atoms, worst, self.pool.take(slice(-count, None)))

    def next_start(self, dual: np.ndarray) -> WorstCase | None:
        """A start for Newton's method: the best distribution, and the points that violate `dual` the most.

        It is None if there is no start that Newton's method could move.
        """
        if self.has_undefined_atom:
            return None
        best, pool = self.best, self.pool
        has_body, needs_body = not best.tail.all(), self.question.mass != 1
        if not dual.any() or not best.tail.any() or has_body != needs_body:
            return self.first_start()

        # A point would improve the tail if its reduced cost is below that of the tail's own atoms.
        q = pool.features @ dual
        costs = q - self.gains(pool)
        own_costs = best.atoms.features @ dual - self.gains(best.atoms)
        improves_tail = costs < own_costs[best.tail].min() - self.tolerance
        tail = tail_candidates(pool, np.where(improves_tail, costs, np.inf))

        # The body earns nothing, so there the reduced cost is q itself.
        improves_body = has_body & (q < -GENERATION.body_violation * self.tolerance)
        body = pool.take(cheapest_apart(pool, np.where(improves_body, q, np.inf)))
        return with_new_atoms(best, self._hoped_mass(), tail, body)

    def _hoped_mass(self) -> float:
        """The mass that the tail of a start is expected to end with."""
        return self.question.mass

    def _distances(self) -> np.ndarray:
        """The squared distance of each point of the pool from the mean, in standard deviations."""
        return self.space.functions.distances(self.pool.z)


class Probability(Bounds):
    """The most mass that can fail. A loss that equals its level does not fail.

    A dual needs q ≥ 0 on the support, and q ≥ 1 where the plan fails.
    """

    kind = Kind.PROBABILITY
    # The search of the failing region is the hardest, so it gets twice the particles.
    roles = Role.LEAST_Q, Role.LEAST_Q_FAILING, Role.LEAST_Q_FAILING, Role.GREATEST_LOSS

    @property
    def tolerance(self) -> float:
        return GENERATION.probability_precision * size_of_risk(self.lower) + GENERATION.probability_floor

    @property
    def upper(self) -> float:
        """The upper bound, with what the mass beyond the box may add where a range is unbounded."""
        tails, upper = self.space.functions.system.tails, self.upper_in_box
        if tails is None or self.certified is None:
            return upper
        constant, *coefficients = self.space.declared(self.tight(self.certified))
        return min(upper + tails.mass + tails.spill(constant, np.array(coefficients)), 1.0)

    def refutes(self, limit: float) -> bool:
        """At a limit of 0 any failing scenario is enough, even one at which no distribution can have mass."""
        return super().refutes(limit) or (limit == 0 and self.pool.excess.max() > 0)

    def confirms(self, limit: float) -> bool:
        """Whether the risk is within `limit`, as nearly as a search can tell of one that equals it."""
        return self.upper <= limit * (1 + GENERATION.tie) and not self.refutes(limit)

    def gains(self, points: Points) -> np.ndarray:
        return np.where(self._fails(points), 1.0, -np.inf)

    def valued(self, worst_case: WorstCase) -> WorstCase:
        failing = self._fails(worst_case.atoms)
        return worst_case._replace(tail=failing, value=float(worst_case.weights @ failing))

    def reweighted(self) -> WorstCase | None:
        columns = self.columns()
        return likeliest(self.space, columns, self._fails(columns))

    def for_pricing(self, dual: np.ndarray) -> np.ndarray:
        """q − 1. The greatest loss is sought where that is at most 0, for a failure there violates q ≥ 1."""
        return np.r_[dual[0] - 1, dual[1:]]

    def tight(self, dual: np.ndarray) -> np.ndarray:
        """`dual`, shifted and scaled so that the least q is 0 on the pool, and 1 on its failing points.

        It is the constant 0 if nothing fails, and the constant 1 if `dual` can show nothing better.
        """
        # An atom needs a margin to count as failing, but an upper bound must cover every failure.
        q, failing = self.pool.features @ dual, self.pool.excess > 0
        if not failing.any():
            return 0 * dual
        floor = q.min()
        rise = q[failing].min() - floor
        no_better_than_one = rise <= self.space.expectation(dual) - floor
        only_rounding = rise <= GENERATION.least_rise * np.abs(dual).max()
        if no_better_than_one or only_rounding:
            return np.r_[1.0, 0 * dual[1:]]
        return np.r_[dual[0] - floor, dual[1:]] / rise

    def first_start(self) -> WorstCase | None:
        """The member, with the failing points that are nearest to the mean as its tail."""
        distances = np.where(self._fails(self.pool), self._distances(), np.inf)
        if not np.isfinite(distances.min()) or self.best.tail.all():
            return None
        is_near = distances < GENERATION.first_start_range * (1 + distances.min())
        tail = tail_candidates(self.pool, np.where(is_near, distances, np.inf))
        return with_new_atoms(self.member, self._hoped_mass(), tail)

    def with_every_entry(self) -> WorstCase:
        """The best distribution, with the cheapest known failure of each entry that its tail lacks."""
        best, pool = self.best, self.pool
        lacking = self._fails(pool) & ~np.isin(pool.places, best.atoms.places[best.tail])
        costs = np.where(lacking, pool.features @ best.dual, np.inf)
        return with_new_atoms(best, self.lower, pool.take(cheapest_of_each_entry(pool, costs)))

    def _bound(self, dual: np.ndarray) -> float:
        expectation = max(self.space.expectation(self.tight(dual)), 0.0)
        return min(expectation * (1 + GENERATION.padding), 1.0)

    def _hoped_mass(self) -> float:
        """What Cantelli's inequality allows the nearest failure, or the lower bound if that is more."""
        cantelli = 1 / (1 + self._distances()[self._fails(self.pool)].min())
        return max(min(cantelli, GENERATION.most_hoped_mass), self.lower)

    def _fails(self, points: Points) -> np.ndarray:
        """Whether each point fails by enough to survive rounding."""
        return points.excess > self.question.margin


class TailMean(Bounds):
    """The greatest mean excess over the worst share `mass`: CVaR or, for a mass of 1, the expectation.

    With q centred so that E[q] ≤ 0, the tail's mean excess is at most the greatest excess − q, plus the
    tail's mean of q. That mean is largest if the whole body lies where q is least.
    """

    kind = Kind.MEAN

    def __init__(self, space: ScenarioSpace, question: Question, member: WorstCase, seeds: Points) -> None:
        has_body = question.mass < 1
        self.roles = (Role.LEAST_Q, Role.LEAST_Q_LESS_LOSS) if has_body else (Role.LEAST_Q_LESS_LOSS,)
        super().__init__(space, question, member, seeds)

    @property
    def tolerance(self) -> float:
        return GENERATION.mean_precision + self.question.margin + GENERATION.mean_rounding * abs(self.lower)

    def gains(self, points: Points) -> np.ndarray:
        return points.excess

    def valued(self, worst_case: WorstCase) -> WorstCase:
        """A distribution with no tail yet is given the best one that its atoms allow."""
        mass = self.question.mass
        if not worst_case.tail.any():
            worst_case = highest_mean(self.space, worst_case.atoms, mass) or evenly_split(worst_case, mass)
            worst_case = worst_case._replace(dual=0 * worst_case.dual)
        excess, weights = worst_case.atoms.excess[worst_case.tail], worst_case.weights[worst_case.tail]
        value = UNDEFINED if (excess >= UNDEFINED).any() else weights @ excess / mass
        return worst_case._replace(value=float(value))

    def reweighted(self) -> WorstCase | None:
        return highest_mean(self.space, self.columns(), self.question.mass)

    def first_start(self) -> WorstCase | None:
        """The member, with a tail of the points that violate Chebyshev's q the most."""
        if self.pool.excess.max() >= UNDEFINED:
            return None
        mass, member = self.question.mass, self.member
        # That is Chebyshev's dual for a tail of this mass, if the excess has a spread of 1.
        chebyshev = self._distances() * mass**0.5 / 2
        if mass == 1:
            member = member._replace(tail=np.ones_like(member.tail))
        return with_new_atoms(member, mass, tail_candidates(self.pool, chebyshev - self.pool.excess))

    def _bound(self, dual: np.ndarray) -> float:
        if self.pool.excess.max() >= UNDEFINED:
            return UNDEFINED
        q, mass = self.pool.features @ dual - self.space.expectation(dual), self.question.mass
        return float((self.pool.excess - q).max() - q.min() * (1 - mass) / mass)
