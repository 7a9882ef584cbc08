"""Record the ATen operations of a function as a `Graph`.

`make_fx` does the same job at about a millisecond an operation. A solve records dozens of graphs, so
this recorder keeps only what they need: operations, shapes and folded constants.
"""

from __future__ import annotations

import math
import operator
import weakref
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrcc.graph.calls import plain_call
from torchrcc.graph.failures import NAN_ON_FAILURE
from torchrcc.graph.graph import CONSTANT, INPUT, Graph, Node, map_nested, tensors_in
from torchrcc.graph.private import DispatchMode, written_arguments
from torchrcc.graph.simplify import SHAPE_ONLY, simplify
from torchrcc.graph.state import plain_state
from torchrcc.graph.strides import entries_named, strided_places

aten = torch.ops.aten

_STRIDED = {aten.as_strided.default: 1, aten.as_strided_copy.default: 1, aten.as_strided_scatter.default: 2}
_MASKS = (torch.bool, torch.uint8)


class UntraceableError(Exception):
    """The function is not one fixed sequence of tensor operations. The message gives the remedy."""


class Recorder(DispatchMode):
    """Runs each operation and writes it down."""

    def __init__(self, examples: Sequence[Tensor]) -> None:
        super().__init__()
        self.inputs = [Node(INPUT, shape=tuple(tensor.shape), dtype=tensor.dtype) for tensor in examples]
        self.nodes: list[Node] = []
        self.varying = set(self.inputs)
        self.mutates = False
        self._unread: set[Node] = set()  # results of `where` that nothing can share memory with
        # Only what may fold into a constant is held: a large swarm's intermediate values would fill memory.
        self.values: dict[Any, Any] = {}
        self._strided: dict[Node, np.ndarray | None] = {}  # the entries that each such view names
        self._seen: dict[int, tuple[weakref.ref[Tensor], Node]] = {}
        for tensor, node in zip(examples, self.inputs, strict=True):
            self.name(tensor, node)

    def name(self, tensor: Tensor, node: Node) -> None:
        self._seen[id(tensor)] = (weakref.ref(tensor), node)

    def known(self, item: Any) -> Node | None:
        entry = self._seen.get(id(item))
        return entry[1] if entry is not None and entry[0]() is item else None

    def varies(self, item: Any) -> bool:
        """Whether `item` is a tensor computed from the inputs."""
        return self.known(item) in self.varying

    def node_of(self, item: Any) -> Any:
        if not isinstance(item, Tensor):
            return item
        node = self.known(item)
        if node is None:
            node = Node(CONSTANT, value=item.detach())
            self._add(node, node.value, varies=False)
            self.name(item, node)
        return node

    def _add(self, node: Node, result: Any, varies: bool) -> None:
        self.nodes.append(node)
        if varies:
            self.varying.add(node)
        if node.op in SHAPE_ONLY or all(parent in self.values for parent in node.parents()):
            self.values[node] = result
        if isinstance(result, Tensor):
            node.shape, node.dtype = tuple(result.shape), result.dtype
            self.name(result, node)
        else:
            for index, part in enumerate(result):
                if isinstance(part, Tensor):
                    self._add(Node(operator.getitem, (node, index)), part, varies)

    def run(self, node: Node, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Carry out the operation that `node` records."""
        return NAN_ON_FAILURE.get(func, func)(*args, **kwargs)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        known = self.node_of(args[0]) if func is aten.detach.default else None
        if known is not None and known in self.varying and known not in self.values:
            result = func(args[0])  # autograd makes hundreds of these, and none needs a node
            self._unread.discard(known)
            self.name(result, known)
            return result
        node = Node(
            func,
            tuple([map_nested(self.node_of, argument) for argument in args]),
            {name: map_nested(self.node_of, argument) for name, argument in kwargs.items()},
        )
        # The derivative of `minimum` ends so, and any true write costs a second recording.
        if func is aten.masked_fill_.Scalar and node.args[0] in self._unread:
            node.op = aten.masked_fill.Scalar
        self._unread.difference_update(node.parents())
        special, writes = _traits(node.op)
        if special:
            self._refuse_if_untraceable(func, args, kwargs)
        if func in _STRIDED:
            layout = args[_STRIDED[func] :]
            self._strided[node] = entries_named(args[0], *layout, *kwargs.values())
        if writes:
            self._prepare_write(node)
        result = self.run(node, func, args, kwargs)
        if isinstance(result, Tensor | list | tuple):
            self._add(node, result, not self.varying.isdisjoint(node.parents()))
        if func is aten.where.self and node not in self.values:
            self._unread.add(node)
        return result

    def _prepare_write(self, node: Node) -> None:
        """Mark all that shares the written storage as varying, and keep the constants' first values."""
        self.mutates = True
        written = node.kwargs.get("out", node.args[0])
        from_inputs = any(parent in self.varying for parent in node.parents())
        while isinstance(written, Node):
            if from_inputs:
                self.varying.add(written)
            if written.value is not None and written.value is self.values[written]:
                written.value = written.value.clone()
            is_view = written.op is operator.getitem or getattr(written.op, "is_view", False)
            written = written.args[0] if is_view else None

    def _refuse_if_untraceable(self, op: Any, args: Any, kwargs: dict[str, Any]) -> None:
        tags, name = op.tags, op.overloadpacket.__name__
        if torch.Tag.nondeterministic_seeded in tags and "attention" not in name:
            raise UntraceableError(
                f"it draws random numbers ({name}); declare the random quantity as an Uncertain parameter"
            )
        if op is aten.index.Tensor:
            args = [index for index in args[1] if index is not None and index.dtype in _MASKS]
        if not any(map(self.varies, tensors_in(args, kwargs))):
            return
        if torch.Tag.data_dependent_output in tags:
            raise UntraceableError(
                "it turns a tensor into a Python value (an `if`, `.item()`, `float()`, `min()`, `max()` or "
                "`math.*`); use torch.where, torch.minimum, torch.maximum and torch's own functions"
            )
        if torch.Tag.dynamic_output_shape in tags:
            cause = "a boolean mask" if op is aten.index.Tensor else name
            raise UntraceableError(f"a tensor's shape depends on its values ({cause}); use torch.where")

    def graph(self, outputs: Sequence[Tensor], examples: Sequence[Tensor]) -> Graph:
        """The pure, simplified graph of what was recorded."""
        results = [self.node_of(output) for output in outputs]
        if not self.mutates:
            return self._simplified(results)
        recorded = Graph(self.inputs, self.nodes, results)

        def without_writes(*tensors: Tensor) -> tuple[Tensor, ...]:
            # Only tensors that are made inside `functionalize` may be written to.
            constants = [_tracked_copy(constant) for constant in recorded.constants]
            return recorded.function_with(plain_call)(*constants, *(tensor.clone() for tensor in tensors))

        recorder = Recorder(examples)
        with torch.no_grad(), recorder:
            pure_outputs = torch.func.functionalize(without_writes)(*examples)
        return recorder._simplified([recorder.node_of(output) for output in pure_outputs])

    def _simplified(self, outputs: list[Node]) -> Graph:
        nodes = self.nodes
        if self._strided:
            nodes = [new for node in nodes for new in self._without_strides(node)]
        return simplify(Graph(self.inputs, nodes, outputs), self.values)

    def _without_strides(self, node: Node) -> list[Node]:
        """`node` as a read or a write at fixed places, unless it is a view of a plainly laid out tensor."""
        if node not in self._strided or node in self.values:
            return [node]
        base, entries = node.args[0], self._strided[node]
        if entries is None:
            raise UntraceableError("it reads memory outside a tensor (as_strided); use slices or `unfold`")
        if node.op is aten.as_strided.default and not node.kwargs:
            size, stride, *offset = node.args[1:]
            if np.array_equal(entries, strided_places(size, stride, (offset and offset[0]) or 0)):
                return [node]
        count = math.prod(base.shape)
        flat = Node(aten.view.default, (base, [count]), {}, (count,), base.dtype)
        places = Node(CONSTANT, shape=entries.shape, dtype=torch.int64)
        added = [flat, places]
        self.values[places] = torch.from_numpy(entries)
        if node.op is aten.as_strided_scatter.default:
            added.append(
                Node(aten.index_put.default, (flat, [places], node.args[1]), {}, (count,), base.dtype)
            )
            node.op, node.args = aten.view.default, (added[-1], list(base.shape))
        else:
            node.op, node.args = aten.index.Tensor, (flat, [places])
        if base in self.values:
            self.values[flat] = self.values[base].reshape(-1)
        node.kwargs = {}
        return [*added, node]


@cache
def _traits(op: Any) -> tuple[bool, bool]:
    """Whether an operation may be untraceable, and whether it writes to an argument."""
    doubtful = (
        torch.Tag.nondeterministic_seeded,
        torch.Tag.data_dependent_output,
        torch.Tag.dynamic_output_shape,
    )
    return any(tag in op.tags for tag in doubtful), bool(written_arguments(op))


def _tracked_copy(constant: Tensor) -> Tensor:
    return torch.empty(constant.shape, dtype=constant.dtype, device=constant.device).copy_(constant)


@plain_state()
def trace(function: Callable[..., Sequence[Tensor]], *examples: Tensor) -> Graph:
    """Record `function`, autograd's work included, for tensors shaped like `examples`."""
    inputs = [example.clone() if example.is_inference() else example.detach() for example in examples]
    recorder = Recorder(inputs)
    with recorder:
        outputs = function(*inputs)
    return recorder.graph(outputs, inputs)
