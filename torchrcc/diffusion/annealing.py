"""A global search: cool the swarm in stages, replace its worst particles, and quench."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrcc.diffusion.engine import Diffuser, Swarm
from torchrcc.diffusion.schedules import cooling

_STEPS_PER_STAGE = 5
_BIRTH_REACH = 0.1  # of the box's diameter


class Findings(NamedTuple):
    """The quenched swarm of the whole team, one particle a row. Lower merit is better."""

    points: np.ndarray
    merits: np.ndarray
    independent: np.ndarray  # the merits of the particles that were neither selected nor warm
    spread: float  # of the objective over the swarm, before cooling


def anneal(diffuser: Diffuser, data: Sequence[Tensor], cost: int, stages: int, warm: np.ndarray) -> Findings:
    """Search the box. The rows of `warm` start among the fresh particles."""
    engine, landscape = diffuser.engine, diffuser.landscape
    count, size = engine.particle_count(cost), len(landscape.lower)
    position = landscape.lower + (landscape.upper - landscape.lower) * engine.uniform(size, count)
    kept = engine.tensor(warm[engine.team.rank :: engine.team.size][: count // 16].T)
    position[:, : kept.shape[1]] = kept
    cold = position.new_zeros(count)
    swarm = diffuser.run(Swarm.born_at(position, _BIRTH_REACH * landscape.diameter), cold, 0, cost, data)
    spread = _spread(swarm.value)
    # Heat is shared among the coordinates, and the spread of a sum grows as the root of their number.
    hottest = engine.temperature * spread / math.sqrt(size)
    penalty = 10 * spread / math.sqrt(size)
    # Particles at the front of the swarm descend without noise or selection, as in a multistart.
    free = count // 4
    heated = (torch.arange(count, device=engine.device) >= free // 2).to(engine.dtype)
    for fraction in cooling(engine.schedule, stages, _STEPS_PER_STAGE):
        swarm = diffuser.run(swarm, hottest * fraction * heated, _STEPS_PER_STAGE, cost, data)
        swarm = _renew(diffuser, swarm, swarm.value + penalty * swarm.violation, free)
    swarm = diffuser.run(swarm, cold, 3 * _STEPS_PER_STAGE, cost, data)
    # A last few steps with no drift leave the particles on their constraints, so that values compare.
    swarm = diffuser.run(swarm._replace(step_size=swarm.step_size * 1e-3), cold, 3, cost, data)
    merit = (swarm.value + penalty * swarm.violation).nan_to_num(torch.inf, torch.inf)
    best = merit.argsort(stable=True)[:1024]
    rows = engine.gathered(torch.cat([swarm.position[:, best], merit[None, best]]).T)
    independent = engine.gathered(merit[count // 16 : free][:1024])
    return Findings(rows[:, :-1], rows[:, -1], independent, float(engine.gathered(spread[None])[0]))


def _spread(values: Tensor) -> Tensor:
    finite = torch.where(values.isfinite(), values, torch.nan)
    quantiles = finite.nanquantile(finite.new_tensor([0, 0.16, 0.84, 1])).nan_to_num(0.0)
    central, whole = (quantiles[2] - quantiles[1]) / 2, quantiles[3] - quantiles[0]
    return torch.where(central > 0, central, torch.where(whole > 0, whole, 1.0))


def _renew(diffuser: Diffuser, swarm: Swarm, merit: Tensor, free: int) -> Swarm:
    """Give the worst particles new places, drawn from the better ones; the first `free` take no part."""
    engine, landscape = diffuser.engine, diffuser.landscape
    order = free + merit[free:].nan_to_num(torch.inf, torch.inf).argsort(stable=True)
    births = len(order) // 4
    better = order[: len(order) // 2]

    def parents() -> Tensor:
        return better[(engine.uniform(births) ** 2 * len(better)).long().clamp_max(len(better) - 1)]

    base, first, second = parents(), parents(), parents()
    position = swarm.position
    shifted = position[:, base] + 0.7 * (position[:, first] - position[:, second])
    crossed = engine.uniform(len(position), births) < engine.uniform(births)
    children = torch.where(crossed, shifted, position[:, base])
    # The mean of many hot particles sees the funnel under a rugged surface.
    children[:, 0] = position[:, better].mean(1)
    children[:, 1] = position[:, order[: max(len(order) // 16, 1)]].mean(1)
    replaced = order[len(order) - births :]
    renewed = Swarm(*(part.clone() for part in swarm))
    renewed.position[:, replaced] = children.clamp(landscape.lower, landscape.upper)
    renewed.step_size[replaced] = swarm.step_size[base]
    renewed.reach[replaced] = _BIRTH_REACH * landscape.diameter
    lost = ~merit[:free].isfinite()
    fresh = landscape.lower + (landscape.upper - landscape.lower) * engine.uniform(len(position), free)
    renewed.position[:, :free] = torch.where(lost, fresh, position[:, :free])
    renewed.step_size[:free] = torch.where(lost, 0.0, swarm.step_size[:free])
    renewed.reach[:free] = torch.where(lost, _BIRTH_REACH * landscape.diameter, swarm.reach[:free])
    return renewed
