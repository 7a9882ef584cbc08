"""Choose points of a pool as new atoms, and add them to a distribution from which Newton's method starts."""

from __future__ import annotations

import numpy as np

from torchrcc.ambiguity.moments.subproblem.questions import Points, WorstCase
from torchrcc.ambiguity.moments.subproblem.settings import GENERATION
from torchrcc.diffusion.selection import distinct_best


def cheapest_apart(pool: Points, costs: np.ndarray) -> np.ndarray:
    """The indices of a few points of low, finite cost, no two of which are close together."""
    return distinct_best(pool.z, costs, GENERATION.new_atoms, GENERATION.new_atom_spacing)


def cheapest_of_each_entry(pool: Points, costs: np.ndarray) -> np.ndarray:
    """For each entry that is the highest at some point of finite cost, the index of the cheapest such."""
    order = np.argsort(costs, kind="stable")[: np.isfinite(costs).sum()]
    _, firsts = np.unique(pool.places[order], return_index=True)
    return order[firsts]


def tail_candidates(pool: Points, costs: np.ndarray) -> Points:
    """A few cheap points that lie apart, and the cheapest of each entry, so that none is overlooked."""
    chosen = np.union1d(cheapest_apart(pool, costs), cheapest_of_each_entry(pool, costs))
    return pool.take(chosen.astype(int))


def with_new_atoms(old: WorstCase, mass: float, tail: Points, body: Points | None = None) -> WorstCase:
    """`old` with a little weight on each new atom, and with the `mass` that its tail hopes for as its value.

    If `old` has no tail, the new one gets the whole `mass`. The result need not have the moments of the set.
    """
    body = tail.take(slice(0)) if body is None else body
    bodies, tails = len(body.z), len(tail.z)
    tail_share = GENERATION.new_weight if old.tail.any() else 1.0
    weights = np.r_[
        old.weights,
        np.full(bodies, GENERATION.new_weight * mass),
        np.full(tails, tail_share * mass / max(tails, 1)),
    ]
    in_tail = np.r_[old.tail, np.zeros(bodies, dtype=bool), np.ones(tails, dtype=bool)]
    return WorstCase(Points.joined(old.atoms, body, tail), weights / weights.sum(), in_tail, mass, old.dual)
