"""Choose a few particles that are good and unlike each other."""

from __future__ import annotations

import numpy as np


def distinct_best(points: np.ndarray, scores: np.ndarray, count: int, radius: float) -> np.ndarray:
    """Indices of up to `count` rows of `points`, no two within `radius`. Lower scores are better.

    The best remaining point alternates with the good point farthest from all chosen, so that copies of
    one flat optimum cannot crowd out the other basins.
    """
    order = np.argsort(scores, kind="stable")[: int(np.isfinite(scores).sum())]
    ranked = points[order]
    norms = (ranked**2).sum(1)
    nearest = np.full(len(order), np.inf)
    good = max(len(order) // 2, 1)
    chosen: list[int] = []
    while len(order) and len(chosen) < count:
        unlike = nearest > radius**2
        pick = int(unlike.argmax())
        if not unlike[pick]:
            break
        if len(chosen) % 2 and pick < good:
            pick = int(nearest[:good].argmax())
        chosen.append(pick)
        np.minimum(nearest, norms - 2 * ranked @ ranked[pick] + norms[pick], out=nearest)
        nearest[pick] = 0
    return order[chosen]
