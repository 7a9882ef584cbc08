"""Record the ATen operations of a function as a `Graph`.

`make_fx` does the same job at about a millisecond an operation. A solve records dozens of graphs, so
this recorder keeps only what they need: operations, shapes and folded constants.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchrcc.graph.graph import CONSTANT, INPUT, Graph, Node, map_nested
from torchrcc.graph.simplify import simplify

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
        # Each entry holds its tensor, so that no id is used twice.
        self._seen = {id(tensor): (tensor, node) for tensor, node in zip(examples, self.inputs, strict=True)}
        self.values: dict[Node, Any] = dict(zip(self.inputs, examples, strict=True))

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default imports the whole compiler, which takes seconds

    def varies(self, item: Any) -> bool:
        """Whether `item` is a tensor computed from the inputs."""
        return id(item) in self._seen and self._seen[id(item)][1] in self.varying

    def node_of(self, item: Any) -> Any:
        if isinstance(item, torch.dtype) and item.is_floating_point:
            return self.dtype or item
        if self.dtype and isinstance(item, torch.device):
            return torch.device("cpu")
        if not isinstance(item, Tensor):
            return item
        if id(item) not in self._seen:
            value = item.detach()
            if self.dtype:
                value = value.to("cpu", self.node_of(item.dtype), copy=True)
            self._add(Node(CONSTANT, value=value), value)
            self._seen[id(item)] = (item, self.nodes[-1])
        return self._seen[id(item)][1]

    def _add(self, node: Node, result: Any) -> None:
        self.nodes.append(node)
        self.values[node] = result
        if any(parent in self.varying for parent in node.parents()):
            self.varying.add(node)
        if isinstance(result, Tensor):
            node.shape, node.dtype = tuple(result.shape), result.dtype
            self._seen[id(result)] = (result, node)
        else:
            for index, part in enumerate(result):
                if isinstance(part, Tensor):
                    self._add(Node(operator.getitem, (node, index)), part)

    def _value_of(self, item: Any) -> Any:
        return self.values[item] if isinstance(item, Node) else item

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        node = Node(
            func,
            tuple(map_nested(self.node_of, argument) for argument in args),
            {name: map_nested(self.node_of, argument) for name, argument in (kwargs or {}).items()},
        )
        self._refuse_if_untraceable(node)
        if func._schema.is_mutable:
            self._prepare_write(node)
        result = func(
            *(map_nested(self._value_of, argument) for argument in node.args),
            **{name: map_nested(self._value_of, argument) for name, argument in node.kwargs.items()},
        )
        if isinstance(result, Tensor | list | tuple):
            self._add(node, result)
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


def _tracked_copy(constant: Tensor) -> Tensor:
    return torch.empty(constant.shape, dtype=constant.dtype, device=constant.device).copy_(constant)


def trace(function: Callable[..., Sequence[Tensor]], *examples: Tensor) -> Graph:
    """Record `function`, autograd's work included, for tensors shaped like `examples`."""
    inputs = [example.detach() for example in examples]
    recorder = Recorder(inputs)
    with recorder:
        outputs = function(*inputs)
    return recorder.graph(outputs, inputs)
