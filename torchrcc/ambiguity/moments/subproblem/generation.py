"""Column generation: bring the two bounds on a worst case together, for many questions at once.

bounds.py says how a distribution gives the lower bound, and a dual function q the upper one. A round has two
steps.

1. Improve the distribution, which also gives a new dual. Newton's method moves the atoms and their weights,
   and its dual is exact if no atom is missing. Where it fails or gains too little, a linear programme finds
   the best weights for fixed atoms. That converges slowly, but its dual respects every column that it has.
2. Price the dual: search for the scenarios that violate it the most, and add them to the pool. The *gap* is
   how far the dual's bound on that pool is above the lower bound.

Rounds price by local searches, which are cheap, until the gap closes or stops closing. Then a swarm prices
the dual globally, which certifies it as an upper bound. If the swarm opens the gap again, the rounds go on
from the points that it found.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np
import torch

from torchrcc.ambiguity.moments.subproblem.bounds import Bounds
from torchrcc.ambiguity.moments.subproblem.failure import Failure
from torchrcc.ambiguity.moments.subproblem.goal import Goal
from torchrcc.ambiguity.moments.subproblem.questions import AtPlan, Points, Question, WorstCase, stacked
from torchrcc.ambiguity.moments.subproblem.search import LOCAL, THOROUGH, Effort
from torchrcc.ambiguity.moments.subproblem.settings import GENERATION
from torchrcc.ambiguity.moments.subproblem.solver import Subproblem
from torchrcc.diffusion.selection import distinct_in_groups
from torchrcc.errors import Interrupted

Case = TypeVar("Case", bound=Bounds)


def opened(
    subproblem: Subproblem,
    at: AtPlan,
    kind: type[Case],
    questions: Sequence[Question],
    hints: Sequence[np.ndarray],
) -> list[Case]:
    """The bounds on each question before any round.

    Each pool has the atoms of one member of the set, the question's `hints` (rows of z), and the nearest
    failures and the worst losses of the fixed cloud of scenarios.
    """
    space, member = subproblem.space, subproblem.member
    cloud, distances = at.cloud(at.batch(questions)), space.cloud_distances
    nearest_failure = torch.where(cloud.excess > 0, distances, torch.inf)
    worst_loss = GENERATION.seed_distance_cost * distances - cloud.excess
    picks = [
        distinct_in_groups(cloud.z, scores, GENERATION.seeds, GENERATION.seed_spacing)
        for scores in (nearest_failure, worst_loss)
    ]
    from_cloud = cloud.take(torch.cat(picks, 1)).on_host()
    given = at.points(questions, [np.vstack([member.atoms.z, z]) for z in hints])
    cases = []
    for question, own, found in zip(questions, given, from_cloud, strict=True):
        own_member = member._replace(atoms=own.take(slice(len(member.weights))))
        cases.append(kind(space, question, own_member, Points.joined(found, own)))
    return cases


def close_gaps(
    subproblem: Subproblem, at: AtPlan, cases: Sequence[Bounds], limits: Sequence[float] = ()
) -> None:
    """Bring the bounds of each case together, in place. All the cases are of one kind.

    With `limits`, one for each case, the work ends for all once a lower bound is above its limit, for the
    plan is then known to fail. If the run is interrupted, the bounds are left as far apart as they are.
    """
    unfinished = [Progress(case) for case in cases]
    limited = list(zip(unfinished, limits, strict=False))
    with suppress(Interrupted):
        while unfinished:
            while active := [each for each in unfinished if not each.is_ready_for_swarm]:
                _improve(subproblem, at, active)
                _price(subproblem, at, active, LOCAL)
                if any(each.explains_failure(limit) for each, limit in limited):
                    return
            if any(each.case.refutes(limit) for each, limit in limited):
                return
            _certify(subproblem, at, unfinished)
            unfinished = [each for each in unfinished if not each.case.have_met and not each.has_stalled]


class Progress:
    """What the loop remembers about one case from round to round."""

    def __init__(self, case: Bounds) -> None:
        self.case = case
        self.dual = case.best.dual  # the one to price next
        self.dual_is_newtons = False
        self.tightest_dual = self.dual  # of those priced, the one with the least bound on the pool
        self.newton_applies = True
        self.gaps: list[float] = []  # one for each pricing
        self.comparable_gaps: list[float] = []  # those since the swarm last found what they had missed

    @property
    def gap_is_closed(self) -> bool:
        return bool(self.gaps) and self.gaps[-1] <= self.case.tolerance

    @property
    def has_stalled(self) -> bool:
        """Whether the gap has stopped closing, or the rounds have run out."""
        if len(self.gaps) >= GENERATION.most_rounds:
            return True
        patience = GENERATION.patience
        open_gaps = [gap for gap in self.comparable_gaps if gap > self.case.tolerance]
        if len(open_gaps) <= 2 * patience:
            return False
        lately, before = min(open_gaps[-patience:]), min(open_gaps[-2 * patience : -patience])
        return lately > GENERATION.slow_fall * before

    @property
    def is_ready_for_swarm(self) -> bool:
        """Whether local pricing has nothing more to give."""
        return self.gap_is_closed or self.has_stalled

    @property
    def is_newtons_turn(self) -> bool:
        """Newton's method has every round, except the one after it has failed to shrink an open gap."""
        if not self.newton_applies:
            return False
        if len(self.gaps) < GENERATION.free_newton_rounds or not self.dual_is_newtons:
            return True
        before, after = self.gaps[-2:]
        return after < GENERATION.newton_fall * before or before <= self.case.tolerance

    @property
    def is_near_optimum(self) -> bool:
        return min(self.gaps, default=np.inf) < GENERATION.near_gap * abs(self.case.lower)

    def explains_failure(self, limit: float) -> bool:
        """Whether the case refutes `limit`, and shows the main failure modes. At 0, one scenario says all."""
        return self.case.refutes(limit) and (limit == 0 or len(self.gaps) >= GENERATION.explaining_rounds)

    def offer(self, worst_case: WorstCase) -> bool:
        """Go on from this distribution's dual, if the case accepts it. Returns whether it did."""
        accepted = self.case.accept(worst_case)
        if accepted:
            self.dual = worst_case.dual
        return accepted

    def record_pricing(self, points: Points) -> None:
        """Add the points that pricing found for `dual`, and note the gap that is left."""
        case = self.case
        case.add(points)
        bound = case.bound(self.dual)
        if bound <= case.bound(self.tightest_dual):
            self.tightest_dual = self.dual
        gap = min(bound, case.upper_in_box) - case.lower
        self.gaps.append(gap)
        self.comparable_gaps.append(gap)


def _improve(subproblem: Subproblem, at: AtPlan, batch: Sequence[Progress]) -> None:
    """Give each case a new distribution and dual: by Newton's method, or else by the linear programme."""
    moved = _move_atoms(subproblem, at, [each for each in batch if each.is_newtons_turn])
    for each in batch:
        subproblem.engine.check()
        case = each.case
        each.dual_is_newtons = each in moved
        can_have_tail = np.isfinite(case.gains(case.pool)).any()
        if each not in moved and can_have_tail and (reweighted := case.reweighted()) is not None:
            each.offer(reweighted)


def _move_atoms(subproblem: Subproblem, at: AtPlan, batch: Sequence[Progress]) -> list[Progress]:
    """Run Newton's method on the cases that have a start. Returns those that accepted its result."""
    starts = {each: start for each in batch if (start := each.case.next_start(each.dual)) is not None}
    if not starts:
        return []
    questions = [each.case.question for each in starts]
    near = any(each.is_near_optimum for each in starts)
    ends = subproblem.improved(at, batch[0].case.kind, questions, list(starts.values()), near)
    moved = []
    for each, end in zip(starts, ends, strict=True):
        if isinstance(end, Failure):
            # Unless the set itself is the cause, the next round's start has other atoms, and may succeed.
            each.newton_applies = not end.is_permanent
        elif each.offer(end):
            moved.append(each)
    return moved


def _price(subproblem: Subproblem, at: AtPlan, batch: Sequence[Progress], effort: Effort) -> None:
    """Search for the points that violate each case's dual the most, and add them to its pool."""
    subproblem.engine.check()
    space, cases = subproblem.space, [each.case for each in batch]
    questions = at.batch([case.question for case in cases])
    duals = np.array([each.case.for_pricing(each.dual) for each in batch])
    goal = Goal.on_support(space, questions, duals, cases[0].roles)
    own = stacked([np.vstack([case.seeds.z, case.pool.z[-GENERATION.newest_starts :]]) for case in cases])
    known = [at.cloud(questions), at.sample(questions, space.tensor(own))]
    found = subproblem.search.run(at, goal, known, effort).on_host()
    for each, points in zip(batch, found, strict=True):
        # On a lattice, many searches end at the very same point.
        each.record_pricing(points.without_copies() if space.functions.has_steps else points)


def _certify(subproblem: Subproblem, at: AtPlan, batch: Sequence[Progress]) -> None:
    """Price each case's dual with the swarm, which makes its bound an upper bound."""
    for each in batch:
        if not each.gap_is_closed:
            # The rounds have stalled, and the linear programme's last dual may be far from its best.
            each.dual = each.tightest_dual
    local_gaps = [each.case.bound(each.dual) - each.case.lower for each in batch]
    _price(subproblem, at, batch, THOROUGH)
    for each, local_gap in zip(batch, local_gaps, strict=True):
        each.case.certify(each.dual)
        swarm_gap = each.gaps[-1]
        if swarm_gap > GENERATION.widening * local_gap:
            # The earlier gaps were too small, for the pool lacked these points. Beside them, any progress
            # from here would look like a stall.
            each.comparable_gaps = [swarm_gap]
