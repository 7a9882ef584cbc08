"""Newton's method for F(y) = 0 within bounds, for one point, as tensor operations with no branch.

An iteration evaluates F and its Jacobian J once, at a trial point. The trial is accepted if J⁻¹F is shorter
there than at the last accepted point, under the trial's J, so the equations' units play no part. Otherwise
the trust region shrinks. A search that stalls, as at a minimum of |F|, gives way to the next starting point.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchrcc.graph.failures import solution_or_nan
from torchrcc.graph.private import in_transform, pulled_back

_MOST_ITERATIONS = 150
_ITERATIONS_FROM_A_START = 60  # a triple root, approached by a third each time, takes 45
_FURTHER_STARTS = 6
_SHRINK, _GROWTH = 1 / 3, 2.0  # of the trust region
_TO_THE_BOUND = 0.99  # of the way, in one step: a model is often singular at its bounds
_NEARLY_FULL = 0.9  # of a Newton step
_STALLED = 1e-3  # a move this small a share of both the Newton step and the unknowns' sizes
# Steps are also short beside a pole, but there J changes by more than this share over one step. At a double
# root it changes by a half.
_STEADY = 0.6
_ROUNDING = 8  # units in the last place
# Further starts follow the golden sequence from just off the middle, each unknown a little apart from the
# last: symmetric points are often singular. Where there is no bound, each may lie so many times farther out.
_FIRST_SHARE, _GOLDEN_STEP, _APART, _WIDENING = 0.51, 0.618, 0.013, 3.0


class Search(NamedTuple):
    """What stays fixed. `epsilon` is the precision's own, and the others are vectors."""

    start: Tensor
    lower: Tensor
    upper: Tensor
    epsilon: Tensor


class Iterate(NamedTuple):
    answer: Tensor  # NaN until a root is found
    going: Tensor  # 1 or 0
    trial: Tensor
    base: Tensor  # the last accepted point
    residual: Tensor  # at `base`
    direction: Tensor  # the Newton step from `base`
    damping: Tensor  # the share of that step that led to `trial`
    radius: Tensor  # of the trust region, as a share of the unknowns' sizes
    age: Tensor  # iterations since the latest start
    starts: Tensor  # that were given up
    iterations: Tensor


def linearised(function: Callable[[Tensor], Tensor], point: Tensor) -> tuple[Tensor, Tensor]:
    """A function of a vector, and its Jacobian. Neither is part of autograd's graph."""
    if in_transform() or torch.is_inference_mode_enabled():  # where plain autograd is not to be had
        jacobian, value = torch.func.jacrev(lambda at: (function(at),) * 2, has_aux=True)(point)
        return value.detach(), jacobian.detach()
    with torch.enable_grad():
        point = point.detach().requires_grad_()
        value = function(point)

        def row(cotangent: Tensor) -> Tensor:
            slope = (
                pulled_back([value], [point], [cotangent], again=False)[0] if value.requires_grad else None
            )
            return torch.zeros_like(cotangent) if slope is None else slope

        rows = torch.eye(len(point), dtype=value.dtype, device=value.device)
        return value.detach(), row(rows[0])[None] if len(point) == 1 else torch.vmap(row)(rows)


def first_iterate(search: Search) -> Iterate:
    trial = search.start.clamp(search.lower, search.upper)
    zeros, zero = torch.zeros_like(trial), torch.zeros_like(search.epsilon)
    return Iterate(zeros + math.nan, zero + 1, trial, trial, zeros, zeros, zero, zero, zero, zero, zero)


def next_iterate(function: Callable[[Tensor], Tensor], search: Search, last: Iterate) -> Iterate:
    point, fresh, typical = last.trial, last.age == 0, _typical_sizes(search)
    sizes = point.abs() + typical
    residual, jacobian = linearised(function, point)
    rows = (jacobian.abs() * sizes).amax(1, keepdim=True)  # so that no equation's unit chooses the pivots
    sides = torch.stack([residual, last.residual], 1)
    step, earlier = (-solution_or_nan(jacobian / rows, sides / rows)).unbind(1)
    found = (last.going != 0) & _is_root(search, last, residual, step, earlier)
    answer = torch.where((residual == 0).all(), point, (point + step).clamp(search.lower, search.upper))

    length = (step.abs() / sizes).sum()
    in_rounding = (last.direction.abs() <= search.epsilon.sqrt() * sizes).all()
    usable = length + rows.sum() < math.inf
    accepted = usable & (fresh | in_rounding | (length < (earlier.abs() / sizes).sum()))
    shrunk = (_SHRINK * ((point - last.base).abs() / sizes).amax()).clamp(max=1)
    radius = torch.where(fresh, math.inf, torch.where(accepted, _GROWTH * last.radius, shrunk))
    base = torch.where(accepted, point, last.base)
    direction = torch.where(accepted, step, last.direction)
    trial, damping, moved = _damped_step(search, base, direction, radius, base.abs() + typical)

    stalled = (moved < _STALLED) & (damping < _STALLED) & (damping <= last.damping)
    given_up = (fresh & ~usable) | stalled | (last.age >= _ITERATIONS_FROM_A_START)
    starts, iterations = torch.where(given_up, last.starts + 1, last.starts), last.iterations + 1
    ended = found | (starts > _FURTHER_STARTS) | (iterations >= _MOST_ITERATIONS)
    return Iterate(
        answer=torch.where(found, answer, last.answer),
        going=torch.where(ended, 0.0, last.going),
        trial=torch.where(given_up, _further_start(search, last.starts, typical), trial),
        base=base,
        residual=torch.where(accepted, residual, last.residual),
        direction=direction,
        damping=torch.where(given_up, 0.0, damping),
        radius=radius,
        age=torch.where(given_up, 0.0, last.age + 1),
        starts=starts,
        iterations=iterations,
    )


def _typical_sizes(search: Search) -> Tensor:
    start = search.start.clamp(search.lower, search.upper).abs()
    return torch.where(start > 0, start, (search.upper - search.lower).clamp(max=1))


def _is_root(search: Search, last: Iterate, residual: Tensor, step: Tensor, earlier: Tensor) -> Tensor:
    """`earlier` is the last Newton step under the new J. A step of √ε leaves an error of about ε."""
    point, typical, tolerance = last.trial, _typical_sizes(search), search.epsilon.sqrt()
    change, size = (earlier - last.direction).abs(), earlier.abs().maximum(last.direction.abs())
    rounding = _ROUNDING * search.epsilon * point.abs()
    settled = (step.abs() <= tolerance * point.abs()) & (change <= _STEADY * size + rounding)
    # An unknown near 0 has no size of its own, and may yet be far from a tiny root. It is settled once J has
    # stopped changing, or when it has shrunk for as long as it may.
    steady = torch.where(last.age >= _ITERATIONS_FROM_A_START, _STEADY, tolerance.sqrt())
    settled = settled | (step.abs() <= tolerance * typical) & (change <= steady * size)
    converged = settled.all() & (last.damping >= _NEARLY_FULL)
    exact = (residual == 0).all()
    end, slack = torch.where(exact, point, point + step), rounding + _ROUNDING * search.epsilon * typical
    return (exact | converged) & ((search.lower - slack <= end) & (end <= search.upper + slack)).all()


def _damped_step(
    search: Search, base: Tensor, direction: Tensor, radius: Tensor, sizes: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The next trial, the share of the Newton step that it takes, and its distance in `sizes`."""
    length = (direction.abs() / sizes).amax()
    move = direction * torch.where(length > radius, radius / length, 1.0)
    move = move.clamp(_TO_THE_BOUND * (search.lower - base), _TO_THE_BOUND * (search.upper - base))
    moved = (move.abs() / sizes).amax()
    return base + move, torch.where(length > 0, moved / length, 1.0), moved


def _further_start(search: Search, starts: Tensor, typical: Tensor) -> Tensor:
    order = torch.arange(len(typical), dtype=typical.dtype, device=typical.device)
    share = _FIRST_SHARE + _GOLDEN_STEP * starts + _APART * order
    centre = torch.zeros_like(typical).clamp(search.lower, search.upper)
    reach = typical * (math.log(_WIDENING) * (starts + 1)).exp()
    lower = torch.where(search.lower > -math.inf, search.lower, centre - reach)
    upper = torch.where(search.upper < math.inf, search.upper, centre + reach)
    return lower + (upper - lower) * (share - share.floor())
