"""A global search: cool the swarm in stages, replace its worst particles, and quench."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrcc.diffusion.metropolis import jumped, on_grid
from torchrcc.diffusion.schedules import cooling
from torchrcc.diffusion.swarm import Diffuser, Swarm

_STEPS_PER_STAGE = 5
_BIRTH_REACH = 0.1  # of the box's diameter
_LARGE_VIOLATION = 0.005  # a distance in the unit box


class Findings(NamedTuple):
    """The quenched swarm, one particle a row. Lower merit is better."""

    points: np.ndarray
    merits: np.ndarray
    safest: np.ndarray  # of each rank, the best particle if meeting the constraints counts far more
    independent: np.ndarray  # the particles that were neither selected nor warm; the last column is the merit
    spread: float  # of the objective over the swarm, before cooling

    @staticmethod
    def joined(parts: Sequence[Findings]) -> Findings:
        points, merits, safest, independent = map(np.concatenate, [*zip(*parts, strict=True)][:-1])
        return Findings(points, merits, safest, independent, parts[0].spread)


def anneal(diffuser: Diffuser, data: Sequence[Tensor], cost: int, stages: int, warm: np.ndarray) -> Findings:
    """This rank's share of a search of the box. The rows of `warm` start among the fresh particles."""
    engine, landscape = diffuser.engine, diffuser.landscape
    size = len(landscape.lower)
    count = engine.particle_count(cost, size)
    position = _scattered(diffuser, count)
    kept = engine.tensor(warm[engine.team.rank :: engine.team.size][: count // 16].T)
    position[:, : kept.shape[1]] = on_grid(landscape, kept)
    cold = position.new_zeros(count)
    swarm = Swarm.born_at(position, _BIRTH_REACH * landscape.diameter)
    swarm.reach[: kept.shape[1]] *= 0.01  # a first long move would throw them out of their basins
    swarm = diffuser.run(swarm, cold, 0, cost, data)
    middle, spread = _middle_and_spread(swarm.value)
    # Heat is shared among the coordinates, and the spread of a sum grows as the root of their number.
    hottest = engine.temperature * spread / math.sqrt(size)
    # Particles at the front of the swarm descend without noise or selection, as in a multistart.
    free = count // 4
    heated = (torch.arange(count, device=engine.device) >= free // 2).to(engine.dtype)
    is_free = torch.arange(count, device=engine.device) < free
    young, births = torch.zeros_like(is_free), (count - free) // 4
    for stage, fraction in enumerate(cooling(engine.schedule, stages, _STEPS_PER_STAGE)):
        swarm = diffuser.run(swarm, hottest * fraction * heated, _STEPS_PER_STAGE, cost, data)
        judge = partial(_merits, _penalty(swarm, middle, spread))
        swarm = jumped(diffuser, swarm, hottest * fraction * heated, judge, cost, data)
        merit = judge(swarm)
        swarm = _with_lost_reborn(diffuser, swarm, is_free & merit.isinf())
        # Until late the free particles, the warm among them, have no offspring: each search finds its own
        # way.
        barren = is_free & (stage < 0.6 * stages)
        better = torch.where(barren, torch.inf, merit).argsort(stable=True)[: 2 * births]
        offspring, base = _offspring(diffuser, swarm.position, better, births)
        # A child has two stages in which to descend, before it is judged.
        replaced = torch.where(is_free | young, -torch.inf, merit).argsort(stable=True)[count - births :]
        swarm = _renew(diffuser, swarm, replaced, offspring, swarm.step_size[base])
        young = torch.zeros_like(young).index_fill(0, replaced, True)
    swarm = diffuser.run(swarm, cold, 3 * _STEPS_PER_STAGE, cost, data)
    # A last few steps with no drift leave the particles on their constraints, so that values compare.
    swarm = diffuser.run(swarm._replace(step_size=swarm.step_size * 1e-3), cold, 3, cost, data)
    penalty = _penalty(swarm, middle, spread)
    merit = _merits(penalty, swarm)
    best = merit.argsort(stable=True)[:1024]
    strict = _merits(penalty, swarm._replace(violation=100 * swarm.violation))
    safest = swarm.position.T[strict.argmin()[None]]
    unselected = torch.cat([swarm.position, merit[None]]).T[count // 16 : free][:1024]
    parts = swarm.position.T[best], merit[best], safest, unselected
    points, merits, safest_row, independent = (part.to("cpu", torch.float64).numpy() for part in parts)
    return Findings(points, merits, safest_row, independent, float(spread))


def _middle_and_spread(values: Tensor) -> tuple[Tensor, Tensor]:
    finite = torch.where(values.isfinite(), values, torch.nan)
    least, low, middle, high, most = finite.nanquantile(
        finite.new_tensor([0, 0.16, 0.5, 0.84, 1])
    ).nan_to_num(0.0)
    return middle, torch.where(high > low, (high - low) / 2, torch.where(most > least, most - least, 1.0))


def _penalty(swarm: Swarm, middle: Tensor, spread: Tensor) -> Tensor:
    """Far below the box's usual values the objective is steeper, and breaking a constraint gains more."""
    depth = middle - swarm.value.kthvalue(len(swarm.value) // 8 + 1).values
    return 10 * spread.maximum(depth / 2) / math.sqrt(len(swarm.position))


def _merits(penalty: Tensor, swarm: Swarm) -> Tensor:
    # A small violation is a move's leftover. A large one is a particle that gains by staying outside.
    charged = swarm.violation * (1 + swarm.violation / _LARGE_VIOLATION)
    return (swarm.value + penalty * charged).nan_to_num(torch.inf, torch.inf)


def _renew(diffuser: Diffuser, swarm: Swarm, replaced: Tensor, offspring: Tensor, step_size: Tensor) -> Swarm:
    landscape = diffuser.landscape
    renewed = Swarm(*(part.clone() for part in swarm))
    renewed.position[:, replaced] = on_grid(landscape, offspring.clamp(landscape.lower, landscape.upper))
    renewed.step_size[replaced] = step_size
    renewed.reach[replaced] = _BIRTH_REACH * landscape.diameter
    return renewed


def _scattered(diffuser: Diffuser, count: int) -> Tensor:
    lower, upper = diffuser.landscape.lower, diffuser.landscape.upper
    return on_grid(diffuser.landscape, lower + (upper - lower) * diffuser.engine.uniform(len(lower), count))


def _offspring(diffuser: Diffuser, position: Tensor, better: Tensor, births: int) -> tuple[Tensor, Tensor]:
    """New places drawn from the `better` particles, the best first, and each one's main parent."""
    engine, size = diffuser.engine, len(position)

    def parents() -> Tensor:
        return better[(engine.uniform(births) ** 2 * len(better)).long().clamp_max(len(better) - 1)]

    base, first, second = parents(), parents(), parents()
    kind, draws = engine.uniform(births), engine.uniform(size, births)
    # A difference of two particles follows valleys in any direction; a copy joins good parts of two plans.
    donor = torch.where(
        kind < 0.4, position[:, base] + 0.7 * (position[:, first] - position[:, second]), position[:, first]
    )
    crossed = torch.where(draws < engine.uniform(births), donor, position[:, base])
    # Drawing a coordinate or two afresh finds what the whole swarm has lost.
    redrawn = torch.where(
        draws <= draws.amin(0) + 0.5 / size, _scattered(diffuser, births), position[:, base]
    )
    offspring = torch.where(kind < 0.7, crossed, redrawn)
    # The mean of many hot particles sees the funnel under a rugged surface.
    offspring[:, 0] = position[:, better].mean(1)
    offspring[:, 1] = position[:, better[: max(len(better) // 8, 1)]].mean(1)
    return offspring, base


def _with_lost_reborn(diffuser: Diffuser, swarm: Swarm, lost: Tensor) -> Swarm:
    fresh = Swarm.born_at(_scattered(diffuser, len(lost)), _BIRTH_REACH * diffuser.landscape.diameter)
    return Swarm(*(torch.where(lost, new, old) for new, old in zip(fresh, swarm, strict=True)))
