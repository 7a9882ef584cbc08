"""The atoms of many distributions, as tables of one width for a batched Newton step."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.moments.subproblem.questions import AtPlan, WorstCase, stacked

TWINS = 1e-3  # atoms this close, in z, are one
_ON_BOUND = 4e-3  # in z
_SLIVER = 0.05  # of the way from a bound to the mean


def boxes(at: AtPlan, z: Tensor, entries: Tensor) -> tuple[Tensor, Tensor]:
    """Where each atom may move. One on a sliver at a bound is kept there, for no slope leads back."""
    space, functions = at.space, at.space.functions
    low, high = (space.tensor(end).expand_as(z) for end in (space.low, space.high))
    if at.losses.linear_in_scenario:
        return low, high
    below, above = z < low + _ON_BOUND, z > high - _ON_BOUND
    both = torch.stack([z, torch.where(below | above, (1 - _SLIVER) * z, z)])
    scenarios = functions.scenarios(both)
    slopes = at.losses.own(at.plan, scenarios, entries.flatten().repeat(2))[1]
    here, inside = functions.in_z(slopes, both.shape[:-1]).abs()
    sliver = inside < here / 2
    return (
        torch.where(sliver & above, (high - _ON_BOUND).maximum(low), low),
        torch.where(sliver & below, (low + _ON_BOUND).minimum(high), high),
    )


def arranged(
    starts: Sequence[WorstCase], with_body: bool, reach: float
) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """The number of body atoms, and every atom's z, place and weight. Copies fill the shorter lists."""
    groups = [[merged(start, start.tail, reach) for start in starts]]
    if with_body and not starts[0].tail.all():
        groups.insert(0, [merged(start, ~start.tail, 0.0) for start in starts])
    tables = []
    for group in groups:
        indices = stacked([np.arange(len(z)) for z, _, _ in group])
        rows = [
            (z[at], places[at], weights[at] / np.bincount(at)[at])
            for (z, places, weights), at in zip(group, indices, strict=True)
        ]
        tables.append([*map(np.stack, zip(*rows, strict=True))])
    z, places, weights = (np.concatenate(parts, 1) for parts in zip(*tables, strict=True))
    return z.shape[1] - tables[-1][0].shape[1], z, places, weights


def first_twins(z: np.ndarray, labels: np.ndarray, reach: float) -> np.ndarray:
    """For each row, the first with its label that is within `reach` of it in every coordinate."""
    # Twins are as near in any weighted mean of their coordinates, which spares comparing most pairs in full.
    weights = np.sin(1 + np.arange(z.shape[1]))
    keys, firsts = np.ascontiguousarray(z * (weights / np.abs(weights).sum())).sum(1), np.arange(len(z))
    for row in range(len(z)):
        (near,) = np.nonzero((np.abs(keys[:row] - keys[row]) <= 2 * reach) & (labels[:row] == labels[row]))
        twins = near[np.abs(z[near] - z[row]).max(1) <= reach]
        firsts[row] = twins[0] if len(twins) else row
    return firsts


def merged(start: WorstCase, chosen: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Atoms of one entry within `reach` of a heavier one give it their weight."""
    order = np.flatnonzero(chosen)[np.argsort(-start.weights[chosen], kind="stable")]
    z, places = start.atoms.z[order], start.atoms.places[order]
    leaders = first_twins(z, places, reach)
    kept = np.unique(leaders)
    return z[kept], places[kept], np.bincount(leaders, start.weights[order])[kept]
