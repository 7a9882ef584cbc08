"""The nearest failing points where the loss jumps or turns NaN, so that its slopes say nothing."""

from __future__ import annotations

import numpy as np

from torchrcc.ambiguity.samples.ball import Loss, Moves, dots, lengths
from torchrcc.ambiguity.samples.goals import Failing
from torchrcc.ambiguity.samples.steps import onto_plane

_HALVINGS = 36
_JUMP = 1e-4  # of the loss's spread: a continuous loss changes far less over the last halving
_SLIDES = 20
_SIDESTEP = 1e-4  # of the distance: the step over which the border's tilt is measured
_STEEPEST_TILT = 100
# Of the way to the best point on the border's plane. More than all of it suits a border that curves inwards.
_SHARES = 4.0 ** np.arange(2, -4, -1)


def border(
    loss: Loss,
    level: float,
    rows: np.ndarray,
    safe: np.ndarray,
    failing: np.ndarray,
    halvings: int = _HALVINGS,
) -> tuple[np.ndarray, np.ndarray]:
    """Offsets on either side of the failing set's border, by bisection."""
    for _ in range(halvings):
        middle = (safe + failing) / 2
        fails = loss.at_offsets(rows, middle).max(1, keepdims=True) > level
        safe, failing = np.where(fails, safe, middle), np.where(fails, middle, failing)
    return safe, failing


def along_jumps(loss: Loss, goal: Failing, moves: Moves) -> Moves:
    """Moves that end deep in the failing set go back to its border and, if that is a jump, slide along it."""
    deep = np.flatnonzero(moves.values - goal.level > _JUMP * loss.spread)
    if not len(deep):
        return moves
    rows = moves.rows[deep]
    offsets = border(loss, goal.level, rows, 0 * moves.offsets[deep], moves.offsets[deep])[1]
    active, doubts = np.arange(len(rows) * (loss.table.size > 1)), np.zeros(len(rows))
    for _ in range(_SLIDES):
        if not len(active):
            break
        loss.table.engine.check()
        before = lengths(offsets[active])
        offsets[active], promised = _slid(loss, goal.level, rows[active], offsets[active])
        after = lengths(offsets[active])
        doubts[active] = (after - promised).clip(0)
        active = active[after < (1 - 1e-7) * before]
    found = loss.moves(rows, offsets)
    moves.put(deep, found._replace(slopes=0 * found.slopes, doubts=doubts))
    return moves


def _slid(loss: Loss, level: float, rows: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Better offsets on the border, and the distance to the border's plane."""
    (count, size), distances = offsets.shape, lengths(offsets)[:, None, None]
    low, high = loss.table.room(rows)
    normals = _normals(loss, level, rows, offsets, low + high)
    best = onto_plane(0 * offsets, normals, dots(normals, offsets), (low, high))[0]
    # Leaving out one coordinate finds the way along an edge of a box, where no one plane does.
    on_plane = offsets[:, None] + _SHARES[:, None] * (best - offsets)[:, None]
    rays = np.concatenate([on_plane, offsets[:, None] * (1 - np.eye(size))], 1)
    tips = (rays * distances / (lengths(rays)[..., None] + 1e-300)).clip(low[:, None], high[:, None])
    owners, tips = np.arange(count).repeat(rays.shape[1]), tips.reshape(-1, size)
    fails = loss.at_offsets(rows[owners], tips).max(1) > level
    tips[~fails] = offsets[owners[~fails]]
    tips[fails] = border(loss, level, rows[owners[fails]], 0 * tips[fails], tips[fails])[1]
    tips = tips.reshape(count, -1, size)
    return tips[np.arange(count), lengths(tips).argmin(1)], lengths(best)


def _normals(
    loss: Loss, level: float, rows: np.ndarray, offsets: np.ndarray, inwards: np.ndarray
) -> np.ndarray:
    """After a step along each axis, how far the border has moved along the row's own ray gives its tilt."""
    size, distances = offsets.shape[1], lengths(offsets)[:, None]
    steps = _SIDESTEP * distances * np.where(inwards > 2 * offsets, 1.0, -1.0)
    beside = (offsets[:, None] + steps[:, :, None] * np.eye(size)).reshape(-1, size)
    rays = (offsets / distances).repeat(size, 0)
    span = _STEEPEST_TILT * _SIDESTEP * offsets.repeat(size, 0)
    found = border(loss, level, rows.repeat(size), beside - span, beside + span)[1]
    return -dots(found - beside, rays).reshape(-1, size) / steps
