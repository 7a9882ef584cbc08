"""The moment functions and the support as functions of z, with their derivatives.

These depend on the problem alone, so every rank can build them. Points are rows, under any leading axes.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrcc.ambiguity.moments.subproblem.coordinates import Coordinates, coordinates_of
from torchrcc.ambiguity.moments.system import MomentSystem
from torchrcc.graph.columns import Differentiable, Fallback
from torchrcc.graph.tracing import trace

_DIFFERENCE = 1e-6  # in z: the step over which a gradient's change gives the Hessian
_KINK = 1e4  # a curvature this many times the slope is a kink within that step, and is left out


class SetFunctions:
    """With o = (w − centre) / unit, each polynomial feature is a product of two entries of (1, o).

    The `sides` are the user's moment functions, and then the rows that are ≤ 0 on the support.
    """

    def __init__(self, system: MomentSystem, device: torch.device, fallback: Fallback | None) -> None:
        self.system, self.device, self._fallback = system, device, fallback
        self.host = coordinates_of(system)
        self.size = len(self.host.lower)
        means, pairs = system.means + 1, system.pairs + 1
        factors = torch.cat([pairs.new_zeros(2, 1), torch.stack([0 * means, means]), pairs], 1)
        self.first, self.second = factors.to(device)
        self.custom_count = len(system.names) + 1 - len(self.first)
        self._user_count = self.custom_count + (system.support.outputs[0].shape or (0,))[0]
        self.side_count = self._user_count + 2 * len(self.host.dependent)
        self._typed = {torch.float64: self.host.to(device, torch.float64)}
        self.coordinates = self._typed[torch.float64]
        self.shift = ((self.host.origin[:, 0] - system.centre) / self.host.unit[:, 0]).to(device)
        self.slope = pad(self.coordinates.slope, (0, 0, 1, 0))  # of (1, o)
        self.is_marginal = bool((pairs[0] == pairs[1]).all())  # no product is of two parameters
        mixing = self.host.mixing.numpy()
        self._is_mixed = not np.array_equal(mixing, np.eye(len(mixing)))
        self.whitening = np.linalg.pinv(mixing, 1e-6, hermitian=True) if self._is_mixed else mixing
        self.movable = self.slope.any(0)
        # In z, of each coordinate that moves in steps; 0 for the others.
        self.strides = np.zeros(self.size)
        self.strides[: len(self.host.step)] = (
            (self.host.step / self.host.unit)[:, 0] * self.host.basis.diagonal()
        ).numpy()
        self.has_steps = bool(self.strides.any())  # then so has the risk, as a function of the plan
        self._scenario_slope = self.coordinates.unit * self.coordinates.slope

    def like(self, z: Tensor) -> Coordinates:
        if z.dtype not in self._typed:
            self._typed[z.dtype] = self.host.to(self.device, z.dtype)
        return self._typed[z.dtype]

    def scenarios(self, z: Tensor) -> Tensor:
        """As columns."""
        return self.like(z).scenarios(z.reshape(-1, self.size).T)

    def snapped(self, z: Tensor) -> Tensor:
        """The same scenarios, each under the one z that lies on the lattice."""
        if not self.has_steps:
            return z
        coordinates = self.like(z)
        offsets = coordinates.offsets(z.reshape(-1, self.size).T).T.reshape(z.shape)
        return torch.where(coordinates.discrete[:, 0], offsets, z)

    def lifted(self, z: Tensor) -> Tensor:
        """(1, o)."""
        offsets = self.like(z).offsets(z.reshape(-1, self.size).T).T + self.shift.to(z.dtype)
        return pad(offsets, (1, 0), value=1.0).reshape(*z.shape[:-1], len(self.slope))

    def in_z(self, slopes: Tensor, shape: Sequence[int]) -> Tensor:
        """Columns of slopes in the scenario, as rows of slopes in z."""
        if self.host.plain:
            return (slopes * self.like(slopes).unit).T.reshape(*shape, self.size)
        return (slopes.T @ self._scenario_slope.to(slopes.dtype)).reshape(*shape, self.size)

    def distances(self, z: np.ndarray) -> np.ndarray:
        """From the mean, squared, in units of the known covariance. On the host."""
        return np.square(z @ self.whitening if self._is_mixed else z).sum(1)

    def mixed(self, noise: np.ndarray) -> np.ndarray:
        """Rows of independent noise, given the known correlations. On the host."""
        return noise @ self.host.mixing.numpy() if self._is_mixed else noise

    def marginal_ranges(self) -> np.ndarray:
        """[least or most, E[o] or E[o²], parameter], for a set that `is_marginal`."""
        system, unit = self.system, self.host.unit.numpy()[:, 0]
        means, squares = system.means.numpy(), system.pairs.numpy()[0]
        ranges = np.array([-np.inf, np.inf])[:, None, None].repeat(2, 1).repeat(self.size, 2)
        stated = np.stack([system.lower.numpy(), system.upper.numpy()])
        ranges[:, 0, means] = stated[:, : len(means)] / unit[means]
        ranges[:, 1, squares] = stated[:, len(means) : len(means) + len(squares)] / unit[squares] ** 2
        return ranges

    def square(self, coefficients: Tensor) -> Tensor:
        """The symmetric A for which (1, o)ᵀ A (1, o) has these coefficients on the polynomial features."""
        size = len(self.slope)
        flat = coefficients.new_zeros(len(coefficients), size * size)
        square = flat.index_add(1, self.first * size + self.second, coefficients).reshape(-1, size, size)
        return (square + square.mT) / 2

    @cached_property
    def _user(self) -> Differentiable:
        system = self.system
        graph = trace(lambda w: [torch.cat([system.custom(w)[0], system.support(w)[0]])], system.centre)
        return Differentiable(graph, [system.centre], self._fallback)

    def sides(self, z: Tensor) -> Tensor:
        columns = z.reshape(-1, self.size).T
        parts = [self._user.values(self.scenarios(z)) if self._user_count else columns[:0]]
        if len(self.host.dependent):
            parts.append(self.like(z).beyond_box(columns))
        return torch.cat(parts).T.reshape(*z.shape[:-1], self.side_count)

    def side_slope(self, z: Tensor, weights: Tensor) -> Tensor:
        """The gradient of weights · sides."""
        slope = torch.zeros_like(z)
        if self._user_count:
            cotangents = weights[..., : self._user_count].reshape(-1, self._user_count).T
            slope = self.in_z(self._user.pull_back(self.scenarios(z), cotangents)[1], z.shape[:-1])
        if len(self.host.dependent):
            coordinates = self.like(z)
            below, above = weights[..., self._user_count :].chunk(2, -1)
            slope = slope + (above - below) @ coordinates.slope[coordinates.dependent]
        return slope

    def side_jacobian(self, z: Tensor) -> Tensor:
        rows = torch.eye(self.side_count, dtype=z.dtype, device=z.device).expand(*z.shape[:-1], -1, -1)
        return self.side_slope(z[..., None, :].expand(*rows.shape[:-1], -1), rows)

    def stencil(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Each point, then a neighbour along each axis, towards the middle of the box; and the steps."""
        middle = (self.coordinates.lower + self.coordinates.upper) / 2
        steps = torch.where(z > middle, -_DIFFERENCE, _DIFFERENCE) * (1 + z.abs())
        return z[..., None, :] + pad(torch.diag_embed(steps * self.movable), (0, 0, 1, 0)), steps


def hessian_from(slopes: Tensor, steps: Tensor) -> Tensor:
    """From autograd's gradients on a `stencil`. That spares recording and translating a second derivative."""
    here = slopes[..., :1, :]
    rows = (slopes[..., 1:, :] - here) / steps[..., None]
    rows = rows * (rows.abs().amax(-1, keepdim=True) < _KINK * (1 + here.abs().amax(-1, keepdim=True)))
    return (rows + rows.mT) / 2
