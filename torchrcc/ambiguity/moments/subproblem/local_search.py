"""Local optima of the pricing problems, for a fixed q, from many starts at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrcc.ambiguity.moments.subproblem.goal import MIXES, Goal, Role
from torchrcc.ambiguity.moments.subproblem.newton import (
    Aim,
    Atoms,
    DualFunction,
    Expansion,
    Newton,
    dot,
    snapped,
)
from torchrcc.ambiguity.moments.subproblem.settings import ATOM_STEP
from torchrcc.graph.capture import Captured

_ITERATIONS = 25  # twice what a smooth problem takes; the rest is for kinks
_INSET = 1e-5
# Numbers in the Hessians of the starts that move together. A step holds about twenty such tensors.
_TOGETHER = {"cpu": 1 << 22, "cuda": 1 << 25}
_HOPELESS = 100  # a start is this many of its next step's gains behind the best
_BLOCKED = 1e8  # the multiplier of a start that has found no way to meet its constraint
_LARGEST_MULTIPLIER = 1e12  # a larger estimate only says that the constraint has no slope


class Starts(NamedTuple):
    """[questions, starts]. Those with the role LEAST_Q come first."""

    z: Tensor
    places: Tensor
    roles: list[Role]  # the same for every question

    @staticmethod
    def joined(*groups: Starts) -> Starts:
        groups = tuple(sorted(groups, key=lambda group: group.roles[:1]))
        z, places, roles = zip(*groups, strict=True)
        return Starts(torch.cat(z, 1), torch.cat(places, 1), [role for part in roles for role in part])


class Ends(NamedTuple):
    z: Tensor
    settled: Tensor
    cornered: Tensor  # every coordinate that matters is on a bound
    passed: tuple[Tensor, ...] = ()  # points on the way that are worth keeping too


class _State(NamedTuple):
    atoms: Atoms
    barrier: Tensor
    settled: Tensor
    best_z: Tensor  # the best iterate that met the constraints
    best_value: Tensor


class LocalSearch:
    leaders = 4  # the best known points from which it starts
    apart = 0.1  # in z: starts that are nearer count as one

    def __init__(self, newton: Newton, check: Callable[[], None]) -> None:
        self.newton, self.check = newton, check
        self._step = Captured(self._stepped)

    def problem(self, goal: Goal, starts: Starts) -> tuple[Aim, DualFunction]:
        batch = goal.batch
        own = (table.gather(1, starts.places) for table in (batch.entries, batch.levels, batch.scales))
        mixes = self.newton.space.tensor(MIXES[starts.roles]).expand(len(starts.z), -1, -1, -1)
        entries, levels, scales = own
        bodies = starts.roles.count(Role.LEAST_Q)
        aim = Aim(batch.plan, entries, levels, scales, mixes, goal.low[:, None], goal.high[:, None], bodies)
        return aim, self.newton.dual_function(goal.duals, 2 * batch.margins[:, 0])

    def multipliers(self, goal: Goal, starts: Starts) -> Tensor:
        """Of each role's constraint, if the starts were optima; 1 where the slopes do not tell."""
        at = self.newton.begin(*self.problem(goal, starts), starts.z, 0.0)[1]
        free = (starts.z > goal.low[:, None] + _INSET) & (starts.z < goal.high[:, None] - _INSET)
        free |= ~(free & (at.normals[:, :, 0] != 0)).any(2, keepdim=True)
        ratio = _balance(at._replace(slope=at.slope * free, normals=at.normals * free[:, :, None]))[..., 0]
        return torch.where((ratio > 0) & (ratio < _LARGEST_MULTIPLIER), ratio, 1.0)

    def run(self, goal: Goal, starts: Starts) -> Ends:
        together = _TOGETHER["cpu" if starts.z.is_cpu else "cuda"] // self.newton.size**2
        z, settled, cornered = in_groups(self._run, goal, starts, together)
        return Ends(z, settled, cornered)

    def _run(self, goal: Goal, starts: Starts) -> tuple[Tensor, Tensor, Tensor]:
        self.check()
        aim, dual = self.problem(goal, starts)
        local, at = self.newton.begin(aim, dual, starts.z, _INSET)
        size = (at.slope.norm(dim=2) + at.hessian.abs().amax((2, 3))).clamp(1e-9, 1e9)
        # With no multiplier, the first step would leap past the role's constraint, perhaps onto a plateau.
        binding = at.constraints.abs() < 0.05 * at.normals.norm(dim=3)
        binding[..., 0] |= dot(at.normals[:, :, 0], at.slope) < 0
        slacks, barrier = (-at.constraints).clamp_min(_INSET), 1e-6 * size
        atoms = self.newton.atoms(aim, local, slacks, _balance(at) * binding, barrier, 0.03 * size)
        state = _State(atoms, barrier, torch.zeros_like(binding[..., 0]), local.z, size + torch.inf)
        rivals = self.newton.space.tensor(np.equal.outer(starts.roles, starts.roles))
        for _ in range(_ITERATIONS):
            self.check()
            state, done = self._step(aim, dual, size, rivals, state)
            if done:
                break
        z, slope = snapped(aim, state.atoms.local.z), state.atoms.local.slopes[:, :, 0]
        # A search that jams on a kink may end just outside, and must not lose what it passed on the way.
        outside = self.newton.begin(aim, dual, z, 0.0)[1].constraints.amax(2) > 0
        z = torch.where((outside & ~state.settled & state.best_value.isfinite())[..., None], state.best_z, z)
        idle = (slope == 0) & ~state.atoms.local.loss_hessian.any(3)
        return z, state.settled, (idle | (z == aim.low) | (z == aim.high)).all(2)

    def _stepped(
        self, aim: Aim, dual: DualFunction, size: Tensor, rivals: Tensor, state: _State
    ) -> tuple[_State, Tensor]:
        """Also says whether every start has settled, or is too far behind one of its `rivals` to matter."""
        atoms, barrier, _, best_z, best_value = state
        system = self.newton.system(aim, dual, atoms, barrier, 0 * barrier)
        at, move = system.at, system.step[..., : self.newton.size]
        better = (at.constraints.amax(2) <= 0) & (at.value < best_value)
        best_z = torch.where(better[..., None], atoms.local.z, best_z)
        best_value = at.value.where(better, best_value)
        gain = dot(at.slope, move).abs() + dot(atoms.multipliers[..., : self.newton.rows], atoms.slacks)
        held = (atoms.damping + atoms.ridge.diagonal(0, 2, 3).sum(2)) * move.norm(dim=2)
        settled = (gain < 1e-9 * size) & (at.constraints.amax(2) <= 0) & (held < 1e-5 * size)
        best = torch.where(rivals & settled[:, None], at.value[:, None], torch.inf).amin(2)
        behind = (_HOPELESS * gain < at.value - best) & (atoms.damping < size)
        blocked = (atoms.multipliers[..., 0] > _BLOCKED * size) & (at.constraints[..., 0] > 0)
        atoms, accepted = self.newton.advanced(aim, dual, atoms, system, 1.0 * ~settled, barrier, 1e-7 * size)
        barrier = torch.where(accepted, 0.05 * barrier, barrier).maximum(ATOM_STEP.final_barrier * size)
        return _State(atoms, barrier, settled, best_z, best_value), (settled | behind | blocked).all()


def in_groups(
    search: Callable[[Goal, Starts], tuple[Tensor, ...]], goal: Goal, starts: Starts, most: int
) -> list[Tensor]:
    """`search` from at most `most` starts at a time, or from one. Its results begin [questions, starts]."""
    (questions, count), most, rows = starts.places.shape, max(most, 1), []
    if questions * count <= most:
        return list(search(goal, starts))
    for some in torch.arange(questions, device=starts.z.device).split(max(most // count, 1)):
        groups = (slice(first, first + most) for first in range(0, count, most))
        parts = [
            search(goal.take(some), Starts(starts.z[some, own], starts.places[some, own], starts.roles[own]))
            for own in groups
        ]
        rows.append([torch.cat(column, 1) for column in zip(*parts, strict=True)])
    return [torch.cat(column) for column in zip(*rows, strict=True)]


def _balance(at: Expansion) -> Tensor:
    return (at.slope.norm(dim=2, keepdim=True) / (at.normals.norm(dim=3) + 1e-300)).clamp_max(
        _LARGEST_MULTIPLIER
    )
