"""Find the operations of a graph that PyTorch cannot batch or differentiate, before a solve meets them."""

from __future__ import annotations

import operator
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrcc.graph.calls import COMMON
from torchrcc.graph.graph import Graph, Node, map_nested
from torchrcc.graph.tracing import UntraceableError

_BATCH = 3  # of copies of one point; with 1 or 2, a misplaced axis often goes unnoticed
_TOLERANCE = 1e-6  # a wrong rule is wrong in the first digit, and an ill-conditioned system in the last few


def check_batching(graph: Graph, point: Sequence[Tensor]) -> None:
    """Try each kind of uncommon operation under `vmap` and autograd, on the values that it has at `point`."""
    nodes = [node for node in graph.nodes if _is_uncommon(node)]
    if not nodes:
        return
    sloped = _differentiated(graph)
    kinds = {_kind(node, sloped): node for node in nodes}
    parents = list({parent: None for node in kinds.values() for parent in node.parents()})
    values = Graph(graph.inputs, graph.nodes, parents).select(range(len(parents)))(*point)
    known = dict(zip(parents, values, strict=True))
    for node in kinds.values():
        name = node.op.overloadpacket.__name__
        try:
            with warnings.catch_warnings(), torch.enable_grad():
                warnings.simplefilter("ignore")  # that `vmap` will loop
                agrees = _batches_rightly(_alone(graph, node), known, sloped)
        except (RuntimeError, IndexError) as error:
            cause = str(error).strip().splitlines()[0]
            raise UntraceableError(
                f"PyTorch cannot batch or differentiate {name} ({cause}); write it in other operations"
            ) from error
        # These have a derivative only if they were asked for one when they were first called.
        if not agrees or node.op.namespace == "torch_nn":
            raise UntraceableError(f"PyTorch gets {name} wrong in a batch; write it in other operations")


def _is_uncommon(node: Node) -> bool:
    if node.value is not None or node.op is operator.getitem or node.op.namespace == "torchrcc":
        return False
    return node.op.overloadpacket.__name__ not in COMMON


def _is_continuous(node: Node) -> bool:
    return node.dtype is None or node.dtype.is_floating_point or node.dtype.is_complex


def _differentiated(graph: Graph) -> set[Node]:
    """The nodes on a path of real or complex values from an input to an output."""
    forward = set(graph.inputs)
    for node in graph.nodes:
        if _is_continuous(node) and not forward.isdisjoint(node.parents()):
            forward.add(node)
    both = forward.intersection(graph.outputs)
    for node in reversed(graph.nodes):
        if node in both:
            both.update(forward.intersection(node.parents()))
    return both


def _kind(node: Node, sloped: set[Node]) -> Hashable:
    def describe(item: Any) -> Any:
        if not isinstance(item, Node):
            return item
        return item.shape, item.dtype, item.value is None, item in sloped

    arguments = [map_nested(describe, item) for item in (*node.args, *node.kwargs.values())]
    return node.op, node in sloped, repr(arguments)


def _alone(graph: Graph, node: Node) -> Graph:
    """The graph of one operation, whose inputs are its varying arguments."""
    parents = list(dict.fromkeys(node.parents()))
    items = [item for item in graph.nodes if item.op is operator.getitem and item.args[0] is node]
    constants = [parent for parent in parents if parent.value is not None]
    inputs = [parent for parent in parents if parent.value is None]
    return Graph(inputs, [*constants, node, *items], items or [node])


def _batches_rightly(graph: Graph, values: dict[Node, Tensor], sloped: set[Node]) -> bool:
    def with_slopes(function: Any, arguments: list[Tensor]) -> list[Tensor]:
        sources = [
            item.requires_grad_()
            for item, node in zip(arguments, graph.inputs, strict=True)
            if node in sloped
        ]
        results = function(*arguments)
        ends = [
            item
            for item, node in zip(results, graph.outputs, strict=True)
            if node in sloped and item.requires_grad
        ]
        if not ends:
            return list(results)
        total = torch.stack([item.real.sum() for item in ends]).sum()
        return [*results, *torch.autograd.grad(total, sources, materialize_grads=True)]

    single = with_slopes(graph, [values[node].clone() for node in graph.inputs])
    batch = [torch.stack([values[node]] * _BATCH, -1) for node in graph.inputs]
    batched = with_slopes(torch.vmap(graph, -1, -1), batch)
    # Slopes need only exist: at a tie, a batched rule may choose another.
    return all(
        got.shape[:-1] == wanted.shape
        and torch.allclose(got, wanted[..., None], _TOLERANCE, _TOLERANCE, True)
        for got, wanted in zip(batched[: len(graph.outputs)], single, strict=False)
    ) and all(slope.layout is torch.strided for slope in batched)
