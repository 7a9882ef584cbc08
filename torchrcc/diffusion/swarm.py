"""Moves a swarm through the stages of a search, in chunks, and reports on it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchrcc.diffusion import step as langevin
from torchrcc.diffusion.compiling import ParticleKernel
from torchrcc.diffusion.engine import Engine
from torchrcc.diffusion.events import SwarmProgress
from torchrcc.diffusion.landscape import Landscape
from torchrcc.graph.kernel import padded_count
from torchrcc.graph.scalars import NotCompilable

# Numbers in the largest tensor of one chunk: a CPU wants it in cache, a GPU wants to be kept busy.
_CPU_CHUNK, _GPU_CHUNK = 1 << 20, 1 << 25
_NOISE_AT_ONCE = 1 << 20


class Swarm(NamedTuple):
    """What is kept of the particles between stages. `value` is infinite where the model is NaN."""

    position: Tensor
    reach: Tensor
    step_size: Tensor  # 0 for a newborn particle, which sizes its own
    value: Tensor
    violation: Tensor

    @staticmethod
    def born_at(position: Tensor, reach: float | Tensor) -> Swarm:
        zero = position.new_zeros(position.shape[1])
        return Swarm(position, zero + reach, zero, zero + torch.inf, zero + torch.inf)


def _chunk_size(device: torch.device, count: int, cost: int) -> int:
    """A power of two of equal chunks, so that the usual swarm meets one shape."""
    affordable = (_CPU_CHUNK if device.type == "cpu" else _GPU_CHUNK) // cost
    # Below 128 particles, starting each operation costs more than the cache saves.
    affordable = max(affordable, min(4 * affordable, 128), 16)
    return -(-count // padded_count(-(-count // affordable)))


_FIELDS = len(langevin.Particles._fields)


def _start(
    landscape: Landscape, position: Tensor, reach: Tensor, step_size: Tensor, *data: Tensor
) -> Sequence[Tensor]:
    particles = langevin.start(landscape, position, reach, data)
    return particles._replace(step_size=torch.where(step_size > 0, step_size, particles.step_size))


def _step(landscape: Landscape, trace: str, *tensors: Tensor) -> Sequence[Tensor]:
    noise, temperature, *data = tensors[_FIELDS:]
    return langevin.step(landscape, langevin.Particles(*tensors[:_FIELDS]), noise, temperature, data, trace)


def _finish(landscape: Landscape, *tensors: Tensor) -> Sequence[Tensor]:
    particles = langevin.Particles(*tensors[:_FIELDS])
    valid = particles.values[0].isfinite() & ~particles.values.isnan().any(0)
    violation = langevin.violation(landscape, particles).nan_to_num(torch.inf, torch.inf)
    return torch.where(valid, particles.values[0], torch.inf), violation


class Diffuser:
    """Moves swarms over one landscape."""

    def __init__(self, engine: Engine, landscape: Landscape, name: str) -> None:
        self.engine, self.landscape, self.name = engine, landscape, name
        self._start = ParticleKernel(partial(_start, landscape))
        self._step = ParticleKernel(partial(_step, landscape, engine.trace), carried=_FIELDS)
        self._finish = ParticleKernel(partial(_finish, landscape))
        self._compilable = True

    def run(
        self,
        swarm: Swarm,
        temperature: Tensor,
        steps: int,
        cost: int,
        shared: Sequence[Tensor] = (),
        own: Sequence[Tensor] = (),
    ) -> Swarm:
        """One stage. `temperature` and each tensor of `own` have a last axis over the particles."""
        count = swarm.position.shape[1]
        size = _chunk_size(self.engine.device, count, cost)
        compiling = self.engine.compiles(self.name, count, self.landscape.translated)
        parts = []
        for first in range(0, count, size):
            self.engine.check()
            span = slice(first, first + size)
            chunk, data = Swarm(*(part[..., span] for part in swarm)), [tensor[..., span] for tensor in own]
            parts.append(self._run_chunk(chunk, temperature[span], steps, shared, data, compiling))
        swarm = Swarm(*(torch.cat(pieces, -1) for pieces in zip(*parts, strict=True)))
        self.engine.steps_taken[self.name] += steps
        self._report(swarm, temperature)
        return swarm

    def _run_chunk(
        self,
        swarm: Swarm,
        temperature: Tensor,
        steps: int,
        shared: Sequence[Tensor],
        own: Sequence[Tensor],
        compiling: bool,
    ) -> Swarm:
        def call(kernel: ParticleKernel, *state: Tensor) -> Sequence[Tensor]:
            tensors = (*state, *shared, *own)
            varies = [True] * len(state) + [False] * len(shared) + [True] * len(own)
            # On a GPU each compilation takes a minute, which only the step repays.
            if compiling and self._compilable and (kernel is self._step or tensors[0].is_cpu):
                try:
                    return kernel.run(tensors, varies, compiling=True)
                except NotCompilable as reason:
                    self._compilable = False
                    self.engine.explain_eager(reason)
            # A recording would take the model apart again.
            recorded = not (self.landscape.translated and tensors[0].is_cpu)
            return kernel.run(tensors, varies, compiling=False, recorded=recorded)

        state = call(self._start, swarm.position, swarm.reach, swarm.step_size)
        at_once = max(_NOISE_AT_ONCE // swarm.position.numel(), 1)
        for first in range(0, steps, at_once):
            self.engine.check()
            noise = self.engine.noise(min(at_once, steps - first), *swarm.position.shape)
            state = call(self._step, *state, noise, temperature)
        particles = langevin.Particles(*state)
        value, violation = call(self._finish, *particles)
        return Swarm(particles.position, particles.reach, particles.step_size, value, violation)

    def _report(self, swarm: Swarm, temperature: Tensor) -> None:
        if self.engine.listen is None:
            return
        lower, upper = self.landscape.lower, self.landscape.upper
        median = swarm.violation.median()
        best = torch.where(swarm.violation <= median, swarm.value, torch.inf).min()
        self.engine.listen(
            SwarmProgress(
                search=self.name,
                step=self.engine.steps_taken[self.name],
                temperature=float(temperature.mean()),
                best_value=float(best),
                violation=float(median),
                positions=((swarm.position - lower) / (upper - lower)).nan_to_num(0.0).T,
                values=swarm.value,
            )
        )
