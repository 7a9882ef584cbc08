"""One step of the constrained diffusion (2.6), for all particles, with no host synchronisation.

    dX = −∇f dt − ∇gᵀλ dt + √T dB

λ also removes the noise's component normal to the constraints, so the Itô term ½ T Δg is the trace over
the tangent space. The relaxation rate τ is 1/dt: each step aims straight back at the constraints.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrcc.diffusion.landscape import Landscape
from torchrcc.diffusion.multipliers import Normals, Projection


class Particles(NamedTuple):
    """The last axis of each tensor is the particle."""

    position: Tensor
    values: Tensor  # the objective, then the constraints that are not linear
    jacobian: Tensor
    multipliers: Tensor  # λ·dt of the last step, which starts the next
    step_size: Tensor  # dt
    reach: Tensor  # the longest move allowed


def length_of(vectors: Tensor) -> Tensor:
    return (vectors * vectors).sum(0).sqrt()


def _slope(landscape: Landscape, jacobian: Tensor) -> Tensor:
    """Of the objective, in the coordinates that diffuse."""
    return length_of(jacobian[0] if landscape.grid is None else jacobian[0] * (landscape.grid == 0))


def start(landscape: Landscape, position: Tensor, reach: Tensor, data: Sequence[Tensor]) -> Particles:
    """Particles whose first drift is about `reach` long."""
    values, jacobian = landscape.linearise(position, *data)
    slope = _slope(landscape, jacobian)
    step_size = reach / torch.where(slope > 0, slope, 1.0)
    multipliers = position.new_zeros(len(landscape.equality), position.shape[1])
    return Particles(position, values, jacobian, multipliers, step_size, reach)


def violation(landscape: Landscape, particles: Particles) -> Tensor:
    """Each particle's distance from the feasible set, to first order."""
    normals = Normals(landscape, particles.jacobian[1:])
    return length_of(normals.breach(normals.distances(particles.position, particles.values[1:])))


def propose(
    landscape: Landscape,
    particles: Particles,
    noise: Tensor,
    temperature: Tensor,
    data: Sequence[Tensor],
    trace: str,
) -> tuple[Tensor, Tensor]:
    """The Euler–Maruyama move and its multipliers. `trace` is "probe", "exact" or "off"."""
    position, variance = particles.position, temperature * particles.step_size
    wish = variance.sqrt() * noise - particles.step_size * particles.jacobian[0]
    low, high = landscape.lower - position, landscape.upper - position
    if landscape.grid is not None:
        low, high = (torch.where(landscape.grid > 0, 0.0, end) for end in (low, high))
    normals = Normals(landscape, particles.jacobian[1:])
    if not normals.count:
        return wish.clamp(low, high), particles.multipliers
    distances = normals.distances(position, particles.values[1:])
    breach = normals.breach(distances)
    mended = (particles.reach / (length_of(breach) + normals.tiny)).clamp_max(1)
    distances = torch.where(breach == 0, distances, breach * mended)
    projection = Projection(normals, wish, low, high, particles.multipliers)
    projection.refine(distances)
    if trace != "off" and landscape.nonlinear_count:
        if trace == "probe":
            # The move is itself a random tangent probe: its second derivative has the mean T·dt·Δg.
            bend = landscape.curvature_over(position, particles.jacobian, projection.move, *data)
        else:
            axes = torch.eye(len(position), dtype=position.dtype, device=position.device)[:, :, None]
            bends = [landscape.curvature(position, projection.tangent(axis), *data) for axis in axes]
            bend = variance * torch.stack(bends).sum(0)
        # Beyond the move's own length a second-order term is no longer a correction.
        limit = length_of(projection.move) * normals.lengths
        distances = normals.bent(distances, (bend / 2).clamp(-limit, limit))
    for _ in range(1 if normals.count <= 2 else 2):
        projection.refine(distances)
    return projection.move, projection.multipliers


def step(
    landscape: Landscape,
    particles: Particles,
    noise: Tensor,
    temperature: Tensor,
    data: Sequence[Tensor],
    trace: str,
) -> Particles:
    """Move each particle whose linear model held over its move, and adapt its step size."""
    move, multipliers = propose(landscape, particles, noise, temperature, data, trace)
    tiny = torch.finfo(move.dtype).tiny ** 0.5
    shortened = move * (2 * particles.reach / (length_of(move) + tiny)).clamp_max(1)
    position = (particles.position + shortened).clamp(landscape.lower, landscape.upper)
    values, jacobian = landscape.linearise(position, *data)
    strain, length = _strain(landscape, particles, position, values, multipliers)
    accepted = strain <= 1.6  # false for NaN too

    growth = torch.where(accepted, (0.8 / strain.clamp_min(0.4)).clamp_min(0.6), 0.4)
    slope = _slope(landscape, particles.jacobian)
    # Drift may overshoot the box, since constraints absorb most of it; noise may not.
    widest = landscape.diameter**2 / len(position) / 16
    largest = (4 * landscape.diameter / (slope + tiny)).minimum(widest / (temperature + tiny))
    return Particles(
        position=torch.where(accepted, position, particles.position),
        values=torch.where(accepted, values, particles.values),
        jacobian=torch.where(accepted, jacobian, particles.jacobian),
        multipliers=torch.where(accepted, multipliers, 0.0),
        step_size=(particles.step_size * growth).minimum(largest),
        reach=torch.where(
            accepted,
            (2 * particles.reach).minimum(landscape.diameter / 2),
            (0.25 * length.nan_to_num(0.0)).maximum(0.01 * particles.reach),
        ),
    )


def _strain(
    landscape: Landscape, before: Particles, position: Tensor, values: Tensor, multipliers: Tensor
) -> tuple[Tensor, Tensor]:
    """How far the move outran its linear model, and the move's length.

    The strain is dt times the Lagrangian's curvature along the move (the flow is stable below 2) or, if
    larger, the growth of the violation relative to the move.
    """
    move = position - before.position
    length = length_of(move)
    precision = torch.finfo(move.dtype)
    tiny = precision.tiny**0.5
    remainder = values - before.values - (before.jacobian * move).sum(1)
    excess = before.step_size * (remainder[0] - 4 * precision.eps * values[0].abs())
    normals = Normals(landscape, before.jacobian[1:])
    if landscape.nonlinear_count:
        nonlinear = multipliers[len(landscape.linear.matrix) :]
        excess = excess + (nonlinear * remainder[1:] / normals.lengths).sum(0)
    strain = 2 * excess / (length * length + tiny)
    if normals.count:
        was = length_of(normals.breach(normals.distances(before.position, before.values[1:])))
        now = length_of(normals.breach(normals.distances(position, values[1:])))
        strain = strain.maximum(5 * (now - was - 16 * precision.eps) / (length + tiny))
    return torch.where(values[0].isfinite(), strain, torch.nan), length
