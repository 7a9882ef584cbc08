"""Primal-dual Newton steps for many small problems at once: min ℓ(z) subject to c(z) ≤ 0, in a box.

Each row of every array is one problem. Steps are clipped short of the bounds entry by entry, and each
problem has its own damping, which rises where its quadratic model fails (at a kink, a wall or NaN).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from torchrcc.worst_case.space import ScenarioSpace

_KEPT_SLACK = 0.01


class Expansion(NamedTuple):
    """ℓ and c at the current points. `hessian` is that of the Lagrangian."""

    value: np.ndarray
    slope: np.ndarray
    hessian: np.ndarray
    constraints: np.ndarray
    normals: np.ndarray


def apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


class InteriorPoints:
    def __init__(self, space: ScenarioSpace, z: np.ndarray, inset: float) -> None:
        self.space = space
        gap = inset * np.minimum(space.high - space.low, 1.0)
        self.z = z.clip(space.low + gap, space.high - gap)
        self.kinked = np.zeros(len(z), dtype=bool)  # whether a kink or a wall has held each point back lately
        self._identity = np.eye(space.size)

    def start(
        self, constraints: np.ndarray, barrier: np.ndarray, damping: np.ndarray, least_slack: float
    ) -> None:
        barrier = barrier[:, None]
        self.slacks = np.maximum(-constraints, least_slack)
        self.multipliers = barrier / self.slacks
        self._pushes = barrier[None] / self._rooms(self.z)
        self.damping = damping
        self._ridges = np.zeros((*self.z.shape, self.space.size))

    def _rooms(self, z: np.ndarray) -> np.ndarray:
        return np.maximum(np.stack([z - self.space.low, self.space.high - z]), 1e-15)

    def newton_system(self, at: Expansion, barrier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of each KKT matrix, and the step it gives: the move, then the new multipliers."""
        count, size = self.z.shape
        self._barrier, rooms = barrier[:, None], self._rooms(self.z)
        movable = self.space.movable
        diagonal = (self._pushes / rooms).sum(0) + self.damping[:, None] + ~movable
        curvature = at.hessian + self._ridges + diagonal[:, :, None] * self._identity
        self._curvature = self._convexified(curvature, at)
        matrix = np.zeros((count, *(size + self.slacks.shape[1],) * 2))
        matrix[:, :size, :size] = self._curvature
        matrix[:, size:, :size], matrix[:, :size, size:] = at.normals, at.normals.transpose(0, 2, 1)
        tail = np.arange(size, matrix.shape[1])
        matrix[:, tail, tail] = -self.slacks / self.multipliers - 1e-14
        pull = (self._barrier / rooms[0] - self._barrier / rooms[1]) * movable - at.slope
        right = np.hstack([pull, -at.constraints - self.slacks - self._barrier / self.multipliers])
        inverse = torch.linalg.inv_ex(torch.from_numpy(matrix)).inverse.numpy()
        inverse = np.where(np.isfinite(inverse), inverse, 0.0)
        return inverse, apply(inverse, right)

    def _convexified(self, curvature: np.ndarray, at: Expansion) -> np.ndarray:
        """Shift each Hessian until it is positive definite along its active constraints."""
        size = 1 + np.abs(at.hessian).max((1, 2))
        squares = (at.normals**2).sum(2) + 1e-300
        stiffness = np.minimum(self.multipliers / self.slacks, 1e4 * size[:, None] / squares)
        condensed = curvature + (at.normals.transpose(0, 2, 1) * stiffness[:, None]) @ at.normals
        failed = torch.linalg.cholesky_ex(torch.from_numpy(condensed)).info.numpy() > 0
        if failed.any():
            least = np.linalg.eigvalsh(condensed[failed].clip(-1e100, 1e100))[:, 0]
            curvature[failed] += 2 * np.abs(least)[:, None, None] * self._identity
        return curvature

    def trial(self, step: np.ndarray, length: float = 1.0) -> np.ndarray:
        """Where `step` leads, short of the bounds and no farther than the point's own scale."""
        size = self.space.size
        longest = 1 + 0.5 * np.abs(self.z).max(1)
        self._lengths = np.minimum(length, longest / (np.abs(step[:, :size]).max(1) + 1e-300))[:, None]
        self._step = step
        rooms = (1 - _KEPT_SLACK) * self._rooms(self.z)
        moved = self.z + (self._lengths * step[:, :size] * self.space.movable).clip(-rooms[0], rooms[1])
        return moved.clip(self.space.low, self.space.high)

    def advance(
        self, z: np.ndarray, before: Expansion, after: Expansion, least_damping: float | np.ndarray
    ) -> np.ndarray:
        """Move to the trial points `z` where the model held, and say which those are.

        Both expansions must be of the same ℓ and c, and `after` may hold NaN.
        """
        size, move = self.space.size, z - self.z
        squared = (move**2).sum(1) + 1e-300
        normal_move = apply(before.normals, move)
        overrun = after.constraints - before.constraints - normal_move
        bend = apply(before.hessian, move)
        error = (
            after.value
            - before.value
            - ((before.slope + bend / 2) * move).sum(1)
            + (self.multipliers * overrun).sum(1)
        )
        noise = 1e-13 * (1 + np.abs(before.value) + self.multipliers.sum(1))
        error = np.where(np.abs(error) > noise, error, np.where(np.isnan(error), np.nan, 0.0))
        energy = (apply(self._curvature, move) * move).sum(1)
        reach = np.sqrt((before.normals**2).sum(2) * squared[:, None])
        crossed = ((after.constraints > 1e-12) & (overrun > 0.5 * reach + np.abs(before.constraints))).any(1)
        accepted = (
            error <= np.abs(energy) / self._lengths[:, 0] + np.abs(before.slope * move).sum(1) / 4
        ) & ~crossed

        surprise = (
            after.slope
            - before.slope
            - bend
            + apply((after.normals - before.normals).transpose(0, 2, 1), self.multipliers)
        )
        along = (surprise * move).sum(1)
        kinked = along > np.maximum(0.3 * np.abs(energy), noise)
        self._ridges *= 0.5
        self._ridges[kinked] += surprise[kinked, :, None] * surprise[kinked, None] / along[kinked, None, None]
        self.kinked = (
            np.trace(self._ridges, axis1=1, axis2=2) > 100 * np.abs(before.hessian).max((1, 2)) + 10
        ) | ~accepted
        stiffer = 3 * np.maximum(np.abs(energy) / squared / self._lengths[:, 0], self.damping)
        self.damping = np.where(
            accepted, np.maximum(0.25 * self.damping, least_damping), np.minimum(stiffer, 1e14)
        )

        lengths, rooms = self._lengths * accepted[:, None], self._rooms(self.z)
        wanted, aim = self._step[:, :size] * np.array([1.0, -1.0])[:, None, None], self._step[:, size:]
        pushes = (self._barrier - self._pushes * wanted) / rooms
        slacks = (self._barrier - self.slacks * aim) / self.multipliers
        self._pushes = np.maximum(
            self._pushes + lengths * (pushes - self._pushes), _KEPT_SLACK * self._pushes
        )
        self.slacks = np.maximum(self.slacks + lengths * slacks, _KEPT_SLACK * self.slacks).clip(1e-18)
        self.multipliers = np.maximum(
            self.multipliers + lengths * (aim - self.multipliers), _KEPT_SLACK * self.multipliers
        )
        self.multipliers = self.multipliers.clip(1e-30, 1e14)
        self.z = np.where(accepted[:, None], z, self.z)
        return accepted

    def snapped(self) -> np.ndarray:
        """The points, with each coordinate that the barrier alone holds off a bound put on it."""
        rooms = self._rooms(self.z)
        return np.where(rooms[0] < 1e-10, self.space.low, np.where(rooms[1] < 1e-10, self.space.high, self.z))
