"""The values that pass between the planner and an oracle. Only `ProofBudget` is changed in place."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchrcc.ambiguity.audit import Audit
from torchrcc.ambiguity.cuts import Cut
from torchrcc.enclosure.budget import Budget

_FEASIBLE = 1e-7  # a relative violation: a hundred times what the local solvers aim for


@dataclass(frozen=True)
class Proposal:
    """A plan that the master problem has proposed."""

    plan: Tensor
    value: float  # of the objective under the master's cuts, as a loss in the user's units
    violation: float  # of the constraints and the cuts, relative
    binding: Sequence[tuple[Cut, float]]  # the cuts that hold it in place, each with its multiplier

    @property
    def feasible(self) -> bool:
        return self.violation <= _FEASIBLE

    @property
    def rank(self) -> tuple[float, float]:
        """Sorts feasible plans by value, ahead of the others by violation."""
        return (0.0 if self.feasible else self.violation), self.value


class Knowledge(NamedTuple):
    """All that a run has learnt of the uncertainty. A checkpoint stores it."""

    cuts: tuple[
        Cut, ...
    ] = ()  # valid at every plan: one that violates them is unsafe, or within a hair of it
    memory: Any = None  # the oracle's own, which the planner only hands back

    def with_cuts(self, cuts: Iterable[Cut]) -> Knowledge:
        return self._replace(cuts=(*self.cuts, *cuts))


class Stage(Enum):
    """How far a descent has come."""

    START = auto()  # it begins at this plan
    STEP = auto()  # it has stepped to this plan
    SAFETY = auto()  # it has converged, and this plan has the margins with which it will be audited


class Query(NamedTuple):
    """A plan in the course of a descent.

    An *allocation* says which failures one descent spends δ on: which rows of data are given up, say, or
    which failure modes may happen at all. It holds whatever the oracle needs to follow them from plan to
    plan. Like the memory, it is the oracle's own. None leaves the choice to the oracle.
    """

    proposal: Proposal
    knowledge: Knowledge
    allocation: Any
    tolerance: float  # a change in the objective that does not matter
    stage: Stage = Stage.STEP


class Tangent(NamedTuple):
    """A cut with the value and the gradient of a loss's worst case, where that is smooth in the plan."""

    cut: Cut
    valid: bool  # whether it is also among the valid cuts
    piece: Hashable  # equal for two plans if no jump of the worst case lies between them
    bend: np.ndarray | None = None  # B, if BᵀB is a first guess at the curvature that the cut lacks


class Separation(NamedTuple):
    """What an oracle finds at one plan of a descent.

    An oracle whose cuts are all valid gives only the first two fields, and one with local cuts the next three
    too. The last two groups are independent of each other, and each may be left out whole.
    """

    knowledge: Knowledge  # with any new valid cuts
    # Whether the worst case is so far beyond the master's cuts that the descent must go on.
    violated: bool = False
    allocation: Any = None  # for the next step
    local: Sequence[Cut] = ()  # every cut that holds under this allocation, but for the tangents
    touching: Sequence[Cut] = ()  # the few cuts, not valid, that have the worst case's value at this plan

    # For an oracle that knows the worst case at this plan exactly.
    objective: float | None = None
    violation: float = 0.0  # relative. Above 0, the plan counts as infeasible if the descent ends on it.
    provisional: bool = False  # whether the oracle may yet relax its cuts, once the descent has settled

    # For an oracle whose worst case is smooth, so that the descent can learn its curvature.
    tangents: Mapping[str, Tangent] = {}  # by loss
    sliding: Mapping[int, Cut] = {}  # by entry: valid cuts whose one atom moves smoothly with the plan
    excluded: bool = False  # whether a new valid cut excludes the plan, so that no step may end there
    lost: frozenset[str] = frozenset()  # the losses whose worst case could not be followed this far
    unreachable: int = 0  # how many failure modes have left the support
    scales: np.ndarray | None = None  # of each entry, which make the cuts of a joint constraint comparable


class Neighbour(NamedTuple):
    """Another allocation, which no small step leads to."""

    allocation: Any
    cuts: Sequence[Cut] | None = None  # local cuts under which one refinement estimates its optimum
    nearby: bool = False  # whether they hold only as far as the descent's last proximal term allows


class Hope(NamedTuple):
    """What the master expects of a plan's objective. An audit may end once the plan is seen to fall short.

    The default expects nothing of it, so that only an unsafe plan ends its audit early.
    """

    value: float = math.inf
    tolerance: float = 0.0


class Audited(NamedTuple):
    audit: Audit
    knowledge: Knowledge
    taught: bool = False  # whether the oracle has learnt something that calls for another descent


class Proof(NamedTuple):
    audit: Audit  # with what could be proved
    knowledge: Knowledge
    refuted: bool = False  # whether a counter-example was found, which the knowledge now holds


@dataclass
class ProofBudget:
    """What the proofs of one run have left to spend. Like the run's clock, it runs down in place."""

    required: bool  # whether the status rests on a proof, or one is only tried
    seconds: float
    work: Budget | None = None  # of proofs that are only tried; the first of them sets it
    repairs: int = 0  # counter-examples so far


# Sensitivities take each multiplier as found, and under two opposite disturbances, which tell a kink.
SIDES = 3


class PricedCut(NamedTuple):
    """A cut that holds the best plan in place, on one side of any kink."""

    cut: Cut
    plan: Tensor  # at which it was linearised
    multipliers: np.ndarray  # [SIDES]
