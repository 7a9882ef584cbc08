"""Look along each axis through the best scenarios, from one end of the support to the other.

Where neither q nor the loss depends on a parameter, a whole plateau ties for the best. Its particles crowd
out all others, and no slope leads them to a sliver at its edge, such as a demand below the production.
"""

from __future__ import annotations

import numpy as np

from torchrcc.diffusion.selection import distinct_best
from torchrcc.worst_case.goal import Goal
from torchrcc.worst_case.loss import Loss
from torchrcc.worst_case.objectives import Objectives
from torchrcc.worst_case.refine import refine
from torchrcc.worst_case.space import Points, ScenarioSpace

_MOST_POINTS = 4096
_NEWTON_WORK = 200_000  # points that are refined, times the cube of their dimension
_GENERATIONS = 2
_STOPS = 4, 32  # on one line: the fewest and the most


def with_neighbours(
    loss: Loss, goal: Goal, atoms: Points, optima: Points, thorough: bool, random: np.random.Generator
) -> Points:
    """`optima`, and the local optima that a change of one parameter leads to from them or from the atoms.

    A thorough search takes more of them, and goes on from the new ones.
    """
    most = int(np.clip(_NEWTON_WORK // loss.space.size**3, 12, 128)) if thorough else 12
    width = min(max(most // 8, 4), 16)
    visited = {role: np.zeros(0) for role in sorted(set(goal.roles))}
    for generation in range(_GENERATIONS if thorough else 1):
        starts, roles = [atoms.take(slice(0))], []
        for role, seen in visited.items():
            # A plateau has one score, so it takes one place.
            scores = goal.scores(optima, role, loss.scale, 1e-6).round(4)
            values, firsts = np.unique(scores, return_index=True)
            fresh = firsts[np.isfinite(values) & ~np.isin(values, seen)][:width]
            centres, visited[role] = optima.take(fresh), np.r_[seen, scores[fresh]]
            if not generation:
                best = distinct_best(atoms.z, goal.scores(atoms, role, loss.scale, 1e-6), width, 0.1)
                centres = Points.joined(atoms.take(best), centres)
            if len(centres.z):
                starts.append(_other_basins(loss, goal, role, centres, most, random))
                roles += [role] * len(starts[-1].z)
        found = Points.joined(*starts)
        ends = refine(loss, goal, found.z, found.entries, np.array(roles, dtype=int), starts[0], random)
        optima = Points.joined(optima, found, ends)
    return optima


def in_line_with(loss: Loss, atoms: Points) -> Points:
    """Points that differ from one of the first few atoms in one parameter; always the same ones."""
    centres = atoms.z[distinct_best(atoms.z, np.zeros(len(atoms.z)), 4, 0.1)]
    if not len(centres):
        return atoms
    return loss.points(
        _along_axes(loss.space, centres, np.random.default_rng(0)).reshape(-1, loss.space.size)
    )


def _along_axes(space: ScenarioSpace, centres: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Points [centre, axis, stop, z]. The stops ascend, and include both ends and the centre itself."""
    count, size = centres.shape
    inner = int(np.clip(_MOST_POINTS // centres.size, *_STOPS)) - 3
    shares = (np.arange(inner) + random.random((count, size, inner))) / inner
    stops = space.low[:, None] + (space.high - space.low)[:, None] * shares
    fixed = np.stack(np.broadcast_arrays(space.low, space.high, centres), 2)
    stops = np.sort(np.concatenate([stops, fixed], 2), 2)
    return np.where(np.eye(size, dtype=bool)[:, None], stops[..., None], centres[:, None, None])


def _other_basins(
    loss: Loss, goal: Goal, role: int, centres: Points, most: int, random: np.random.Generator
) -> Points:
    """Dips of the role's Lagrangian on the lines, first those that gain the most for what they give up."""
    lines = _along_axes(loss.space, centres.z, random)
    points, inside = loss.space.points(lines.reshape(-1, lines.shape[-1]))
    points = loss.scored(points)
    rows = np.full((2, len(inside)), np.nan)
    rows[:, inside] = _objective_and_constraint(loss, goal, role, points)
    at_centres = _objective_and_constraint(loss, goal, role, centres)
    changes = rows.reshape(2, *lines.shape[:-1]) - at_centres[..., None, None]
    with np.errstate(all="ignore"):
        changes[1] *= _prices(loss, goal, role, centres)[:, None, None]
        merit = np.nan_to_num(changes.sum(0), nan=np.inf, posinf=np.inf)
        stakes = np.abs(changes).sum(0)
        beside = np.pad(merit, ((0, 0), (0, 0), (1, 1)), constant_values=np.inf)
        dips = (merit < beside[..., :-2]) & (merit <= beside[..., 2:]) & (stakes > 1e-7)
        ranks = np.where(dips, merit / stakes, np.inf).ravel()[inside]
    best = ranks.argsort(kind="stable")[:most]
    return points.take(best[np.isfinite(ranks[best])])


def _objective_and_constraint(loss: Loss, goal: Goal, role: int, points: Points) -> np.ndarray:
    below = (goal.finite_level - points.losses) / loss.scale
    return goal.mixes[role] @ np.stack([points.features @ goal.dual, below.clip(-1e30, 1e30)])


def _prices(loss: Loss, goal: Goal, role: int, centres: Points) -> np.ndarray:
    """The multiplier of the role's constraint at each centre, or 1 where the slopes do not tell."""
    mixes = goal.mixes[np.full(len(centres.z), role)]
    objectives = Objectives(loss, goal.dual, goal.finite_level, goal.ceiling, mixes, centres.entries)
    prices = objectives.prices(centres.z)
    return np.where(np.isfinite(prices) & (prices > 0), prices, 1.0)
