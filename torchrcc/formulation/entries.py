"""A graph for each entry of a vector, so that each can be a chance constraint of its own."""

from __future__ import annotations

import math
import operator

import torch

from torchrcc.graph.graph import Graph, Node

aten = torch.ops.aten

_RESHAPES = (aten.view.default, aten._unsafe_view.default)
_JOINS = (aten.cat.default, aten.stack.default)


def entry_graphs(group: Graph) -> list[Graph]:
    """Returns a graph for each entry of the one vector that `group` gives. Each gives a vector of length 1.

    They share their nodes with `group` and with each other, so together they do the common work once.
    """
    places = {node: place for place, node in enumerate(group.nodes)}
    graphs = []
    for piece in _pieces(group.outputs[0]):
        work = sorted(_ancestry(piece) & places.keys(), key=places.__getitem__)
        graphs += [Graph(group.inputs, [*work, *path], path[-1:]) for path in _paths_to_entries(piece)]
    return graphs


def _pieces(vector: Node) -> list[Node]:
    """Returns the numbers and vectors that were joined end to end to make `vector`, or else `vector` itself.

    A loop may have made each piece by operations of its own, which the other entries need not repeat.
    """
    join = vector
    while join.op in _RESHAPES:
        join = join.args[0]
    if join.op not in _JOINS or join.kwargs:
        return [vector]
    parts, axis = join.args[0], join.args[1] if len(join.args) > 1 else 0
    end_to_end = axis == 0 or len(join.shape or ()) == 1
    if not end_to_end or any(len(part.shape) > 1 or part.dtype != vector.dtype for part in parts):
        return [vector]
    return [piece for part in parts if math.prod(part.shape) for piece in _pieces(part)]


def _ancestry(node: Node) -> set[Node]:
    """Returns a node and all that it is computed from. Unlike `Graph.select`, this visits no other node."""
    found, waiting = {node}, [node]
    while waiting:
        new = set(waiting.pop().parents()) - found
        found |= new
        waiting += new
    return found


def _paths_to_entries(piece: Node) -> list[list[Node]]:
    """Returns, for each entry of a number or a vector, the new nodes that lead to it.

    The n entries are split twice, into blocks of about √n and then singly. With one split, an entry that is
    run alone would make n tensors. With a slice for each, the derivative of them all would add n² numbers.
    """
    if not piece.shape:
        return [[Node(aten.view.default, (piece, [1]), {}, (1,), piece.dtype)]]
    into_blocks, blocks = _split(piece, math.isqrt(piece.shape[0]))
    paths = []
    for block in blocks:
        into_entries, entries = _split(block, 1)
        paths += [[into_blocks, block, into_entries, entry] for entry in entries]
    return paths


def _split(vector: Node, size: int) -> tuple[Node, list[Node]]:
    """Returns the node that splits a vector into parts of this size, and a node for each part."""
    length = math.prod(vector.shape or ())
    split = Node(aten.split.Tensor, (vector, size))
    lengths = [min(size, length - start) for start in range(0, length, size)]
    parts = [Node(operator.getitem, (split, at), {}, (own,), vector.dtype) for at, own in enumerate(lengths)]
    return split, parts
