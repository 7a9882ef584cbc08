"""Autograd over a batch of independent points. Points are columns: the batch is the last axis.

Everything is in reverse mode, which gives 0 where forward mode gives NaN (`relu(z) ** 0.5` at z < 0).
A derivative that is still not finite counts as 0, so the point stays valid and harms no other.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Outputs = Callable[[Tensor], Sequence[Tensor]]  # points [n, B] ↦ tensors [rows, B]


def _finite(derivative: Tensor) -> Tensor:
    return derivative.nan_to_num(0.0, 0.0, 0.0)


def _pull_back(output: Tensor, source: Tensor, cotangent: Tensor, again: bool = False) -> Tensor:
    gradient = None
    if output.requires_grad:
        (gradient,) = torch.autograd.grad(
            output, source, cotangent, retain_graph=True, create_graph=again, allow_unused=True
        )
    return torch.zeros_like(source) if gradient is None else gradient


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

    def along(output: Tensor, again: bool) -> Tensor:
        # The pull-back is linear in its cotangent, so pulling back once more pushes `direction` forward.
        cotangent = torch.ones_like(output).requires_grad_()
        return _pull_back(_pull_back(output, points, cotangent, again=True), cotangent, direction, again)

    with torch.enable_grad():
        points = points.detach().requires_grad_()
        return _finite(torch.cat([along(along(output, True), False) for output in function(points)]))


def weighted_hessian(function: Callable[[Tensor], Tensor], points: Tensor, weights: Tensor) -> Tensor:
    """The Hessian [n, n, B] of Σ weights · function."""
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        return _finite(_jacobian(_pull_back(function(points), points, weights, again=True), points))
