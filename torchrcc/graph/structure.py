"""What a recorded graph shows of its function, without running it."""

from __future__ import annotations

import operator
from collections.abc import Sequence

import torch

from torchrcc.graph.graph import Graph, Node

_LINEAR = {
    *("add", "sub", "rsub", "neg", "sum", "mean", "cumsum"),
    *("cat", "stack", "flip", "roll", "repeat", "clone"),
    *("tril", "triu", "diag_embed", "_unsafe_view", "select_scatter", "slice_scatter", "constant_pad_nd"),
    *("index", "index_select", "gather", "index_put", "index_add", "scatter_add", "where", "masked_fill"),
}
_PRODUCTS = {"mul", "mm", "mv", "bmm", "dot"}
_CURVED = 2


def name_of(node: Node) -> str:
    return getattr(getattr(node.op, "overloadpacket", None), "__name__", "")


def affine_outputs(graph: Graph, input_index: int) -> list[bool]:
    """For each output, whether its operations show it to be affine in one input, whatever the others are.

    Masks and indices come from operations that are not listed, so one that varies counts as curved.
    """
    degrees = {graph.inputs[input_index]: 1}

    def degree(item: object) -> int:
        return degrees.get(item, 0) if isinstance(item, Node) else 0

    for node in graph.nodes:
        parents, name = [degree(parent) for parent in node.parents()], name_of(node)
        if not any(parents):
            continue
        if node.dtype not in (None, graph.inputs[input_index].dtype):
            degrees[node] = _CURVED  # a sum in whole numbers rounds, and a view of the bits is no line
        elif name in _PRODUCTS:
            degrees[node] = min(sum(parents), _CURVED)
        elif name == "addmm":
            degrees[node] = min(max(parents[0], sum(parents[1:])), _CURVED)
        elif name == "div" and not node.kwargs and not degree(node.args[1]):
            degrees[node] = parents[0]
        elif name in _LINEAR or node.op is operator.getitem or node.op.is_view:
            degrees[node] = max(parents)
        else:
            degrees[node] = _CURVED
    return [degree(output) < _CURVED for output in graph.outputs]


def side_by_side(graphs: Sequence[Graph]) -> Graph:
    """All the outputs of graphs that are selections from one recording. What they share is done once."""
    nodes = dict.fromkeys(node for graph in graphs for node in graph.nodes)
    return Graph(graphs[0].inputs, list(nodes), [output for graph in graphs for output in graph.outputs])


def joined(graphs: Sequence[Graph]) -> Graph:
    """The same, where the outputs are vectors, as one vector."""
    every = side_by_side(graphs)
    length = sum((part.shape or (1,))[0] for part in every.outputs)
    vector = Node(torch.ops.aten.cat.default, (every.outputs,), {}, (length,), every.outputs[0].dtype)
    return Graph(every.inputs, [*every.nodes, vector], [vector])
