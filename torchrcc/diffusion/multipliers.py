"""The multipliers λ of (2.7), for every particle at once, with inequalities and bounds."""

from __future__ import annotations

import torch
from torch import Tensor

from torchrcc.diffusion.landscape import Landscape

# Up to this many rows, elimination across the whole swarm beats conjugate gradients.
_MOST_ELIMINATED = 12


class Normals:
    """The constraints' gradients at each particle, scaled to unit length: values become distances."""

    def __init__(self, landscape: Landscape, jacobian: Tensor) -> None:
        self.linear = landscape.linear
        self.equality = landscape.equality
        self.count = len(self.equality)
        self.tiny = torch.finfo(jacobian.dtype).tiny ** 0.5
        self.lengths = (jacobian * jacobian).sum(1).sqrt() + self.tiny
        self.nonlinear = jacobian / self.lengths[:, None]
        # Keeps dependent constraints and vanishing gradients solvable.
        self.ridge = 1e-8 if jacobian.dtype == torch.float64 else 1e-4

    def _joined(self, linear: Tensor, nonlinear: Tensor) -> Tensor:
        if len(linear) and len(nonlinear):
            return torch.cat([linear, nonlinear])
        return nonlinear if len(nonlinear) else linear

    def distances(self, position: Tensor, values: Tensor) -> Tensor:
        """The signed distance to each constraint, to first order."""
        return self._joined(
            self.linear.matrix @ position + self.linear.offset[:, None], values / self.lengths
        )

    def bent(self, distances: Tensor, extra: Tensor) -> Tensor:
        """`distances` with `extra` added to the values of the constraints that are not linear."""
        shared = len(self.linear.matrix)
        return self._joined(distances[:shared], distances[shared:] + extra / self.lengths)

    def breach(self, distances: Tensor) -> Tensor:
        return torch.where(self.equality, distances, distances.clamp_min(0))

    def times(self, move: Tensor) -> Tensor:
        return self._joined(self.linear.matrix @ move, (self.nonlinear * move).sum(1))

    def transposed_times(self, multipliers: Tensor) -> Tensor:
        shared = len(self.linear.matrix)
        parts = [self.linear.matrix.T @ multipliers[:shared]] if shared else []
        if len(self.nonlinear):
            parts.append((self.nonlinear * multipliers[shared:, None]).sum(0))
        return parts[0] if len(parts) == 1 else parts[0] + parts[1]

    def solve(self, freedom: Tensor, active: Tensor, residual: Tensor) -> Tensor:
        """Solve (∇g · diag(freedom) · ∇gᵀ) y = residual on the active rows; y is 0 on the others."""
        if self.count > _MOST_ELIMINATED:
            return self._conjugate_gradients(freedom, active, residual * active)
        gram = self._gram(freedom) * active * active[:, None]
        ridge = self.ridge * torch.eye(self.count, dtype=gram.dtype, device=gram.device)[:, :, None]
        return _eliminate(gram + ridge, residual * active)

    def _gram(self, freedom: Tensor) -> Tensor:
        matrix, weighted = self.linear.matrix, self.nonlinear * freedom
        nonlinear = (weighted[:, None] * self.nonlinear).sum(2)
        if not len(matrix):
            return nonlinear
        shared = (matrix[:, None] * matrix) @ freedom
        if not len(nonlinear):
            return shared
        mixed = matrix @ weighted
        return torch.cat([torch.cat([shared, mixed.transpose(0, 1)], 1), torch.cat([mixed, nonlinear], 1)])

    def _conjugate_gradients(self, freedom: Tensor, active: Tensor, residual: Tensor) -> Tensor:
        diagonal = self._joined(self.linear.matrix**2 @ freedom, (self.nonlinear**2 * freedom).sum(1))
        inverse = active / (diagonal + self.ridge)
        solution, direction = torch.zeros_like(residual), residual * inverse
        energy = (residual * direction).sum(0)
        for _ in range(3 if self.linear.orthonormal and not len(self.nonlinear) else 8):
            image = self.times(freedom * self.transposed_times(direction)) + 1e-4 * direction
            length = energy / ((direction * image).sum(0) + self.tiny)
            solution, residual = solution + length * direction, residual - length * image
            scaled = residual * inverse
            previous, energy = energy, (residual * scaled).sum(0)
            direction = scaled + energy / (previous + self.tiny) * direction
        return solution


def _eliminate(matrix: Tensor, right: Tensor) -> Tensor:
    """Gaussian elimination on positive definite matrices [m, m, B], all particles in each operation."""
    pivot = matrix[0, 0]
    if len(right) == 1:
        return right / pivot
    factors = matrix[0, 1:] / pivot
    rest = _eliminate(matrix[1:, 1:] - factors[:, None] * matrix[0, 1:], right[1:] - factors * right[0])
    return torch.cat([(right[0] / pivot - (factors * rest).sum(0))[None], rest])


class Projection:
    """The move nearest to `wish` that stays between `low` and `high` and meets the linearised constraints.

    The move is `wish − ∇gᵀλ`, clipped. Each `refine` is one Newton step on the dual; with equalities alone
    and no bound in the way, the first gives (2.7) exactly.
    """

    def __init__(
        self, normals: Normals, wish: Tensor, low: Tensor, high: Tensor, multipliers: Tensor
    ) -> None:
        self.normals, self.low, self.high = normals, low, high
        self.multipliers = multipliers
        self.unclipped = wish - normals.transposed_times(multipliers)
        self.move = self.unclipped.clamp(low, high)

    def refine(self, distances: Tensor) -> None:
        normals, multipliers = self.normals, self.multipliers
        residual = distances + normals.times(self.move)
        self.active = (normals.equality | (multipliers > 0) | (residual > 0)).to(residual.dtype)
        # A clipped coordinate counts as partly free while the coming correction might release it.
        correction = (residual * self.active).abs().amax(0) + normals.tiny
        overshoot = (self.unclipped - self.move).abs()
        self.freedom = torch.where(overshoot > 0, 0.1 * correction / (correction + overshoot), 1.0)
        change = normals.solve(self.freedom, self.active, residual)
        change = torch.where(normals.equality, change, change.maximum(-multipliers))
        push = normals.transposed_times(change)
        # The dual is concave along the change: stop where its slope crosses zero.
        slope = (residual * change).sum(0).clamp_min(0)
        fall = (push * (self.move - (self.unclipped - push).clamp(self.low, self.high))).sum(0)
        length = (slope / (fall + normals.tiny)).clamp_max(1)
        self.multipliers = multipliers + length * change
        self.unclipped = self.unclipped - length * push
        self.move = self.unclipped.clamp(self.low, self.high)

    def tangent(self, vector: Tensor) -> Tensor:
        """The part of `vector` along the constraints and bounds that were active in the last `refine`."""
        normals = self.normals
        normal = normals.solve(self.freedom, self.active, normals.times(self.freedom * vector))
        return self.freedom * (vector - normals.transposed_times(normal))
