"""The two things that are asked of a row: its nearest failing point, and its best move at a price."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from torchrcc.ambiguity.samples.ball import Moves, dots, lengths
from torchrcc.ambiguity.samples.steps import Box, at_price, least_norm, onto_plane

DEPTH = 1e-8  # in standard units: how far inside the failing set a row is aimed, since equality is no failure
_ROUNDING = 1e-14  # of a loss
_ACCURACY = 1e-7  # of a distance, or of what a move gains
_PENALTY = 1.5  # times the multiplier: exact, and mild enough to accept a full step along a curved limit
_BLOCKED = 1e9  # the multiplier of a limit that cannot be reached, over that of one that can


class Outlook(NamedTuple):
    """What each move's tangent plane promises."""

    gains: np.ndarray
    rates: np.ndarray  # the cost of a unit of the loss
    settled: np.ndarray


class Failing(NamedTuple):
    """Minimise the distance, with the loss above `level`."""

    level: float

    def costs(self, moves: Moves) -> np.ndarray:
        return np.where(moves.values > self.level, moves.distances, np.inf)

    def aims(self, slopes: np.ndarray) -> np.ndarray:
        return self.level + DEPTH * lengths(slopes) + _ROUNDING * abs(self.level)

    def _onto(self, origin: np.ndarray, moves: Moves, box: Box) -> tuple[np.ndarray, np.ndarray]:
        rises = self.aims(moves.slopes) - moves.values + dots(moves.slopes, moves.offsets - origin)
        return onto_plane(origin, moves.slopes, rises, box)

    def outlook(self, moves: Moves, box: Box) -> Outlook:
        (best, rates), distances = self._onto(0 * moves.offsets, moves, box), moves.distances
        gains = np.where(np.isfinite(rates) | (moves.values > self.level), distances - lengths(best), 0.0)
        settled = (moves.values > self.level) & (gains <= _ACCURACY * distances + DEPTH)
        return Outlook(gains, np.fmin(rates, _BLOCKED / (lengths(moves.slopes) + 1e-100)), settled)

    def step(
        self, moves: Moves, curvature: np.ndarray, box: Box, rates: np.ndarray | None = None
    ) -> np.ndarray:
        """Newton's step, were the loss to bend down by `curvature` in every direction."""
        damping = 0 * curvature if rates is None else curvature * rates * moves.distances
        return self._onto(moves.offsets * (damping / (1 + damping))[:, None], moves, box)[0]

    def merits(self, moves: Moves, rates: np.ndarray) -> np.ndarray:
        return moves.distances + _PENALTY * rates * (self.aims(moves.slopes) - moves.values).clip(0)

    def under_planes(
        self, slopes: np.ndarray, heights: np.ndarray, centre: np.ndarray, box: Box
    ) -> tuple[np.ndarray, float] | None:
        """The best offset and its cost, were the loss the least of the planes slopes · offset + heights."""
        axes = np.eye(len(centre))
        best = least_norm(
            np.vstack([slopes, axes, -axes]), np.r_[self.aims(slopes) - heights, box[0], -box[1]]
        )
        return None if best is None else (best.clip(*box), float(lengths(best)))

    def accuracy(self, moves: Moves) -> np.ndarray:
        return _ACCURACY * moves.distances + DEPTH


class Priced(NamedTuple):
    """Maximise the loss, less `price` times the distance. At a price of 0 that is the loss's peak."""

    price: float
    spread: float  # of the loss

    def costs(self, moves: Moves) -> np.ndarray:
        return self.price * moves.distances - moves.values

    def outlook(self, moves: Moves, box: Box) -> Outlook:
        # Only a plane's promise near the move counts: further off it says nothing of a curved loss.
        near = self.step(moves, (self.price + lengths(moves.slopes)) / (1 + moves.distances), box)
        gains = dots(moves.slopes, near - moves.offsets) - self.price * (lengths(near) - moves.distances)
        return Outlook(gains, np.ones(len(gains)), gains <= self.accuracy(moves) / 100)

    def step(
        self, moves: Moves, curvature: np.ndarray, box: Box, rates: np.ndarray | None = None
    ) -> np.ndarray:
        return at_price(moves.slopes + curvature[:, None] * moves.offsets, self.price, curvature, box)

    def merits(self, moves: Moves, rates: np.ndarray) -> np.ndarray:
        return self.costs(moves)

    def under_planes(
        self, slopes: np.ndarray, heights: np.ndarray, centre: np.ndarray, box: Box
    ) -> tuple[np.ndarray, float] | None:
        """The price is replaced by the parabola that touches it at `centre`, which makes this a projection.

        The loss is one more coordinate, drawn towards a level far above.
        """
        steepest, size = lengths(slopes).max() + 1e-100, len(centre)
        parabola = self.price / (lengths(centre) + DEPTH)
        weight = max(parabola, 0.1 * steepest / ((box[1] - box[0]).max() + DEPTH))
        origin, stretch = centre * (1 - parabola / weight), 10 * steepest
        above = (slopes @ centre + heights).min() + stretch**2 / weight
        axes = np.eye(size, size + 1)
        found = least_norm(
            np.vstack([np.c_[slopes, np.full(len(slopes), -stretch)], axes, -axes]),
            np.r_[above - heights - slopes @ origin, box[0] - origin, origin - box[1]],
        )
        if found is None:
            return None
        best = (origin + found[:size]).clip(*box)
        return best, float(self.price * lengths(best) - (slopes @ best + heights).min())

    def accuracy(self, moves: Moves) -> np.ndarray:
        return _ACCURACY * self.spread + _ROUNDING * np.abs(moves.values)


Goal = Failing | Priced
