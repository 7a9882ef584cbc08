"""Autograd over a batch of independent points. Points are columns: the batch is the last axis.

Everything is in reverse mode, which gives 0 where forward mode gives NaN (`relu(z) ** 0.5` at z < 0).
A derivative that is still not finite counts as 0, so the point stays valid and harms no other.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchrcc.graph.private import pulled_back

Outputs = Callable[[Tensor], Sequence[Tensor]]  # points [n, B] ↦ tensors [rows, B]


def _finite(derivative: Tensor) -> Tensor:
    return derivative.nan_to_num(0.0, 0.0, 0.0)


def _gradients(
    outputs: Sequence[Tensor], sources: Sequence[Tensor], cotangents: Sequence[Tensor], again: bool
) -> list[Tensor]:
    live = [pair for pair in zip(outputs, cotangents, strict=True) if pair[0].requires_grad]
    found: Sequence[Tensor | None] = [None] * len(sources)
    if live:
        outputs, cotangents = zip(*live, strict=True)
        found = pulled_back(outputs, sources, cotangents, again)
    return [torch.zeros_like(x) if slope is None else slope for x, slope in zip(sources, found, strict=True)]


def _pull_back(output: Tensor, source: Tensor, cotangent: Tensor, again: bool = False) -> Tensor:
    return _gradients([output], [source], [cotangent], again)[0]


def _push_forward(outputs: Sequence[Tensor], source: Tensor, direction: Tensor, again: bool) -> list[Tensor]:
    """A pull-back is linear in its cotangents, so pulling back once more pushes `direction` forward."""
    cotangents = [torch.ones_like(output).requires_grad_() for output in outputs]
    return _gradients(_gradients(outputs, [source], cotangents, again=True), cotangents, [direction], again)


def _jacobian(output: Tensor, points: Tensor) -> Tensor:
    count = len(output)
    if count == 0 or not output.requires_grad:
        return points.new_zeros(count, *points.shape)
    if count == 1:
        return _pull_back(output, points, torch.ones_like(output))[None]
    rows = torch.eye(count, dtype=output.dtype, device=output.device)[:, :, None].expand(-1, *output.shape)
    return torch.vmap(lambda row: _pull_back(output, points, row))(rows)


def linearise(function: Outputs, points: Tensor) -> tuple[Tensor, Tensor]:
    """Values [rows, B] and Jacobian [rows, n, B]. Each output is differentiated on its own."""
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        outputs = function(points)
        jacobian = torch.cat([_jacobian(output, points) for output in outputs])
    return torch.cat([output.detach() for output in outputs]), _finite(jacobian)


def second_derivative(function: Outputs, points: Tensor, direction: Tensor) -> Tensor:
    """vᵀ H v [rows, B] for each row's Hessian H, at the cost of a few gradients: no Hessian is formed."""
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        slopes = _push_forward(function(points), points, direction, again=True)
        return _finite(torch.cat(_push_forward(slopes, points, direction, again=False)))


def weighted_hessian(function: Callable[[Tensor], Tensor], points: Tensor, weights: Tensor) -> Tensor:
    """The Hessian [n, n, B] of Σ weights · function."""
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        return _finite(_jacobian(_pull_back(function(points), points, weights, again=True), points))
