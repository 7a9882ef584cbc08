"""The small problems in z that M_k is made of: mixes of the dual function q and the loss."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torchrcc.worst_case.interior import Expansion, InteriorPoints, apply
from torchrcc.worst_case.loss import Local, Loss

# The scaled loss where the model is undefined: above any level, and flat.
FAR_ABOVE = 1e6


@dataclass
class Objectives:
    """With a = q − ceiling and b = (level − loss) / scale, point j minimises `mixes[j, 0]` · (a, b)
    subject to `mixes[j, 1]` · (a, b) ≤ 0 and the support.
    """

    loss: Loss
    dual: np.ndarray
    level: float
    ceiling: float
    mixes: np.ndarray
    entries: np.ndarray

    def local(self, z: np.ndarray, multipliers: np.ndarray | None = None) -> Local:
        space = self.loss.space
        if multipliers is None:
            multipliers = np.zeros((len(z), 1 + space.support_count))
        custom = np.zeros((len(z), 0))
        if space.custom_count:
            custom = np.outer(self._lagrangian_mix(multipliers)[:, 0], space.polynomial(self.dual)[3])
        return self.loss.local(z, self.entries, custom, multipliers[:, 1:])

    def _lagrangian_mix(self, multipliers: np.ndarray) -> np.ndarray:
        return self.mixes[:, 0] + multipliers[:, :1] * self.mixes[:, 1]

    def expansion(self, local: Local, multipliers: np.ndarray | None = None) -> Expansion:
        space, scale = self.loss.space, self.loss.scale
        constant, linear, square, custom = space.polynomial(self.dual)
        half_slope = local.offsets @ square + linear
        q = constant - self.ceiling + (half_slope * local.offsets).sum(1) + local.custom @ custom
        q_slope = (2 * half_slope - linear) @ space.slope + custom @ local.custom_slope
        defined = np.isfinite(local.loss)
        below = np.where(
            defined, (self.level - local.loss) / scale, np.where(local.loss < 0, FAR_ABOVE, -FAR_ABOVE)
        )
        below_slope = local.loss_slope * (defined / -scale)[:, None]
        values = apply(self.mixes, np.stack([q, below], 1))
        slopes = self.mixes @ np.stack([q_slope, below_slope], 1)
        values[:, 1] -= ~self.mixes[:, 1].any(1)  # a point with no constraint has a slack one
        mix = self.mixes[:, 0] if multipliers is None else self._lagrangian_mix(multipliers)
        hessian = mix[:, 0, None, None] * (2 * space.slope.T @ square @ space.slope)
        hessian = hessian - (mix[:, 1] * defined / scale)[:, None, None] * local.loss_hessian
        return Expansion(
            values[:, 0],
            slopes[:, 0],
            hessian + local.custom_hessian + local.support_hessian,
            np.hstack([values[:, 1:], local.support]),
            np.concatenate([slopes[:, 1:], local.support_slope], 1),
        )

    def prices(self, z: np.ndarray) -> np.ndarray:
        """The multiplier of each point's own constraint, if the point is an optimum: the slopes cancel."""
        at, space = self.expansion(self.local(z)), self.loss.space
        normals = at.normals[:, 0] * ((z > space.low) & (z < space.high))
        return -(at.slope * normals).sum(1) / ((normals**2).sum(1) + 1e-300)

    def move(
        self,
        points: InteriorPoints,
        local: Local,
        before: Expansion,
        z: np.ndarray,
        least_damping: float | np.ndarray,
    ) -> tuple[Local, np.ndarray]:
        """Try the points `z`. Returns the derivatives where each point now stands, and which ones moved."""
        trial = self.local(z, points.multipliers)
        accepted = points.advance(z, before, self.expansion(trial), least_damping)
        if not accepted.all():
            trial = Local(
                *(
                    np.where(accepted.reshape(-1, *[1] * (new.ndim - 1)), new, old)
                    for new, old in zip(trial, local, strict=True)
                )
            )
        return trial, accepted
