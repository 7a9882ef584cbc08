"""A lower bound of one quadratic where others are ≤ 0, for t in [−1, 1]ⁿ, for a batch of such problems.

An interior-point method solves Shor's semidefinite relaxation. Nothing rests on its accuracy: it proposes
multipliers and a sum of squares, and `verified_bound` turns any proposal into a rigorous bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrcc.enclosure.interval import EPSILON
from torchrcc.enclosure.taylor import Taylor, monomials, rounded_up

_ITERATIONS = 40
# The scaled objective is at most 1, so a bound above that shows that no point meets the constraints.
_EMPTY = 2.0


@dataclass(frozen=True)
class Relaxation:
    """One row for each box. Only `bound` is rigorous; it is infinite where the constraints cannot be met."""

    bound: Tensor
    multipliers: Tensor  # [box, constraint]
    point: Tensor  # near the minimum, in t
    looseness: Tensor  # [box, variable]: how much of the relaxation's own gap a split there would remove


def verified_bound(
    objective: Taylor, constraints: Taylor, multipliers: Tensor, factor: Tensor, variables: int
) -> Tensor:
    """Where the constraints hold, objective ≥ objective + Σ multiplier · constraint − |factorᵀ (1, t)|²."""
    weights = Taylor.exactly(multipliers.clamp(min=0).T[:, None])
    gram = factor @ factor.mT
    rows, columns = monomials(variables, gram.device)
    both = gram + gram.mT
    squares = gram.diagonal(dim1=1, dim2=2)
    terms = torch.cat(
        [squares[:, :1], both[:, 0, 1:], squares[:, 1:], both[:, rows + 1, columns + 1][:, variables:]], 1
    )
    size = rounded_up(factor.abs().sum(1), variables).square().sum(1)
    error = rounded_up(size * ((variables + 4) * EPSILON), variables)
    remainder = objective + (constraints * weights).total() - Taylor(terms.T, error[None], variables)
    return remainder.range()[0][0]


def relax(
    objective: Taylor, constraints: Taylor, target: float, variables: int, expired: Callable[[int], bool]
) -> Relaxation:
    """Stops for each box once its bound passes `target`, or clearly cannot. Every number must be finite.

    `expired` is asked after each step, and told how many boxes took part.
    """
    goal = objective.matrix(variables)
    constant = goal[:, 0, 0] - objective.error[0]
    goal[:, 0, 0] = 0
    scale = goal.abs().sum((1, 2)).clamp(min=1e-100)
    limits = constraints.matrix(variables).transpose(0, 1).clone()
    limits[:, :, 0, 0] -= constraints.error[:, 0].T
    sizes = limits.abs().sum((2, 3)).clamp(min=1e-100)
    rounding = 8 * objective.length * EPSILON * (1 + constant.abs() / scale)
    wanted = ((target - constant) / scale + rounding + 1e-13).clamp(max=_EMPTY)
    dual, moments, factor = _solve(
        goal / scale[:, None, None], limits / sizes[..., None, None], wanted, expired
    )

    multipliers = dual[:, 1 + variables :] / sizes
    nothing = Taylor.exactly(torch.zeros_like(objective.error))
    empty = verified_bound(nothing, constraints, multipliers, factor, variables) > 0
    multipliers = multipliers * scale[:, None]
    bound = verified_bound(
        objective, constraints, multipliers, factor * scale.sqrt()[:, None, None], variables
    )
    point = moments[:, 0, 1:].nan_to_num(0.0).clamp(-1, 1)
    scatter = moments[:, 1:, 1:] - point[:, :, None] * point[:, None]
    looseness = scale[:, None] * dual[:, 1 : 1 + variables] * scatter.diagonal(dim1=1, dim2=2).abs()
    looseness = looseness + (goal[:, 1:, 1:] * scatter).sum(2).abs()
    return Relaxation(torch.where(empty, math.inf, bound), multipliers, point, looseness)


def _solve(
    goal: Tensor, limits: Tensor, wanted: Tensor, expired: Callable[[int], bool]
) -> tuple[Tensor, ...]:
    """Maximise y₀ such that S = goal + Σ yₖ Aₖ is positive definite and the other y are positive.

    The Aₖ are the matrices of −1, of each tᵢ² − 1, and of the limits. Gives y, the primal matrix of the
    moments of (1, t), and the Cholesky factor of S.
    """
    boxes, size = goal.shape[:2]
    identity = torch.eye(size, dtype=goal.dtype, device=goal.device)
    fixed = torch.diag_embed(identity)
    fixed[:, 0, 0] = -1
    matrices = torch.cat([fixed.expand(boxes, -1, -1, -1), limits], 1)
    dual = goal.new_full(matrices.shape[:2], 1 / limits.shape[1])
    dual[:, 1:size], dual[:, 0] = 2.5, -2.5 * size
    moments = (identity / 2).repeat(boxes, 1, 1)
    moments[:, 0, 0] = 1
    slack = torch.full_like(dual[:, 1:], 0.5)
    factor = torch.linalg.cholesky_ex(goal + _combination(dual, matrices)).L
    centring = goal.new_full((boxes,), 0.3)
    results = (dual.clone(), moments.clone(), factor.clone())
    rows = torch.arange(boxes, device=goal.device)
    for _ in range(_ITERATIONS):
        dual, moments, slack, centring = _step(matrices, factor, dual, moments, slack, centring)
        factor, failure = torch.linalg.cholesky_ex(goal + _combination(dual, matrices))
        sound = (failure == 0) & dual.sum(1).isfinite() & moments.sum((1, 2)).isfinite()
        for result, latest in zip(results, (dual, moments, factor), strict=True):
            result[rows[sound]] = latest[sound]
        value, bound = (goal * moments).sum((1, 2)), dual[:, 0]
        feasible = ((matrices[:, 1:].flatten(2) @ moments.flatten(1)[..., None]) < 1e-13).all(1)[:, 0]
        hopeless = feasible & (value - bound < 0.2 * (wanted - value).clamp(max=0.1) + 1e-14)
        going = (sound & (bound < wanted) & ~hopeless).nonzero()[:, 0]
        if expired(len(rows)) or not len(going):
            break
        if len(going) < len(rows):
            state = (rows, goal, matrices, wanted, factor, dual, moments, slack, centring)
            rows, goal, matrices, wanted, factor, dual, moments, slack, centring = (
                part[going] for part in state
            )
    return results


def _combination(weights: Tensor, matrices: Tensor) -> Tensor:
    return (weights[:, None] @ matrices.flatten(2)).reshape(len(weights), *matrices.shape[2:])


def _step(
    matrices: Tensor, factor: Tensor, dual: Tensor, moments: Tensor, slack: Tensor, centring: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """One damped Newton step towards the central path, in the direction of Helmberg, Kojima and Monteiro."""
    boxes, count, size = matrices.shape[:3]
    identity = torch.eye(size, dtype=dual.dtype, device=dual.device)
    roots = torch.stack([factor, torch.linalg.cholesky_ex(moments).L])
    inverse_roots = torch.linalg.solve_triangular(roots, identity, upper=False)
    inverse = inverse_roots[0].mT @ inverse_roots[0]
    positive = dual[:, 1:]
    gap = (roots[1].mT @ factor).square().sum((1, 2)) + (slack * positive).sum(1)
    barrier = (centring * gap / (size + count - 1))[:, None]
    stacked = matrices.reshape(boxes, count * size, size)
    left = (stacked @ roots[1]).reshape(matrices.shape).mT.reshape(stacked.shape)
    scaled = (left @ inverse_roots[0].mT).reshape(boxes, count, -1)
    schur = scaled @ scaled.mT
    diagonal = schur.diagonal(dim1=1, dim2=2)
    diagonal[:, 1:] += slack / positive
    diagonal *= 1 + 1e-14
    pull = barrier * (matrices.flatten(2) @ inverse.flatten(1)[..., None])[..., 0]
    pull[:, 0] += 1
    pull[:, 1:] += barrier / positive
    dual_step = torch.cholesky_solve(pull[..., None], torch.linalg.cholesky_ex(schur).L)[..., 0]
    matrix_step = _combination(dual_step, matrices)
    coupling = moments @ matrix_step @ inverse
    moments_step = barrier[..., None] * inverse - moments - (coupling + coupling.mT) / 2
    slack_step = (barrier - slack * dual_step[:, 1:]) / positive - slack
    relative = inverse_roots @ torch.stack([matrix_step, moments_step]) @ inverse_roots.mT
    shrinking = torch.linalg.eigvalsh(relative.nan_to_num(0.0).clamp(-1e100, 1e100))[..., 0]
    shrinking = shrinking.minimum(torch.stack([dual_step[:, 1:] / positive, slack_step / slack]).amin(2))
    length = 0.95 / (-shrinking).clamp(min=0.95)
    return (
        dual + length[0, :, None] * dual_step,
        moments + length[1, :, None, None] * moments_step,
        slack + length[1, :, None] * slack_step,
        (1 - length.amin(0)).square().clamp(0.05, 0.6),
    )
