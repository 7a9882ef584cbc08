"""Record the ATen operations of a function as a `Graph`.

`make_fx` does the same job at about a millisecond an operation. A solve records dozens of graphs, so
this recorder keeps only what they need: operations, shapes and folded constants.
"""

from __future__ import annotations

import operator
import weakref
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchrcc.graph.graph import CONSTANT, INPUT, Graph, Node, map_nested
from torchrcc.graph.simplify import SHAPE_ONLY, simplify

aten = torch.ops.aten


class UntraceableError(Exception):
    """The function is not one fixed sequence of tensor operations. The message gives the remedy."""


class Recorder(TorchDispatchMode):
    """Runs each operation and writes it down. With `dtype`, every floating-point value is promoted to it."""

    def __init__(self, examples: Sequence[Tensor], dtype: torch.dtype | None = None) -> None:
        super().__init__()
        self.dtype = dtype
        self.inputs = [Node(INPUT, shape=tuple(tensor.shape), dtype=tensor.dtype) for tensor in examples]
        self.nodes: list[Node] = []
        self.varying = set(self.inputs)
        self.mutates = False
        self._unread: set[Node] = set()  # results of `where` that nothing can share memory with
        # Only what may fold into a constant is held: a large swarm's intermediate values would fill memory.
        self.values: dict[Node, Any] = {}
        self._seen: dict[int, tuple[weakref.ref[Tensor], Node]] = {}
        for tensor, node in zip(examples, self.inputs, strict=True):
            self._seen[id(tensor)] = (weakref.ref(tensor), node)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default imports the whole compiler, which takes seconds

    def _known(self, item: Any) -> Node | None:
        entry = self._seen.get(id(item))
        return entry[1] if entry is not None and entry[0]() is item else None

    def varies(self, item: Any) -> bool:
        """Whether `item` is a tensor computed from the inputs."""
        return self._known(item) in self.varying

    def node_of(self, item: Any) -> Any:
        if not isinstance(item, Tensor):
            return self._promoted(item)
        node = self._known(item)
        if node is None:
            value = item.detach()
            if self.dtype:
                value = value.to("cpu", self._promoted(item.dtype), copy=True)
            node = Node(CONSTANT, value=value)
            self._add(node, value, varies=False)
            self._seen[id(item)] = (weakref.ref(item), node)
        return node

    def _promoted(self, item: Any) -> Any:
        if self.dtype and isinstance(item, torch.dtype) and item.is_floating_point:
            return self.dtype
        return torch.device("cpu") if self.dtype and isinstance(item, torch.device) else item

    def _add(self, node: Node, result: Any, varies: bool) -> None:
        self.nodes.append(node)
        if varies:
            self.varying.add(node)
        if node.op in SHAPE_ONLY or all(parent in self.values for parent in node.parents()):
            self.values[node] = result
        if isinstance(result, Tensor):
            node.shape, node.dtype = tuple(result.shape), result.dtype
            self._seen[id(result)] = (weakref.ref(result), node)
        else:
            for index, part in enumerate(result):
                if isinstance(part, Tensor):
                    self._add(Node(operator.getitem, (node, index)), part, varies)

    def _value_of(self, item: Any) -> Any:
        """What an operation is given in place of `item`."""
        return self.values.get(self.node_of(item), item) if isinstance(item, Tensor) else self._promoted(item)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        known = self._known(args[0]) if func is aten.detach.default else None
        if known is not None and known in self.varying and known not in self.values:
            result = func(args[0])  # autograd makes hundreds of these, and none needs a node
            self._unread.discard(known)
            self._seen[id(result)] = (weakref.ref(result), known)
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
            self._refuse_if_untraceable(node)
        if writes:
            self._prepare_write(node)
        if self.dtype or self.mutates:
            args = [map_nested(self._value_of, argument) for argument in args]
            kwargs = {name: map_nested(self._value_of, argument) for name, argument in kwargs.items()}
        result = func(*args, **kwargs)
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

    def _refuse_if_untraceable(self, node: Node) -> None:
        tags = node.op.tags
        if torch.Tag.nondeterministic_seeded in tags and "attention" not in str(node.op):
            raise UntraceableError(
                f"it draws random numbers ({node.op.overloadpacket.__name__}); "
                "declare the random quantity as an Uncertain parameter"
            )
        varying = [parent for parent in node.parents() if parent in self.varying]
        if varying and torch.Tag.data_dependent_output in tags:
            raise UntraceableError(
                "it turns a tensor into a Python value (an `if`, `.item()`, `float()`, `min()`, `max()` or "
                "`math.*`); use torch.where, torch.minimum, torch.maximum and torch's own functions"
            )
        if node.op is aten.index.Tensor:
            varying = [parent for parent in varying if parent.dtype == torch.bool and parent in node.args[1]]
        if varying and torch.Tag.dynamic_output_shape in tags:
            raise UntraceableError(
                "a tensor's shape depends on its values (a boolean mask or `nonzero`); use torch.where"
            )

    def graph(self, outputs: Sequence[Tensor], examples: Sequence[Tensor]) -> Graph:
        """The pure, simplified graph of what was recorded."""
        results = [self.node_of(output) for output in outputs]
        recorded = Graph(self.inputs, self.nodes, results)
        if not self.mutates:
            return simplify(recorded, self.values)

        def without_writes(*tensors: Tensor) -> tuple[Tensor, ...]:
            # Only tensors that are made inside `functionalize` may be written to.
            constants = [_tracked_copy(constant) for constant in recorded.constants]
            return recorded._function(*constants, *(tensor.clone() for tensor in tensors))

        recorder = Recorder(examples)
        with torch.no_grad(), recorder:
            pure_outputs = torch.func.functionalize(without_writes)(*examples)
        results = [recorder.node_of(output) for output in pure_outputs]
        return simplify(Graph(recorder.inputs, recorder.nodes, results), recorder.values)


@cache
def _traits(op: Any) -> tuple[bool, bool]:
    """Whether an operation may be untraceable, and whether it writes to an argument."""
    doubtful = (
        torch.Tag.nondeterministic_seeded,
        torch.Tag.data_dependent_output,
        torch.Tag.dynamic_output_shape,
    )
    return any(tag in op.tags for tag in doubtful), op._schema.is_mutable


def _tracked_copy(constant: Tensor) -> Tensor:
    return torch.empty(constant.shape, dtype=constant.dtype, device=constant.device).copy_(constant)


def trace(function: Callable[..., Sequence[Tensor]], *examples: Tensor) -> Graph:
    """Record `function`, autograd's work included, for tensors shaped like `examples`."""
    inputs = [example.detach() for example in examples]
    recorder = Recorder(inputs)
    with recorder:
        outputs = function(*inputs)
    return recorder.graph(outputs, inputs)
