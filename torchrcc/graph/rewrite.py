"""Rewrites that make a graph cheaper to run. A model's own graph, which the prover reads, never gets them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrcc.graph.graph import CONSTANT, Graph, Node, has_numbers, map_nested
from torchrcc.graph.simplify import signature

aten = torch.ops.aten


def rewrite(graph: Graph, device: torch.device) -> Graph:
    """The same function with equal constants merged, and with fewer and simpler operations."""
    rewriter = _Rewriter(device)
    new = {node: node for node in graph.inputs}

    def resolve(item: Any) -> Any:
        return new[item] if isinstance(item, Node) else item

    for node in graph.nodes:
        if node.value is not None:
            new[node] = rewriter.constant(node.value)
            continue
        args = tuple(map_nested(resolve, argument) for argument in node.args)
        kwargs = {name: map_nested(resolve, argument) for name, argument in node.kwargs.items()}
        new[node] = rewriter.add(replace(node, args=args, kwargs=kwargs))
    outputs = [new[output] for output in graph.outputs]
    return Graph(graph.inputs, rewriter.nodes, outputs).select(range(len(outputs)))


def filling(item: Any) -> Any:
    """The one number in a scalar argument or a rewritten constant; None if it has several."""
    if not isinstance(item, Node):
        return item
    value = item.value
    if value is None or not has_numbers(value) or not value.numel():
        return None
    value = _compact(value)
    return value.item() if value.numel() == 1 else None


def _compact(value: Tensor) -> Tensor:
    """`value` without the repeats along its broadcast axes."""
    for axis, stride in enumerate(value.stride()):
        if stride == 0 and value.shape[axis] > 1:
            value = value.narrow(axis, 0, 1)
    return value


class _Rewriter:
    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.nodes: list[Node] = []
        self._known: dict[Hashable, Node] = {}

    def constant(self, value: Tensor) -> Node:
        if not value.dim():
            value = value.to(self.device)  # `vmap` turns a Python number into a tensor on the host
        key: Hashable = id(value)
        if has_numbers(value):
            stored = _compact(value)
            first = stored[(slice(1),) * stored.dim()]
            if stored.numel() > 1 and bool((stored == first).all()):
                stored = first.clone()
            key = (value.shape, stored.shape, value.dtype, value.device, stored.numpy(force=True).tobytes())
            value = stored.expand(value.shape)
        return self._once(key, Node(CONSTANT, shape=tuple(value.shape), dtype=value.dtype, value=value))

    def add(self, node: Node) -> Node:
        return self._simpler(node) or self._once(signature(node), node)

    def _once(self, key: Hashable, node: Node) -> Node:
        if self._known.setdefault(key, node) is node:
            self.nodes.append(node)
        return self._known[key]

    def _as(self, node: Node, op: Any, *args: Any) -> Node:
        return self.add(Node(op, args, {}, node.shape, node.dtype))

    def _number(self, number: float, like: Node) -> Node:
        return self.constant(torch.full((), number, dtype=like.dtype, device=self.device))

    def _simpler(self, node: Node) -> Node | None:
        if node.kwargs or node.dtype is None or not node.dtype.is_floating_point:
            return None
        op, args = node.op, node.args
        if any(parent.dtype not in (node.dtype, torch.bool) for parent in node.parents()):
            return None
        if op in (aten.add.Tensor, aten.sub.Tensor):
            return self._simpler_sum(node)
        if op is aten.neg.default and args[0].op is aten.neg.default:
            return args[0].args[0]
        if op is aten.mul.Tensor:
            kept = (one for one, other in (args, args[::-1]) if _alike(one, node) and filling(other) == 1)
            return next(kept, None)
        if op is aten.pow.Tensor_Scalar and args[1] == 2:
            return self._as(node, aten.mul.Tensor, args[0], args[0])
        if op is aten.pow.Tensor_Scalar and args[1] == 0:
            return self.constant(
                torch.ones((), dtype=node.dtype, device=self.device).expand(node.shape or ())
            )
        if op is aten.masked_fill.Scalar:
            return self._as(node, aten.where.self, args[1], self._number(args[2], node), args[0])
        if op is aten.threshold_backward.default:
            off = self.add(Node(aten.le.Scalar, args[1:], {}, args[1].shape, torch.bool))
            return self._as(node, aten.where.self, off, self._number(0, node), args[0])
        return None

    def _simpler_sum(self, node: Node) -> Node | None:
        first, second = node.args
        adds = node.op is aten.add.Tensor
        if _alike(first, node) and filling(second) == 0:
            return first
        if adds and _alike(second, node) and filling(first) == 0:
            return second
        if any(parent.dtype != node.dtype for parent in node.parents()):
            return None  # a mask can be added, but not subtracted
        if _is_negation(second):
            return self._as(node, aten.sub.Tensor if adds else aten.add.Tensor, first, second.args[0])
        if adds and _is_negation(first) and isinstance(second, Node):
            return self._as(node, aten.sub.Tensor, second, first.args[0])
        return None


def _alike(item: Any, node: Node) -> bool:
    return isinstance(item, Node) and (item.shape, item.dtype) == (node.shape, node.dtype)


def _is_negation(item: Any) -> bool:
    return isinstance(item, Node) and item.op is aten.neg.default
