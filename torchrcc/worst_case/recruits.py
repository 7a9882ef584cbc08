"""Choose, among many scored points, the few that are worth a column of the linear programme."""

from __future__ import annotations

import numpy as np

from torchrcc.worst_case.goal import Goal
from torchrcc.worst_case.space import Points

_MOST_SUSPECTS = 64
_APART = 1.0  # in standard deviations


def frontier(points: Points, dual: np.ndarray | None) -> Points:
    """For each entry, points with more loss than any that is cheaper by `dual`, or nearer the mean."""
    prices = (points.z**2).sum(1) if dual is None else points.features @ dual
    order = prices.argsort()
    entries = np.unique(points.entries)[:16]
    chosen = []
    for entry in entries:
        own = order[points.entries[order] == entry]
        losses = points.losses[own]
        records = own[np.r_[True, losses[1:] > np.maximum.accumulate(losses)[:-1]]]
        chosen.append(
            records[np.unique(np.linspace(0, len(records) - 1, max(48 // len(entries), 6)).astype(int))]
        )
    return points.take(np.concatenate(chosen))


def breaches(goal: Goal, points: Points, scale: float, random: np.random.Generator) -> Points:
    """For each role, the best points and some others that are nearly as good."""
    chosen = []
    for role in sorted(set(goal.roles)):
        scores = goal.scores(points, role, scale)
        ranked = scores.argsort()[: int(np.isfinite(scores).sum())][:2000]
        if len(ranked):
            chosen.append(ranked[(len(ranked) ** random.random(12) - 1).astype(int)])
            chosen.append(ranked[:1])
    return points.take(np.concatenate(chosen))


def suspects(old: Points, new: Points) -> Points:
    """Distinct places where some plan was hurt, the newest first.

    A plan is optimised against the scenarios that are known, so it tends to push a narrow failure just off
    them. The failure is then next to an old suspect, and nowhere that a random start would find.
    """
    points = Points.joined(new, old)
    kept: list[int] = []
    for index, z in enumerate(points.z):
        if len(kept) < _MOST_SUSPECTS and (np.linalg.norm(points.z[kept] - z, axis=1) > _APART).all():
            kept.append(index)
    return points.take(np.array(kept, dtype=int))
