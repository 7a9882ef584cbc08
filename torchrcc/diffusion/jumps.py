"""How the swarm moves whole numbers. The diffusion holds them still, and they jump between its steps."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchrcc.diffusion.landscape import Landscape
from torchrcc.diffusion.swarm import Diffuser, Swarm

_SETTLING_STEPS = 3  # in which the other coordinates adapt to a jump, before it is judged
_REPAIRS = 3  # enough to complete a swap in an assignment, which changes four entries
_MOST_JUMPS = 24  # in one stage, which then takes about four times as long as without them


def on_grid(landscape: Landscape, position: Tensor) -> Tensor:
    """Whole numbers stay as they are, and a uniform draw becomes a uniform choice among them."""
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
    """About one jump for each whole number, each kept or undone by Metropolis's rule."""
    landscape = diffuser.landscape
    steps = _SETTLING_STEPS * (landscape.whole_count < len(landscape.lower))
    for _ in range(min(landscape.whole_count, _MOST_JUMPS // (1 + steps))):
        reach = swarm.reach.clamp_min(0.1 * landscape.diameter)
        trial = swarm._replace(position=_proposal(diffuser, swarm.position), reach=reach)
        trial = diffuser.run(trial, temperature, steps, cost, data)
        allowed = -temperature * (1 - diffuser.engine.uniform(len(temperature))).log()
        kept = merits(trial) <= merits(swarm) + allowed
        swarm = Swarm(*(torch.where(kept, new, old) for new, old in zip(trial, swarm, strict=True)))
    return swarm


def _proposal(diffuser: Diffuser, position: Tensor) -> Tensor:
    """One number moves. In some particles a second moves the other way, or others mend the linear rows."""
    engine, landscape, count = diffuser.engine, diffuser.landscape, position.shape[1]
    grid = landscape.grid
    assert grid is not None
    whole, unit = (position * grid).round(), 1 / grid.clamp_min(1)
    # Every move by one is a row: first all those up, and then all those down.
    possible = torch.cat([whole < grid, whole > 0]) & (grid > 0).repeat(2, 1)
    signs = torch.cat([torch.ones_like(grid), -torch.ones_like(grid)])
    kind = engine.uniform(count)

    def chosen(scores: Tensor) -> Tensor:
        scores = torch.where(possible, scores, 0.0)
        best, row = scores.max(0, keepdim=True)
        move = (signs * torch.zeros_like(scores).scatter(0, row, 1.0 * (best > 0).to(scores.dtype))).chunk(2)
        possible.logical_and_((move[0] == move[1]).repeat(2, 1))
        return move[0] + move[1]

    first = chosen(engine.uniform(len(signs), count))
    second = chosen(engine.uniform(len(signs), count) * (signs == -first.sum(0)) * (kind < 0.25))
    # Lengths are uniform in their logarithm, so that wide ranges are searched at every scale.
    move = (first + second) * (grid / 2).clamp_min(1).pow(engine.uniform(count) ** 2).floor()
    rows = landscape.linear
    for _ in range(_REPAIRS if len(rows.matrix) else 0):
        residual = rows.matrix @ (position + move * unit) + rows.offset[:, None]
        active = (rows.equality[:, None] | (residual > 0)).to(residual.dtype)
        slope, bend = rows.matrix.T @ (residual * active) * unit, rows.matrix.T**2 @ active * unit**2
        mends = (-signs * slope.repeat(2, 1)).clamp_min(0) / (bend.repeat(2, 1).sqrt() + 1e-30)
        mends = mends * (mends > 1e-6) * (1 + engine.uniform(len(signs), count))
        move = move + chosen(mends * (kind > 0.5))
    return torch.where(grid > 0, (whole + move).clamp_min(0).minimum(grid) * unit, position)
