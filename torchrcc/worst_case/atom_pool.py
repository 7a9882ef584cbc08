"""The local half of M_k: weigh the atoms that are known, and let them move."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchrcc.diffusion.selection import distinct_best
from torchrcc.worst_case.compaction import compacted, grown, guessed
from torchrcc.worst_case.goal import Goal, Role
from torchrcc.worst_case.loss import UNDEFINED, Loss
from torchrcc.worst_case.questions import Maximum, Probability, Quantile, Question, Witness
from torchrcc.worst_case.space import Points

# Above this many moments a linear programme costs more than Newton's method from the last plan's atoms.
_MANY_MOMENTS = 32
_AFFORDABLE = 3e8  # operations in one Newton step


class AtomPool:
    """Gives distributions that are the worst nearby, and so bounds from below. It never searches."""

    def __init__(self, loss: Loss, member: tuple[Points, np.ndarray]) -> None:
        self.loss, self.space = loss, loss.space
        pool, weights = member
        self._many_moments = len(self.space.lower) > _MANY_MOMENTS
        self._member, self._member_weights = pool.take(weights > 0), weights[weights > 0]
        self._recent = pool.take(slice(64))
        self._last: Witness | None = None

    def _pool(self, *more: Points) -> Points:
        kept = [self._last.atoms] if self._last else []
        return self.loss.scored(Points.joined(self._member, self._recent, *kept, *more))

    def _remember(self, points: Points) -> None:
        capacity = 200 + 3 * len(self.space.lower)
        recent = Points.joined(self._recent, points)
        fresh = len(recent.z) - 1 - np.unique(recent.z[::-1], axis=0, return_index=True)[1]
        self._recent = recent.take(np.sort(fresh)[-capacity:])

    def _resumed(self, question: Question, start: Witness | None = None) -> Witness | None:
        """Newton's method from `start` or, without one, from the last plan's worst distribution."""
        start = start or self._last
        if (
            not self._many_moments
            or start is None
            or start.exact_dual is None
            or isinstance(question, Maximum)
        ):
            return None
        atoms = self.loss.scored(start.atoms)
        start = replace(
            start, atoms=atoms, value=float(np.average(atoms.losses, weights=start.weights * start.tail))
        )
        if isinstance(question, Probability):
            if abs(start.value - question.level) > 0.1 * self.loss.scale or start.tail.all():
                return None
            start = replace(start, value=float(start.weights @ start.tail), exact_dual=None)
        moved = question.move(start)
        return moved if moved is not None and moved.exact_dual is not None else None

    def _afresh(self, question: Question) -> Witness:
        """With many moments, Newton's method from a guess is tried before the costly linear programme."""
        pool = self._pool()
        start = guessed(question, pool, self._member, self._member_weights) if self._many_moments else None
        moved = None if start is None else question.move(start)
        if moved is None:
            return self._improve(question, pool)
        self._remember(moved.atoms)
        if isinstance(question, Quantile) and not moved.dual.any():
            return self._across_jump(question, moved, pool)
        return moved

    def _weighed(self, question: Question, pool: Points) -> Witness | None:
        """Where no more than one point counts, a small programme does."""
        if isinstance(question, Maximum) or (
            isinstance(question, Probability) and pool.losses.max() <= question.level
        ):
            pool = Points.joined(
                self.loss.scored(self._member), pool.take(pool.losses.argmax(0, keepdims=True))
            )
        return question.weigh(pool)

    def _grown(self, question: Question, best: Witness, goal: Goal, optima: Points) -> Witness | None:
        """Newton's method from the best distribution and the search's finds, if that does better."""
        if best.exact_dual is None or not len(optima.z):
            return None
        chosen, in_tail = [], []
        for role in set(goal.roles):
            scores = goal.scores(optima, role, self.loss.scale)
            standard = goal.scores(best.atoms, role, self.loss.scale, slack=1e-5).min()
            better = distinct_best(optima.z, np.where(scores < standard - 1e-8, scores, np.inf), 3, 0.1)
            chosen += list(better)
            in_tail += [role != Role.LOWEST] * len(better)
        moved = (
            question.move(grown(best, optima.take(np.array(chosen)), np.array(in_tail))) if chosen else None
        )
        if (
            moved is None
            or moved.exact_dual is None
            or moved.value <= best.value + question.tolerance(best.value)
        ):
            return None
        self._remember(moved.atoms)
        return moved

    def _moved(self, question: Question, weighed: Witness) -> Witness | None:
        """The local optimum near the programme's solution."""
        starts = [compacted(self.loss, weighed)] if self._many_moments else []
        if len(weighed.weights) * self.space.size * len(self.space.lower) ** 2 < _AFFORDABLE or not starts:
            starts.append(weighed)
        for start in starts:
            moved = question.move(start)
            if moved is not None and moved.value >= weighed.value - question.tolerance(weighed.value):
                self._remember(moved.atoms)
                return moved
        return None

    def _improve(self, question: Question, pool: Points, moving: bool = True) -> Witness:
        if isinstance(question, Maximum):
            pool = Points.joined(pool, question.climbed(pool))
        weighed = self._weighed(question, pool) or question.weigh(self.loss.scored(self._member))
        if weighed is None:
            raise RuntimeError(
                "HiGHS could not weigh a pool of scenarios that holds a member of the moment set."
            )
        self._remember(weighed.atoms)
        if not moving:
            return weighed
        moved = self._moved(question, weighed)
        if (
            isinstance(question, Quantile)
            and not isinstance(question, Maximum)
            and (moved is None or not moved.dual.any())
        ):
            return self._across_jump(question, moved or weighed, pool)
        return moved or weighed

    def _across_jump(self, question: Quantile, witness: Witness, pool: Points) -> Witness:
        """Where Φ jumps at the level, the dual that bounds it is that of the probability just above."""
        for _ in range(4):
            if witness.value >= UNDEFINED:
                break
            above = Probability(self.loss, witness.value + question.tolerance(witness.value) / 2)
            pool = Points.joined(pool, witness.atoms)
            weighed = self._weighed(above, pool)
            if weighed is None:
                break
            likeliest = self._moved(above, weighed) or weighed
            self._remember(likeliest.atoms)
            if likeliest.value < question.planned:
                return replace(witness, dual=likeliest.dual)
            level = float(likeliest.atoms.losses[likeliest.tail].min())
            witness = replace(likeliest, value=level, slopes=None, exact_dual=None)
            moved = question.move(witness)
            if moved is None:
                return question.weigh(Points.joined(pool, likeliest.atoms)) or witness
            witness = moved
            self._remember(moved.atoms)
            if moved.dual.any() or moved.value < above.level + 1e-5 * self.loss.scale:
                break
        return witness
