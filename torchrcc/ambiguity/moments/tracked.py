"""Tracked distributions: a loss's worst distribution, with atoms that follow the plan.

It has an atom for each failure mode that the audits have met. It is a member of the set at every plan, so it
never overstates the risk. Its tangent is the cut Σ wⱼ loss(x, uⱼ), where wⱼ is the atom's probability times
its multiplier. That holds at one plan alone, so it is made anew at each. The risk jumps where a failure mode
leaves the support; such an atom waits, with no weight.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchrcc.ambiguity.cuts import Cut
from torchrcc.ambiguity.moments.kinks import straightened
from torchrcc.ambiguity.moments.subproblem.arrangement import TWINS, merged
from torchrcc.ambiguity.moments.subproblem.failure import Failure
from torchrcc.ambiguity.moments.subproblem.moving_atoms import Kind
from torchrcc.ambiguity.moments.subproblem.questions import AtPlan, Question, WorstCase
from torchrcc.ambiguity.moments.subproblem.solver import Subproblem
from torchrcc.ambiguity.moments.subproblem.value_at_risk import weighty
from torchrcc.model.declarations import OBJECTIVE

_WITHIN_REACH = 1e-4  # the excess that an atom's peak must have, for Newton's method to have room
_FARTHER = 1.2  # times an atom's distance from the mean
_MOST_WAITING = 12
_LEVEL_STEPS, _ABOUT_RIGHT = 4, 0.02  # the second is a share of the risk
_DEEPEST = 3.0  # in the loss's scale: the most by which one tangent says that the level must rise


class Tracked(NamedTuple):
    name: str  # of its loss
    is_mean: bool
    question: Question
    worst_case: WorstCase

    def at_level(self, level: float) -> Tracked:
        return self._replace(
            question=self.question._replace(levels=np.full(len(self.question.levels), level))
        )

    def tail(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The z, the entry and the probability of each distinct atom of the tail, the likeliest first."""
        tail = weighty(self.worst_case, self.worst_case.weights @ self.worst_case.tail)
        z, places, weights = merged(self.worst_case, tail, TWINS)
        return z, self.question.entries[places], weights

    def beside(self, older: Tracked) -> Tracked:
        """With the tail atoms of an earlier one, the likeliest first, waiting."""
        order = np.argsort(-older.worst_case.weights, kind="stable")
        kept = order[older.worst_case.tail[order]][: max(_MOST_WAITING, len(self.question.entries))]
        return self._replace(worst_case=_with_waiting(self.worst_case, _taken(older.worst_case, kept)))

    def valid_cut(self, subproblem: Subproblem) -> Cut:
        """One that holds at every plan, if the tail has the question's mass: its mean, or its least loss."""
        if self.is_mean:
            z = self.worst_case.atoms.z[self.worst_case.tail]
            weights = self.worst_case.weights[self.worst_case.tail]
            dual, mass = self.worst_case.dual, self.question.mass
            q = self.worst_case.atoms.features @ dual
            shifts = (
                np.r_[(q.min() - self.worst_case.weights @ q) / mass, dual[1:]]
                * self.question.scales[0]
                / mass
            )
            entries = self.question.entries.repeat(len(z))
            return Cut(subproblem.scenarios(z).numpy(), entries, weights / weights.sum(), shifts=shifts)
        z, entries, _ = self.tail()
        return Cut(subproblem.scenarios(z).numpy(), entries, np.ones(1) if len(z) == 1 else None)

    def tangent(self, subproblem: Subproblem) -> Cut | None:
        """To the value at risk, which Cantelli's Φ ∝ 1 / level² gives from the risk and its slope."""
        if self.is_mean:
            return self.valid_cut(subproblem)
        (atoms, weights, tail, _, dual, slopes), question = self.worst_case, self.question
        if slopes is None or not slopes.sum() > 0:
            return None
        risk, scales = weights @ tail, question.scales[atoms.places[tail]]
        rise = np.clip(2 * risk * ((risk / question.mass) ** 0.5 - 1) / slopes.sum(), -_DEEPEST, _DEEPEST)
        # In the units of the first entry, which are the user's for the objective.
        shares = slopes[tail] / slopes.sum() * question.scales[0] / scales
        scenarios = subproblem.scenarios(atoms.z[tail]).numpy()
        shifts = np.r_[-1.0, dual[1:]] * question.scales[0] / slopes.sum()
        entries = question.entries[atoms.places[tail]]
        return Cut(scenarios, entries, shares, float(rise * question.scales[0]), shifts=shifts)


class Followed(NamedTuple):
    """A tracked distribution at one plan."""

    tracked: Tracked  # with the atoms that are out of reach, at no weight
    tangent: Cut | None  # None if no atom can fail, or if Newton's method did
    out_of_reach: list[Cut]  # the peak of each atom that cannot fail
    lost: bool  # Newton's method failed

    @property
    def piece(self) -> frozenset[int]:
        """The entries with an atom out of reach.

        No jump lies between two plans at which they are the same.
        """
        return frozenset(int(cut.entries[0]) for cut in self.out_of_reach)


def followed(
    subproblem: Subproblem, at: AtPlan, distributions: Sequence[Tracked], level: float, floor: float
) -> list[Followed]:
    """Move the distributions to this plan, all at once.

    The objective's level starts at `level`, and follows its tangent until the risk is about right. It stays
    above the `floor` that the other cuts set, for below that its atoms may be caught on a plateau.
    """
    results = _at_level(subproblem, at, distributions, level)
    for row in [row for row, each in enumerate(distributions) if each.name == OBJECTIVE and not each.is_mean]:
        for _ in range(_LEVEL_STEPS):
            (_, _, question, worst_case), tangent = results[row][:2]
            if (
                tangent is None
                or abs(worst_case.weights @ worst_case.tail / question.mass - 1) < _ABOUT_RIGHT
            ):
                break
            before, level = level, max(level + tangent.offset, floor)
            if level != before:
                (results[row],) = _at_level(subproblem, at, [results[row].tracked], level)
    return results


def _at_level(
    subproblem: Subproblem, at: AtPlan, distributions: Sequence[Tracked], level: float
) -> list[Followed]:
    distributions = [each.at_level(level if each.name == OBJECTIVE else 0.0) for each in distributions]
    given = distributions
    distributions, away, peaks = zip(*_reached(subproblem, at, given), strict=True) if given else ((), (), ())
    starts = [
        _taken(each.worst_case, ~far)._replace(value=each.question.mass)
        for each, far in zip(distributions, away, strict=True)
    ]
    ends: dict[int, WorstCase | Failure] = {}
    for is_mean, kind in enumerate((Kind.PROBABILITY, Kind.MEAN)):
        rows = [
            row
            for row, each in enumerate(distributions)
            if each.is_mean == is_mean and starts[row].tail.any()
        ]
        found = subproblem.improved(
            at, kind, [distributions[row].question for row in rows], [starts[row] for row in rows]
        )
        ends |= dict(zip(rows, found, strict=True))
    results = []
    for row, tracked in enumerate(distributions):
        tangent = None
        if (end := ends.get(row)) is not None and not isinstance(end, Failure):
            tangent = tracked._replace(worst_case=end).tangent(subproblem)
            if tangent and not tracked.is_mean:
                tangent = straightened(
                    tangent, at.losses, at.plan.cpu(), subproblem.scenarios(0 * end.atoms.z[:1])
                )
            tracked = tracked._replace(worst_case=_with_waiting(end, _taken(tracked.worst_case, away[row])))
        else:  # an atom that was moved outwards has spoilt the moments, and nothing has mended them
            tracked = given[row]
        results.append(Followed(tracked, tangent, peaks[row], row in ends and tangent is None))
    return results


def _reached(
    subproblem: Subproblem, at: AtPlan, distributions: Sequence[Tracked]
) -> Iterator[tuple[Tracked, np.ndarray, list[Cut]]]:
    """Each distribution, which of its atoms cannot fail at this plan, and their peaks.

    An atom at the edge of a plateau is stranded when the edge moves, so each is tried from farther out too.
    """
    tails = [each.worst_case.atoms.take(each.worst_case.tail & (not each.is_mean)) for each in distributions]
    entries = [each.question.entries[atoms.places] for each, atoms in zip(distributions, tails, strict=True)]
    z = np.vstack([atoms.z for atoms in tails])
    starts = np.stack([z, (_FARTHER * z).clip(subproblem.space.low, subproblem.space.high)], 1)
    tops, losses = subproblem.peaks(at, starts.reshape(-1, z.shape[1]), np.concatenate(entries).repeat(2))
    found = starts[:, 1], tops[::2], losses.reshape(-1, 2)
    parts = (np.split(part, np.cumsum([*map(len, entries)])[:-1]) for part in found)
    for tracked, atoms, own, farther, tops, losses in zip(distributions, tails, entries, *parts, strict=True):
        heights = (losses - tracked.question.levels[0]) / tracked.question.scales[atoms.places, None]
        worst_case = tracked.worst_case
        stranded, far = np.logical_and.accumulate(heights < _WITHIN_REACH, 1).T
        rows = np.flatnonzero(worst_case.tail)[: len(own)]
        away = np.zeros_like(worst_case.tail)
        z = worst_case.atoms.z.copy()
        away[rows], z[rows[stranded & ~far]] = far, farther[stranded & ~far]
        moved = tracked._replace(worst_case=worst_case._replace(atoms=worst_case.atoms._replace(z=z)))
        yield moved, away, distinct_peaks(subproblem, tops[far], own[far], heights[far, 0])[0]


def distinct_peaks(
    subproblem: Subproblem, z: np.ndarray, entries: np.ndarray, heights: np.ndarray
) -> tuple[list[Cut], np.ndarray]:
    """A cut for each entry and height, and which of them each row belongs to."""
    _, distinct, modes = np.unique(
        np.c_[entries, heights.round(6)], axis=0, return_index=True, return_inverse=True
    )
    return list(map(Cut.at, subproblem.scenarios(z[distinct]).numpy(), entries[distinct])), modes


def _taken(worst_case: WorstCase, chosen: np.ndarray) -> WorstCase:
    return WorstCase(
        worst_case.atoms.take(chosen),
        worst_case.weights[chosen],
        worst_case.tail[chosen],
        0.0,
        worst_case.dual,
    )


def _with_waiting(worst_case: WorstCase, waiting: WorstCase) -> WorstCase:
    weights, tail = np.r_[worst_case.weights, 0 * waiting.weights], np.r_[worst_case.tail, waiting.tail]
    return WorstCase(
        worst_case.atoms.joined(worst_case.atoms, waiting.atoms), weights, tail, 0.0, worst_case.dual
    )
