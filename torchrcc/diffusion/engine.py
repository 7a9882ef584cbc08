"""What all the searches of one run share: a device, random streams, a clock and a team of ranks."""

from __future__ import annotations

import math
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrcc.diffusion.allocation import require_memory
from torchrcc.diffusion.compiling import repays
from torchrcc.diffusion.events import SwarmProgress
from torchrcc.diffusion.team import Team
from torchrcc.errors import InputError, Interrupted
from torchrcc.graph.columns import Fallback
from torchrcc.graph.scalars import NotCompilable, TooLarge

# A solve is sure to take 200 steps. They count fourfold: compiling at once spares recording the eager step.
_STEPS_OF_A_SOLVE = 800
# Once the model is translated, translating the whole step gains a fraction of what it otherwise would.
_GAIN_OF_THE_MODEL_ALONE = 20
_GPU_SWARM = 16  # times a CPU's
# The least that a swarm holds at once, outside its chunks: for a particle, and for each of its coordinates.
_NUMBERS_A_PARTICLE, _NUMBERS_A_COORDINATE = 16, 4


def usual_swarm(cost: int) -> int:
    """How many particles a CPU can afford, if one particle's step handles `cost` numbers."""
    affordable = 1 << max(((1 << 18) // cost).bit_length() - 1, 0)
    return min(max(affordable, 128), 1024)


@dataclass
class Engine:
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
    deadline: float = math.inf  # on the monotonic clock, from which `should_stop` is true
    grace: float = math.inf  # seconds for which work that is `finishing` may go on after a stop
    steps_taken: Counter[str] = field(default_factory=Counter)
    jobs: dict[str, Callable[..., Any]] = field(default_factory=dict)  # what `share` can ask of each rank

    def __post_init__(self) -> None:
        self.generator = torch.Generator(self.device)
        self._allowed, self._explained = 0.0, False
        self._stopped_at: float | None = None
        self.reseed(0)
        self._require_room((self.particles or 0) // self.team.size, 0)

    def reseed(self, stream: int) -> None:
        """Start one of the run's random streams, so that a resumed run needs no generator state."""
        self.random = np.random.default_rng([self.seed, stream, self.team.rank])
        self.generator.manual_seed(int(self.random.integers(1 << 62)))

    def stopped(self) -> bool:
        if self._stopped_at is None and self.should_stop():
            # The grace runs from the deadline, however late that is noticed.
            self._stopped_at = min(time.monotonic(), self.deadline)
        return self._stopped_at is not None

    def overdue(self) -> bool:
        return self.stopped() and time.monotonic() - (self._stopped_at or 0) >= self._allowed

    def check(self) -> None:
        if self.overdue():
            raise Interrupted

    @contextmanager
    def finishing(self, grace: float | None = None) -> Iterator[None]:
        """For the work without which there is no answer. It is interrupted only once the grace is spent."""
        before, self._allowed = self._allowed, self.grace if grace is None else grace
        try:
            yield
        finally:
            self._allowed = before

    def share(self, job: str, *arguments: Any) -> list[Any]:
        """Have every rank do its share of a swarm's work. Nothing that a rank finds is trusted unchecked."""
        if self.team.size == 1:
            return [self.jobs[job](*arguments)]
        order = job, int(self.random.integers(1 << 62)), self._allowed, arguments
        self.team.tell(order)
        parts = self.obey(*order)
        for part in parts:
            if isinstance(part, InputError):
                raise part
        if any(part is None for part in parts):
            self._stopped_at = self._stopped_at or time.monotonic()
            raise Interrupted
        return parts

    def obey(self, job: str, stream: int, allowed: float, arguments: tuple[Any, ...]) -> list[Any]:
        """Every rank makes exactly one exchange here, whatever its arithmetic or its clock."""
        self.reseed(stream)
        self._allowed = allowed
        try:
            part = self.jobs[job](*arguments)
        except Interrupted:
            part = None
        except InputError as refusal:
            part = refusal
        return self.team.collect(part)

    def compiles(self, search: str, particles: int, translated: bool) -> bool:
        """Whether the next stage of a search is to run as one compiled step."""
        if self.compile != "auto":
            return bool(self.compile)
        steps = self.steps_taken[search]
        if translated and self.device.type == "cpu":
            return repays(self.device, steps // _GAIN_OF_THE_MODEL_ALONE, particles)
        return repays(self.device, steps + self.solving * _STEPS_OF_A_SOLVE, particles)

    @property
    def fallback(self) -> Fallback | None:
        """What a model is given, if it is to be translated."""
        return self.explain_eager if self.compile else None

    def explain_eager(self, reason: NotCompilable) -> None:
        """Say why a step is not compiled: once a run, and not when "auto" merely chose the faster way."""
        if not self._explained and not (self.compile == "auto" and isinstance(reason, TooLarge)):
            self._explained = True
            warnings.warn(f"The step runs without compilation: {reason}.", stacklevel=2)

    def swarm_size(self, usual: int, size: int = 0) -> int:
        """The whole team's particles, where a CPU would choose `usual`.

        It refuses a swarm that this process cannot hold, with `size` coordinates to a particle.
        """
        count = self._chosen(usual)
        self._require_room(count, size)
        return count

    def particle_count(self, cost: int, size: int = 0) -> int:
        """This process's share of a swarm in which one particle's step handles `cost` numbers."""
        count = max(self._chosen(usual_swarm(cost)) // self.team.size, 16)
        self._require_room(count, size)
        return count

    def _chosen(self, usual: int) -> int:
        return self.particles or usual * (_GPU_SWARM if self.device.type == "cuda" else 1)

    def _require_room(self, count: int, size: int) -> None:
        if not count:
            return
        needed = int(count) * (_NUMBERS_A_PARTICLE + _NUMBERS_A_COORDINATE * size) * self.dtype.itemsize
        if self.particles:
            cause, remedy = f"particles is {self.particles:,}", "Give fewer, or leave particles out."
        else:
            cause = f"This problem calls for {count:,} particles of {size:,} numbers each"
            remedy = "Set particles to fewer, or make the problem smaller."
        require_memory(self.device, needed, cause, remedy)

    def tensor(self, array: np.ndarray | Tensor | float) -> Tensor:
        """On the device, in the swarm's precision."""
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
