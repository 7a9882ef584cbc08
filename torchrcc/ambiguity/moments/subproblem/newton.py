"""A primal-dual Newton step for every atom of every question at once: min ℓ(z) subject to c(z) ≤ 0, in a box.

ℓ and the first constraint are mixes of q and of the loss's shortfall; the other constraints are the
support's. Tensors begin [questions, atoms]. Each atom has its own damping, which rises where its quadratic
model fails (at a kink, a step or NaN). Nothing here waits for the host.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrcc.ambiguity.losses import Losses
from torchrcc.ambiguity.moments.subproblem.functions import hessian_from
from torchrcc.ambiguity.moments.subproblem.pieces import by_atoms, look
from torchrcc.ambiguity.moments.subproblem.settings import ATOM_STEP
from torchrcc.ambiguity.moments.subproblem.space import ScenarioSpace
from torchrcc.ambiguity.undefined import as_finite, stand_in

_TINY = 1e-300  # added to a divisor that may be 0


class Aim(NamedTuple):
    plan: Tensor
    entries: Tensor
    levels: Tensor
    scales: Tensor
    mixes: Tensor  # see `goal.MIXES`
    low: Tensor
    high: Tensor
    bodies: int  # the first so many atoms of each question do not depend on the loss


class DualFunction(NamedTuple):
    """q, and how far the level has risen, for each question."""

    square: Tensor
    custom: Tensor
    rise: Tensor


class Local(NamedTuple):
    """The functions that are not polynomials: the excess, the moment functions, and the support's rows."""

    z: Tensor
    values: Tensor
    slopes: Tensor
    loss_hessian: Tensor
    side_hessian: Tensor  # with the weights that they had in the Lagrangian


class Atoms(NamedTuple):
    local: Local
    slacks: Tensor  # of the constraints
    multipliers: Tensor  # of the constraints, the lower bounds and the upper bounds
    damping: Tensor
    ridge: Tensor  # the curvature of the kinks that were met lately


class Expansion(NamedTuple):
    lifted: Tensor
    value: Tensor
    slope: Tensor
    constraints: Tensor
    normals: Tensor
    weights: Tensor  # of `Local.values` in the Lagrangian
    rough_hessian: Tensor  # of that part of the Lagrangian
    hessian: Tensor


class System(NamedTuple):
    at: Expansion
    rise: Tensor
    gaps: Tensor  # the slacks, and the room to each bound
    curvature: Tensor
    inverse: Tensor  # of the KKT matrix
    step: Tensor  # the move, and then the constraints' new multipliers


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[..., None, :]).sum(-1)


def dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1)


def bounded_excess(losses: Tensor, levels: Tensor, scales: Tensor) -> Tensor:
    """(loss − level) / scale, no larger in size than the stand-in for infinity, which NaN gets."""
    far = stand_in(losses.dtype)
    return as_finite((losses - levels) / scales).clamp(-far, far)


class Newton:
    def __init__(self, losses: Losses, space: ScenarioSpace) -> None:
        self.losses, self.space, self.functions = losses, space, space.functions
        self.size, self.customs = space.size, self.functions.custom_count
        self.rows = 1 + self.functions.side_count - self.customs
        self._side_scale = pad(space.support_scale, (self.customs, 0), value=1.0)
        self._identity = torch.eye(self.size, dtype=torch.float64, device=self.functions.device)
        self._shifts = self._identity.new_tensor(ATOM_STEP.shifts)[:, None, None]

    def dual_function(self, duals: Tensor, rise: Tensor) -> DualFunction:
        raw, count = self.space.raw_duals(duals), len(self.functions.first)
        return DualFunction(self.functions.square(raw[:, :count]), raw[:, count:], rise)

    def local(self, aim: Aim, z: Tensor, side_weights: Tensor) -> Local:
        functions = self.functions
        value, slope, hessian = self._excess(aim, z[:, aim.bodies :])
        values, slopes = pad(value, (aim.bodies, 0))[..., None], pad(slope, (0, 0, aim.bodies, 0))[:, :, None]
        side_hessian = z.new_zeros(*z.shape[:2], 1, 1)
        if functions.side_count:
            sides = as_finite(functions.sides(z) / self._side_scale)
            values = torch.cat([values, sides], 2)
            slopes = torch.cat([slopes, functions.side_jacobian(z) / self._side_scale[:, None]], 2)
            (side_hessian,) = by_atoms(
                self._side_hessian, self.size * (self.size + functions.side_count), z, side_weights
            )
        return Local(z, values, slopes, pad(hessian, (0, 0, 0, 0, aim.bodies, 0)), side_hessian)

    def _side_hessian(self, z: Tensor, side_weights: Tensor) -> tuple[Tensor]:
        points, steps = self.functions.stencil(z)
        weights = (side_weights / self._side_scale)[:, :, None].expand(-1, -1, points.shape[2], -1)
        return (hessian_from(self.functions.side_slope(points, weights), steps),)

    def _excess(self, aim: Aim, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        flat = z.new_zeros(*z.shape[:2], 1, 1)
        if not z.shape[1]:
            return flat[..., 0, 0], z, flat
        own = (part[:, aim.bodies :] for part in (aim.entries, aim.levels, aim.scales))
        points = 1 if self.losses.linear_in_scenario else 1 + self.size
        numbers = points * (self.size + self.losses.count)
        excess, slope, hessian = by_atoms(partial(self._own_excess, aim.plan), numbers, z, *own)
        return excess, slope, hessian

    def _own_excess(
        self, plan: Tensor, z: Tensor, entries: Tensor, levels: Tensor, scales: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        flat = z.new_zeros(*z.shape[:2], 1, 1)
        points, steps = (z[:, :, None], None) if self.losses.linear_in_scenario else self.functions.stencil(z)
        shape = points.shape[:3]
        own = entries[..., None].expand(shape).flatten()
        values, slopes = self.losses.own(plan, self.functions.scenarios(points), own)
        excess = bounded_excess(values.reshape(shape)[..., 0], levels, scales)
        slopes = (
            self.functions.in_z(slopes, shape) * ((excess < stand_in(excess.dtype)) / scales)[..., None, None]
        )
        return excess, slopes[:, :, 0], flat if steps is None else hessian_from(slopes, steps)

    def weights(self, aim: Aim, dual: DualFunction, multipliers: Tensor) -> tuple[Tensor, Tensor]:
        """Of q in the Lagrangian, and of `Local.values`."""
        mix = aim.mixes[:, :, 0] + multipliers[..., :1] * aim.mixes[:, :, 1]
        parts = [-mix[..., 1:], mix[..., :1] * dual.custom[:, None], multipliers[..., 1 : self.rows]]
        return mix[..., 0], torch.cat(parts, 2)

    def expansion(self, aim: Aim, dual: DualFunction, local: Local, multipliers: Tensor) -> Expansion:
        lifted, supports = self.functions.lifted(local.z), slice(1 + self.customs, None)
        half = lifted @ dual.square
        q, q_slope = dot(half, lifted), 2 * half @ self.functions.slope
        if self.customs:
            q = q + dot(local.values[..., 1 : supports.start], dual.custom[:, None])
            q_slope = q_slope + times(local.slopes[:, :, 1 : supports.start].mT, dual.custom[:, None])
        mixed = times(aim.mixes, torch.stack([q, dual.rise[:, None] - local.values[..., 0]], 2))
        slopes = aim.mixes @ torch.stack([q_slope, -local.slopes[:, :, 0]], 2)
        first = torch.where(aim.mixes[:, :, 1].any(2), mixed[..., 1], -1.0)
        q_weight, weights = self.weights(aim, dual, multipliers)
        rough = weights[..., :1, None] * local.loss_hessian + local.side_hessian
        if self.functions.host.plain:
            q_hessian = 2 * dual.square[:, 1:, 1:]
        else:
            q_hessian = 2 * self.functions.slope.T @ dual.square @ self.functions.slope
        return Expansion(
            lifted,
            mixed[..., 0],
            slopes[:, :, 0],
            torch.cat([first[..., None], local.values[..., supports]], 2),
            torch.cat([slopes[:, :, 1:], local.slopes[:, :, supports]], 2),
            weights,
            rough,
            rough + q_weight[..., None, None] * q_hessian[:, None],
        )

    def begin(self, aim: Aim, dual: DualFunction, z: Tensor, inset: float) -> tuple[Local, Expansion]:
        """At `z`, moved off the bounds by `inset`, with no multipliers yet."""
        gap = inset * (aim.high - aim.low).clamp_max(1)
        none = z.new_zeros(*z.shape[:2], self.rows)
        local = self.local(
            aim, z.clamp(aim.low + gap, aim.high - gap), self.weights(aim, dual, none)[1][..., 1:]
        )
        return local, self.expansion(aim, dual, local, none)

    def atoms(
        self, aim: Aim, local: Local, slacks: Tensor, least: Tensor, barrier: Tensor, damping: Tensor
    ) -> Atoms:
        """Centred for `barrier`, but with the constraints' multipliers at `least` or more."""
        multipliers = (barrier[..., None] / _gaps(aim, local.z, slacks)).maximum(
            pad(least, (0, 2 * self.size))
        )
        return Atoms(local, slacks, multipliers, damping, local.z.new_zeros(*local.z.shape, self.size))

    def system(self, aim: Aim, dual: DualFunction, atoms: Atoms, barrier: Tensor, give: Tensor) -> System:
        """The first constraint may be violated by `give` times its multiplier."""
        at, rows = self.expansion(aim, dual, atoms.local, atoms.multipliers), self.rows
        gaps = _gaps(aim, atoms.local.z, atoms.slacks)
        stiffness, pushes = atoms.multipliers / gaps, barrier[..., None] / gaps
        (below, above), (up, down) = stiffness[..., rows:].chunk(2, 2), pushes[..., rows:].chunk(2, 2)
        diagonal = below + above + atoms.damping[..., None] + ~self.functions.movable
        curvature = at.hessian + atoms.ridge + torch.diag_embed(diagonal)
        curvature = curvature + self._shift(curvature, at, stiffness[..., :rows], atoms.damping)
        compliance = (
            1 / stiffness[..., :rows] + pad(give[..., None], (0, rows - 1)) + ATOM_STEP.least_compliance
        )
        matrix = torch.cat(
            [
                torch.cat([curvature, at.normals.mT], 3),
                torch.cat([at.normals, -torch.diag_embed(compliance)], 3),
            ],
            2,
        )
        residual = at.constraints + atoms.slacks + barrier[..., None] / atoms.multipliers[..., :rows]
        right = torch.cat([(up - down) * self.functions.movable - at.slope, -residual], 2)
        (inverse,) = by_atoms(_inverse, self.size**2, matrix)
        return System(at, dual.rise, gaps, curvature, inverse, times(inverse, right))

    def _shift(self, curvature: Tensor, at: Expansion, stiffness: Tensor, damping: Tensor) -> Tensor:
        """What makes each Hessian positive definite along its active constraints."""
        size = at.hessian.abs().sum(3).amax(2)  # no eigenvalue is larger
        stiffest = ATOM_STEP.stiffest * (1 + size[..., None]) / (at.normals.square().sum(3) + _TINY)
        stiffness = stiffness.minimum(stiffest)
        condensed = curvature + at.normals.mT @ (stiffness[..., None] * at.normals)
        shifts = self._shifts * damping
        (fails,) = by_atoms(self._indefinite, len(shifts) * self.size**2, condensed, shifts.movedim(0, 2))
        return torch.where(fails.movedim(2, 0), size, shifts).amin(0)[..., None, None] * self._identity

    def _indefinite(self, matrices: Tensor, shifts: Tensor) -> tuple[Tensor]:
        """Whether each matrix still is, after each of its shifts."""
        shifted = matrices[:, :, None] + shifts[..., None, None] * self._identity
        return (torch.linalg.cholesky_ex(shifted).info > 0,)

    def advanced(
        self,
        aim: Aim,
        dual: DualFunction,
        atoms: Atoms,
        system: System,
        length: Tensor,
        barrier: Tensor,
        least_damping: Tensor,
    ) -> tuple[Atoms, Tensor]:
        """The atoms after `length` of the system's step, and which moved. `dual` is the new one."""
        old, rows = atoms.local, self.rows
        look(old.z)
        wanted, aimed = system.step.nan_to_num(0.0, 0.0, 0.0).split([self.size, rows], 2)
        # No atom goes farther than its own scale.
        reach = 1 + ATOM_STEP.reach * old.z.abs().amax(2)
        length = length.minimum(reach / (wanted.abs().amax(2) + _TINY))[..., None]
        move = _held_back(
            length * wanted * self.functions.movable,
            system,
            aim.mixes[:, :, 1, 1] * (system.rise - dual.rise)[:, None],
        )
        changes = torch.cat([wanted, -wanted], 2)
        pushes = (barrier[..., None] - atoms.multipliers[..., rows:] * changes) / system.gaps[..., rows:]
        multipliers = atoms.multipliers.lerp(torch.cat([aimed, pushes], 2), length)
        multipliers = multipliers.maximum(ATOM_STEP.kept * atoms.multipliers)
        multipliers = multipliers.clamp(ATOM_STEP.least_multiplier, ATOM_STEP.most_multiplier)
        slacks = (
            atoms.slacks
            + length * (barrier[..., None] - atoms.slacks * aimed) / atoms.multipliers[..., :rows]
        )
        slacks = slacks.maximum(ATOM_STEP.kept * atoms.slacks).clamp_min(ATOM_STEP.least_slack)
        new = self.local(
            aim, (old.z + move).clamp(aim.low, aim.high), self.weights(aim, dual, multipliers)[1][..., 1:]
        )

        energy = dot(times(system.curvature, move), move).abs() / (length[..., 0] + _TINY)
        accepted, ridge = self._verdict(aim, system.at, old, new, move, energy)
        stiffer = ATOM_STEP.damping_rise * (energy / (dot(move, move) + _TINY)).maximum(atoms.damping)
        softer = (ATOM_STEP.damping_fall * atoms.damping).maximum(least_damping)
        damping = torch.where(accepted, softer, stiffer.clamp_max(ATOM_STEP.most_damping))

        def either(after: Tensor, before: Tensor) -> Tensor:
            return torch.where(accepted.reshape(accepted.shape + (1,) * (after.dim() - 2)), after, before)

        local = Local(*map(either, new, old))
        moved = either(slacks, atoms.slacks), either(multipliers, atoms.multipliers)
        return Atoms(local, *moved, damping, ATOM_STEP.ridge_decay * atoms.ridge + ridge), accepted

    def _verdict(
        self, aim: Aim, at: Expansion, old: Local, new: Local, move: Tensor, energy: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Whether the quadratic model held over each move, and the secant curvature of a kink that it met."""
        overrun = new.values - old.values - times(old.slopes, move)
        bend = (at.rough_hessian * move[:, :, None]).sum(3)
        error = dot(at.weights, overrun) - dot(bend, move) / 2
        noise = ATOM_STEP.noise * (1 + at.value.abs() + at.weights.abs().sum(2))
        beyond = torch.cat([-aim.mixes[:, :, 1, 1:] * overrun[..., :1], overrun[..., 1 + self.customs :]], 2)
        reach = at.normals.norm(dim=3) * move.norm(dim=2, keepdim=True)
        ends = at.constraints + times(at.normals, move) + beyond
        mispredicted = beyond > ATOM_STEP.unforeseen_rise * reach + at.constraints.abs()
        crossed = ((ends > ATOM_STEP.outside) & mispredicted).any(2)
        # Beyond a kink the loss may have no slope that leads back to the level.
        slope, turn = new.slopes[:, :, 0], (new.slopes - old.slopes)[:, :, 0].norm(dim=2)
        regained = dot(slope, torch.where(slope > 0, aim.high, aim.low) - new.z)
        stranded = (ends[..., 0] > regained) & (turn > ATOM_STEP.kink * old.slopes[:, :, 0].norm(dim=2))
        crossed |= stranded & (aim.mixes[:, :, 1, 1] > 0)
        accepted = (error <= noise + energy + ATOM_STEP.lost_gain * dot(at.slope, move).abs()) & ~crossed
        unforeseen = times((new.slopes - old.slopes).mT, at.weights) - bend
        along = dot(unforeseen, move)
        weight = torch.where(along > (ATOM_STEP.kink * energy).maximum(noise), 1 / along, 0.0)
        return accepted, (weight[..., None] * unforeseen)[..., None] * unforeseen[:, :, None]


def _inverse(matrices: Tensor) -> tuple[Tensor]:
    return (torch.linalg.inv_ex(matrices).inverse.nan_to_num(0.0, 0.0, 0.0),)


def _gaps(aim: Aim, z: Tensor, slacks: Tensor) -> Tensor:
    least = ATOM_STEP.least_room
    return torch.cat([slacks, (z - aim.low).clamp_min(least), (aim.high - z).clamp_min(least)], 2)


def _held_back(move: Tensor, system: System, fall: Tensor) -> Tensor:
    """Short of the bounds, entry by entry, and then short enough not to overshoot the constraints."""
    at, rows = system.at, system.at.constraints.shape[2]
    below, above = ((1 - ATOM_STEP.kept) * system.gaps[..., rows:]).chunk(2, 2)
    clipped = move.clamp(-below, above)
    room = (pad(fall[..., None], (0, rows - 1)) - at.constraints).clamp_min(0)
    overshoot = ATOM_STEP.overshoot * at.normals.norm(dim=3) * move.norm(dim=2, keepdim=True).clamp_max(1)
    allowed = room + overshoot
    rises = times(at.normals, clipped)
    return clipped * torch.where(rises > allowed, allowed / rises, 1.0).amin(2, keepdim=True)


def snapped(aim: Aim, z: Tensor) -> Tensor:
    """Each coordinate that the barrier alone holds off a bound is put on it."""
    near = ATOM_STEP.on_bound
    return torch.where(z - aim.low < near, aim.low, torch.where(aim.high - z < near, aim.high, z))
