"""When the work of a search is compiled, and by what."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchrcc.graph.capture import Captured
from torchrcc.graph.graph import Graph
from torchrcc.graph.inductor import with_inductor
from torchrcc.graph.kernel import Kernel, padded_count, without_collection
from torchrcc.graph.memory import remembered
from torchrcc.graph.native import machine_for
from torchrcc.graph.private import in_dispatch_mode
from torchrcc.graph.program import Program
from torchrcc.graph.runner import Runner
from torchrcc.graph.scalars import NotCompilable, TooLarge
from torchrcc.graph.tracing import trace

Function = Callable[..., Sequence[Tensor]]

# Translating a step and taking it both grow with the model's size, so that size cancels.
_PARTICLE_STEPS_REPAYING_C = 100_000
_STEPS_REPAYING_INDUCTOR = 10_000  # a GPU's step costs its launches, whatever the swarm's size
_CHECKED_PARTICLES = 8
_NUMBERS_IN_AN_OPERATION = 200  # on average; above this, whole-tensor operations are as quick


def repays(device: torch.device, steps: int, particles: int) -> bool:
    """Whether `steps` steps, taken or sure to come, cost about as much as compiling does.

    Neither the clock nor the cache has a say, and a checkpoint holds `steps`: a seed repeats.
    """
    if device.type == "cpu":
        return steps * particles >= _PARTICLE_STEPS_REPAYING_C
    return steps >= _STEPS_REPAYING_INDUCTOR


class ParticleKernel(Kernel):
    """A kernel that treats each particle on its own. Particles are the last axis of every result.

    With `carried`, that many arguments are a state, the results are its next value, and noise comes next.
    """

    def __init__(self, function: Function, carried: int = 0) -> None:
        super().__init__(function)
        self._carried = carried
        self._runners: dict[Hashable, Runner] = {}
        self._fusions: dict[Graph, Function] = {}
        self._captured = Captured(self._repeated)  # on a GPU, a whole stage is one launch

    def run(
        self, tensors: Sequence[Tensor], varies: Sequence[bool], compiling: bool, recorded: bool = True
    ) -> Sequence[Tensor]:
        """`varies` marks the tensors with a last axis over the particles. Raises NotCompilable.

        The noise is in single precision, and has a first axis more: a step is taken for each entry.
        """
        if compiling and tensors[0].is_cpu:
            return self._runner_for(tensors, varies)(*tensors)
        if not recorded:
            return self._repeated(self.function, *tensors)
        return self._captured(self._fused(self._for_one_step(tensors)) if compiling else self, *tensors)

    def _repeated(self, function: Function, *tensors: Tensor) -> Sequence[Tensor]:
        if not self._carried:
            return function(*tensors)
        state: Sequence[Tensor] = tensors[: self._carried]
        noises, *rest = tensors[self._carried :]
        for noise in noises:
            state = function(*state, noise.to(state[0].dtype), *rest)
        return state

    def _for_one_step(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        once = list(tensors)
        if self._carried:
            once[self._carried] = once[self._carried][0].to(once[0].dtype)
        return once

    def _runner_for(self, tensors: Sequence[Tensor], varies: Sequence[bool]) -> Runner:
        once = self._for_one_step(tensors)
        pairs = zip(once, varies, strict=True)
        kinds = tuple([(part.shape[:-1] if own else part.shape, part.dtype, own) for part, own in pairs])
        if kinds not in self._runners:
            machine_for(single=once[0].dtype == torch.float32)  # without one, translating is in vain
            program = remembered(
                self._key((type(self).__name__, self._carried, kinds), once[0]),
                lambda: self._program(once, varies),
                lambda program: program.bytes if program else 0,
            )
            if program is None:
                raise TooLarge
            self._runners[kinds] = Runner(program)
        return self._runners[kinds]

    def _check_worth(self, graph: Graph) -> None:
        """Raises TooLarge if one particle's graph is better left to PyTorch."""

    @without_collection()
    def _program(self, tensors: Sequence[Tensor], varies: Sequence[bool]) -> Program | None:
        """None if it would be too large."""

        def of(index: int) -> list[Tensor]:
            pairs = zip(tensors, varies, strict=True)
            return [tensor[..., index : index + 1].contiguous() if own else tensor for tensor, own in pairs]

        graph = trace(self.function, *(tensor.contiguous() for tensor in of(0)))
        try:
            self._check_worth(graph)
            program = Program(graph, varies, tensors[0].dtype, self._carried)
        except TooLarge:
            return None
        runner, count = Runner(program), tensors[varies.index(True)].shape[-1]
        alike = []
        for index in range(count - 1, -1, -(count // _CHECKED_PARTICLES or 1)):
            sample = of(index)
            given = [part[None] if 0 < at == self._carried else part for at, part in enumerate(sample)]
            same = _alike(runner(*given), graph(*sample))
            # A known zero cancels NaN in compiled code, and the particle then rightly goes another way.
            alike.append(same if same.all() or not _meets_nan(graph, sample) else torch.ones_like(same))
        _require_most(torch.cat(alike))
        return program

    def _fused(self, tensors: Sequence[Tensor]) -> Function:
        graph = self.graph_for(*tensors)
        if graph not in self._fusions:
            compiled = with_inductor(graph, tensors)
            _require_most(_alike(compiled(*tensors), self(*tensors)))
            self._fusions[graph] = compiled
        return self._fusions[graph]


class RefinementKernel(ParticleKernel):
    """Derivatives at a few points on the host, where starting each operation costs more than doing it.

    The first `shared` arguments are the same for every point. Only the number of points may change.
    """

    def __init__(self, function: Function, shared: int, compiling: bool) -> None:
        super().__init__(function)
        self._shared, self._compiling = shared, compiling
        self._runner: Runner | None = None

    def _check_worth(self, graph: Graph) -> None:
        numbers = sum(math.prod(node.shape or ()) for node in graph.nodes)
        if numbers > _NUMBERS_IN_AN_OPERATION * len(graph.nodes):
            raise TooLarge

    def translated(self, *tensors: Tensor) -> tuple[Tensor, ...] | None:
        """For a swarm in double precision on the host, once `at` has translated the function."""
        usable = self._runner and tensors[0].is_cpu and tensors[0].dtype == torch.float64
        return self._runner(*tensors) if self._runner and usable and not in_dispatch_mode() else None

    def at(self, *arrays: np.ndarray, least: int = 1) -> list[np.ndarray]:
        """Uncompiled, the points are padded to `least` or a power of two, so that few shapes are recorded."""
        if self._runner is not None:
            return self._runner.on_arrays(arrays)
        count = arrays[-1].shape[-1]
        index = np.arange(padded_count(count, least)).clip(0, count - 1)
        varies = [position >= self._shared for position in range(len(arrays))]
        tensors = [
            torch.from_numpy(array.take(index, -1) if own else array)
            for array, own in zip(arrays, varies, strict=True)
        ]
        if self._compiling:
            try:
                self._runner = self._runner_for(tensors, varies)
                return self._runner.on_arrays(arrays)
            except NotCompilable:
                self._compiling = False
        return [part.numpy()[..., :count] for part in self(*tensors)]


def _meets_nan(graph: Graph, tensors: Sequence[Tensor]) -> bool:
    """Whether any number on the way to the results is NaN."""
    computed = [node for node in graph.nodes if node.value is None and node.shape is not None]
    return any(value.isnan().any() for value in Graph(graph.inputs, graph.nodes, computed)(*tensors))


def _require_most(alike: Tensor) -> None:
    """Not all: at a tie, rounding alone can send a particle another way."""
    if 2 * int(alike.sum()) <= len(alike):
        raise NotCompilable("the compiled code gives other results")


def _alike(results: Sequence[Tensor], expected: Sequence[Tensor]) -> Tensor:
    """For each particle, whether it has the same results."""
    tolerance, noise = (1e-5, 1e-12) if expected[0].dtype == torch.float64 else (1e-2, 1e-5)
    alike = []
    for got, wanted in zip(results, expected, strict=True):
        if wanted.numel():
            got, wanted = (part.reshape(-1, part.shape[-1]) for part in (got, wanted))
            near = (got - wanted).abs() <= noise + tolerance * wanted.nan_to_num(0.0, 0.0, 0.0).abs().amax(0)
            alike.append(near | (got == wanted) | wanted.isnan())
    return torch.cat(alike).all(0)
