"""With many moments, a few atoms that move can do the work of the hundreds in a vertex of the programme."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from torchrcc.diffusion.selection import distinct_best
from torchrcc.worst_case.loss import UNDEFINED, Loss
from torchrcc.worst_case.questions import Probability, Quantile, Question, Witness
from torchrcc.worst_case.space import Points, ScenarioSpace

_MOST_TAIL_ATOMS = 6
_NEWCOMER_SHARE = 0.02


def guessed(question: Question, pool: Points, member: Points, weights: np.ndarray) -> Witness | None:
    """A start for Newton's method: a member of the set, and a tail of the pool's most telling points."""
    reach, usable = np.abs(pool.z).max(1), pool.losses < UNDEFINED
    if isinstance(question, Probability):
        scores = np.where(usable & (pool.losses > question.level), (pool.z**2).sum(1), np.inf)
        mass = 1 / (2 + scores.min())
    else:
        mass = question.planned if isinstance(question, Quantile) else question.mass  # type: ignore[attr-defined]
        # By Cantelli's inequality, a point farther out than this cannot carry the mass.
        scores = np.where(usable & (mass * reach**2 <= 1 + 3 * mass), -pool.losses, np.inf)
    tail = pool.take(distinct_best(pool.z, scores, _MOST_TAIL_ATOMS, 0.1))
    if not len(tail.z) or not mass:
        return None
    share = min(mass, 0.5)
    witness = Witness(
        Points.joined(tail, question.loss.scored(member)),
        np.r_[np.full(len(tail.z), share / len(tail.z)), (1 - share) * weights],
        np.r_[np.ones(len(tail.z), dtype=bool), np.full(len(weights), mass == 1)],
        mass if isinstance(question, Probability) else float(tail.losses.min()),
        np.zeros(pool.features.shape[1]),
    )
    return compacted(question.loss, witness)


def compacted(loss: Loss, witness: Witness) -> Witness:
    """A start for Newton's method with about the same moments. It need not be a member of the set."""
    space, atoms, weights = loss.space, witness.atoms, witness.weights
    tail = np.flatnonzero(witness.tail)
    whole = len(tail) == len(weights)  # as for an expectation
    leaders = tail[distinct_best(atoms.z[tail], -weights[tail], _MOST_TAIL_ATOMS, 0.1)]
    # Each entry of a joint constraint may need an atom of its own.
    order = tail[np.argsort(-weights[tail], kind="stable")]
    leaders = np.union1d(leaders, order[np.unique(atoms.entries[order], return_index=True)[1]])
    mass = weights[tail].sum() * (0.2 if whole else 1)
    kept = weights[leaders] * mass / max(weights[leaders].sum(), 1e-300)
    rest = weights.copy()
    rest[tail] *= 0.8 * whole
    if not rest.sum() > 0:
        return witness
    body = loss.points(_stand_ins(space, atoms.z, rest / rest.sum()))
    if not len(body.z):
        return witness
    return replace(
        witness,
        atoms=Points.joined(atoms.take(leaders), body),
        weights=np.r_[kept, np.full(len(body.z), rest.sum() / len(body.z))],
        tail=np.r_[np.ones(len(leaders), dtype=bool), np.full(len(body.z), whole)],
        slopes=None,
    )


def _stand_ins(space: ScenarioSpace, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Equally likely points with the variances of these atoms, and their covariances if any is known."""
    mean = weights @ z
    covariance = (z - mean).T * weights @ (z - mean)
    correlated = (space.pairs[0] != space.pairs[1]).any()
    count = (space.size + 2 if correlated else 4) + 2 * -(-space.custom_count // space.size)
    noise = np.random.default_rng(0).standard_normal((count, space.size))
    noise -= noise.mean(0)
    if correlated:
        values, vectors = np.linalg.eigh(covariance)
        offsets = np.linalg.qr(noise)[0] * np.sqrt(count * values.clip(0)) @ vectors.T
    else:
        offsets = noise / noise.std(0) * np.sqrt(covariance.diagonal())
    return (mean + offsets).clip(space.low, space.high)


def grown(witness: Witness, newcomers: Points, in_tail: np.ndarray) -> Witness:
    """A start for Newton's method in which some more atoms have a little weight."""
    mass = witness.weights @ witness.tail
    return replace(
        witness,
        atoms=Points.joined(witness.atoms, newcomers),
        weights=np.r_[witness.weights, np.full(len(in_tail), _NEWCOMER_SHARE * mass / max(len(in_tail), 1))],
        tail=np.r_[witness.tail, in_tail],
        slopes=None,
    )
