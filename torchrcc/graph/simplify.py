"""Fold constants, drop operations that change nothing, and merge repeated ones."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import torch

from torchrcc.graph.calls import quickest_call
from torchrcc.graph.graph import CONSTANT, Graph, Node, has_numbers, map_nested

aten = torch.ops.aten

_COPIES = {aten.alias.default, aten.clone.default, aten.lift_fresh.default, aten.lift_fresh_copy.default}
_RESHAPES = {aten.view.default, aten._unsafe_view.default, aten.expand.default, aten.slice.Tensor}
SHAPE_ONLY = {
    aten.ones_like.default,
    aten.zeros_like.default,
    aten.full_like.default,
    aten.empty_like.default,
    aten.new_zeros.default,
    aten.new_ones.default,
    aten.new_full.default,
    aten.new_empty.default,
}
_PRODUCTS = {aten.mul.Tensor, aten.mul.Scalar}


def simplify(graph: Graph, values: dict[Node, Any]) -> Graph:
    """`values` holds what each constant node of a pure graph gave while it was recorded."""
    replacement: dict[Node, Node] = {}
    known: dict[Hashable, Node] = {}
    varying = set(graph.inputs)
    nodes = []

    def resolve(item: Any) -> Any:
        return replacement.get(item, item) if isinstance(item, Node) else item

    for node in graph.nodes:
        if not replacement.keys().isdisjoint(node.parents()):
            node.args = tuple(map_nested(resolve, argument) for argument in node.args)
            node.kwargs = {name: map_nested(resolve, argument) for name, argument in node.kwargs.items()}
        if node.op in SHAPE_ONLY or varying.isdisjoint(node.parents()):
            if node not in values:  # what varied in its arguments has been overwritten by constants
                values[node] = _evaluated(node, values)
            if node.shape is not None:
                node.op, node.args, node.kwargs, node.value = CONSTANT, (), {}, values[node].detach()
                nodes.append(node)
            continue
        if node.op is aten.copy.default:
            _copy_as_broadcast(node)
        if node.op is aten.slice_scatter.default and len(node.args) > 4 and node.args[4] is not None:
            # An open end is recorded as the largest integer, which overflows in vmap's rule.
            node.args = (*node.args[:4], min(node.args[4], node.args[0].shape[node.args[2]]), *node.args[5:])
        if _relies_on_default_dtype(node):
            first = next(node.parents())
            cast = Node(aten._to_copy.default, (first,), {"dtype": node.dtype}, first.shape, node.dtype)
            node.args = tuple(cast if argument is first else argument for argument in node.args)
            varying.add(cast)
            nodes.append(cast)
        same = _unchanged_argument(node) or known.setdefault(signature(node), node)
        if same is node:
            varying.add(node)
            nodes.append(node)
        else:
            replacement[node] = same
    outputs = [resolve(output) for output in graph.outputs]
    return Graph(graph.inputs, nodes, outputs).select(range(len(outputs)))


def _evaluated(node: Node, values: dict[Node, Any]) -> Any:
    fill = partial(map_nested, lambda item: values[item] if isinstance(item, Node) else item)
    return quickest_call(node.op)(
        *map(fill, node.args), **{name: fill(item) for name, item in node.kwargs.items()}
    )


def _relies_on_default_dtype(node: Node) -> bool:
    """As `mask * 0.1` does; the caller's default would decide its precision when the graph runs."""
    if node.dtype is None or not node.dtype.is_floating_point:
        return False
    for parent in node.parents():
        if parent.dtype is None or parent.dtype.is_floating_point or parent.dtype.is_complex:
            return False
    return torch.Tag.pointwise in node.op.tags


def _copy_as_broadcast(node: Node) -> None:
    """`copy` has no derivative; as a value it is its source, broadcast."""
    source = node.args[1]
    if source.dtype == node.dtype:
        node.op, node.args, node.kwargs = aten.expand.default, (source, list(node.shape or ())), {}
    elif source.shape == node.shape:
        node.op, node.args, node.kwargs = aten._to_copy.default, (source,), {"dtype": node.dtype}


def _unchanged_argument(node: Node) -> Node | None:
    candidates = []
    if node.op in _COPIES or node.op in _RESHAPES or node.op in (aten.detach.default, aten._to_copy.default):
        candidates = [node.args[0]]
    elif node.op in _PRODUCTS:
        candidates = [kept for kept, other in (node.args, node.args[::-1]) if _is_one(other)]
    elif node.op in (aten.pow.Tensor_Scalar, aten.div.Tensor) and _is_one(node.args[1]):
        candidates = [node.args[0]]
    elif node.op is aten.cat.default and len(node.args[0]) == 1:
        candidates = node.args[0]
    for kept in candidates:
        if isinstance(kept, Node) and (kept.shape, kept.dtype) == (node.shape, node.dtype):
            return kept
    return None


def _is_one(item: Any) -> bool:
    if not isinstance(item, Node):
        return item == 1
    value = item.value
    return value is not None and has_numbers(value) and bool((value == 1).all())


def signature(node: Node) -> Hashable:
    """Equal for two nodes that apply one operation to the same arguments."""
    return node.op, _key(node.args), _key(tuple(node.kwargs.items())) if node.kwargs else ()


def _key(items: Sequence[Any]) -> Hashable:
    return tuple(
        [
            item if type(item) is Node else _key(item) if type(item) in (list, tuple) else repr(item)
            for item in items
        ]
    )
