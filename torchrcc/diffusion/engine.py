"""Runs swarms: their device, random stream, chunks and reports."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrcc.diffusion import step as langevin
from torchrcc.diffusion.compiling import ParticleKernel, repays
from torchrcc.diffusion.events import SwarmProgress
from torchrcc.diffusion.landscape import Landscape
from torchrcc.diffusion.team import Team
from torchrcc.graph.kernel import padded_count
from torchrcc.graph.scalars import NotCompilable, TooLarge

# Numbers in the largest tensor of one chunk: a CPU wants it in cache, a GPU wants to be kept busy.
_CPU_CHUNK, _GPU_CHUNK = 1 << 20, 1 << 25
_NOISE_AT_ONCE = 1 << 20
# A solve is sure to take 200 steps. They count fourfold: compiling at once spares recording the eager step.
_STEPS_OF_A_SOLVE = 800


class Interrupted(Exception):
    """A limit or a signal has ended the run."""


def usual_swarm(cost: int) -> int:
    """How many particles a CPU can afford, if one particle's step handles `cost` numbers."""
    affordable = 1 << max(((1 << 18) // cost).bit_length() - 1, 0)
    return min(max(affordable, 128), 1024)


@dataclass
class Engine:
    """What all the searches of one run share."""

    device: torch.device
    dtype: torch.dtype = torch.float64
    seed: int = 0
    particles: int | None = None
    schedule: str = "geometric"
    temperature: float = 1.0
    trace: str = "probe"
    compile: bool | str = "auto"
    solving: bool = False  # and not only auditing
    team: Team = field(default_factory=Team)
    listen: Callable[[SwarmProgress], None] | None = None
    should_stop: Callable[[], bool] = lambda: False
    steps_taken: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        self.generator = torch.Generator(self.device)
        self._interruptible = True
        self._explained = False
        self.reseed(0)

    def reseed(self, stream: int) -> None:
        """Start one of the run's random streams, so that a resumed run needs no generator state."""
        entropy = np.random.SeedSequence([self.seed, stream, self.team.rank]).generate_state(1)
        self.generator.manual_seed(int(entropy[0]))

    def must_stop(self) -> bool:
        return self.team.any(self.should_stop())

    def check(self) -> None:
        if self._interruptible and self.must_stop():
            raise Interrupted

    @contextmanager
    def uninterrupted(self) -> Iterator[None]:
        """For work that must end with an answer. Its loops ask `must_stop` and wind up early."""
        before, self._interruptible = self._interruptible, False
        try:
            yield
        finally:
            self._interruptible = before

    def compiles(self, search: str, particles: int) -> bool:
        """Whether the next stage of a search is to run compiled."""
        if self.compile == "auto":
            to_come = _STEPS_OF_A_SOLVE if self.solving else 0
            return repays(self.device, self.steps_taken[search] + to_come, particles)
        return bool(self.compile)

    @property
    def compiles_polish(self) -> bool:
        return self.solving if self.compile == "auto" else bool(self.compile)

    def explain_eager(self, reason: NotCompilable) -> None:
        """Say why a step is not compiled: once a run, and not when "auto" merely chose the faster way."""
        if not self._explained and not (self.compile == "auto" and isinstance(reason, TooLarge)):
            self._explained = True
            warnings.warn(f"The step runs without compilation: {reason}.", stacklevel=2)

    def particle_count(self, cost: int) -> int:
        """This process's share of a swarm in which one particle's step handles `cost` numbers."""
        automatic = usual_swarm(cost) * (16 if self.device.type == "cuda" else 1)
        return max((self.particles or automatic) // self.team.size, 16)

    def tensor(self, array: np.ndarray | Tensor | float) -> Tensor:
        if isinstance(array, np.ndarray):
            array = torch.from_numpy(np.ascontiguousarray(array))
        if not isinstance(array, Tensor):
            array = torch.tensor(array, dtype=torch.float64, device="cpu")
        return array.to(self.device, self.dtype if array.is_floating_point() else array.dtype)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, device=self.device, dtype=self.dtype)

    def noise(self, *shape: int) -> Tensor:
        """Single precision is ample for noise, and several times quicker to draw."""
        return torch.randn(shape, generator=self.generator, device=self.device, dtype=torch.float32)

    def gathered(self, rows: Tensor) -> np.ndarray:
        """The whole team's rows, on the host in double precision."""
        return self.team.gather(rows.contiguous()).to("cpu", torch.float64).numpy()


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
        self.engine.check()
        count = swarm.position.shape[1]
        size = _chunk_size(self.engine.device, count, cost)
        compiling = self.engine.compiles(self.name, count)
        parts = []
        for first in range(0, count, size):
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
            return kernel.run(tensors, varies, compiling=False)

        state = call(self._start, swarm.position, swarm.reach, swarm.step_size)
        at_once = max(_NOISE_AT_ONCE // swarm.position.numel(), 1)
        for first in range(0, steps, at_once):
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
