"""Run a graph on the CPU in memory that is laid out once.

Every value has a fixed place, so views cost nothing when the graph runs, and nothing is allocated. A place
is reused as soon as its value is dead, which keeps the working set in cache.
"""

from __future__ import annotations

import math
import operator
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrcc.graph.calls import quickest_call
from torchrcc.graph.graph import Graph, Node, map_nested
from torchrcc.graph.operations import Call, calls_for

aten = torch.ops.aten

_RESHAPES = {aten.view.default, aten._unsafe_view.default}


@dataclass(eq=False)
class _Block:
    """Memory, and how many reads of the values in it are still to come."""

    memory: Tensor
    reads: int = 0


class Replay:
    """Called like its graph, but by one thread at a time, and not under `vmap` or autograd."""

    def __init__(self, graph: Graph) -> None:
        plan = _Plan(graph)
        self._calls = plan.calls
        self._inputs = [
            (index, plan.places[node]) for index, node in enumerate(graph.inputs) if plan.reads[node]
        ]
        self._outputs = [plan.places[node] for node in graph.outputs]
        self.size = plan.size  # in bytes

    def __call__(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        for index, place in self._inputs:
            place.copy_(tensors[index])
        with np.errstate(all="ignore"):
            for call in self._calls:
                call()
        return tuple(place.clone(memory_format=torch.contiguous_format) for place in self._outputs)


def can_replay(graph: Graph) -> bool:
    """False if some operation reads raw strides, or has a kind of result that has no place here."""
    return not any(
        "strided" in str(node.op)
        or node.op is aten._reshape_alias.default
        or node.dtype in (torch.bfloat16, torch.complex64, torch.complex128)
        for node in graph.nodes
    )


class _Plan:
    def __init__(self, graph: Graph) -> None:
        self.calls: list[Call] = []
        self.places: dict[Node, Any] = {}
        self.size = 0
        # The outputs' last read never comes, so their places are never reused.
        self.reads = Counter([*graph.outputs, *(parent for node in graph.nodes for parent in node.parents())])
        self._blocks: dict[Node, _Block] = {}
        self._free: dict[tuple[int, torch.dtype], list[_Block]] = defaultdict(list)
        self._items: dict[Node, list[Node]] = defaultdict(list)
        lasts = Counter(node.shape[-1] for node in graph.inputs if node.shape)
        self._batch = max(lasts, key=lambda size: (size >= 16, lasts[size], size), default=0)
        for node in graph.nodes:
            if node.op is operator.getitem:
                self._items[node.args[0]].append(node)
        for node in graph.inputs:
            self._allot(node)
        for node in graph.nodes:
            if node.value is not None:
                self.places[node] = node.value
            elif node not in self.places:
                self._compute(node)
            for parent in node.parents():
                self._release(self._blocks.get(parent))

    def _compute(self, node: Node) -> None:
        args = [map_nested(self._place_of, argument) for argument in node.args]
        kwargs = {name: map_nested(self._place_of, argument) for name, argument in node.kwargs.items()}
        if node.op in _RESHAPES:
            try:
                self._share(node, args[0].view(args[1]))
            except RuntimeError:
                place = self._allot(node, batch_last=False)
                self.calls.append(partial(place.view(args[0].shape).copy_, args[0]))
        elif node.op is operator.getitem or node.op.is_view:
            self._share(node, quickest_call(node.op)(*args, **kwargs))
        elif node.shape is None:
            places = [(item.args[1], self._allot(item)) for item in self._items[node]]
            self.calls.append(
                partial(_copy_results, partial(quickest_call(node.op), *args, **kwargs), places)
            )
        elif (place := self._allot(node)).numel():
            scratch: list[_Block] = []

            def borrow(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
                scratch.append(self._block(math.prod(shape), dtype, reads=1))
                return self._laid_out(scratch[-1].memory, shape)

            self.calls += calls_for(node.op, args, kwargs, place, borrow)
            for block in scratch:
                self._release(block)

    def _place_of(self, item: Any) -> Any:
        return self.places[item] if isinstance(item, Node) else item

    def _share(self, node: Node, view: Any) -> None:
        self.places[node] = view
        if (block := self._blocks.get(node.args[0])) is not None:
            self._blocks[node] = block
            block.reads += self.reads[node]

    def _allot(self, node: Node, batch_last: bool = True) -> Tensor:
        assert node.shape is not None and node.dtype is not None
        block = self._blocks[node] = self._block(math.prod(node.shape), node.dtype, self.reads[node])
        place = self._laid_out(block.memory, node.shape) if batch_last else block.memory.view(node.shape)
        self.places[node] = place
        return place

    def _laid_out(self, memory: Tensor, shape: Sequence[int]) -> Tensor:
        """With the batch innermost. `vmap` puts it first, which would leave inner loops of a few numbers."""
        if self._batch not in shape or shape[-1] == self._batch:
            return memory.view(tuple(shape))
        axis = list(shape).index(self._batch)
        return memory.view(*shape[:axis], *shape[axis + 1 :], self._batch).movedim(-1, axis)

    def _block(self, count: int, dtype: torch.dtype, reads: int) -> _Block:
        free = self._free[count, dtype]
        if not free:
            free.append(_Block(torch.empty(count, dtype=dtype, device="cpu")))
            self.size += count * dtype.itemsize
        free[-1].reads = reads
        return free.pop()

    def _release(self, block: _Block | None) -> None:
        if block is not None:
            block.reads -= 1
            if not block.reads:
                self._free[block.memory.numel(), block.memory.dtype].append(block)


def _copy_results(call: Callable[[], Sequence[Tensor]], places: Sequence[tuple[int, Tensor]]) -> None:
    results = call()
    for index, place in places:
        place.copy_(results[index])
