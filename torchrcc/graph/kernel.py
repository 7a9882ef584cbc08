"""A tensor function that is recorded once for each set of shapes, and then replayed."""

from __future__ import annotations

import gc
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

from torch import Tensor

from torchrcc.graph.graph import Graph, has_numbers
from torchrcc.graph.memory import key_of, remembered
from torchrcc.graph.private import below_autograd, in_dispatch_mode
from torchrcc.graph.replay import Replay, can_replay
from torchrcc.graph.rewrite import rewrite
from torchrcc.graph.tracing import trace

_MOST_BYTES = 1 << 27  # that one kernel's replays hold, beside the newest


@contextmanager
def without_collection() -> Iterator[None]:
    """Building a graph makes many objects and no garbage, and each collection would walk all of PyTorch."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Kernel:
    """Replaying skips Python, `vmap` and autograd, which cost more than the arithmetic of a small swarm."""

    def __init__(self, function: Callable[..., Sequence[Tensor]]) -> None:
        self.function = function
        self._graphs: dict[Hashable, Graph] = {}
        self._replays: dict[Graph, Replay | None] = {}

    @cached_property
    def _function_key(self) -> Hashable | None:
        return key_of(self.function)

    def _key(self, kind: Hashable, example: Tensor) -> Hashable | None:
        """Under which later solves find what is made of the function, for tensors like `example`."""
        keeps = self._function_key is not None and example.is_cpu and has_numbers(example)
        return (self._function_key, kind) if keeps else None

    def graph_for(self, *tensors: Tensor) -> Graph:
        shapes = tuple([(tensor.shape, tensor.dtype) for tensor in tensors])
        if shapes not in self._graphs:
            with without_collection():
                self._graphs[shapes] = remembered(
                    self._key(("graph", shapes), tensors[0]),
                    lambda: rewrite(trace(self.function, *tensors), tensors[0].device),
                    lambda graph: graph.size,
                )
        return self._graphs[shapes]

    def __call__(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        graph = self.graph_for(*tensors)
        with below_autograd():
            return (self._replay_of(graph, tensors[0]) or graph)(*tensors)

    def _replay_of(self, graph: Graph, example: Tensor) -> Replay | None:
        # A mode, such as an outer recording, must see every operation.
        if not (example.is_cpu and has_numbers(example)) or in_dispatch_mode():
            return None
        if graph not in self._replays:
            while sum(replay.size for replay in self._replays.values() if replay) > _MOST_BYTES:
                del self._replays[next(iter(self._replays))]
            with without_collection():
                self._replays[graph] = Replay(graph) if can_replay(graph) else None
        return self._replays[graph]


def padded_count(count: int, least: int = 1) -> int:
    """The next power of two, so that a growing batch meets few new shapes."""
    return max(least, 1 << (count - 1).bit_length())
