"""A loss's worst distribution, with atoms that follow the plan.

A branch holds an atom for each way of failing that the audits have met. It is a member of the set at every
plan, so it never overstates the risk. Its tangent is the cut Σ wⱼ loss(x, uⱼ), where wⱼ is the atom's
probability times its multiplier. That holds at one plan alone. So the branch is kept, and its tangent is made
anew at each plan. The risk jumps where a way of failing leaves the support; such an atom waits, weightless.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchrcc.model.problem import OBJECTIVE
from torchrcc.planning.cuts import Cut, straightened
from torchrcc.worst_case.adversary import Adversary
from torchrcc.worst_case.arrangement import TWINS, merged
from torchrcc.worst_case.moving_atoms import Kind
from torchrcc.worst_case.questions import AtPlan, Question, Witness
from torchrcc.worst_case.value_at_risk import weighty

_WITHIN_REACH = 1e-4  # the excess that an atom's peak must have, for Newton's method to have room
_FARTHER = 1.2  # times an atom's distance from the mean
_MOST_WAITING = 12
_LEVEL_STEPS, _ABOUT_RIGHT = 4, 0.02  # the second is a share of the risk
_DEEPEST = 3.0  # in the loss's scale: the most by which one tangent says that the level must rise


class Branch(NamedTuple):
    name: str  # of its loss
    is_mean: bool
    question: Question
    witness: Witness

    def at_level(self, level: float) -> Branch:
        return self._replace(
            question=self.question._replace(levels=np.full(len(self.question.levels), level))
        )

    def tail(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The z, the entry and the probability of each distinct atom of the tail, the likeliest first."""
        tail = weighty(self.witness, self.witness.weights @ self.witness.tail)
        z, places, weights = merged(self.witness, tail, TWINS)
        return z, self.question.entries[places], weights

    def beside(self, older: Branch) -> Branch:
        """With the tail atoms of an earlier branch, the likeliest first, waiting."""
        order = np.argsort(-older.witness.weights, kind="stable")
        kept = order[older.witness.tail[order]][: max(_MOST_WAITING, len(self.question.entries))]
        return self._replace(witness=_with_waiting(self.witness, _taken(older.witness, kept)))

    def valid_cut(self, adversary: Adversary) -> Cut:
        """One that holds at every plan, if the tail has the question's mass: its mean, or its least loss."""
        if self.is_mean:
            z, weights = self.witness.atoms.z[self.witness.tail], self.witness.weights[self.witness.tail]
            dual, mass = self.witness.dual, self.question.mass
            q = self.witness.atoms.features @ dual
            shifts = (
                np.r_[(q.min() - self.witness.weights @ q) / mass, dual[1:]] * self.question.scales[0] / mass
            )
            entries = self.question.entries.repeat(len(z))
            return Cut(adversary.scenarios(z).numpy(), entries, weights / weights.sum(), shifts=shifts)
        z, entries, _ = self.tail()
        return Cut(adversary.scenarios(z).numpy(), entries, np.ones(1) if len(z) == 1 else None)

    def tangent(self, adversary: Adversary) -> Cut | None:
        """To the value at risk, which Cantelli's Φ ∝ 1 / level² gives from the risk and its slope."""
        if self.is_mean:
            return self.valid_cut(adversary)
        (atoms, weights, tail, _, dual, slopes), question = self.witness, self.question
        if slopes is None or not slopes.sum() > 0:
            return None
        risk, scales = weights @ tail, question.scales[atoms.places[tail]]
        rise = np.clip(2 * risk * ((risk / question.mass) ** 0.5 - 1) / slopes.sum(), -_DEEPEST, _DEEPEST)
        # In the units of the first entry, which are the user's for the objective.
        shares = slopes[tail] / slopes.sum() * question.scales[0] / scales
        scenarios = adversary.scenarios(atoms.z[tail]).numpy()
        shifts = np.r_[-1.0, dual[1:]] * question.scales[0] / slopes.sum()
        entries = question.entries[atoms.places[tail]]
        return Cut(scenarios, entries, shares, float(rise * question.scales[0]), shifts=shifts)


class Followed(NamedTuple):
    """A branch at one plan."""

    branch: Branch  # with the atoms that are out of reach, at no weight
    tangent: Cut | None  # None if no atom can fail, or if Newton's method did
    out_of_reach: list[Cut]  # the peak of each atom that cannot fail
    lost: bool  # Newton's method failed

    def reaches_as(self, other: Followed) -> bool:
        """Whether no jump lies between the two plans."""
        return {cut.entries[0] for cut in self.out_of_reach} == {cut.entries[0] for cut in other.out_of_reach}


def followed(
    adversary: Adversary, at: AtPlan, branches: Sequence[Branch], level: float, floor: float
) -> list[Followed]:
    """Move the branches to this plan, all at once.

    The objective's level starts at `level`, and follows its tangent until the risk is about right. It stays
    above the `floor` that the other cuts set, for below that its atoms may be caught on a plateau.
    """
    results = _at_level(adversary, at, branches, level)
    for row in [row for row, each in enumerate(branches) if each.name == OBJECTIVE and not each.is_mean]:
        for _ in range(_LEVEL_STEPS):
            (_, _, question, witness), tangent = results[row][:2]
            if tangent is None or abs(witness.weights @ witness.tail / question.mass - 1) < _ABOUT_RIGHT:
                break
            before, level = level, max(level + tangent.offset, floor)
            if level != before:
                (results[row],) = _at_level(adversary, at, [results[row].branch], level)
    return results


def _at_level(adversary: Adversary, at: AtPlan, branches: Sequence[Branch], level: float) -> list[Followed]:
    branches = [each.at_level(level if each.name == OBJECTIVE else 0.0) for each in branches]
    branches, away, peaks = zip(*_reached(adversary, at, branches), strict=True) if branches else ((), (), ())
    starts = [
        _taken(each.witness, ~far)._replace(value=each.question.mass)
        for each, far in zip(branches, away, strict=True)
    ]
    ends: dict[int, Witness | None] = {}
    for is_mean, kind in enumerate((Kind.PROBABILITY, Kind.MEAN)):
        rows = [
            row for row, each in enumerate(branches) if each.is_mean == is_mean and starts[row].tail.any()
        ]
        found = adversary.improved(
            at, kind, [branches[row].question for row in rows], [starts[row] for row in rows]
        )
        ends |= dict(zip(rows, found, strict=True))
    results = []
    for row, branch in enumerate(branches):
        tangent = None
        if end := ends.get(row):
            tangent = branch._replace(witness=end).tangent(adversary)
            if tangent and not branch.is_mean:
                tangent = straightened(
                    tangent, at.losses, at.plan.cpu(), adversary.scenarios(0 * end.atoms.z[:1])
                )
            branch = branch._replace(witness=_with_waiting(end, _taken(branch.witness, away[row])))
        results.append(Followed(branch, tangent, peaks[row], row in ends and tangent is None))
    return results


def _reached(
    adversary: Adversary, at: AtPlan, branches: Sequence[Branch]
) -> Iterator[tuple[Branch, np.ndarray, list[Cut]]]:
    """Each branch, which of its atoms cannot fail at this plan, and their peaks.

    An atom at the edge of a plateau is stranded when the edge moves, so each is tried from farther out too.
    """
    tails = [each.witness.atoms.take(each.witness.tail & (not each.is_mean)) for each in branches]
    entries = [each.question.entries[atoms.places] for each, atoms in zip(branches, tails, strict=True)]
    z = np.vstack([atoms.z for atoms in tails])
    starts = np.stack([z, (_FARTHER * z).clip(adversary.space.low, adversary.space.high)], 1)
    tops, losses = adversary.peaks(at, starts.reshape(-1, z.shape[1]), np.concatenate(entries).repeat(2))
    found = starts[:, 1], tops[::2], losses.reshape(-1, 2)
    parts = (np.split(part, np.cumsum([*map(len, entries)])[:-1]) for part in found)
    for branch, atoms, own, farther, tops, losses in zip(branches, tails, entries, *parts, strict=True):
        heights = (losses - branch.question.levels[0]) / branch.question.scales[atoms.places, None]
        witness, (stranded, far) = branch.witness, np.logical_and.accumulate(heights < _WITHIN_REACH, 1).T
        rows, away, z = (
            np.flatnonzero(witness.tail)[: len(own)],
            np.zeros_like(witness.tail),
            witness.atoms.z.copy(),
        )
        away[rows], z[rows[stranded & ~far]] = far, farther[stranded & ~far]
        moved = branch._replace(witness=witness._replace(atoms=witness.atoms._replace(z=z)))
        yield moved, away, distinct_peaks(adversary, tops[far], own[far], heights[far, 0])[0]


def distinct_peaks(
    adversary: Adversary, z: np.ndarray, entries: np.ndarray, heights: np.ndarray
) -> tuple[list[Cut], np.ndarray]:
    """A cut for each entry and height, and which of them each row belongs to."""
    _, distinct, ways = np.unique(
        np.c_[entries, heights.round(6)], axis=0, return_index=True, return_inverse=True
    )
    return list(map(Cut.at, adversary.scenarios(z[distinct]).numpy(), entries[distinct])), ways


def _taken(witness: Witness, chosen: np.ndarray) -> Witness:
    return Witness(
        witness.atoms.take(chosen), witness.weights[chosen], witness.tail[chosen], 0.0, witness.dual
    )


def _with_waiting(witness: Witness, waiting: Witness) -> Witness:
    weights, tail = np.r_[witness.weights, 0 * waiting.weights], np.r_[witness.tail, waiting.tail]
    return Witness(witness.atoms.joined(witness.atoms, waiting.atoms), weights, tail, 0.0, witness.dual)
