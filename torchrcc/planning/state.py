"""All that the outer loop carries from one step to the next."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchrcc.ambiguity.messages import Knowledge
from torchrcc.ambiguity.oracle import Trial
from torchrcc.planning.incumbent import NEARER, Incumbent
from torchrcc.planning.master import Candidate
from torchrcc.planning.sensitivities import Slopes
from torchrcc.results.result import Round, Status

Rank = tuple[float, float]  # a violation, which is 0 for a feasible plan, and a value

_RESOLUTION = 1e-9  # of the objective's spread: the local solvers cannot tell values apart by less


class Choice(NamedTuple):
    """The plan that a calibration has chosen so far."""

    plan: Incumbent
    trial: Trial


class Presolved(NamedTuple):
    """What an exact solver has made of a convex problem."""

    plan: Incumbent | None  # safe or, if none can be, the nearest
    bound: float | None  # on every safe plan's loss
    is_final: bool = False  # or the search may yet do better
    route: str = ""  # how the plan was found, in a sentence
    slopes: Slopes | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class State:
    """It is never changed in place. Points are of the unit box, and values are losses."""

    knowledge: Knowledge
    warm: np.ndarray  # points from which the next global search starts, the best first
    precision: float  # the relative gain that is not worth having
    incumbent: Incumbent | None = None  # the best audited plan; it is unsafe only if no safe one is known
    rounds: tuple[Round, ...] = ()

    spread: float = 0.0  # of the objective over the box, from the first search
    quiet: int = 0  # rounds in a row that have found nothing new
    effort: int = 1  # of the next global search
    bound: float | None = None  # the least value of the relaxation, as far as the last search found it
    # What need not be done again. Optima are told apart by their ranks, since a flat one has many plans.
    pursued: tuple[Rank, ...] = ()  # those that were made safe, or shown not to be worth it
    explored: tuple[Rank, ...] = ()  # those whose neighbours were tried
    visited: tuple[np.ndarray, ...] = ()  # the starts and the ends of descents under local cuts
    choice: Choice | None = None

    # A checkpoint does not hold these.
    latest: np.ndarray | None = None  # the plan that is being worked on
    # The user's x0. It does not steer the search as an incumbent would, and only competes at the end.
    fallback: Incumbent | None = None
    presolved: Presolved | None = None  # its plan, too, competes only at the end
    status: Status | None = None  # once the search has ended
    notes: tuple[str, ...] = ()  # on why it did

    def tolerance(self, value: float) -> float:
        """Returns the change in the objective, near this value, that does not matter."""
        return self.precision * min(abs(value), self.spread) + _RESOLUTION * self.spread

    @property
    def has_safe_plan(self) -> bool:
        return self.incumbent is not None and self.incumbent.feasible

    @property
    def is_presolved(self) -> bool:
        """Whether the incumbent is the presolve's plan."""
        plan = self.presolved and self.presolved.plan
        return (
            plan is not None and self.incumbent is not None and self.incumbent.audit.plan is plan.audit.plan
        )

    @property
    def cutoff(self) -> float:
        """The value that a plan must be below, to be clearly the best."""
        if self.incumbent is None or not self.incumbent.feasible:
            return math.inf
        return self.incumbent.audit.loss - self.tolerance(self.incumbent.audit.loss)

    def may_win(self, candidate: Candidate) -> bool:
        """Returns whether the candidate may beat the incumbent. While no plan is safe, any may."""
        return not self.has_safe_plan or (candidate.feasible and candidate.value < self.cutoff)

    def is_promising(self, candidate: Candidate) -> bool:
        """Returns whether the candidate may win and, if infeasible, violates less than any before it."""
        least = min((violation for violation, _ in self.pursued), default=math.inf)
        comes_nearer = self.incumbent is None or candidate.violation < NEARER * least
        return self.may_win(candidate) and (candidate.feasible or comes_nearer)

    def is_among(self, candidate: Candidate, ranks: Iterable[Rank]) -> bool:
        """Returns whether the candidate has one of these ranks, as nearly as matters."""
        violation, value = candidate.rank
        return any(
            math.isclose(violation, other_violation, rel_tol=1 - NEARER)
            and (violation > 0 or abs(value - other_value) <= self.tolerance(value))
            for other_violation, other_value in ranks
        )

    def is_new(self, candidate: Candidate) -> bool:
        """Returns whether the candidate is promising, and has not been pursued."""
        return self.is_promising(candidate) and not self.is_among(candidate, self.pursued)

    def has_improved_on(self, before: State) -> bool:
        return self.incumbent is not None and self.incumbent.clearly_beats(before.incumbent, self.tolerance)

    def pursuing(self, candidate: Candidate) -> State:
        return replace(self, pursued=(*self.pursued, candidate.rank))

    def knowing(self, knowledge: Knowledge) -> State:
        return replace(self, knowledge=knowledge)

    def afresh(self) -> State:
        """Returns the state with no record of what was tried, for when the worst case is not what it was."""
        return replace(self, quiet=0, pursued=(), explored=(), visited=())
