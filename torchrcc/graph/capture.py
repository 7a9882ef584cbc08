"""Run a tensor function as one CUDA graph, which costs one launch however many operations it has."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from torchrcc.graph.private import copy_all, in_dispatch_mode

_MOST_GRAPHS = 16  # of one function; each holds the memory of all its intermediate values
_EAGER_CALLS = 2  # with each set of shapes, to record the kernels inside and spare rare shapes a capture


def tensors_in(item: Any) -> list[Tensor]:
    if isinstance(item, Tensor):
        return [item]
    return [tensor for part in item for tensor in tensors_in(part)] if isinstance(item, tuple | list) else []


def map_tensors(function: Callable[[Tensor], Tensor], item: Any) -> Any:
    """`item`, with `function` applied to each tensor in its nested tuples and lists."""
    if isinstance(item, Tensor):
        return function(item)
    if not isinstance(item, tuple | list):
        return item
    parts = [map_tensors(function, part) for part in item]
    return type(item)(*parts) if hasattr(item, "_fields") else type(item)(parts)


def _copy(targets: list[Tensor], sources: list[Tensor]) -> None:
    """One launch serves a list only if its tensors have one dtype, and the layout of their targets."""
    groups: dict[Hashable, list[tuple[Tensor, Tensor]]] = {}
    for target, source in zip(targets, sources, strict=True):
        groups.setdefault((source.dtype, source.is_contiguous()), []).append((target, source))
    for pairs in groups.values():
        copy_all([target for target, _ in pairs], [source for _, source in pairs])


class Captured:
    """`function` is pure, takes nested tuples of tensors, and never waits for the host.

    Whatever else it is given must be hashable, and is part of the graph. On a CPU it is simply called.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._calls: dict[Hashable, int] = {}
        self._graphs: dict[Hashable, tuple[torch.cuda.CUDAGraph, list[Tensor], Any]] = {}
        self._capturable = True

    def __call__(self, *arguments: Any) -> Any:
        if not torch.cuda.is_initialized() or not self._capturable:
            return self.function(*arguments)
        tensors = tensors_in(arguments)
        # An outer capture or recording must see every operation.
        if not tensors[0].is_cuda or torch.cuda.is_current_stream_capturing() or in_dispatch_mode():
            return self.function(*arguments)
        key = repr(map_tensors(lambda tensor: (tensor.shape, tensor.dtype), arguments))  # type: ignore
        self._calls[key] = self._calls.get(key, 0) + 1
        if key not in self._graphs and (
            self._calls[key] <= _EAGER_CALLS or not self._capture(key, arguments)
        ):
            return self.function(*arguments)
        graph, inputs, outputs = self._graphs[key] = self._graphs.pop(key)  # the longest unused comes first
        _copy(inputs, tensors)
        graph.replay()
        results = map_tensors(lambda tensor: tensor.new_empty(tensor.shape), outputs)
        _copy(tensors_in(results), tensors_in(outputs))  # the next replay overwrites the outputs
        return results

    def _capture(self, key: Hashable, arguments: Any) -> bool:
        copies = map_tensors(lambda tensor: tensor.clone(memory_format=torch.contiguous_format), arguments)
        graph = torch.cuda.CUDAGraph()
        try:
            # PyTorch's own stream for captures stays on the first device that used it. Other threads, such
            # as NCCL's watchdog, go on calling CUDA meanwhile.
            with (
                torch.cuda.device(tensors_in(copies)[0].device),
                torch.cuda.graph(graph, stream=torch.cuda.Stream(), capture_error_mode="thread_local"),
            ):
                outputs = map_tensors(Tensor.contiguous, self.function(*copies))
        except RuntimeError as error:  # some of a user's operations wait for the host
            warnings.warn(f"A step runs without a CUDA graph: {str(error).splitlines()[0]}", stacklevel=2)
            self._capturable = False
            return False
        if len(self._graphs) >= _MOST_GRAPHS:
            oldest = next(iter(self._graphs))
            del self._graphs[oldest], self._calls[oldest]
        self._graphs[key] = graph, tensors_in(copies), outputs
        return True
