"""Polish the best scenarios of a search, all at once: Newton's method, then sampling where that fails."""

from __future__ import annotations

import numpy as np

from torchrcc.worst_case.goal import Goal, Role
from torchrcc.worst_case.interior import Expansion, InteriorPoints, apply
from torchrcc.worst_case.loss import Loss
from torchrcc.worst_case.objectives import Objectives
from torchrcc.worst_case.space import Points

_ITERATIONS = 25
_FINAL_BARRIER = 1e-11
_OVERSHOOT = 0.02  # in standard deviations
_SAMPLED_POINTS = 8
_SAMPLES = 63


def refine(
    loss: Loss,
    goal: Goal,
    z: np.ndarray,
    entries: np.ndarray,
    roles: np.ndarray,
    known: Points,
    random: np.random.Generator,
) -> Points:
    """Local optima near the rows of `z`, each for its own role and entry."""
    if not len(z):
        return known.take(slice(0))
    with np.errstate(all="ignore"):
        ends, settled = _newton(loss, goal, z, entries, roles)
    optima = loss.points(ends)
    # Where the model has a kink, a step or a plateau, the best point may be one that Newton's cannot reach.
    centres, centre_roles = [], []
    rough = loss.points(np.concatenate([z[~settled], ends[~settled]]))
    for role in np.unique(roles):
        best = goal.scores(optima, role, loss.scale).min(initial=np.inf)
        leader = goal.scores(known, role, loss.scale)
        scores = goal.scores(rough, role, loss.scale)
        if len(leader) and leader.min() < best - 1e-9:
            centres.append(known.z[leader.argmin()])
            centre_roles.append(role)
        if (roles[~settled] == role).any():
            chosen = scores.argsort()[: _SAMPLED_POINTS // 2]
            chosen = chosen[scores[chosen] < min(best, leader.min(initial=np.inf)) + 0.05]
            centres += list(rough.z[chosen])
            centre_roles += [role] * len(chosen)
    if not centres:
        return optima
    return Points.joined(optima, _sample(loss, goal, np.array(centres), np.array(centre_roles), random))


def _newton(
    loss: Loss, goal: Goal, z: np.ndarray, entries: np.ndarray, roles: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The end points, and which of them converged."""
    level = goal.finite_level + 2 * loss.margin(goal.finite_level)
    objectives = Objectives(loss, goal.dual, level, goal.ceiling, goal.mixes[roles], entries)
    points = InteriorPoints(loss.space, z, 1e-5)
    local = objectives.local(points.z)
    at = objectives.expansion(local)
    pull = np.linalg.norm(at.slope, axis=1)
    size = (pull + np.abs(at.hessian).max((1, 2))).clip(1e-9, 1e9)
    barrier = 1e-6 * size
    points.start(at.constraints, barrier, 0.03 * size, 1e-5)
    lengths = np.linalg.norm(at.normals, axis=2) + 1e-300
    binding = np.abs(at.constraints) < 0.05 * lengths
    # With no multiplier, the first step would leap past the role's constraint, perhaps onto a plateau.
    binding[:, 0] |= (at.normals[:, 0] * at.slope).sum(1) < 0
    points.multipliers = np.maximum(points.multipliers, np.where(binding, pull[:, None] / lengths, 0)).clip(
        0, 1e12
    )
    settled = np.zeros(len(z), dtype=bool)
    for _ in range(_ITERATIONS):
        at = objectives.expansion(local, points.multipliers)
        step = points.newton_system(at, barrier)[1]
        move = step[:, : z.shape[1]]
        gain = np.abs((at.slope * move).sum(1)) + (points.multipliers * points.slacks).sum(1)
        smooth = points.damping * (move**2).sum(1) ** 0.5 < 1e-5 * size
        settled = (gain < 1e-9 * size) & (at.constraints.max(1) <= 0) & smooth & ~points.kinked
        if settled.all():
            break
        trial = _held_back(points.z, points.trial(step), at)
        local, accepted = objectives.move(points, local, at, trial, 1e-7 * size)
        barrier = np.maximum(np.where(accepted, 0.05 * barrier, barrier), _FINAL_BARRIER * size)
    return points.snapped(), settled


def _held_back(z: np.ndarray, trial: np.ndarray, at: Expansion) -> np.ndarray:
    """Stop each move just past its constraints. One that the box has clipped can overshoot them by far,
    and land where the loss is flat, with no way back.
    """
    rises = apply(at.normals, trial - z)
    allowed = (-at.constraints).clip(0) + _OVERSHOOT * np.linalg.norm(at.normals, axis=2)
    shares = np.where(rises > allowed, allowed / rises, 1.0).min(1, keepdims=True)
    return np.where(shares < 1, z + shares * (trial - z), trial)


def _sample(
    loss: Loss, goal: Goal, centres: np.ndarray, roles: np.ndarray, random: np.random.Generator
) -> Points:
    """A pattern search that needs no derivative: keep the best of many neighbours, and adapt their scale."""
    space, count = loss.space, len(centres)
    radii, trend = np.full(count, 0.03), np.zeros_like(centres)
    index = np.arange(count)
    for _ in range(30):
        spans = radii[:, None, None] * np.exp(random.uniform(-3, 1, (count, _SAMPLES + 1, 1)))
        moves = spans * random.standard_normal((count, _SAMPLES + 1, space.size)) / space.size**0.5
        moves[:, 32:] = 0.3 * moves[:, 32:] + trend[:, None] * random.uniform(-1, 3, (count, 32, 1))
        moves[:, 0] = 0
        z = (centres[:, None] + moves).clip(space.low, space.high)
        points, inside = space.points(z.reshape(-1, space.size))
        points, scores = loss.scored(points), np.full(len(inside), np.inf)
        for role in np.unique(roles):
            own = np.repeat(roles == role, _SAMPLES + 1)
            scores[inside & own] = goal.scores(points, Role(role), loss.scale)[own[inside]]
        best = scores.reshape(count, -1).argmin(1)
        moved = z[index, best] - centres
        centres, trend = z[index, best], 0.6 * trend + moved
        radii = np.where(best > 0, np.sqrt(radii * np.linalg.norm(moved, axis=1)), 0.25 * radii)
        if radii.max() < 1e-10:
            break
    return loss.points(centres)
