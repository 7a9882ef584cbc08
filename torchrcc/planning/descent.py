"""The descent from a candidate to a local optimum against the worst case: a proximal bundle method.

Each step refines the plan under the cuts, and asks the oracle to separate the result. That has converged when
the oracle finds nothing violated and no step promises a gain. It also ends if the oracle cannot follow even a
step that gains nothing, and it gives up at a cutoff or after too many steps. Safety rests on none of this,
since every plan is audited afterwards.

A cut holds its atoms still, so it lacks the curvature that comes from their moving with the plan. Where the
oracle says how they move, by tangents or sliding cuts, a proximal term learns that curvature by BFGS. Where
it does not, the term stays 0, which is Kelley's cutting-plane method. A step that does no good is refused
only if it rested on a local tangent: cuts that are kept ensure progress by themselves.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torchrcc.ambiguity.cuts import Cut
from torchrcc.ambiguity.messages import Knowledge, Query, Separation, Stage
from torchrcc.ambiguity.oracle import Oracle
from torchrcc.planning.bundle import Bundle, change_of_gradient, joined, merit, overlooked_gain, violation
from torchrcc.planning.curvature import bfgs_update, stiffened
from torchrcc.planning.incumbent import NEARER
from torchrcc.planning.master import Candidate, Master
from torchrcc.planning.scaling import Proximal


@dataclass(frozen=True)
class _Settings:
    most_steps: int = 200  # with curvature, 200 limits on 20 variables take about 25
    kelleys_steps: int = 20  # for each variable, if that is more. It gains a digit in about three.
    precision: float = 0.1  # the share of the solve's tolerance that a descent may leave
    no_step: float = 1e-10  # in the unit box
    same_step: float = 1e-6  # of its length
    most_allocations: int = 40  # of one descent. Halving reaches a million rows in 20.
    # All later steps are expected to gain at most so many times what this one promises, and all later
    # allocations so many times what the last one gained. If that misses the cutoff, the descent gives up.
    later_steps: float = 4
    later_allocations: float = 5
    # Where the oracle could not follow a step, so many times its proximal cost is added to the curvature
    # along it. That leaves a quarter of its length.
    shortening: float = 3
    # Once no step gains anything, the curvature is multiplied by this at each, so that they only mend
    # violations.
    final_stiffening: float = 10


_SETTINGS = _Settings()


class Optimum(NamedTuple):
    """Where a descent ended."""

    candidate: Candidate
    centre: Bundle  # whose cuts gave the candidate
    last: Bundle  # the oracle's last word: at the candidate, unless the descent gave up
    proximal: Proximal | None = None
    steps: int = 0

    @staticmethod
    def without_descent(candidate: Candidate, found: Separation) -> Optimum:
        bundle = Bundle(candidate.point, found)
        return Optimum(candidate, bundle, bundle)

    @property
    def allocation(self) -> Any:
        return self.last.found.allocation

    @property
    def gave_up(self) -> bool:
        """Whether the descent ended at its cutoff or its limit of steps, short of an optimum."""
        return self.steps > 0 and self.last is self.centre

    @property
    def local_cuts(self) -> list[Cut]:
        """The tangents that gave the candidate, with the oracle's newest other local cuts."""
        return [*self.centre.tangents, *self.last.found.local, *self.centre.earlier]

    @property
    def is_relaxed(self) -> bool:
        """Whether it rests on valid cuts alone, so that no safe plan near it does better."""
        found = self.centre.found
        return not found.local and all(tangent.valid for tangent in found.tangents.values())


@dataclass(frozen=True)
class Descent:
    """Every method takes the knowledge, and returns it with what was learnt.

    The master's own cuts are not used.
    """

    master: Master
    oracle: Oracle
    # From a value of the objective to a change in it that does not matter.
    tolerance: Callable[[float], float]
    show: Callable[[Candidate], None] = lambda candidate: None  # is told of each step

    def query(
        self, candidate: Candidate, knowledge: Knowledge, allocation: Any, stage: Stage = Stage.STEP
    ) -> Query:
        return Query(candidate, knowledge, allocation, self.tolerance(candidate.value), stage)

    def descend(
        self, start: Candidate, knowledge: Knowledge, allocation: Any, cutoff: float = math.inf
    ) -> tuple[Optimum, Knowledge]:
        """Returns a local optimum near `start`. It gives up once it has no hope of a value below `cutoff`.

        When the steps have settled, the oracle may offer a better allocation, and they go on under that.
        """
        best: Optimum | None = None
        steps = 0
        for _ in range(_SETTINGS.most_allocations):
            optimum, knowledge = self._settled(start, knowledge, allocation, cutoff)
            start, steps = optimum.candidate, steps + optimum.steps
            knowledge, allocation = self.oracle.settle(self.query(start, knowledge, optimum.allocation))
            hopeful = best is None or self._is_hopeful(start, best.candidate, cutoff)
            if best is None or start.rank <= best.candidate.rank:
                best = optimum
            if allocation is None or not hopeful:
                break
        assert best is not None
        return best._replace(steps=steps), knowledge

    def _is_hopeful(self, new: Candidate, old: Candidate, cutoff: float) -> bool:
        """Returns whether a change of allocation has gained so much that more may reach the cutoff."""
        if not old.feasible or not new.feasible:
            return new.rank[0] < NEARER * old.rank[0]
        gain = old.value - new.value
        return gain > self.tolerance(new.value) and new.value - _SETTINGS.later_allocations * gain < cutoff

    def _settled(
        self, start: Candidate, knowledge: Knowledge, allocation: Any, cutoff: float
    ) -> tuple[Optimum, Knowledge]:
        """Returns a local optimum under one allocation."""
        found = self.oracle.separate(self.query(start, knowledge, allocation, Stage.START))
        centre, knowledge = Bundle(start.point, found), found.knowledge
        curvature, refused = self._first_curvature(centre), None
        for steps in range(1, self._most_steps(centre) + 1):
            proximal = Proximal(centre.point, curvature) if curvature.any() else None
            master = self.master.given(knowledge.cuts).under(centre.cuts)
            candidate = master.refine(centre.point, proximal=proximal)
            self.show(candidate)
            step = candidate.point - centre.point
            promised = step @ curvature @ step / 2  # about what the step gains
            optimum = Optimum(candidate, centre, centre, proximal, steps)
            if candidate.value - _SETTINGS.later_steps * promised > cutoff and not centre.found.provisional:
                break

            found = self.oracle.separate(self.query(candidate, knowledge, centre.found.allocation))
            trial, knowledge = Bundle(candidate.point, found, centre.earlier), found.knowledge
            master = self.master.given(knowledge.cuts)
            negligible = _SETTINGS.precision * self.tolerance(candidate.value)
            lost = bool(found.lost - centre.found.lost)
            if lost and proximal is None:  # neither a curvature nor a tangent tells what the step gains
                promised = abs(merit(master, centre, candidate) - candidate.value)
            gains_nothing = max(promised, overlooked_gain(master, centre, trial, candidate)) <= negligible
            converged = gains_nothing and (lost or not found.violated)
            if not found.excluded and (converged or np.abs(step).max() < _SETTINGS.no_step):
                return optimum._replace(candidate=_as_found(candidate, found), last=trial), knowledge

            if lost:  # the step was too long for the oracle to follow
                curvature = stiffened(curvature, step, max(_SETTINGS.shortening * promised, negligible))
                continue
            if gains_nothing and curvature.any() and not found.excluded:
                curvature, centre = _SETTINGS.final_stiffening * curvature, joined(master, trial, centre)
                continue
            curvature = bfgs_update(curvature, step, change_of_gradient(master, centre, trial, candidate))
            # A step that stiffening has not changed is the least that mends the violation, whatever it costs.
            same = _SETTINGS.same_step * np.abs(step).max()
            unavoidable = refused is not None and np.abs(trial.point - refused).max() < same
            if unavoidable or _is_progress(master, centre, trial, candidate, negligible):
                centre, refused = joined(master, trial, centre), None
            else:
                setback = merit(master, trial, candidate) - merit(master, centre, candidate)
                curvature = stiffened(curvature, step, max(promised, setback, negligible))
                centre, refused = joined(master, centre, trial), trial.point
        return optimum, knowledge

    def _most_steps(self, centre: Bundle) -> int:
        is_kelleys = centre.found.local and not centre.found.tangents
        return max(_SETTINGS.most_steps, _SETTINGS.kelleys_steps * len(centre.point) if is_kelleys else 0)

    def _first_curvature(self, centre: Bundle) -> np.ndarray:
        """Returns the oracle's guesses at the curvature of the tangents that bind, in the unit box."""
        curvature = np.zeros((len(centre.point),) * 2)
        bends = {id(each.cut): each.bend for each in centre.found.tangents.values() if each.bend is not None}
        if bends:
            master = self.master.given(centre.found.knowledge.cuts).under(centre.cuts)
            for cut, multiplier in master.refine(centre.point).binding:
                if id(cut) in bends:
                    bend = bends[id(cut)] * self.master.space.width
                    curvature += multiplier * bend.T @ bend
        return np.nan_to_num(curvature)

    def backed_off(self, optimum: Optimum, knowledge: Knowledge) -> tuple[Candidate, Knowledge]:
        """Returns the plan to audit: the optimum with the oracle's margins, if it has room for them.

        An optimum meets its chance constraints only to a tolerance, and an upper bound is never exact.
        """
        candidate, found = optimum.candidate, optimum.last.found
        if not candidate.feasible:
            return candidate, knowledge
        margins = self.oracle.margins(self.query(candidate, knowledge, found.allocation))
        if margins is None:
            return candidate, knowledge
        for steps in range(self._most_steps(optimum.last)):
            local = optimum._replace(last=optimum.last._replace(found=found)).local_cuts
            master, before = self.master.given(knowledge.cuts).under(local), candidate.point
            candidate = master.refine(before, margins=margins, proximal=optimum.proximal)
            if not candidate.feasible:
                break
            found = self.oracle.separate(self.query(candidate, knowledge, found.allocation, Stage.SAFETY))
            knowledge = found.knowledge
            if not found.violated or (steps and np.abs(candidate.point - before).max() < _SETTINGS.no_step):
                break
            # On a flat optimum the step may be long, and bring into use an entry that had needed no room.
            further = self.oracle.margins(self.query(candidate, knowledge, found.allocation))
            margins = margins if further is None else np.maximum(margins, further)
        candidate = _as_found(candidate, found)
        return candidate if candidate.feasible else optimum.candidate, knowledge

    def safe_plan_near(self, start: Candidate, knowledge: Knowledge) -> tuple[Candidate | None, Knowledge]:
        """Returns a plan that the oracle expects to be safe, if it knows a way there in a few steps.

        The steps are long and their refinements rough, so the plans on the way need not be feasible.
        """
        allocation = self.oracle.safe_allocation()
        if allocation is None:
            return None, knowledge
        candidate, found = start, self.oracle.separate(self.query(start, knowledge, allocation, Stage.START))
        for _ in range(_SETTINGS.most_steps):
            margins = self.oracle.margins(self.query(candidate, found.knowledge, found.allocation))
            master = self.master.given(found.knowledge.cuts).under(found.local)
            candidate = master.refine(candidate.point, thorough=False, margins=margins)
            query = self.query(candidate, found.knowledge, found.allocation, Stage.SAFETY)
            found = self.oracle.separate(query)
            if not found.violated:
                break
        return candidate if candidate.feasible else None, found.knowledge


def _is_progress(
    master: Master, centre: Bundle, trial: Bundle, candidate: Candidate, negligible: float
) -> bool:
    """Returns whether the descent should move its centre to the trial plan."""
    tangents = [*centre.found.tangents.values(), *trial.found.tangents.values()]
    if all(tangent.valid for tangent in tangents):
        return True  # cuts that are kept for good ensure progress by themselves
    if trial.found.unreachable < centre.found.unreachable:
        return True  # a failure mode has re-entered the support, and merits do not compare across that jump
    if not candidate.feasible:
        return violation(master, trial) < violation(master, centre)
    return merit(master, trial, candidate) <= merit(master, centre, candidate) + negligible


def _as_found(candidate: Candidate, found: Separation) -> Candidate:
    """Returns the candidate with the oracle's own figures in place of the master's, where it has them."""
    value = candidate.value if found.objective is None else found.objective
    unsafe = candidate.feasible and found.violation > 0
    return replace(candidate, value=value, violation=found.violation if unsafe else candidate.violation)
