"""A tensor function that is recorded once for each set of shapes, and then replayed."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor

from torchrcc.graph.graph import Graph
from torchrcc.graph.tracing import trace


class Kernel:
    """Replaying skips Python, `vmap` and autograd, which cost more than the arithmetic of a small swarm."""

    def __init__(self, function: Callable[..., Sequence[Tensor]]) -> None:
        self.function = function
        self._graphs: dict[Hashable, Graph] = {}

    def graph_for(self, *tensors: Tensor) -> Graph:
        key = tuple((tensor.shape, tensor.dtype) for tensor in tensors)
        if key not in self._graphs:
            self._graphs[key] = trace(self.function, *tensors)
        return self._graphs[key]

    def __call__(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        graph = self.graph_for(*tensors)
        with torch._C._AutoDispatchBelowADInplaceOrView():
            return graph(*tensors)


def padded_count(count: int, least: int = 1) -> int:
    """The next power of two, so that a growing batch meets few new shapes."""
    return max(least, 1 << (count - 1).bit_length())
