"""When the work of a search is compiled, and by what."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor

from torchrcc.graph.graph import Graph
from torchrcc.graph.inductor import with_inductor
from torchrcc.graph.kernel import Kernel, without_collection
from torchrcc.graph.program import Program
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
    """A kernel that treats each particle on its own. Particles are the last axis of every result."""

    def __init__(self, function: Function) -> None:
        super().__init__(function)
        self._compiled: dict[Hashable, Function] = {}

    def compiled_for(self, tensors: Sequence[Tensor], varies: Sequence[bool]) -> Function:
        """`varies` marks the tensors with a last axis over the particles. Raises NotCompilable."""
        on_cpu = tensors[0].is_cpu
        pairs = zip(tensors, varies, strict=True)
        key = tuple(tensor.shape[:-1] if own and on_cpu else tensor.shape for tensor, own in pairs)
        if key not in self._compiled:
            self._compiled[key] = self._program(tensors, varies) if on_cpu else self._fused(tensors)
        return self._compiled[key]

    def _check_worth(self, graph: Graph) -> None:
        """Raises NotCompilable if one particle's graph is better left to PyTorch."""

    @without_collection()
    def _program(self, tensors: Sequence[Tensor], varies: Sequence[bool]) -> Function:
        def of(particles: slice) -> list[Tensor]:
            return [
                tensor[..., particles] if own else tensor for tensor, own in zip(tensors, varies, strict=True)
            ]

        graph = trace(self.function, *(tensor.contiguous() for tensor in of(slice(1))))
        self._check_worth(graph)
        program = Program(graph, varies, tensors[0].dtype)
        count = tensors[varies.index(True)].shape[-1]
        samples = (
            of(slice(index, index + 1)) for index in range(count - 1, -1, -(count // _CHECKED_PARTICLES or 1))
        )
        if not any(_agree(program(*sample), graph(*sample)) for sample in samples):
            raise NotCompilable("the compiled code gives other results")
        return program

    def _fused(self, tensors: Sequence[Tensor]) -> Function:
        compiled = with_inductor(self.graph_for(*tensors), tensors)
        if not _agree(compiled(*tensors), self(*tensors)):
            raise NotCompilable("the compiled code gives other results")
        return compiled


class PolishKernel(ParticleKernel):
    """Derivatives at a few points on the host, where starting each operation costs more than doing it.

    The first `shared` arguments are the same for every point.
    """

    def __init__(self, function: Function, shared: int, compiling: bool) -> None:
        super().__init__(function)
        self._shared, self._compiling = shared, compiling

    def _check_worth(self, graph: Graph) -> None:
        if sum(math.prod(node.shape or ()) for node in graph.nodes) > _NUMBERS_IN_AN_OPERATION * len(
            graph.nodes
        ):
            raise TooLarge

    def at(self, *tensors: Tensor) -> Sequence[Tensor]:
        if self._compiling:
            try:
                varies = [index >= self._shared for index in range(len(tensors))]
                return self.compiled_for(tensors, varies)(*tensors)
            except NotCompilable:
                self._compiling = False
        return self(*tensors)


def _agree(results: Sequence[Tensor], expected: Sequence[Tensor]) -> bool:
    """Whether some particle has the same results. Rounding alone can send any one of them another way."""
    tolerance, noise = (1e-5, 1e-12) if expected[0].dtype == torch.float64 else (1e-2, 1e-5)
    alike = []
    for got, wanted in zip(results, expected, strict=True):
        if wanted.numel():
            got, wanted = (part.reshape(-1, part.shape[-1]) for part in (got, wanted))
            near = (got - wanted).abs() <= noise + tolerance * wanted.nan_to_num(0.0, 0.0, 0.0).abs().amax(0)
            alike.append(near | (got == wanted) | wanted.isnan())
    return bool(torch.cat(alike).all(0).any())
