"""Cuts against a plan in the course of a descent, by moving the atoms that are known to that plan.

There are three kinds. A single atom that can carry δ alone gives a valid cut. A tracked distribution gives a
tangent. A failure mode that has left the support gives a robust cut, which keeps it from coming back.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchrcc.ambiguity.cuts import Cut, evaluator, owner, values_of
from torchrcc.ambiguity.messages import Knowledge, Query, Separation, Stage, Tangent
from torchrcc.ambiguity.moments.auditor import Auditor
from torchrcc.ambiguity.moments.memory import Memory
from torchrcc.ambiguity.moments.subproblem.questions import AtPlan
from torchrcc.ambiguity.moments.subproblem.single_atoms import SingleAtoms
from torchrcc.ambiguity.moments.tracked import Followed, Tracked, followed
from torchrcc.model.declarations import OBJECTIVE

_PRECISION = 0.1  # the share of the objective's tolerance, and of a plan's room, that a descent may leave
_FAR = 1e-2  # of a loss's scale: over less, a tangent is still a good guide
_ROUNDING = 1e-12  # of a loss
_CANTELLI_CURVATURE = 3  # with Φ = Σ 1 / kⱼ², the second derivative in kⱼ over the first is 3 / kⱼ


class Allocation(NamedTuple):
    """δ is spent on the failure modes of the tracked distributions, but for those that have a robust cut."""

    robust: Sequence[Cut] = ()
    followed: dict[str, Followed] = {}  # the tracked distributions at the latest plan, by loss
    sliding: Sequence[Cut] = ()  # the single atoms there that move smoothly


class Separator:
    def __init__(self, auditor: Auditor, names: Collection[str]) -> None:
        """It follows the losses that have these `names`."""
        self.subproblem, self.losses, self.room = auditor.subproblem, auditor.losses, auditor.room
        quantiles = {
            name: mass
            for name, mass in auditor.masses.items()
            if name in names and not self.losses.is_mean(name)
        }
        self.single = SingleAtoms(self.subproblem, quantiles)

    def separate(self, query: Query) -> Separation:
        at = self.subproblem.at(query.proposal.plan)
        if query.stage is Stage.START:
            return self._started(query, at)
        if query.stage is Stage.SAFETY:
            return self._checked(query, at)
        knowledge, sliding, excluded = self._climbed(query, at)
        separation = self._followed(query._replace(knowledge=knowledge), at)
        allocation = separation.allocation._replace(sliding=tuple(sliding.values()))
        return separation._replace(allocation=allocation, sliding=sliding, excluded=excluded)

    def settled(self, query: Query) -> Knowledge:
        """Returns the knowledge with the atoms as a descent has left them."""
        memory: Memory = query.knowledge.memory
        cuts, tracked = list(query.allocation.sliding), dict(memory.tracked)
        for name, each in query.allocation.followed.items():
            tracked[name] = each.tracked
            is_one_atom = len(each.tracked.tail()[2]) == 1 and self._carries_delta(each.tracked)
            if each.tangent and is_one_atom and name not in self.single.names:
                cuts.append(each.tracked.valid_cut(self.subproblem))
        return query.knowledge.with_cuts(cuts)._replace(memory=replace(memory, tracked=tracked))

    def _carries_delta(self, tracked: Tracked) -> bool:
        """Returns whether its tail has the mass that makes its cut valid."""
        return bool(tracked.tail()[2].sum() >= tracked.question.mass * (1 - self.room.risk / 2))

    def _started(self, query: Query, at: AtPlan) -> Separation:
        """With no allocation only valid cuts are made, so the descent solves the relaxation."""
        relaxed, knowledge = query.allocation is None, query.knowledge
        if relaxed and len(self.single.entries):
            atoms = self.single.search(at, knowledge.memory.atoms)
            is_first = knowledge.memory.atoms is None
            knowledge = self._with_atoms(knowledge, atoms, self._violated(query, at, atoms) | is_first)
        waiting = {
            name: Followed(each, None, [], False)
            for name, each in knowledge.memory.tracked.items()
            if each.is_mean or not relaxed
        }
        later = {name: waiting.pop(name) for name in self._far_from(query) if name in waiting}
        allocation = Allocation(() if relaxed else query.allocation.robust, waiting)
        separation = self._followed(query._replace(knowledge=knowledge, allocation=allocation), at)
        # With no tangent to start from, a distribution can only hold its atoms still.
        still = [waiting[name].tracked for name in waiting if name in separation.lost]
        cuts = [each.valid_cut(self.subproblem) for each in still if self._carries_delta(each)]
        separation = separation._replace(knowledge=separation.knowledge.with_cuts(cuts))
        tangents = {
            name: tangent if tangent.valid else tangent._replace(bend=self._bend(tangent.cut, query))
            for name, tangent in separation.tangents.items()
        }
        allocation = separation.allocation._replace(followed=separation.allocation.followed | later)
        return separation._replace(tangents=tangents, allocation=allocation)

    def _far_from(self, query: Query) -> list[str]:
        """Returns the chance constraints whose valid cuts must take the plan over steps of their risks.

        A tangent on this side of those would ask for too much, so they are followed only from the next plan.
        """
        if not self.subproblem.functions.has_steps:
            return []
        cuts = [cut for cut in query.knowledge.cuts if owner(cut, self.losses) != OBJECTIVE]
        values, scales = values_of(cuts, self.losses, query.proposal.plan), query.knowledge.memory.scales
        far = [
            cut for cut, value in zip(cuts, values, strict=True) if value > _FAR * scales[cut.entries].min()
        ]
        return list(dict.fromkeys(owner(cut, self.losses) for cut in far))

    def _checked(self, query: Query, at: AtPlan) -> Separation:
        """Where a loss is flat in the scenario, even so small a move can make another corner the worst."""
        knowledge, excluded = query.knowledge, False
        if self.losses.linear_in_scenario:
            knowledge, _, excluded = self._climbed(query, at)
        local = _local_cuts(query.allocation.robust, knowledge.memory)
        return Separation(knowledge, excluded, query.allocation, local)

    def _atom_cuts(self, atoms: np.ndarray, chosen: np.ndarray) -> list[Cut]:
        scenarios = self.subproblem.scenarios(atoms[chosen]).numpy()
        return list(map(Cut.at, scenarios, self.single.entries[chosen]))

    def _with_atoms(self, knowledge: Knowledge, atoms: np.ndarray, chosen: np.ndarray) -> Knowledge:
        """Returns the knowledge with the single atoms in their new places, and the `chosen` ones as cuts."""
        moved = knowledge._replace(memory=replace(knowledge.memory, atoms=atoms))
        return moved.with_cuts(self._atom_cuts(atoms, chosen))

    def _climbed(self, query: Query, at: AtPlan) -> tuple[Knowledge, dict[int, Cut], bool]:
        """Moves each single atom uphill.

        Returns the knowledge, those that slide, and whether any is a new cut.
        """
        if query.knowledge.memory.atoms is None:
            return query.knowledge, {}, False
        atoms, slides = self.single.climb(at, query.knowledge.memory.atoms)
        violated = self._violated(query, at, atoms)
        sliding = dict(zip(self.single.entries[slides].tolist(), self._atom_cuts(atoms, slides), strict=True))
        return self._with_atoms(query.knowledge, atoms, violated), sliding, bool(violated.any())

    def _allowance(self, at: AtPlan) -> np.ndarray:
        """Returns by how much each entry may be over its level. The margins cover twice that."""
        return self.room.loss / 2 * at.statistics[2]

    def _violated(self, query: Query, at: AtPlan, atoms: np.ndarray) -> np.ndarray:
        """Returns which single atoms are over their level, and over every known cut of their entry."""
        entries = self.single.entries
        known = [cut for cut in query.knowledge.cuts if len(cut.entries) == 1]
        values = values_of([*self._atom_cuts(atoms, entries >= 0), *known], self.losses, query.proposal.plan)
        highest = np.zeros(self.losses.count)
        highest[self.losses.entries.get(OBJECTIVE, range(0))] = query.proposal.value
        np.maximum.at(highest, np.array([cut.entries[0] for cut in known], dtype=int), values[len(entries) :])
        limits = highest + self._allowance(at) + _ROUNDING * np.abs(highest)
        return values[: len(entries)] > limits[entries]

    def _followed(self, query: Query, at: AtPlan) -> Separation:
        """Moves the tracked distributions to the plan, and returns their cuts."""
        before: Allocation = query.allocation
        tracked = [each.tracked for each in before.followed.values()]
        moved = followed(self.subproblem, at, tracked, *self._objective_levels(query))
        after = dict(zip(before.followed, moved, strict=True))
        tangents = {
            name: Tangent(each.tangent, each.tracked.is_mean, each.piece)
            for name, each in after.items()
            if each.tangent is not None
        }
        # An atom that had weight, and has gone out of reach, is kept there by a robust cut.
        at_risk = {entry for cut in before.robust for entry in cut.entries}
        at_risk.update(entry for each in tracked for entry in each.tail()[1])
        robust = [cut for each in moved for cut in each.out_of_reach if cut.entries[0] in at_risk]
        touching = [tangent.cut for tangent in tangents.values()]
        return Separation(
            knowledge=query.knowledge.with_cuts(each.cut for each in tangents.values() if each.valid),
            violated=self._exceeds(query, at, touching, robust),
            allocation=Allocation(robust, after),
            local=_local_cuts(robust, query.knowledge.memory),
            touching=touching,
            tangents=tangents,
            lost=frozenset(name for name, each in after.items() if each.lost),
            unreachable=sum(len(each.out_of_reach) for each in moved),
            scales=query.knowledge.memory.scales,
        )

    def _objective_levels(self, query: Query) -> tuple[float, float]:
        """Returns where the objective's tracked distribution starts, and its valid cuts' floor."""
        value, distributions = query.proposal.value, query.allocation.followed
        if OBJECTIVE not in distributions:
            return value, value
        own = distributions[OBJECTIVE].tracked.valid_cut(self.subproblem)
        others = [cut for cut in query.knowledge.cuts if owner(cut, self.losses) == OBJECTIVE]
        reached, *known = evaluator([own, *others], self.losses)(query.proposal.plan)[0]
        floor = max(known) + _PRECISION / 2 * query.tolerance
        # Until tangents have shaped it, the master's value is far below the value at risk.
        shaped = any(each.tangent for each in distributions.values())
        return max(value if shaped else reached, floor), floor

    def _exceeds(self, query: Query, at: AtPlan, tangents: list[Cut], robust: list[Cut]) -> bool:
        """Returns whether a cut is over its level by more than the room, or the tolerance, will cover."""
        proposal, allowance = query.proposal, self._allowance(at)
        if not proposal.feasible:
            return False
        # A tangent has the room that is left in δ, and a robust cut only that in the loss.
        shares = [2 * _PRECISION * self.room.risk / self.room.loss] * len(tangents) + [1.0] * len(robust)
        cuts = [*tangents, *robust]
        for cut, share, value in zip(cuts, shares, values_of(cuts, self.losses, proposal.plan), strict=True):
            limit = share * (cut.weights @ allowance[cut.entries])
            if owner(cut, self.losses) == OBJECTIVE:
                limit += proposal.value + _PRECISION * query.tolerance
            if value > limit:
                return True
        return False

    def _bend(self, tangent: Cut, query: Query) -> np.ndarray:
        """Returns the bend of tails whose risks add: Φ = Σ 1 / (1 + kⱼ²), for atoms kⱼ deviations out."""
        assert tangent.weights is not None
        plan, mean = query.proposal.plan, self.losses.example[1].numpy()
        values, gradients = evaluator([*map(Cut.at, tangent.scenarios, tangent.entries)], self.losses)(plan)
        at_mean = evaluator([Cut.at(mean, entry) for entry in tangent.entries], self.losses)(plan)[0]
        scales = query.knowledge.memory.scales[tangent.entries]
        depths = np.abs(values - at_mean).clip(scales)
        apart = gradients - scales[:, None] * (tangent.weights @ gradients) / (tangent.weights @ scales)
        return np.sqrt(_CANTELLI_CURVATURE * tangent.weights.clip(0) / depths)[:, None] * apart


def _local_cuts(robust: Sequence[Cut], memory: Memory) -> list[Cut]:
    return [*robust] if memory.guess is None else [*robust, memory.guess]
