"""How the swarm moves integers. The diffusion holds them still, and they jump between its steps."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchrcc.diffusion.landscape import Landscape
from torchrcc.diffusion.swarm import Diffuser, Swarm

_SETTLING_STEPS = 3  # in which the other coordinates adapt to a jump, before it is judged
_REPAIRS = 3  # enough to complete a swap in an assignment, which changes four entries
_MENDS = 1e-6  # in the unit box: a smaller breach is rounding
_LEAST_REACH = 0.1  # of the box's diameter: a settled particle must be able to move again after a jump
_PAIRED, _REPAIRED = 0.25, 0.5  # the shares of jumps with a second, opposite move, and with repairs
_MOST_JUMPS = 24  # in one stage, which then takes about four times as long as without them


def on_grid(landscape: Landscape, position: Tensor) -> Tensor:
    """Integers stay as they are, and a uniform draw becomes a uniform choice among them."""
    grid = landscape.grid
    if grid is None:
        return position
    whole = (position * (grid + 1)).floor().clamp_min(0).minimum(grid)
    return torch.where(grid > 0, whole / grid.clamp_min(1), position)


def jumped(
    diffuser: Diffuser,
    swarm: Swarm,
    temperature: Tensor,
    merits: Callable[[Swarm], Tensor],
    cost: int,
    data: Sequence[Tensor],
) -> Swarm:
    """About one jump for each integer, each kept or undone by Metropolis's rule."""
    landscape = diffuser.landscape
    steps = _SETTLING_STEPS * (landscape.integer_count < len(landscape.lower))
    for _ in range(min(landscape.integer_count, _MOST_JUMPS // (1 + steps))):
        reach = swarm.reach.clamp_min(_LEAST_REACH * landscape.diameter)
        trial = swarm._replace(position=_proposal(diffuser, swarm.position), reach=reach)
        trial = diffuser.run(trial, temperature, steps, cost, data)
        allowed = -temperature * (1 - diffuser.engine.uniform(len(temperature))).log()
        kept = merits(trial) <= merits(swarm) + allowed
        swarm = Swarm(*(torch.where(kept, new, old) for new, old in zip(trial, swarm, strict=True)))
    return swarm


def _proposal(diffuser: Diffuser, position: Tensor) -> Tensor:
    """One number moves. In some particles a second moves the other way, or others mend the linear rows."""
    engine, landscape = diffuser.engine, diffuser.landscape
    grid, count = landscape.grid, position.shape[1]
    assert grid is not None
    whole, unit = (position * grid).round(), 1 / grid.clamp_min(1)
    # Each number has one way open at a bound. Elsewhere the sixth bit of the draw that ranks it picks one.
    draws = engine.uniform(len(grid), count)
    signs = torch.where(
        whole == 0, 1.0, torch.where(whole == grid, -1.0, 1 - 2 * (draws * 64).floor().remainder(2))
    )
    draws = (1 + draws) * (grid > 0)
    first = _highest(draws, signs)
    kind = engine.uniform(count)
    second = _highest(draws * (signs == -first.sum(0)) * (kind < _PAIRED), signs)
    # Lengths are spread in their logarithm, so that wide ranges are searched at every scale.
    move = (first + second) * (grid / 2).clamp_min(1).pow(engine.uniform(count) ** 2).floor()
    rows = landscape.linear
    for _ in range(_REPAIRS if len(rows.matrix) else 0):
        residual = rows.matrix @ (position + move * unit) + rows.offset[:, None]
        active = (rows.equality[:, None] | (residual > 0)) * (kind > 1 - _REPAIRED).to(residual.dtype)
        mends = -signs * (rows.matrix.T @ (residual * active)) / ((rows.matrix.T**2 @ active).sqrt() + 1e-30)
        move = move + _highest(mends * draws * ((mends > _MENDS) & (move == 0)), signs)
    return torch.where(grid > 0, (whole + move).clamp_min(0).minimum(grid) * unit, position)


def _highest(scores: Tensor, signs: Tensor) -> Tensor:
    """A step of each particle's highest coordinate, if its score is above 0."""
    return signs * (scores == scores.amax(0).clamp_min(torch.finfo(scores.dtype).tiny))
