"""Choose a few particles that are good and unlike each other."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

_SHORTLIST = 256  # of each group, the best rows among which `distinct_in_groups` chooses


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


def distinct_in_groups(points: Tensor, scores: Tensor, count: int, radius: Tensor | float) -> Tensor:
    """The same choice in each group of `points` [groups or 1, rows, n], as indices [groups, count].

    A group with too few distinct points repeats its best.
    """
    scores, order = scores.topk(min(_SHORTLIST, scores.shape[1]), largest=False)
    ranked = points.expand(len(order), -1, -1).take_along_dim(order[..., None], 1)
    finite = scores.isfinite()
    good = torch.arange(order.shape[1], device=order.device) * 2 < finite.sum(1, keepdim=True)
    nearest, picks = torch.where(finite, torch.inf, 0.0).to(points.dtype), []
    for turn in range(count):
        unlike = nearest > radius**2
        pick = (torch.where(good, nearest, 1.0 * unlike) * unlike if turn % 2 else unlike.byte()).argmax(
            1, True
        )
        nearest = nearest.minimum((ranked - ranked.take_along_dim(pick[..., None], 1)).square().sum(2))
        picks.append(pick)
    return order.gather(1, torch.cat(picks, 1))
