"""The best offset for a linear loss, within a box: in closed form, for many rows at once.

Each answer lies on the path clip(origin + t · direction), t ≥ 0, which bends where it meets a face.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.optimize

from torchrcc.ambiguity.samples.ball import dots

Box = tuple[np.ndarray, np.ndarray]

_NEWTON_STEPS = 40  # on a concave equation, from below; it takes a few unless the root is nearly at infinity
_APART = 1e-13  # the squared residual below which half-spaces have no point in common


class _Path(NamedTuple):
    """[rows, pieces]. The last piece rests in a corner."""

    begins: np.ndarray
    ends: np.ndarray
    pulls: np.ndarray  # of the coordinate that stops at the piece's end: its direction, squared
    free: np.ndarray  # the sum of those that still move
    corner: np.ndarray

    @staticmethod
    def of(origin: np.ndarray, direction: np.ndarray, box: Box) -> _Path:
        corner = np.where(direction > 0, box[1], np.where(direction < 0, box[0], origin))
        with np.errstate(over="ignore"):
            stops = ((corner - origin) / np.where(direction == 0, 1.0, direction)).clip(0, 1e150)
        order = np.arange(len(stops))[:, None], stops.argsort(1)
        ends, pulls = stops[order], direction[order] ** 2
        begins = np.concatenate([0 * ends[:, :1], ends[:, :-1]], 1)
        return _Path(begins, ends, pulls, pulls[:, ::-1].cumsum(1)[:, ::-1], corner)

    def passed(self, power: int) -> np.ndarray:
        """The sum of pull · end ** power over the coordinates that have stopped before each piece."""
        sums = (self.pulls * self.ends**power).cumsum(1)
        return np.concatenate([0 * sums[:, :1], sums[:, :-1]], 1)


def onto_plane(
    origin: np.ndarray, slopes: np.ndarray, rises: np.ndarray, box: Box
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest points at which slopes · (point − origin) ≥ rises, and the distance's slope in the rise.

    Where the box has no such point, the highest corner stands in, and that slope is infinite.
    """
    with np.errstate(all="ignore"):
        squares = dots(slopes, slopes)
        offsets, rates = origin + (rises.clip(0) / squares)[:, None] * slopes, squares**-0.5
    bent = np.flatnonzero(~((offsets >= box[0]) & (offsets <= box[1])).all(1))
    if len(bent):
        offsets[bent], rates[bent] = _along_faces(
            origin[bent], slopes[bent], rises[bent], (box[0][bent], box[1][bent])
        )
    return offsets, rates


def _along_faces(
    origin: np.ndarray, slopes: np.ndarray, rises: np.ndarray, box: Box
) -> tuple[np.ndarray, np.ndarray]:
    path = _Path.of(origin, slopes, box)
    stopped = path.passed(1)
    reaches = (stopped + path.free * path.ends >= rises[:, None]) & (path.free > 0) & (path.ends > 0)
    piece, met = (np.arange(len(rises)), reaches.argmax(1)), reaches.any(1)
    free = np.where(met, path.free[piece], 1.0)
    times = np.where(met, (rises - stopped[piece]).clip(0) / free, 0.0)
    offsets = np.where((met | (rises <= 0))[:, None], origin + times[:, None] * slopes, path.corner).clip(
        *box
    )
    distances = np.sqrt(dots(offsets - origin, offsets - origin))
    rates = np.where(distances > 0, times / np.where(distances > 0, distances, 1.0), free**-0.5)
    return offsets, np.where(met, rates, np.inf)


def at_price(slopes: np.ndarray, price: float, stiffness: np.ndarray, box: Box) -> np.ndarray:
    """The offsets v that maximise slopes · v − price ‖v‖ − stiffness ‖v‖² / 2.

    On the path, that is where stiffness · t + price · t / ‖v‖ reaches 1.
    """
    path = _Path.of(0 * slopes, slopes, box)
    fixed = path.passed(2)
    with np.errstate(all="ignore"):
        at_ends = stiffness[:, None] * path.ends + price / np.sqrt(fixed / path.ends**2 + path.free)
        stops = (at_ends >= 1) & (path.ends > 0)
        piece, inside = (np.arange(len(slopes)), stops.argmax(1)), stops.any(1)
        times, end, fixed, free = (part[piece] for part in (path.begins, path.ends, fixed, path.free))
        straight = np.where(free > price**2, (1 - price / np.sqrt(free)) / stiffness, 0.0)
        limp = np.sqrt(fixed / (price**2 - free))
        times = np.where(fixed == 0, straight, np.where(stiffness == 0, limp, times))
        bent = np.flatnonzero(inside & (fixed > 0) & (stiffness > 0))
        times[bent] = _root(times[bent], price, stiffness[bent], fixed[bent], free[bent])
    times = np.where(inside, np.fmin(times, end), 0.0)
    return np.where(inside[:, None], times[:, None] * slopes, path.corner).clip(*box)


def _root(
    times: np.ndarray, price: float, stiffness: np.ndarray, fixed: np.ndarray, free: np.ndarray
) -> np.ndarray:
    for _ in range(_NEWTON_STEPS):
        length = np.sqrt(fixed + free * times**2)
        steps = (1 - times * (stiffness + price / length)) / (stiffness + price * fixed / length**3)
        times = times + steps
        if (np.abs(steps) <= 1e-10 * times).all():
            break
    return times


def least_norm(normals: np.ndarray, heights: np.ndarray) -> np.ndarray | None:
    """The shortest y with normals · y ≥ heights, if there is one: Lawson and Hanson's reduction to NNLS."""
    sizes = np.sqrt(dots(normals, normals))
    heights = heights / np.where(sizes > 0, sizes, 1.0)
    if (unit := heights.max()) <= 0:
        return np.zeros(normals.shape[1])
    matrix = np.vstack([normals.T / np.where(sizes > 0, sizes, 1.0), heights / unit])
    target = np.zeros(len(matrix))
    target[-1] = 1
    try:
        residual = matrix @ scipy.optimize.nnls(matrix, target)[0] - target
    except RuntimeError:  # its limit on iterations
        return None
    return -unit * residual[:-1] / residual[-1] if -residual[-1] > _APART else None
