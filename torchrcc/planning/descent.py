"""A local optimum of the model, as M_k's atoms follow the plan: a proximal bundle method.

Each step refinements the plan under the cuts, and then moves the atoms there. Cuts that hold everywhere stay.
A branch's earlier tangents show the far side of a kink, and are lowered wherever they would pass above it.
Cuts lack the curvature that comes from the atoms' moving, so a proximal term learns it from their slopes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from torchrcc.ambiguity.cuts import Cut
from torchrcc.ambiguity.moments.tracked import Branch, Followed, followed
from torchrcc.model.declarations import OBJECTIVE
from torchrcc.planning.curvature import bfgs_update, disjoint_tails, stiffened
from torchrcc.planning.master import Candidate, Proximal
from torchrcc.planning.model import Model

_MOST_STEPS = 200  # 200 limits on 20 variables take about 25
_PENALTY = 1.5  # on a breach, in its multipliers. Over 1 it is exact, and under 2 a full Newton step passes.
_PRECISION = 0.1  # the share of the solve's tolerance, and of its room, that a descent may leave
_HOPE = 4  # times what one step promises: the most that the later ones are expected to gain
_HOLD = 10  # on the curvature, once the value has settled: the steps that are left only restore safety
_NO_STEP = 1e-10  # in the unit box
_SAME_STEP = 1e-6  # of its length
_BUNDLE = 8  # earlier tangents of one branch


class Centre(NamedTuple):
    """A plan, with the atoms there."""

    point: np.ndarray
    branches: dict[str, Followed] = {}
    guards: Sequence[Cut] = ()  # peaks that are kept from failing, since their atoms would take risk
    bundle: Sequence[Cut] = ()
    sliding: dict[int, Cut] = {}  # the single atoms that move smoothly, by entry

    @property
    def tangents(self) -> list[Cut]:
        return [each.tangent for each in self.branches.values() if each.tangent is not None]

    def is_tangent(self, cut: Cut) -> bool:
        """At this plan or at an earlier one."""
        return any(cut is own for own in (*self.tangents, *self.bundle))

    @property
    def has_tilt(self) -> bool:
        return any(cut.tilt is not None for cut in self.tangents)

    @property
    def cuts(self) -> list[Cut]:
        """Those that hold only nearby."""
        return [*self.tangents, *self.guards, *self.bundle]


class Optimum(NamedTuple):
    candidate: Candidate
    centre: Centre  # whose cuts gave it
    proximal: Proximal | None = None


class Descent:
    def __init__(
        self,
        model: Model,
        tolerance: Callable[[float], float],
        on_step: Callable[[Candidate], None] | None = None,
    ) -> None:
        self.model, self.master, self._tolerance = model, model.master, tolerance
        self._on_step = on_step

    def relaxed(self, candidate: Candidate) -> Optimum:
        """The paper's loop, from one candidate. Its value is that of a relaxation."""
        model = self.model
        if len(model.single.entries):
            at, first = model.at(candidate.point), model.atoms is None
            model.atoms = model.single.search(at, model.atoms)
            self.master.cuts += model.atom_cuts(model.broken(at, candidate) | first)
        return self._descend(
            candidate, [each for each in model.branches.values() if each.is_mean], (), math.inf
        )

    def exact(self, candidate: Candidate, guards: Sequence[Cut], cutoff: float) -> Optimum:
        """With every branch. It gives up once it has no hope of a value below `cutoff`."""
        return self._descend(candidate, list(self.model.branches.values()), guards, cutoff)

    def backed_off(self, optimum: Optimum) -> np.ndarray:
        """The plan, with a margin on each chance constraint if it has room for them."""
        candidate, centre, proximal = optimum
        if not candidate.feasible or not self.model.auditor.chance:
            return candidate.point
        margins = self.model.margins(candidate.point)
        for _ in range(_MOST_STEPS):
            tightened = self.master.refine(
                candidate.point, margins=margins, more=centre.cuts, proximal=proximal
            )
            # Where a loss is flat in the scenario, even so small a move can make another corner the worst.
            if (
                not tightened.feasible
                or not self.model.subproblem.losses.linear_in_scenario
                or not self._climbed(tightened)[1]
            ):
                break
        return (tightened if tightened.feasible else candidate).point

    def moved_in(self, tangents: Sequence[Cut], at: Centre) -> list[list[Cut]]:
        """The tangents, each raised by its loss's breach at that plan. Nothing, if there is no breach."""
        owner, heights = self.model.owner, self._heights(at, math.inf)
        breaches = {
            owner(cut): height for cut, height in zip(at.tangents, heights, strict=False) if height > 0
        }
        raised = [cut._replace(offset=cut.offset + breaches.get(owner(cut), 0.0)) for cut in tangents]
        return [raised] if breaches else []

    def _descend(
        self, start: Candidate, branches: Sequence[Branch], guards: Sequence[Cut], cutoff: float
    ) -> Optimum:
        model, master = self.model, self.master
        waiting = {branch.name: Followed(branch, None, [], False) for branch in branches}
        centre = self._followed(Centre(start.point, waiting, guards), start)
        curvature = disjoint_tails(model, centre.point, centre.branches.values(), centre.cuts)
        rejected = np.full_like(start.point, np.inf)
        for _ in range(_MOST_STEPS):
            proximal = Proximal(centre.point, curvature) if curvature.any() else None
            candidate = master.refine(centre.point, more=centre.cuts, proximal=proximal)
            if self._on_step:
                self._on_step(candidate)
            optimum, step = Optimum(candidate, centre, proximal), candidate.point - centre.point
            promised, enough = step @ curvature @ step / 2, _PRECISION * self._tolerance(candidate.value)
            if candidate.value - _HOPE * promised > cutoff:
                break
            sliding, added = self._climbed(candidate)
            trial = self._followed(centre, candidate)._replace(sliding=sliding)
            lost = any(each.lost and not centre.branches[name].lost for name, each in trial.branches.items())
            spent = max(promised, self._unused(centre, trial, candidate)) <= enough
            settled = spent and (lost or not self._exceeds(trial, candidate))
            if not added and (settled or np.abs(step).max() < _NO_STEP):
                centre = trial
                break
            if lost:
                curvature = stiffened(curvature, step, max(3 * promised, enough))
                continue
            if spent and curvature.any() and not added:
                curvature, centre = _HOLD * curvature, self._bundled(trial, centre)
                continue
            curvature = bfgs_update(curvature, step, self._change_of_slope(centre, trial, candidate))
            # A step that stiffening has not changed is the least that mends the breach, whatever it costs.
            forced = np.abs(trial.point - rejected).max() < _SAME_STEP * np.abs(step).max()
            if forced or self._is_progress(centre, trial, candidate):
                centre, rejected = self._bundled(trial, centre), rejected + np.inf
            else:
                rejected = trial.point
                missed = self._cost(trial, candidate) - self._cost(centre, candidate)
                curvature = stiffened(curvature, step, max(promised, missed, enough))
                centre = self._bundled(centre, trial)
        master.cuts += centre.sliding.values()
        model.update(centre.branches.values())
        return optimum

    def _climbed(self, candidate: Candidate) -> tuple[dict[int, Cut], bool]:
        """Move the single atoms. Gives those that slide, and whether any has become a cut."""
        model, at = self.model, self.model.at(candidate.point)
        if model.atoms is None:
            return {}, False
        model.atoms, slides = model.single.climb(at, model.atoms)
        cuts = model.atom_cuts(model.broken(at, candidate))
        self.master.cuts += cuts
        return dict(zip(model.single.entries[slides].tolist(), model.atom_cuts(slides), strict=True)), bool(
            cuts
        )

    def _followed(self, centre: Centre, candidate: Candidate) -> Centre:
        """An atom that had weight, and has gone out of reach, is kept there by a guard."""
        model, before = self.model, [each.branch for each in centre.branches.values()]
        level = floor = candidate.value
        if OBJECTIVE in centre.branches:
            own = [cut for cut in self.master.cuts if self.master.is_objective(cut)]
            least, *known = self.master.rows(
                [centre.branches[OBJECTIVE].branch.valid_cut(model.subproblem), *own], candidate.point
            )[0]
            floor = max(known) + _PRECISION / 2 * self._tolerance(level)
            level = max(level if centre.tangents else least, floor)
        after = followed(model.subproblem, model.at(candidate.point), before, level, floor)
        self.master.cuts += [each.tangent for each in after if each.tangent and each.branch.is_mean]
        at_risk = {entry for cut in centre.guards for entry in cut.entries}.union(
            *(old.tail()[1] for old in before)
        )
        guards = [cut for each in after for cut in each.out_of_reach if cut.entries[0] in at_risk]
        return Centre(candidate.point, dict(zip(centre.branches, after, strict=True)), guards, centre.bundle)

    def _bundled(self, centre: Centre, other: Centre) -> Centre:
        """With the other plan's tangents, of the branches that have the same atoms within reach there."""
        bundle = []
        for name, each in centre.branches.items():
            there = other.branches[name]
            if each.tangent and there.tangent and not each.branch.is_mean and each.reaches_as(there):
                own = [*(cut for cut in centre.bundle if self.model.owner(cut) == name), there.tangent][
                    -_BUNDLE:
                ]
                own = [cut for cut in own if each.tangent.tilt is None or cut.tilt is not None]
                height, *values = self.master.rows([each.tangent, *own], centre.point)[0]
                drops = 2 * np.nan_to_num(values - height, nan=1e300).clip(0)
                bundle += [
                    cut._replace(offset=cut.offset - drop) for cut, drop in zip(own, drops, strict=True)
                ]
        return centre._replace(bundle=bundle)

    def _heights(self, at: Centre, level: float) -> np.ndarray:
        """Of the tangents and the guards at their own plan, over their levels."""
        cuts = [*at.tangents, *at.guards]
        levels = [level if self.master.is_objective(cut) else 0.0 for cut in cuts]
        return np.nan_to_num(self.master.rows(cuts, at.point)[0], nan=1e300) - levels

    def _exceeds(self, trial: Centre, candidate: Candidate) -> bool:
        """Whether a branch is over its level by more than the room, or the tolerance, will cover."""
        room, allowance = self.model.auditor.room, self.model.allowance(self.model.at(trial.point))
        shares = [2 * _PRECISION * room.risk / room.loss] * len(trial.tangents) + [1] * len(trial.guards)
        allowed = [
            share * (cut.weights @ allowance[cut.entries])
            + self.master.is_objective(cut) * _PRECISION * self._tolerance(candidate.value)
            for cut, share in zip(trial.cuts, shares, strict=False)
        ]
        return candidate.feasible and bool((self._heights(trial, candidate.value) > allowed).any())

    def _unused(self, centre: Centre, trial: Centre, candidate: Candidate) -> float:
        """The worth of the room that the step has left, where the tangents were too cautious."""
        owner = self.model.owner
        if trial.has_tilt and not centre.has_tilt:
            return math.inf  # the step may have ended on a kink that only the tangent has
        heights = dict(zip(map(owner, trial.tangents), self._heights(trial, candidate.value), strict=False))
        return sum(
            multiplier * max(-heights.get(owner(cut), 0), 0)
            for cut, multiplier in candidate.binding
            if centre.is_tangent(cut)
        )

    def _cost(self, at: Centre, candidate: Candidate) -> float:
        """An exact penalty function, with the candidate's multipliers."""
        model, master, cuts = self.model, self.master, [*at.tangents, *at.guards, *self.master.cuts]
        highest, multipliers = dict.fromkeys(model.entries, -math.inf), dict.fromkeys(model.entries, 0.0)
        for cut, value in zip(cuts, master.rows(cuts, at.point)[0], strict=True):
            highest[model.owner(cut)] = max(highest[model.owner(cut)], value / model.unit(cut))
        for cut, multiplier in candidate.binding:
            multipliers[model.owner(cut)] += multiplier * model.unit(cut)
        level = highest.pop(OBJECTIVE) if OBJECTIVE in highest else master.space.certain_rows(at.point)[0][0]
        return float(
            level + _PENALTY * sum(multipliers[name] * max(value, 0) for name, value in highest.items())
        )

    def _is_progress(self, centre: Centre, trial: Centre, candidate: Candidate) -> bool:
        """Cuts that hold everywhere ensure progress. Across a jump, costs do not compare."""
        away = [sum(len(each.out_of_reach) for each in at.branches.values()) for at in (centre, trial)]
        if all(each.branch.is_mean for each in centre.branches.values()) or away[1] < away[0]:
            return True
        if not candidate.feasible:
            after, before = (self._heights(at, np.inf).max(initial=-np.inf) for at in (trial, centre))
            return bool(after < before)
        slack = _PRECISION * self._tolerance(candidate.value)
        return self._cost(trial, candidate) <= self._cost(centre, candidate) + slack

    def _change_of_slope(self, centre: Centre, trial: Centre, candidate: Candidate) -> np.ndarray:
        """Of the Lagrangian at the trial plan, from the atoms' moving alone."""
        pairs = []
        for cut, multiplier in candidate.binding:
            entry, name = int(cut.entries[0]), self.model.owner(cut)
            before, after = centre.branches.get(name), trial.branches.get(name)
            if before and after and (centre.is_tangent(cut) or before.branch.is_mean):
                pairs += [(before.tangent, after.tangent, multiplier)] * before.reaches_as(after)
            else:
                pairs.append((centre.sliding.get(entry), trial.sliding.get(entry), multiplier))
        change = np.zeros(len(trial.point))
        if pairs := [pair for pair in pairs if pair[0] and pair[1]]:
            old, new, multipliers = zip(*pairs, strict=True)
            change = np.array(multipliers) @ (
                self.master.rows(new, trial.point)[1] - self.master.rows(old, trial.point)[1]
            )
        return change
