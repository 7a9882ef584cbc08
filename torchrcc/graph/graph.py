"""A straight-line program of ATen operations, and how to run it."""

from __future__ import annotations

import cmath
import hashlib
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import torch
from torch import Tensor

from torchrcc.graph.calls import quickest_call
from torchrcc.graph.private import is_transformed

INPUT = "input"
CONSTANT = "constant"
_SEQUENCES = (list, tuple)
_SCALARS = frozenset((int, float, bool, type(None), slice))


@dataclass(eq=False)
class Node:
    """One value: an input, a constant, an ATen overload, or `operator.getitem` of a node with many results.

    `args` and `kwargs` hold nodes, lists of nodes and plain Python values. `shape` and `dtype` are None
    for a node with many results.
    """

    op: Any
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = field(default_factory=dict)
    shape: tuple[int, ...] | None = None
    dtype: torch.dtype | None = None
    value: Tensor | None = None

    def parents(self) -> Iterator[Node]:
        for argument in (*self.args, *self.kwargs.values()) if self.kwargs else self.args:
            if type(argument) is Node:
                yield argument
            elif isinstance(argument, _SEQUENCES):
                yield from [item for item in argument if type(item) is Node]


def map_nested(function: Callable[[Any], Any], argument: Any) -> Any:
    """Apply `function` to an operation's argument, or to each item of it if it is a list."""
    if isinstance(argument, _SEQUENCES):
        return [function(item) for item in argument]
    return function(argument)


def tensors_in(args: Iterable[Any], kwargs: dict[str, Any] | None = None) -> list[Tensor]:
    """The tensors among some arguments, in sequences of any kind and depth."""
    found = []
    for item in (*args, *kwargs.values()) if kwargs else args:
        if isinstance(item, Tensor):
            found.append(item)
        elif type(item) not in _SCALARS and isinstance(item, Sequence) and not isinstance(item, str):
            found += tensors_in(item)
    return found


def has_numbers(tensor: Tensor) -> bool:
    """False for meta and fake tensors, which have only shapes."""
    return type(tensor) is Tensor and not tensor.is_meta


def _numbers_at_work(node: Node) -> int:
    """A root, the one operation that is not PyTorch's, also holds its Jacobian."""
    shape = node.shape or ()
    return math.prod(shape) * (shape[-1] if getattr(node.op, "namespace", "") == "torchrcc" else 1)


class Graph:
    """A function from tensors of fixed shapes to a tuple of tensors. Calling it works under `vmap`."""

    def __init__(self, inputs: Sequence[Node], nodes: Sequence[Node], outputs: Sequence[Node]) -> None:
        self.inputs = list(inputs)
        self.outputs = list(outputs)
        self.nodes = list(nodes)

    def __call__(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        outputs = self._function(*self.constants, *tensors)
        batched = [index for index, tensor in enumerate(tensors) if is_transformed(tensor)]
        if not batched:
            return outputs
        # `vmap` cannot put the batch last in an output that ignores the batched input, so add a zero of it.
        results = []
        for output, ignored in zip(outputs, self._ignored_inputs, strict=True):
            missing = [at for at in batched if at in ignored or not is_transformed(output)]
            results.append(sum((tensors[at].new_zeros((), dtype=output.dtype) for at in missing), output))
        return tuple(results)

    @cached_property
    def _ignored_inputs(self) -> list[set[int]]:
        """For each output."""
        used = {node: 1 << index for index, node in enumerate(self.inputs)}
        for node in self.nodes:
            used[node] = reduce(operator.or_, map(used.__getitem__, node.parents()), 0)
        return [{at for at in range(len(self.inputs)) if not used[node] >> at & 1} for node in self.outputs]

    @cached_property
    def constants(self) -> list[Tensor]:
        return [node.value for node in self.nodes if node.value is not None]

    @cached_property
    def largest_tensor(self) -> int:
        """The most numbers in any computed value: a guide to the cost of one evaluation."""
        return max((_numbers_at_work(node) for node in self.nodes if node.op != CONSTANT), default=1)

    @cached_property
    def outline(self) -> Hashable:
        """Equal for two graphs that differ at most in their inputs' shapes and in their constants."""
        operations = frozenset(node.op for node in self.nodes)
        return hashlib.sha256(self.source()[0].encode()).digest(), operations

    @property
    def size(self) -> int:
        """About how many bytes the graph holds."""
        return 1000 * len(self.nodes) + sum(value.untyped_storage().nbytes() for value in self.constants)

    def select(self, outputs: Sequence[int]) -> Graph:
        """The graph of some outputs alone, without the work that they do not need."""
        kept = [self.outputs[index] for index in outputs]
        needed = set(kept)
        for node in reversed(self.nodes):
            if node in needed:
                needed.update(node.parents())
        return Graph(self.inputs, [node for node in self.nodes if node in needed], kept)

    def reached_by(self, input_index: int) -> set[Node]:
        """Every node that is computed from the given input."""
        reached = {self.inputs[input_index]}
        for node in self.nodes:
            if any(parent in reached for parent in node.parents()):
                reached.add(node)
        return reached

    def to(self, device: torch.device, dtype: torch.dtype) -> Graph:
        """The same function on another device, with every floating-point value in `dtype`."""
        copies: dict[Node, Node] = {}

        def convert(item: Any) -> Any:
            if isinstance(item, Node):
                return copies[item]
            if isinstance(item, torch.dtype) and item.is_floating_point:
                return dtype
            if isinstance(item, torch.dtype) and item.is_complex:
                return dtype.to_complex()
            return device if isinstance(item, torch.device) else item

        for node in (*self.inputs, *self.nodes):
            copies[node] = replace(
                node,
                args=tuple(map_nested(convert, argument) for argument in node.args),
                kwargs={name: map_nested(convert, argument) for name, argument in node.kwargs.items()},
                dtype=convert(node.dtype),
                value=None if node.value is None else node.value.to(device, convert(node.value.dtype)),
            )
        return Graph(*([copies[node] for node in part] for part in (self.inputs, self.nodes, self.outputs)))

    def source(self, call: Callable[[Any], Any] = quickest_call) -> tuple[str, dict[str, Any]]:
        """Python text of `run(*constants, *inputs)`, and the names that the text uses."""
        names = {node: f"v{index}" for index, node in enumerate((*self.inputs, *self.nodes))}
        scope: dict[str, Any] = {"torch": torch, "device": torch.device, "inf": torch.inf, "nan": torch.nan}

        def text(item: Any) -> str:
            if isinstance(item, complex) and not cmath.isfinite(item):
                return f"complex({item.real}, {item.imag})"
            if isinstance(item, list | tuple):
                return f"[{', '.join(map(text, item))}]"
            return names[item] if isinstance(item, Node) else repr(item)

        last_use = {parent: node for node in self.nodes for parent in node.parents()}
        for output in self.outputs:
            last_use.pop(output, None)
        parameters = [node for node in self.nodes if node.op == CONSTANT] + self.inputs
        lines = [f"def run({', '.join(names[node] for node in parameters)}):"]
        for node in self.nodes:
            if node.op == CONSTANT:
                continue
            arguments = [*map(text, node.args), *(f"{key}={text(item)}" for key, item in node.kwargs.items())]
            name = "getitem" if node.op is operator.getitem else str(node.op).replace(".", "_")
            scope[name] = call(node.op)
            lines.append(f"    {names[node]} = {name}({', '.join(arguments)})")
            # Freeing values as soon as they are dead keeps a large swarm's working set in cache.
            dead = sorted({names[parent] for parent in node.parents() if last_use.get(parent) is node})
            if dead:
                lines.append(f"    del {', '.join(dead)}")
        lines.append(f"    return ({''.join(names[node] + ', ' for node in self.outputs)})")
        return "\n".join(lines), scope

    @cached_property
    def _function(self) -> Callable[..., tuple[Tensor, ...]]:
        return self.function_with(quickest_call)

    def function_with(self, call: Callable[[Any], Any]) -> Callable[..., tuple[Tensor, ...]]:
        """`run(*constants, *inputs)`, in which `call(op)` carries out each operation."""
        text, scope = self.source(call)
        exec(compile(text, "<torchrcc graph>", "exec"), scope)
        return scope["run"]
